/* One RK4 step of a lattice, as in xla/lattice/rk4.py. */

enum { TILE = 32, HALO = 6 * REACH, TILE_ROOM = (HALO + TILE) * WIDTH };
/* Stage values are dropped as soon as they are used, unless something looks at them later. */
enum { PASSING = !TANGENT && !ADJOINT && !RESETS && !DELAYED };
enum { TILED = BANDS && PASSING, IN_PLACE = PASSING && !SAMPLES };

INLINE int64_t stage_at(const struct run *run, int s) { return s * stage_size(run); }

RARE int set_up_step(struct run *run) {
    const int64_t derived = TANGENT || ADJOINT;
    real *const along = claim(run->group, derived * 5 * stage_size(run), sizeof(real));
    for (int s = 0; along && s < 5; s++) run->along[s] = along + stage_at(run, s);
    run->stamps = claim(run->group, derived * 5 * LAYOUT.rows, sizeof(int64_t));
    run->tiles = claim(run->group, 3 * TILE_ROOM, sizeof(real));
    return !run->group->out_of_memory;
}

INLINE void hear_stage(CONTEXT, int s, int64_t n, int64_t other, real *heard) {
    if (DELAYED) arrived(WITH, s, n, heard);
    else hear(run, l.y[s], n, other, heard);
}

INLINE int64_t stage_drive(const struct run *run, int s, int64_t other) {
    return drive_slot(run, (s + 1) / 2, other);
}

/* The share of the step by which the rates at stage value s are multiplied. */
static const double SHARES[] = {0.5, 0.5, 1, 1.0 / 6};

INLINE void rises(CONTEXT, int s, real length, int64_t n, int64_t other, real *out) {
    const real *row = l.y[s] + n * WIDTH, *local = run->local + n * LOCALS;
    const real *links = run->links + n * LINKS;
    real heard[HEARD];
    hear_stage(WITH, s, n, other, heard);
    if (other == PLAIN) plain_rise(p, tables, row, local, links, heard, length, out);
    else
        rise(p, tables, row, local, links, heard, l.drives[stage_drive(run, s, other)], length,
             out);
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
    if (SELDOM(crosses(run, l.y[0][n * WIDTH].value, after.value, threshold))) {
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
INLINE void step_core(CONTEXT, real h, vec threshold, int64_t *crossings, int64_t from,
                      int64_t to) {
    for (int64_t a = from; a < to; a += TILE) {
        const int64_t b = a + TILE < to ? a + TILE : to, lead = a == from ? -REACH : REACH;
        for (int s = 0; s < 3; s++)
            l.y[s + 1] = run->tiles + s * TILE_ROOM + (3 * REACH - a) * WIDTH;
        EACH_PLAIN(a + 3 * lead, b + 3 * REACH, early_stage(WITH, 0, scaled(0.5, h), n, other))
        EACH_PLAIN(a + 2 * lead, b + 2 * REACH, early_stage(WITH, 1, scaled(0.5, h), n, other))
        EACH_PLAIN(a + lead, b + REACH, early_stage(WITH, 2, h, n, other))
        EACH_PLAIN(a, b, last_stage(WITH, scaled(SHARES[3], h), threshold, crossings, n, other))
        for (real *tile = run->tiles; tile < run->tiles + 3 * TILE_ROOM; tile += TILE_ROOM)
            for (int k = 2 * REACH * WIDTH; k < HALO * WIDTH; k++) tile[k] = tile[k + TILE * WIDTH];
    }
}

/* Returns how many rows it has put in `crossings`. */
INLINE int64_t take_step(CONTEXT, const struct step *step) {
    const real h = minus(step->t1, step->t0);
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

INLINE void knots_of(struct stages l, int64_t at, real *knots) {
    for (int s = 0; s < 5; s++) knots[s] = l.y[s][at];
}

/* The stages for reading so many of the variables within a step. None lags here. */
INLINE struct stages shown(CONTEXT, int64_t variables) { return l; }
INLINE const real *synchronised(CONSTANTS, const struct run *run, const real *y, int room) {
    return y;
}

#if (TANGENT || ADJOINT) && !DELAYED
/* How stage value s of row n moves if the step starts later on the same solution. It is worked
 * out only for the rows that a crossing depends on. */
APART void follow(CONSTANTS, const struct run *run, const struct step *step, int s, int64_t n) {
    int64_t *stamp = run->stamps + s * LAYOUT.rows + n;
    if (*stamp == run->number + 1) return;
    *stamp = run->number + 1;
    const int64_t at = n * WIDTH, other = run->places[n];
    const real *local = run->local + n * LOCALS, h = minus(step->t1, step->t0);
    real *const *y = step->stages.y, *const *d = run->along;
    for (int v = 0; !s && v < VARIABLES; v++)
        d[0][at + v] = scaled(2, minus(y[1][at + v], y[0][at + v]));
    if (s) {
        follow(p, tables, run, step, s - 1, n);
        if (DENSE)
            for (int64_t m = 0; m < LAYOUT.rows; m++) follow(p, tables, run, step, s - 1, m);
        else if (other == PLAIN)
            for (int b = 0; b < BANDS; b++) follow(p, tables, run, step, s - 1, n - OFFSETS[b]);
        else
            for (int64_t k = first_link(run, other) * FOLD; k < first_link(run, other + 1) * FOLD;
                 k++)
                follow(p, tables, run, step, s - 1, sender(run, k / FOLD, k % FOLD) / ROW_DOUBLES);
        real heard[2][HEARD], d_drives[3] = {0}, k[VARIABLES];
        for (int j = 0; j < 2; j++) hear(run, (j ? d : y)[s - 1], n, other, heard[j]);
        const int64_t slot = drive_slot(run, 0, other);
        if (slot) {
            const struct listener who = listener(run, slot - 1);
            drive_along(p, tables, step->t0, step->t1, who.node, who.hears, step->t0, ZERO, h, h,
                        d_drives);
        }
        rise_along(p, tables, y[s - 1] + at, local, run->links + n * LINKS, heard[0],
                   step->stages.drives[stage_drive(run, s - 1, other)], scaled(SHARES[s - 1], h),
                   d[s - 1] + at, heard[1], d_drives[s / 2], k);
        for (int v = 0; v < VARIABLES; v++)
            d[s][at + v] = s < 4 ? plus(d[0][at + v], k[v]) : finish(d, at + v, k[v]);
    }
    if (WIDTH > VARIABLES)
        emit_along(p, tables, y[s] + at, local, d[s] + at, d[s] + at + VARIABLES);
}
#endif

/* The slopes that the derivative of a crossing's time needs; see `implicit_root`. */
INLINE void find_slopes(CONSTANTS, const struct run *run, const struct step *step, int64_t n,
                        mask lanes, real *slopes) {
#if (TANGENT || ADJOINT) && !DELAYED
    follow(p, tables, run, step, 4, n);
    for (int s = 0; s < 5; s++) slopes[s] = choose(lanes, run->along[s][n * WIDTH], ZERO);
#else
    for (int s = 0; s < 5; s++) slopes[s] = ZERO;
#endif
}
