/* One RK4 step of a lattice, as in xla/lattice/rk4.py.
 *
 * A *row* has a node in each lane: WIDTH numbers, which are its variables and what else it emits.
 * schemes/lattice.py traces the functions and gives most macros, and layout.py explains rows.
 */

enum { FOLD = FOLDED ? LANES : 1, ROW_DOUBLES = WIDTH * PARTS * LANES, PLAIN = -1, BLOCK = 32 };
enum { PORTS = BANDS ? BANDS : 1, HEARD = PORTS * CHANNELS };
enum { TILE = 32, HALO = 6 * REACH, TILE_ROOM = (HALO + TILE) * WIDTH };
/* Stage values are dropped as soon as they are used, unless something looks at them later. */
enum { PASSING = !TANGENT && !ADJOINT && !RESETS && !DELAYED };
enum { TILED = BANDS && PASSING, IN_PLACE = PASSING && !SAMPLES };
static const int64_t OFFSETS[] = BAND_OFFSETS, SENT[] = SENT_SLOTS;

struct layout {
    int64_t rows;
    struct list first, early, late, whole, cores, others, slots, starts, senders, order, driven,
        hears, probes;
};

#ifdef FIXED_LAYOUT
static const struct layout LAYOUT = FIXED_LAYOUT;
#else
#define LAYOUT (run->layout)
#endif

/* A small lattice is written out node by node, and its neighbours then stay in registers. With
 * only 16 registers they spill instead, which costs 20%. */
#if defined FIXED_LAYOUT && defined __AVX512F__
#define UNROLL _Pragma("GCC unroll 64")
#elif TANGENT
#define UNROLL
#else
#define UNROLL _Pragma("GCC unroll 2")
#endif

/* The state, the three later stage values and the new state; and the drives of the step, as
 * [start, middle and end][1 + driven rows], where entry 0 is 0. */
struct stages {
    real *y[5];
    const real *drives;
    struct hearing *hearing; /* if DELAYED */
};

struct step {
    real t0, t1, reached;
    mask active;
    int64_t crossings;
    struct stages stages;
};

/* A row in which the first variable passed a level. Level 0 is the threshold. */
struct crossing {
    int64_t row;
    real knots[5], root;
    mask rose, fired; /* through the threshold */
    mask passed[LEVELS][2]; /* the lanes whose rise, and whose fall, is to be noted */
};

/* A graph's weights in the order of its links: a double for all lanes if `shared`, or a vector. */
struct weights {
    double *at;
    int shared;
};

struct run {
    struct group *group;
    const struct table *tables;
    struct layout layout;
    struct stages stages;
    real *tiles, *drives, *local, *links, *along[5];
    struct weights weights[PARTS];
    struct delayed *delayed;
    int64_t *places; /* for each row, its place among the others, or PLAIN */
    int64_t *stamps; /* for each row of `along`, the step that it belongs to */
    struct crossing *crossings;
    mask *counts, *fired;
    int64_t number, recording;
    real t;
    vec status, threshold, levels[LEVELS], end, most_steps;
    mask taken;
    vec p[HOISTED];
};

/* A compiler knows that no store changes a local copy, and so keeps its values in registers. */
struct constants {
    vec p[HOISTED];
};

#define CONTEXT CONSTANTS, const struct run *run, struct stages l
#define WITH p, tables, run, l

/* Item k of a list that has an entry for each lane if FOLDED. */
INLINE mask item(struct list list, int64_t k) {
#define F(lane) list.at[k * FOLD + lane % FOLD]
    return (mask)ACROSS(F);
#undef F
}

/* A lane with fewer nodes than rows ends in a copy of its last, which nobody hears. */
INLINE mask owned(const struct run *run, int64_t n) {
    const struct list first = LAYOUT.first;
    return FOLDED ? item(first, 0) + n < item((struct list){first.at + 1}, 0) : ALL;
}
INLINE mask node_at(const struct run *run, int64_t n) {
    return item(LAYOUT.first, 0) + n + ~owned(run, n);
}

/* Where a link's sender is, in doubles from the start of a stage. */
INLINE int64_t sender(const struct run *run, int64_t link, int lane) {
    const int64_t code = LAYOUT.senders.at[link * FOLD + lane % FOLD];
    return FOLDED ? (code & -LANES) * PARTS + (code & (LANES - 1)) : code * PARTS + lane;
}

INLINE vec fetch(const struct run *run, const vec *sent, int64_t link) {
    const double *numbers = (const double *)sent;
    if (!FOLDED) return *(const vec *)(numbers + sender(run, link, 0));
#define F(lane) numbers[sender(run, link, lane)]
    return (vec)ACROSS(F);
#undef F
}

/* In a dense graph each row hears every lane of every row, in order. */
INLINE int64_t first_link(const struct run *run, int64_t other) {
    return BANDS ? other * BANDS : DENSE ? other * LAYOUT.rows * FOLD : LAYOUT.starts.at[other];
}

/* What link j + k of a row carries, where j is a multiple of FOLD. */
INLINE vec carried(const struct run *run, const vec *sent, int64_t first, uint64_t j, unsigned k) {
    if (!DENSE) return fetch(run, sent, first + j + k);
    const vec *row = sent + (j / FOLD + k / FOLD) * WIDTH * PARTS;
    return FOLDED ? splat(((const double *)row)[k % FOLD]) : *row;
}

INLINE vec weight(const double *at, int shared, int64_t link) {
    return shared ? splat(at[link]) : ((const vec *)at)[link];
}

INLINE vec summed(const struct run *run, const double *at, int shared, const vec *sent, int64_t n) {
    const int64_t first = first_link(run, n), count = first_link(run, n + 1) - first;
    vec total = {0};
    int64_t j = 0;
    if (count >= 8) {
        /* Separate sums, so that a long row does not wait for each addition. */
        vec sums[8] = {{0}};
        for (; j + 8 <= count; j += 8)
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++)
                sums[k] += weight(at, shared, first + j + k) * carried(run, sent, first, j, k);
        for (int k = 0; k < 4; k++) total += sums[k] + sums[k + 4];
    }
#pragma GCC unroll 1
    for (int k = 0; j + k < count; k++)
        total += weight(at, shared, first + j + k) * carried(run, sent, first, j, k);
    return total;
}

#if DENSE
APART
#else
INLINE
#endif
vec linked(const struct run *run, struct weights w, const vec *sent, int64_t n) {
    return !FOLDED && w.shared ? summed(run, w.at, 1, sent, n) : summed(run, w.at, 0, sent, n);
}

/* From each band's sender, or on a graph the weighted sum over all: [PORTS][CHANNELS]. */
INLINE void hear(const struct run *run, const real *y, int64_t n, int64_t other, real *heard) {
    for (int b = 0; b < PORTS; b++)
        for (int c = 0; c < CHANNELS; c++) {
            const real *sent = y + SENT[c];
#define FETCHED(part) fetch(run, &sent->part, other * BANDS + b)
#define LINKED(part) linked(run, run->weights[0], &sent->part, n)
            real x = !BANDS          ? PARTWISE(LINKED)
                     : other == PLAIN ? sent[(n - OFFSETS[b]) * WIDTH]
                                      : PARTWISE(FETCHED);
#if TANGENT
            if (!BANDS && run->weights[1].at) x.tangent += linked(run, run->weights[1], &sent->value, n);
#endif
            heard[b * CHANNELS + c] = x;
        }
}

INLINE void hear_stage(CONTEXT, int s, int64_t n, int64_t other, real *heard) {
    if (DELAYED) arrived(WITH, s, n, heard);
    else hear(run, l.y[s], n, other, heard);
}

/* Where in a step's drives stage s of a row finds its own. */
INLINE int64_t drive_slot(const struct run *run, int s, int64_t other) {
    return (s + 1) / 2 * (1 + LAYOUT.driven.size) + (other == PLAIN ? 0 : LAYOUT.slots.at[other]);
}

/* The share of the step by which the rates at stage value s are multiplied. */
static const double SHARES[] = {0.5, 0.5, 1, 1.0 / 6};

INLINE void rises(CONTEXT, int s, real length, int64_t n, int64_t other, real *out) {
    const real *row = l.y[s] + n * WIDTH, *local = run->local + n * LOCALS;
    const real *links = run->links + n * LINKS;
    real heard[HEARD];
    hear_stage(WITH, s, n, other, heard);
    if (other == PLAIN) plain_rise(p, tables, row, local, links, heard, length, out);
    else rise(p, tables, row, local, links, heard, l.drives[drive_slot(run, s, other)], length, out);
}

INLINE void store(CONSTANTS, const struct run *run, real *y, int64_t n, const real *state) {
    for (int v = 0; v < VARIABLES; v++) y[n * WIDTH + v] = state[v];
    if (WIDTH > VARIABLES) emit(p, tables, state, run->local + n * LOCALS, y + n * WIDTH + VARIABLES);
}

INLINE void early_stage(CONTEXT, int s, real length, int64_t n, int64_t other) {
    real k[VARIABLES];
    rises(WITH, s, length, n, other, k);
    for (int v = 0; v < VARIABLES; v++) k[v] = plus(k[v], l.y[0][n * WIDTH + v]);
    store(p, tables, run, l.y[s + 1], n, k);
}

/* The new value, from the four stage values and the last rise. Exact for a step of 0. */
INLINE real finish(real *const *y, int64_t at, real last_rise) {
#define F(part) \
    y[0][at].part + (y[1][at].part + y[3][at].part + 2 * y[2][at].part - 4 * y[0][at].part) * \
    (1.0 / 3) + last_rise.part
    return PARTWISE(F);
#undef F
}

INLINE void watch_row(const struct run *run, struct stages l, int64_t n, real after, vec threshold,
                      int64_t *crossings) {
    const vec before = l.y[0][n * WIDTH].value;
    mask crossed = (before < threshold) & (after.value >= threshold);
    if (DIRECTIONS > 1) crossed |= (before >= threshold) & (after.value < threshold);
    for (int k = 1; k < LEVELS; k++)
        crossed |= (before < run->levels[k]) ^ (after.value < run->levels[k]);
    if ((FIRINGS || RESETS) && SELDOM(any(crossed))) {
        struct crossing *crossing = run->crossings + (*crossings)++;
        for (int s = 0; s < 4; s++) crossing->knots[s] = l.y[s][n * WIDTH];
        crossing->row = n, crossing->knots[4] = after;
    }
}

INLINE void last_stage(CONTEXT, real length, vec threshold, int64_t *crossings, int64_t n,
                       int64_t other) {
    real k[VARIABLES];
    rises(WITH, 3, length, n, other, k);
    for (int v = 0; v < VARIABLES; v++) k[v] = finish(l.y, n * WIDTH + v, k[v]);
    watch_row(run, l, n, k[0], threshold, crossings);
    store(p, tables, run, l.y[IN_PLACE ? 0 : 4], n, k);
}

/* `visit` sees the row as n, and as `other` its place among the others, or PLAIN. */
#define EACH_PLAIN(from, to, visit) \
    UNROLL for (int64_t n = from, stop = to, other = PLAIN; n < stop; n++) visit;
#define EACH_ROW(spans, visit) \
    for (int64_t span = 0; BANDS && span < (spans).size; span += 2) \
        EACH_PLAIN((spans).at[span], (spans).at[span + 1], visit) \
    for (int64_t other = 0; other < LAYOUT.others.size; other++) { \
        const int64_t n = BANDS ? LAYOUT.others.at[other] : other; \
        visit; \
    }

/* All four stages, a tile at a time, each REACH rows behind the one before. The stage values then
 * never leave the first cache, however long the lattice is. */
INLINE void step_core(CONTEXT, real h, vec threshold, int64_t *crossings, int64_t from, int64_t to) {
    for (int64_t a = from; a < to; a += TILE) {
        const int64_t b = a + TILE < to ? a + TILE : to, lead = a == from ? -REACH : REACH;
        for (int s = 0; s < 3; s++) l.y[s + 1] = run->tiles + s * TILE_ROOM + (3 * REACH - a) * WIDTH;
        EACH_PLAIN(a + 3 * lead, b + 3 * REACH, early_stage(WITH, 0, scaled(0.5, h), n, other))
        EACH_PLAIN(a + 2 * lead, b + 2 * REACH, early_stage(WITH, 1, scaled(0.5, h), n, other))
        EACH_PLAIN(a + lead, b + REACH, early_stage(WITH, 2, h, n, other))
        EACH_PLAIN(a, b, last_stage(WITH, scaled(SHARES[3], h), threshold, crossings, n, other))
        for (real *tile = run->tiles; tile < run->tiles + 3 * TILE_ROOM; tile += TILE_ROOM)
            for (int k = 2 * REACH * WIDTH; k < HALO * WIDTH; k++) tile[k] = tile[k + TILE * WIDTH];
    }
}

/* Returns how many rows it has put in `crossings`. */
INLINE int64_t take_step(CONTEXT, real h) {
    const struct list early = TILED ? LAYOUT.early : LAYOUT.whole;
    const struct list late = TILED ? LAYOUT.late : LAYOUT.whole;
    const vec threshold = run->threshold;
    int64_t crossings = 0;
    EACH_ROW(early, early_stage(WITH, 0, scaled(0.5, h), n, other))
    EACH_ROW(early, early_stage(WITH, 1, scaled(0.5, h), n, other))
    EACH_ROW(early, early_stage(WITH, 2, h, n, other))
    for (int64_t c = 0; TILED && c < LAYOUT.cores.size; c += 2)
        step_core(WITH, h, threshold, &crossings, LAYOUT.cores.at[c], LAYOUT.cores.at[c + 1]);
    EACH_ROW(late, last_stage(WITH, scaled(SHARES[3], h), threshold, &crossings, n, other))
    return crossings;
}

/* What the function `drive` is told of a driven row: its nodes, and which signals reach them. */
struct listener {
    real node, hears[SIGNALS + 1];
};

INLINE struct listener listener(const struct run *run, int64_t d) {
    struct listener who = {constant(to_float(node_at(run, LAYOUT.driven.at[d]), 32))};
    for (int s = 0; s < SIGNALS; s++) who.hears[s] = flag(item(LAYOUT.hears, d * SIGNALS + s) != 0);
    return who;
}
