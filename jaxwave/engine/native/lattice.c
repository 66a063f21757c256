/* RK4 on any lattice, with one member of a sweep in each lane.
 *
 * It takes the same steps as solvers/lattice/rk4.py. lattice.py traces the functions and gives the
 * macros in capitals, and layout.py explains plain nodes.
 */

enum { WIDTH = VARIABLES + (SENT == VARIABLES), BLOCK = 32, PLAIN = -1 };
enum { TILE = 32, HALO = 6 * REACH, TILE_ROOM = (HALO + TILE) * WIDTH };

/* layout.py fills these, in this order. */
struct layout {
    int64_t nodes, n_probes, n_spans, n_cores, n_others, n_driven;
    const int64_t *probes;  /* the sampled nodes, by their place in others */
    const int64_t *spans;   /* plain nodes: from and to in the early stages, then in the last */
    const int64_t *cores;   /* plain nodes that are stepped in tiles: from and to */
    const int64_t *others;  /* the nodes that are not plain */
    const int64_t *driven;  /* the nodes that have a drive */
    const int64_t *slots;   /* for each of others, its entry in drives */
    const int64_t *starts;  /* for each of others, its first link */
    const int64_t *senders; /* for each link */
    const int64_t *hears;   /* for each of driven, which signals reach it */
};

/* Results have one row for each member. */
struct job {
    int64_t members;
    const struct table *tables;
    const volatile int32_t *cancelled;
    struct layout layout;
    int64_t kept, samples, sampled_variables;
    int32_t *status, *count;
    double *final, *first, *latest, *sampled, *first_fall;
};

#ifdef FIXED_LAYOUT
static const struct layout LAYOUT = FIXED_LAYOUT;
#else
#define LAYOUT (job->layout)
#endif

/* A small lattice is written out node by node, and its neighbours then stay in registers. With
 * only 16 registers they spill instead, which costs 20%. */
#if defined FIXED_LAYOUT && defined __AVX512F__
#define UNROLL _Pragma("GCC unroll 64")
#else
#define UNROLL _Pragma("GCC unroll 2")
#endif

#if SHARED_LINKS
typedef double weight;
#else
typedef vec weight;
#endif

struct lanes {
    int64_t member; /* the member in lane 0 */
    vec *stage[4];  /* the state, then the three later stage values: [nodes][WIDTH] */
    vec *tiles;     /* those three, for one tile: [3][TILE_ROOM] */
    vec *local;     /* per-node parameters: [nodes][LOCALS] */
    vec *drives;    /* [BLOCK][start, middle and end of the step][1 + n_driven]; entry 0 is 0 */
    const weight *weights, *outflow;
};

struct clock {
    vec times[BLOCK + 1];
    vec edge, stop; /* the last time at which a signal jumped, and the next */
};

#define CONTEXT CONSTANTS, const struct job *restrict job, struct lanes l
#define WITH p, tables, job, l

/* `visit` sees the node as n, and as row its place in others, or PLAIN. */
#define EACH_PLAIN(from, to, visit) \
    UNROLL for (int64_t n = from, stop = to, row = PLAIN; n < stop; n++) visit;
#define EACH_NODE(last, visit) \
    for (int64_t span = 0; BANDS && span < LAYOUT.n_spans; span++) \
        EACH_PLAIN(LAYOUT.spans[4 * span + 2 * last], LAYOUT.spans[4 * span + 2 * last + 1], \
                   visit) \
    for (int64_t row = 0; row < LAYOUT.n_others; row++) { \
        const int64_t n = LAYOUT.others[row]; \
        visit; \
    }

INLINE vec linked(CONTEXT, const vec *sent, int64_t n, int64_t row) {
    int64_t link = BANDS ? row * BANDS : LAYOUT.starts[row];
    const int64_t stop = BANDS ? link + BANDS : LAYOUT.starts[row + 1];
    vec total = -(l.outflow[n] * sent[n * WIDTH]);
    if (!BANDS && stop - link >= 8) {
        /* Separate sums, so that a long row does not wait for each addition. */
        vec sums[4] = {{0}};
        for (; link + 4 <= stop; link += 4)
            for (int k = 0; k < 4; k++)
                sums[k] += l.weights[link + k] * sent[LAYOUT.senders[link + k] * WIDTH];
        total += (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
    for (; link < stop; link++) total += l.weights[link] * sent[LAYOUT.senders[link] * WIDTH];
    return total;
}

/* `length` times the rates at stage value s. */
INLINE void rises(CONTEXT, int s, vec length, int64_t n, int64_t row, vec *out) {
    const vec *state = l.stage[s] + n * WIDTH, *local = l.local + n * LOCALS;
    const vec *const drives = l.drives + (s + 1) / 2 * (1 + LAYOUT.n_driven);
#if MESH
    /* A sealed end has a link from itself, and a cable's cell treats both sides alike. */
    const vec *left = l.stage[s] + (row == PLAIN ? n - 1 : LAYOUT.senders[2 * row]) * WIDTH;
    const vec *right = l.stage[s] + (row == PLAIN ? n + 1 : LAYOUT.senders[2 * row + 1]) * WIDTH;
    const vec drive = row == PLAIN ? splat(0) : drives[LAYOUT.slots[row]];
    mesh_rise(p, tables, state, local, left, right, drive, length, out);
#else
    const vec *sent = l.stage[s] + SENT;
    if (row == PLAIN) {
        vec heard[BANDS + 1];
        for (int k = 0; k < BANDS; k++) heard[k] = sent[(n - OFFSETS[k]) * WIDTH];
        plain_rise(p, tables, state, local, heard, sent[n * WIDTH], length, out);
    } else {
        const vec drive = drives[LAYOUT.slots[row]];
        rise(p, tables, state, local, linked(WITH, sent, n, row), drive, length, out);
    }
#endif
}

INLINE void store(CONTEXT, int s, int64_t n, const vec *value) {
    vec *y = l.stage[s] + n * WIDTH;
    for (int v = 0; v < VARIABLES; v++) y[v] = value[v];
    if (SENT == VARIABLES) emit(p, tables, value, l.local + n * LOCALS, y + SENT);
}

INLINE void early_stage(CONTEXT, int s, vec length, int64_t n, int64_t row) {
    vec k[VARIABLES];
    rises(WITH, s, length, n, row, k);
    for (int v = 0; v < VARIABLES; v++) k[v] += l.stage[0][n * WIDTH + v];
    store(WITH, s + 1, n, k);
}

/* Each variable's four stage values, then its new value. */
INLINE void find_knots(CONTEXT, vec h, int64_t n, int64_t row, vec knots[][5]) {
    vec k[VARIABLES];
    rises(WITH, 3, h * (1.0 / 6), n, row, k);
    for (int v = 0; v < VARIABLES; v++) {
        vec *y = knots[v];
        for (int s = 0; s < 4; s++) y[s] = l.stage[s][n * WIDTH + v];
        y[4] = y[0] + (y[1] + y[3] + 2 * y[2] - 4 * y[0]) * (1.0 / 3) + k[v];
    }
}

static void note_firings(const struct job *job, int64_t member, int64_t n, mask fired, vec time) {
    EACH_LANE if (fired[lane]) {
        const int64_t at = (member + lane) * LAYOUT.nodes + n;
        if (!job->count[at]) job->first[at] = time[lane];
        job->latest[at * job->kept + job->count[at]++ % job->kept] = time[lane];
    }
}

/* Kept out of line, and away from the loop's own `p`, because it is rare. */
static __attribute__((noinline)) vec locate(const struct table *tables, const vec *knots,
                                            vec level) {
    vec p[HOISTED + 1], fraction;
    prologue(p, tables);
    crossing(p, tables, knots, level, &fraction);
    return fraction;
}

INLINE void last_stage(CONTEXT, vec t, vec h, vec threshold, int64_t n, int64_t row) {
    vec knots[VARIABLES][5], value[VARIABLES];
    find_knots(WITH, h, n, row, knots);
    for (int v = 0; v < VARIABLES; v++) value[v] = knots[v][4];
    store(WITH, 0, n, value);
    const mask fired = (knots[0][0] < threshold) & (value[0] >= threshold);
    if (FIRINGS && __builtin_expect(any(fired), 0)) {
        const vec copy[5] = {knots[0][0], knots[0][1], knots[0][2], knots[0][3], knots[0][4]};
        note_firings(job, l.member, n, fired, t + h * locate(tables, copy, threshold));
    }
    const mask fell = (knots[0][0] >= threshold) & (value[0] < threshold);
    if (FALLS && __builtin_expect(any(fell), 0)) {
        const vec mirrored[5] = {-knots[0][0], -knots[0][1], -knots[0][2], -knots[0][3],
                                 -knots[0][4]};
        const vec time = t + h * locate(tables, mirrored, -threshold);
        double *first = job->first_fall + l.member * LAYOUT.nodes + n;
        EACH_LANE if (fell[lane] && isnan(first[lane * LAYOUT.nodes]))
            first[lane * LAYOUT.nodes] = time[lane];
    }
}

/* All four stages, a tile at a time, each REACH nodes behind the one before. The stage values
 * then never leave the first cache, however long the lattice is. */
INLINE void step_core(CONTEXT, vec t, vec h, vec threshold, int64_t from, int64_t to) {
    for (int64_t a = from; a < to; a += TILE) {
        const int64_t b = a + TILE < to ? a + TILE : to, lead = a == from ? -REACH : REACH;
        for (int s = 0; s < 3; s++)
            l.stage[s + 1] = l.tiles + s * TILE_ROOM + (3 * REACH - a) * WIDTH;
        EACH_PLAIN(a + 3 * lead, b + 3 * REACH, early_stage(WITH, 0, h * 0.5, n, row))
        EACH_PLAIN(a + 2 * lead, b + 2 * REACH, early_stage(WITH, 1, h * 0.5, n, row))
        EACH_PLAIN(a + lead, b + REACH, early_stage(WITH, 2, h, n, row))
        EACH_PLAIN(a, b, last_stage(WITH, t, h, threshold, n, row))
        for (vec *tile = l.tiles; tile < l.tiles + 3 * TILE_ROOM; tile += TILE_ROOM)
            for (int k = 2 * REACH * WIDTH; k < HALO * WIDTH; k++) tile[k] = tile[k + TILE * WIDTH];
    }
}

/* Sample the probes, which are never plain, before the last stage overwrites the state. */
INLINE void take_samples(CONTEXT, mask due, vec taken, vec h, vec fraction) {
    for (int64_t probe = 0; probe < LAYOUT.n_probes; probe++) {
        vec knots[VARIABLES][5], value;
        find_knots(WITH, h, LAYOUT.others[LAYOUT.probes[probe]], LAYOUT.probes[probe], knots);
        for (int v = 0; v < job->sampled_variables; v++) {
            between(p, tables, knots[v], fraction, &value);
            EACH_LANE if (due[lane]) {
                const int64_t sample = (l.member + lane) * job->samples + (int64_t)taken[lane];
                job->sampled[(sample * job->sampled_variables + v) * LAYOUT.n_probes + probe] =
                    value[lane];
            }
        }
    }
}

/* The times and drives of the next steps, worked out together so that none waits for another. */
INLINE void plan_block(CONTEXT, struct clock *clock, mask healthy, vec end) {
    const int64_t slots = 1 + LAYOUT.n_driven;
    vec t = clock->times[0] = clock->times[BLOCK], t1;
    for (int k = 0; k < BLOCK; k++, t = t1) {
        const mask at_stop = t >= clock->stop;
        if (any(at_stop)) {
            next_stop(p, tables, t, &t1);
            clock->edge = CHOOSE(at_stop, t, clock->edge);
            clock->stop = CHOOSE(at_stop, t1, clock->stop);
        }
        /* A member that is done takes steps of length 0, which change nothing. */
        step_end(p, tables, t, clock->stop, &t1);
        clock->times[k + 1] = t1 = CHOOSE(healthy & (t < end), t1, t);
        const vec *last = l.drives + (3 * ((k + BLOCK - 1) % BLOCK) + 2) * slots;
        for (int64_t d = 0; d < LAYOUT.n_driven; d++) {
            vec hears[SIGNALS + 1], values[3];
            for (int s = 0; s < SIGNALS; s++) hears[s] = splat(LAYOUT.hears[d * SIGNALS + s]);
            drive(p, tables, t, t1, splat(LAYOUT.driven[d]), hears, clock->edge, last[1 + d],
                  values);
            for (int at = 0; at < 3; at++) l.drives[(3 * k + at) * slots + 1 + d] = values[at];
        }
    }
}

/* Step from the initial state to the end, and return the status. */
INLINE vec integrate(CONTEXT) {
    const vec end = entry(tables[END], 0), threshold = entry(tables[THRESHOLD], 0);
    const vec first_sample = entry(tables[SAMPLE_START], 0);
    const vec sample_interval = entry(tables[SAMPLE_INTERVAL], 0);
    vec *const drives = l.drives, status = entry(tables[STATUS], 0), t = {0}, taken = {0};
    struct clock clock = {0};

    for (int64_t n = 0; n < LAYOUT.nodes; n++) {
        vec value[VARIABLES];
        for (int v = 0; v < VARIABLES; v++) value[v] = entry(tables[INITIAL], n * VARIABLES + v);
        store(WITH, 0, n, value);
        if (FIRINGS && FIRES_AT_START) note_firings(job, l.member, n, value[0] >= threshold, t);
    }
    for (int64_t left = entry(tables[MAX_STEPS], 0)[0];; l.drives = drives) {
        mask broken = NONE;
        for (int64_t k = 0; k < LAYOUT.nodes * WIDTH; k++)
            broken |= l.stage[0][k] - l.stage[0][k] != 0.0;
        status = CHOOSE(broken & (status == (double)OK), splat(DIVERGED), status);
        const mask active = (status == (double)OK) & (t < end);
        if (!left) return CHOOSE(active, splat(OUT_OF_STEPS), status);
        if (!any(active) || *job->cancelled) return status;

        plan_block(WITH, &clock, active, end);
        for (int k = 0; k < BLOCK && left; k++, left--, l.drives += 3 * (1 + LAYOUT.n_driven)) {
            const vec t1 = clock.times[k + 1], h = t1 - t;
            EACH_NODE(0, early_stage(WITH, 0, h * 0.5, n, row))
            EACH_NODE(0, early_stage(WITH, 1, h * 0.5, n, row))
            EACH_NODE(0, early_stage(WITH, 2, h, n, row))
            while (job->samples) {
                const vec time = first_sample + taken * sample_interval;
                const mask due =
                    (taken < (double)job->samples) & (h > 0.0) & ((time <= t1) | (t1 >= end));
                if (!any(due)) break;
                take_samples(WITH, due, taken, h, (time - t) / h);
                taken = CHOOSE(due, taken + 1.0, taken);
            }
            for (int64_t c = 0; BANDS && c < LAYOUT.n_cores; c++)
                step_core(WITH, t, h, threshold, LAYOUT.cores[2 * c], LAYOUT.cores[2 * c + 1]);
            EACH_NODE(1, last_stage(WITH, t, h, threshold, n, row))
            t = t1;
        }
    }
}

/* A table's rows side by side in `room`; returns the room that is left. */
static vec *transpose(struct table table, int64_t count, vec *room) {
    for (int64_t k = 0; k < count; k++) room[k] = entry(table, k);
    return room + count;
}

static void run_lanes(const struct job *restrict job, struct lanes l) {
    struct table tables[TABLES];
    tables_of(job->tables, l.member, tables);
    vec p[HOISTED + 1], *spare = transpose(tables[LOCAL], LAYOUT.nodes * LOCALS, l.local);
#if SHARED_LINKS
    l.weights = tables[WEIGHTS].values, l.outflow = tables[OUTFLOW].values;
#else
    l.outflow = spare, l.weights = spare + LAYOUT.nodes;
    transpose(tables[WEIGHTS], LAYOUT.starts[LAYOUT.n_others],
              transpose(tables[OUTFLOW], LAYOUT.nodes, spare));
#endif
    prologue(p, tables);
    const vec status = integrate(WITH);
    EACH_LANE {
        double *final = job->final + (l.member + lane) * VARIABLES * LAYOUT.nodes;
        for (int v = 0; v < VARIABLES; v++)
            for (int64_t n = 0; n < LAYOUT.nodes; n++) *final++ = l.stage[0][n * WIDTH + v][lane];
        job->status[l.member + lane] = status[lane];
    }
}

/* `members` is a multiple of LANES. Returns 0, or 1 if there was no memory. */
int run(const struct job *job) {
    /* The gap keeps the stages from sharing cache sets. */
    const int64_t stage = LAYOUT.nodes * WIDTH + 5, drives = BLOCK * 3 * (1 + LAYOUT.n_driven);
    const int64_t links = SHARED_LINKS ? 0 : LAYOUT.starts[LAYOUT.n_others] + LAYOUT.nodes;
    const size_t bytes =
        (4 * stage + drives + 3 * TILE_ROOM + LAYOUT.nodes * LOCALS + links) * sizeof(vec);
    vec *const room = aligned_alloc(sizeof(vec), bytes);
    if (!room) return 1;
    memset(room, 0, bytes);
    struct lanes l = {.drives = room + 4 * stage, .tiles = room + 4 * stage + drives};
    l.local = l.tiles + 3 * TILE_ROOM;
    for (int s = 0; s < 4; s++) l.stage[s] = room + s * stage;
    const unsigned saved = flush_subnormals();
    for (; l.member < job->members; l.member += LANES) run_lanes(job, l);
    restore_subnormals(saved);
    free(room);
    return 0;
}
