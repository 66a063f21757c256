/* One split step of a cable or a cell, as in xla/lattice/split/.
 *
 * A row has the LEADING variables, the lagging ones, the node's memory, and then the rises and
 * gains of the step that led to it. Stage 0 is the state, 4 the next, and 1 the step's solution.
 */

enum { BLOCK_SIZE = LEADING * LEADING, GAINS_AT = RISES_AT + LEADING, IN_PLACE = 0 };

INLINE int64_t stage_at(const struct run *run, int s) {
    return (s > 0) * stage_size(run) + (s > 3) * LAYOUT.rows * LEADING;
}

INLINE struct column *solution_in(struct stages l) { return (struct column *)l.y[1]; }

/* The gain of variable i by variable j on one side, in a row's numbers or in their bars. */
INLINE real *gain(real *row, int side, int i, int j) {
    return row + GAINS_AT + side * BLOCK_SIZE + i * LEADING + j;
}

RARE int set_up_step(struct run *run) {
    run->relations = claim(run->group, LAYOUT.rows, sizeof(struct relation));
    run->columns = claim(run->group, LAYOUT.rows, sizeof(struct column));
    run->shown = claim(run->group, 2 * stage_size(run), sizeof(real));
    return !run->group->out_of_memory;
}

/* The lanes in which row n hears itself on this side. */
INLINE mask sealed(const struct run *run, int64_t n, int side) {
    return PERIODIC ? NONE : node_at(run, n) == (side == 1 ? 0 : LAYOUT.first.at[FOLD] - 1);
}

/* Some rows in a row, and what `react` is told of them besides their own numbers. */
struct tile {
    int64_t first;
    int count;
    real heard[TILE_ROWS][HEARD], drives[TILE_ROWS][3];
};

/* The tile that ends before row `end`. */
INLINE void fill(struct tile *tile, const struct run *run, const real *y, const real *drives,
                 int64_t end) {
    tile->count = end < TILE_ROWS ? end : TILE_ROWS, tile->first = end - tile->count;
    for (int64_t t = 0, n = tile->first; n < end; t++, n++) {
        const int64_t other = run->places[n];
        if (BANDS) hear(run, y, n, other, tile->heard[t]);
        for (int k = 0; SIGNALS && k < 3; k++)
            tile->drives[t][k] =
                drives && other != PLAIN ? drives[drive_slot(run, k, other)] : ZERO;
    }
}

#define EACH_TILE(tile, y, drives) \
    for (struct tile tile = {LAYOUT.rows}; \
         tile.first && (fill(&tile, run, y, drives, tile.first), 1);)
#define OF_TILE(tile, y) \
    p, tables, tile.count, y + tile.first * WIDTH, run->local + tile.first * LOCALS, \
    tile.heard[0], tile.drives[0]

INLINE struct equation equation_of(struct column rise, real *row) {
    struct block sides[3] = {0};
    for (int side = 0; side <= BANDS; side++)
        EACH(i) EACH(j) sides[side].at[i][j] = gain(row, side, i, j)->value;
    return (struct equation){rise, sides[0], sides[1], sides[2]};
}

/* What a sealed end hears is its own, so that gain joins its own. */
APART void seal(const struct run *run, real *row, int64_t n) {
    for (int side = 1; side <= BANDS; side++)
        EACH(i) EACH(j) {
            const real mirrored = choose(sealed(run, n, side), *gain(row, side, i, j), ZERO);
            *gain(row, 0, i, j) = plus(*gain(row, 0, i, j), mirrored);
            *gain(row, side, i, j) = minus(*gain(row, side, i, j), mirrored);
        }
}

INLINE struct equation reacted(real *row) {
    struct column rise;
    EACH(i) rise.at[i] = row[RISES_AT + i].value;
    return equation_of(rise, row);
}

INLINE vec solved_beside(const struct run *run, struct stages l, int64_t n, int side, int j) {
    return beside(run, solution_in(l)->at + j, LEADING, n, side);
}

#if TANGENT
INLINE struct equation tangent_equation(const struct run *run, struct stages l, int64_t n) {
    real *const row = l.y[4] + n * WIDTH;
    struct column rise;
    EACH(i) rise.at[i] = row[RISES_AT + i].tangent;
    for (int side = 0; side <= BANDS; side++)
        EACH(i) EACH(j)
            rise.at[i] += gain(row, side, i, j)->tangent * solved_beside(run, l, n, side, j);
    return equation_of(rise, row);
}
#endif

/* The knots, as `curve` in schemes/split.py takes them: the start, what the row before the step
 * remembers after its lag, and of the row after it the lag and the end. */
INLINE int knot_stage(int k) { return k < KNOTS - 2 ? 0 : 4; }
INLINE int knot_slot(int k) { return k % (KNOTS - 1) ? LAG_AT + k % (KNOTS - 2) : 0; }

/* Only the first variable has a past, so the others get a straight line. */
INLINE int has_knot(int64_t at, int k) { return at % WIDTH == 0 || !knot_slot(k); }

INLINE void knots_of(struct stages l, int64_t at, real *knots) {
    for (int k = 0; k < KNOTS; k++)
        knots[k] = has_knot(at, k) ? l.y[knot_stage(k)][at + knot_slot(k)] : ZERO;
}

INLINE void watch_row(const struct run *run, struct stages l, int64_t n, real after, vec threshold,
                      int64_t *crossings) {
    if (!SELDOM(crosses(run, l.y[0][n * WIDTH].value, after.value, threshold))) return;
    struct crossing *crossing = run->crossings + (*crossings)++;
    knots_of(l, n * WIDTH, crossing->knots);
    crossing->row = n;
}

/* Returns how many rows it has put in `crossings`. */
INLINE int64_t take_step(CONTEXT, const struct step *step) {
    const real t0 = step->t0, h = minus(step->t1, t0), edge = flag(step->at_edge);
    const vec threshold = run->threshold;
    int64_t crossings = 0;
    struct sweep sweep = first_sweep();
    EACH_TILE(tile, l.y[0], l.drives) {
        const int64_t first = tile.first, end = first + tile.count;
        react(OF_TILE(tile, l.y[0]), t0, h, edge, l.y[4] + first * WIDTH);
        for (int64_t n = first; BANDS && n < end; n++)
            if (SELDOM(!n || n >= LAYOUT.rows - 2)) seal(run, l.y[4] + n * WIDTH, n);
        for (int64_t n = end - 1; n >= first; n--)
            take_in(run, &sweep, n, reacted(l.y[4] + n * WIDTH), solution_in(l));
    }
#if TANGENT
    sweep = first_sweep();
    for (int64_t n = LAYOUT.rows; n--;)
        take_in(run, &sweep, n, tangent_equation(run, l, n), run->columns);
#endif
    for (int64_t n = 0, rows = LAYOUT.rows; n < rows; n++) {
        EACH(i) {
            real rise = constant(solution_in(l)[n].at[i]);
#if TANGENT
            rise.tangent = run->columns[n].at[i];
#endif
            l.y[4][n * WIDTH + i] = plus(l.y[0][n * WIDTH + i], rise);
        }
        watch_row(run, l, n, l.y[4][n * WIDTH], threshold, &crossings);
    }
    return crossings;
}

/* The polynomial's own slopes serve. */
INLINE void find_slopes(CONSTANTS, const struct run *run, const struct step *step, int64_t n,
                        mask lanes, real *slopes) {
    for (int k = 0; k < KNOTS; k++) slopes[k] = ZERO;
}

/* A copy of a state, in one of two rooms, in which a step of 0 has let the lagging catch up. */
APART real *synchronised(CONSTANTS, const struct run *run, const real *y, int room) {
    real *const copy = run->shown + room * stage_size(run);
    memcpy(copy, y, LAYOUT.rows * WIDTH * sizeof(real));
    EACH_TILE(tile, y, NULL) {
        real out[TILE_ROWS][WIDTH];
        react(OF_TILE(tile, y), ZERO, ZERO, ZERO, out[0]);
        for (int t = 0; t < tile.count; t++)
            for (int v = LEADING; v < VARIABLES; v++)
                copy[(tile.first + t) * WIDTH + v] = out[t][v];
    }
    return copy;
}

/* A step's stages, for reading so many of the variables between its ends. */
INLINE struct stages shown(CONTEXT, int64_t variables) {
    for (int s = 0; variables > LEADING && s < 5; s += 4)
        l.y[s] = synchronised(p, tables, run, l.y[s], s / 4);
    return l;
}
