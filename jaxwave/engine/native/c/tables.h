/* What a loop is given: the arrays of a group of members, one member to a lane.
 *
 * If FOLDED, a group is one member, and its nodes are shared out among the lanes.
 */

#include <pthread.h>

enum { PARTS = 1 + TANGENT };

INLINE real constant(vec x) { return (real){x}; }
#define ZERO constant(splat(0))
#define ONE constant(splat(1))
#define F(part) CHOOSE(test, a.part, b.part)
INLINE real choose(mask test, real a, real b) { return PARTWISE(F); }
#undef F
INLINE real flag(mask test) { return constant(CHOOSE(test, splat(1), splat(0))); }
INLINE void add(real *total, real x) { total->value += x.value; }

/* The cotangents of a step's start and end. */
struct times {
    real t0, t1;
};

/* An input or output, with its tangent or cotangent as `twins` if it has one. A lane with no
 * member of its own repeats the last, and has no twin to write to. */
struct table {
    double *values[LANES], *twins[LANES];
    int64_t size;
};

/* What every printed function takes: what was computed before the loop, and the tables. */
#define CONSTANTS const vec *restrict p, const struct table *tables
#define PROLOGUE vec *restrict p, const struct table *tables
#define HOLD(type, k, x) p[k] = (vec)(x)
#define HELD(type, k) (type)p[k]
#define LOOKUP(type, table, part, at) (type)lookup(tables[table].part, at)

INLINE vec lookup(double *const *rows, mask at) {
#define F(lane) rows[lane][at[lane]]
    return (vec)ACROSS(F);
#undef F
}

APART real entries(const struct table *table, mask at) {
    real x = constant(lookup(table->values, at));
#if TANGENT
    if (table->twins[0]) x.tangent = lookup(table->twins, at);
#endif
    return x;
}
INLINE real entry(const struct table *table, int64_t at) { return entries(table, whole(at)); }

APART void put(const struct table *table, mask at, mask wanted, real x) {
    EACH_LANE if (wanted[lane]) {
        table->values[lane][at[lane]] = x.value[lane];
#if TANGENT
        table->twins[lane][at[lane]] = x.tangent[lane];
#endif
    }
}

/* The reverse of `put`: an output's cotangent. */
APART real seeded(const struct table *table, mask at, mask wanted) {
    return constant(LANEWISE(wanted[lane] ? table->twins[lane][at[lane]] : 0));
}

/* In a SHARED_RUN, several threads may add to one total. */
INLINE void add_up(double *total, double x) {
    double old = *total, sum = old + x;
    if (!SHARED_RUN) *total = sum;
    while (SHARED_RUN && x &&
           !__atomic_compare_exchange(total, &old, &sum, 0, __ATOMIC_RELAXED, __ATOMIC_RELAXED))
        sum = old + x;
}

/* The reverse of `entries`. */
APART void deposit(const struct table *table, mask at, vec cotangent) {
    EACH_LANE if (table->twins[lane]) add_up(table->twins[lane] + at[lane], cotangent[lane]);
}

/* A table of integers that all members share. */
struct list {
    const int64_t *at;
    int64_t size;
};

INLINE struct list list_of(const struct table *table) {
    return (struct list){(const int64_t *)table->values[0], table->size};
}

struct group {
    struct table tables[TABLES];
    const volatile int *interrupts; /* how often Ctrl-C has been pressed */
    int interrupts_before, out_of_memory;
    int64_t threads; /* how many it may use itself */
    void **claimed; /* a chain of blocks, which are freed when the group is done */
};

/* Zeroed and aligned. If there is none, the group is `out_of_memory`. */
APART void *claim(struct group *group, int64_t count, size_t size) {
    void **block = calloc(count * size + 2 * sizeof(vec), 1);
    group->out_of_memory |= !block;
    if (!block) return NULL;
    *block = group->claimed, group->claimed = block;
    return (void *)(((uintptr_t)(block + 1) + sizeof(vec) - 1) & -sizeof(vec));
}

/* Returns whether it has started. Some systems' usual stack is too small for a long cell. */
RARE int start_thread(pthread_t *thread, void *(*work)(void *), void *shared) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 8 << 20);
    const int failed = pthread_create(thread, &attributes, work, shared);
    pthread_attr_destroy(&attributes);
    return !failed;
}

INLINE int cancelled(const struct group *group) {
    const volatile int32_t *stop = (void *)(uintptr_t)group->tables[STOP_FLAG].values[0][0];
    return *group->interrupts != group->interrupts_before || (stop && *stop);
}

/* Before an adjoint reaches the end of a lane's run, what it finds there means nothing. */
RARE void forget(const struct table *tables, mask lanes, real *cotangents, int64_t count) {
    for (int64_t k = 0; k < count; k++) cotangents[k] = choose(lanes, ZERO, cotangents[k]);
    for (int k = 0; k < INPUTS; k++)
        EACH_LANE if (lanes[lane] && tables[k].twins[lane])
            memset(tables[k].twins[lane], 0, tables[k].size * sizeof(double));
}
