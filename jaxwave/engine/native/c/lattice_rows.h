/* A lattice's run in memory, and what its nodes hear. rk4_step.h or split_step.h steps it.
 *
 * A *row* has a node in each lane: WIDTH numbers, its variables and what else its step keeps.
 * schemes/lattice.py traces the functions and gives most macros, and layout.py explains rows.
 */

enum { FOLD = FOLDED ? LANES : 1, ROW_DOUBLES = WIDTH * PARTS * LANES, PLAIN = -1, BLOCK = 32 };
enum { PORTS = BANDS ? BANDS : 1, HEARD = PORTS * CHANNELS };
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

/* The state, three stages of the step's own and the new state; and the drives of the step, as
 * [start, middle and end][1 + driven rows], where entry 0 is 0. */
struct stages {
    real *y[5];
    const real *drives;
    struct hearing *hearing; /* if DELAYED */
};

struct step {
    real t0, t1, reached;
    mask active, at_edge;
    int64_t crossings;
    struct stages stages;
};

/* A row in which the first variable passed a level. Level 0 is the threshold. */
struct crossing {
    int64_t row;
    real knots[KNOTS], root;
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
    real *drives, *local, *links;
    struct weights weights[PARTS];
    struct delayed *delayed;
    int64_t *places; /* for each row, its place among the others, or PLAIN */
    /* For RK4: `stamps` says for each row of `along` which step it belongs to. */
    real *tiles, *along[5];
    int64_t *stamps;
    /* For a split step. */
    struct relation *relations;
    struct column *columns;
    real *shown;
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

INLINE int64_t stage_size(const struct run *run) {
    /* The gap keeps the stages from sharing cache sets. */
    return LAYOUT.rows * WIDTH + 5;
}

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
            if (!BANDS && run->weights[1].at)
                x.tangent += linked(run, run->weights[1], &sent->value, n);
#endif
            heard[b * CHANNELS + c] = x;
        }
}

/* Where in a step's drives a row finds its own at the start (0), the middle or the end (2). */
INLINE int64_t drive_slot(const struct run *run, int when, int64_t other) {
    return when * (1 + LAYOUT.driven.size) + (other == PLAIN ? 0 : LAYOUT.slots.at[other]);
}

INLINE void store(CONSTANTS, const struct run *run, real *y, int64_t n, const real *state) {
    for (int v = 0; v < VARIABLES; v++) y[n * WIDTH + v] = state[v];
    if (WIDTH > VARIABLES)
        emit(p, tables, state, run->local + n * LOCALS, y + n * WIDTH + VARIABLES);
}

/* Whether a step from `before` to `after` passes anything that is watched. */
INLINE int crosses(const struct run *run, vec before, vec after, vec threshold) {
    mask crossed = (before < threshold) & (after >= threshold);
    if (DIRECTIONS > 1) crossed |= (before >= threshold) & (after < threshold);
    for (int k = 1; k < LEVELS; k++)
        crossed |= (before < run->levels[k]) ^ (after < run->levels[k]);
    return (FIRINGS || RESETS) && any(crossed);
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
