/* RK4 on any lattice, with one member of a sweep in each lane.
 *
 * It takes the same steps as solvers/rk4.py. The functions emit, cell, drive, step_end, crossing
 * and between, and the macros in capitals, are printed above it by program.py.
 */

enum { OK, DIVERGED, OUT_OF_STEPS };
enum { WIDTH = VARIABLES + (SENT == VARIABLES), STEPS_BETWEEN_CHECKS = 256 };

/* kernel.py has the same fields in the same order. Results have one row for each member. */
struct job {
    int64_t members, nodes, driven, kept, samples, sampled_variables, probes;
    const struct table *tables;
    const int64_t *starts;
    const int32_t *senders, *driven_nodes, *probe_nodes;
    const double *hears;
    const volatile int32_t *cancelled;
    int32_t *status, *count;
    double *final, *first, *latest, *sampled;
};

#if SHARED_LINKS
typedef double weight;
#else
typedef vec weight;
#endif

struct lattice {
    vec *stage[4];    /* the state, then the three later stage values: [nodes][WIDTH] */
    vec *local;       /* per-node parameters: [nodes][LOCALS] */
    vec *drives;      /* [start, middle and end of the step][1 + driven]; entry 0 is 0 */
    int32_t *slot;    /* each node's entry in drives */
    const weight *weights, *outflow;
    const int64_t *starts;
    const int32_t *senders;
    int64_t nodes;
};

INLINE void rates(CONSTANTS, struct lattice l, const vec *y, const vec *drives, int64_t n, vec *k) {
    int64_t link = DEGREE ? n * DEGREE : l.starts[n];
    int64_t stop = DEGREE ? link + DEGREE : l.starts[n + 1];
#define CARRIED(link) (l.weights[link] * y[(int64_t)l.senders[link] * WIDTH + SENT])
    vec coupled = -(l.outflow[n] * y[n * WIDTH + SENT]);
    if (!DEGREE) {
        /* Separate sums, so that a long row does not wait for each addition. */
        vec sums[4] = {{0}};
        for (; link + 4 <= stop; link += 4)
            for (int j = 0; j < 4; j++) sums[j] += CARRIED(link + j);
        coupled += (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
    for (; link < stop; link++) coupled += CARRIED(link);
    vec drive = SIGNALS ? drives[l.slot[n]] : splat(-0.0);
    cell(p, tables, y + n * WIDTH, l.local + n * LOCALS, coupled, drive, k);
}

INLINE void store(CONSTANTS, struct lattice l, vec *y, int64_t n, const vec *value) {
    for (int v = 0; v < VARIABLES; v++) y[n * WIDTH + v] = value[v];
    if (SENT == VARIABLES) emit(p, tables, value, l.local + n * LOCALS, y + n * WIDTH + SENT);
}

INLINE void stage(CONSTANTS, struct lattice l, int s, const vec *drives, vec length) {
    for (int64_t n = 0; n < l.nodes; n++) {
        vec k[VARIABLES];
        rates(p, tables, l, l.stage[s], drives, n, k);
        for (int v = 0; v < VARIABLES; v++) k[v] = l.stage[0][n * WIDTH + v] + length * k[v];
        store(p, tables, l, l.stage[s + 1], n, k);
    }
}

/* The last stage of one node: each variable's four stage values, then its new value. */
INLINE void finish(CONSTANTS, struct lattice l, const vec *drives, vec h, int64_t n, vec knots[][5]) {
    vec k[VARIABLES];
    rates(p, tables, l, l.stage[3], drives, n, k);
    for (int v = 0; v < VARIABLES; v++) {
        vec *y = knots[v];
        for (int s = 0; s < 4; s++) y[s] = l.stage[s][n * WIDTH + v];
        y[4] = y[0] + (y[1] + y[3] + 2 * y[2] - 4 * y[0]) * (1.0 / 3) + h * (1.0 / 6) * k[v];
    }
}

static __attribute__((noinline)) void note_firings(
    const struct job *job, int64_t member, int64_t n, mask fired, vec time) {
    EACH_LANE if (fired[lane]) {
        int64_t at = (member + lane) * job->nodes + n;
        if (!job->count[at]) job->first[at] = time[lane];
        job->latest[at * job->kept + job->count[at]++ % job->kept] = time[lane];
    }
}

/* Run the LANES members from `member` on. */
static void integrate(const struct job *job, int64_t member, struct lattice l, const struct table *tables) {
    vec p[PRELOADED + 1];
    preload(p, tables);
    const vec end = entry(tables[END], 0), threshold = entry(tables[THRESHOLD], 0);
    const vec sample_start = entry(tables[SAMPLE_START], 0);
    const vec sample_interval = entry(tables[SAMPLE_INTERVAL], 0);
    const int64_t max_steps = entry(tables[MAX_STEPS], 0)[0], slots = 1 + job->driven;
    vec *const y = l.stage[0], *const early = l.drives, *const midway = early + slots, *const late = midway + slots;
    vec status = entry(tables[STATUS], 0), t = {0}, taken = {0};

    for (int64_t n = 0; n < l.nodes; n++) {
        vec value[VARIABLES];
        for (int v = 0; v < VARIABLES; v++) value[v] = entry(tables[INITIAL], n * VARIABLES + v);
        store(p, tables, l, y, n, value);
        if (FIRINGS) note_firings(job, member, n, value[0] >= threshold, t);
    }

    for (int64_t steps = 0;; steps++) {
        mask active = (status == (double)OK) & (t < end);
        if (steps % STEPS_BETWEEN_CHECKS == 0 || steps == max_steps || !any(active)) {
            mask broken = NONE;
            for (int64_t k = 0; k < l.nodes * WIDTH; k++) broken |= y[k] - y[k] != 0.0;
            status = CHOOSE(broken & (status == (double)OK), splat(DIVERGED), status);
            active &= ~broken;
            if (steps == max_steps) status = CHOOSE(active, splat(OUT_OF_STEPS), status);
            if (steps == max_steps || !any(active) || *job->cancelled) break;
        }
        /* A member that is done takes steps of length 0, which change nothing. */
        vec t1;
        step_end(p, tables, t, &t1);
        t1 = CHOOSE(active, t1, t);
        const vec h = t1 - t;

        for (int64_t d = 0; d < job->driven; d++) {
            vec hears[SIGNALS + 1], values[3];
            for (int s = 0; s < SIGNALS; s++) hears[s] = splat(job->hears[d * SIGNALS + s]);
            drive(p, tables, t, t1, splat(job->driven_nodes[d]), hears, values);
            early[1 + d] = values[0], midway[1 + d] = values[1], late[1 + d] = values[2];
        }
        stage(p, tables, l, 0, early, h * 0.5);
        stage(p, tables, l, 1, midway, h * 0.5);
        stage(p, tables, l, 2, midway, h);

        for (;;) {
            vec time = sample_start + taken * sample_interval;
            mask due = active & (taken < (double)job->samples) & ((time <= t1) | (t1 >= end));
            if (!any(due)) break;
            for (int64_t probe = 0; probe < job->probes; probe++) {
                vec knots[VARIABLES][5], value;
                finish(p, tables, l, late, h, job->probe_nodes[probe], knots);
                for (int v = 0; v < job->sampled_variables; v++) {
                    between(p, tables, knots[v], (time - t) / h, &value);
                    EACH_LANE if (due[lane]) {
                        int64_t row = (member + lane) * job->samples + (int64_t)taken[lane];
                        job->sampled[(row * job->sampled_variables + v) * job->probes + probe] = value[lane];
                    }
                }
            }
            taken = CHOOSE(due, taken + 1.0, taken);
        }

        for (int64_t n = 0; n < l.nodes; n++) {
            vec knots[VARIABLES][5], value[VARIABLES], fraction;
            finish(p, tables, l, late, h, n, knots);
            for (int v = 0; v < VARIABLES; v++) value[v] = knots[v][4];
            store(p, tables, l, y, n, value);
            mask fired = (knots[0][0] < threshold) & (value[0] >= threshold);
            if (FIRINGS && __builtin_expect(any(fired), 0)) {
                crossing(p, tables, knots[0], threshold, &fraction);
                note_firings(job, member, n, fired, t + h * fraction);
            }
        }
        t = t1;
    }

    EACH_LANE {
        job->status[member + lane] = status[lane];
        for (int v = 0; v < VARIABLES; v++)
            for (int64_t n = 0; n < l.nodes; n++)
                job->final[((member + lane) * VARIABLES + v) * l.nodes + n] = y[n * WIDTH + v][lane];
    }
}

/* A table's rows side by side in `room`; returns the room that is left. */
static vec *transpose(struct table table, int64_t count, vec *room) {
    for (int64_t k = 0; k < count; k++) room[k] = entry(table, k);
    return room + count;
}

/* `members` is a multiple of 8. Returns 0, or 1 if there was no memory. */
int run(const struct job *job) {
    const int64_t nodes = job->nodes, links = job->starts[nodes];
    /* The gap keeps the stages from sharing cache sets. */
    const int64_t stage_size = nodes * WIDTH + 5, drives_size = 3 * (1 + job->driven);
    const int64_t size = 4 * stage_size + drives_size + nodes * LOCALS + !SHARED_LINKS * (links + nodes);
    vec *const room = aligned_alloc(sizeof(vec), size * sizeof(vec));
    struct lattice l = {.slot = calloc(nodes, sizeof(int32_t)), .starts = job->starts, .senders = job->senders, .nodes = nodes};
    if (!room || !l.slot) return free(room), free(l.slot), 1;
    for (int s = 0; s < 4; s++) l.stage[s] = room + s * stage_size;
    l.drives = memset(room + 4 * stage_size, 0, drives_size * sizeof(vec));
    l.local = l.drives + drives_size;
    for (int64_t d = 0; d < job->driven; d++) l.slot[job->driven_nodes[d]] = 1 + d;
#ifdef __x86_64__
    /* Flush subnormal numbers to 0, as XLA does: they are very slow. */
    const unsigned saved = _mm_getcsr();
    _mm_setcsr(saved | 0x8040);
#endif

    for (int64_t member = 0; member < job->members; member += LANES) {
        struct table tables[TABLES];
        for (int k = 0; k < TABLES; k++) {
            tables[k] = job->tables[k];
            tables[k].values += member * tables[k].stride;
        }
        vec *spare = transpose(tables[LOCAL], nodes * LOCALS, l.local);
#if SHARED_LINKS
        (void)spare;
        l.weights = tables[WEIGHTS].values, l.outflow = tables[OUTFLOW].values;
#else
        l.weights = spare, l.outflow = spare + links;
        transpose(tables[OUTFLOW], nodes, transpose(tables[WEIGHTS], links, spare));
#endif
        integrate(job, member, l, tables);
    }

#ifdef __x86_64__
    _mm_setcsr(saved);
#endif
    return free(room), free(l.slot), 0;
}
