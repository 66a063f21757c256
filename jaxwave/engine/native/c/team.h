/* Threads that share one run. Each does its part of a task, and they meet between tasks. */

#include <sched.h>

enum { MOST_PARTS = 64 };

struct team {
    int size, next, arrived, round;
    /* NULL sends the threads home. */
    void (*task)(void *run, int part);
    void *run;
    pthread_t threads[MOST_PARTS];
};

/* A meeting is over in microseconds, which is less than it takes to wake a thread. */
INLINE void await_round(const struct team *team, int round) {
    for (int spins = 0; __atomic_load_n(&team->round, __ATOMIC_ACQUIRE) == round; spins++)
        if (spins > 1000) sched_yield();
}

APART void meet(struct team *team) {
    const int round = __atomic_load_n(&team->round, __ATOMIC_ACQUIRE), size = team->size;
    if (__atomic_add_fetch(&team->arrived, 1, __ATOMIC_ACQ_REL) < size)
        return await_round(team, round);
    __atomic_store_n(&team->arrived, 0, __ATOMIC_RELAXED);
    __atomic_add_fetch(&team->round, 1, __ATOMIC_RELEASE);
}

static void *serve(void *shared) {
    struct team *team = shared;
    const int part = __atomic_add_fetch(&team->next, 1, __ATOMIC_RELAXED);
    set_float_control(float_control() | FLUSH_TO_ZERO);
    await_round(team, 0);
    for (meet(team); team->task; meet(team), meet(team)) team->task(team->run, part);
    return NULL;
}

/* The team is smaller than is `wanted` if a thread cannot be started. */
RARE void assemble(struct team *team, void *run, int64_t wanted) {
    *team = (struct team){1, .run = run};
    while (team->size < wanted && team->size < MOST_PARTS &&
           start_thread(team->threads + team->size, serve, team))
        team->size++;
    __atomic_store_n(&team->round, 1, __ATOMIC_RELEASE);
}

INLINE void together(struct team *team, void (*task)(void *, int)) {
    team->task = task;
    meet(team), task(team->run, 0), meet(team);
}

RARE void dismiss(struct team *team) {
    team->task = NULL;
    meet(team);
    for (int part = 1; part < team->size; part++) pthread_join(team->threads[part], NULL);
}
