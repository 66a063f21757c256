/* A split step backwards. Stages 0 and 4 of `bars` are for the rows before and after the step. */

INLINE void seed_knots(struct bars b, int64_t at, const real *bar) {
    for (int k = 0; k < KNOTS; k++)
        if (has_knot(at, k)) add(b.y[knot_stage(k)] + at + knot_slot(k), bar[k]);
}

/* Adds to stage 0, and to the bars of the row's own parameters. */
INLINE void take_bars(CONTEXT, struct bars b, int64_t n, const struct react_bar *bar) {
    for (int v = 0; v < RISES_AT; v++) add(b.y[0] + n * WIDTH + v, bar->row[v]);
    for (int k = 0; k < LOCALS; k++) add(b.local + n * LOCALS + k, bar->local[k]);
    if (BANDS) hear_back(WITH, b, 0, n, run->places[n], bar->heard);
}

/* The reverse of `synchronised`, from the bars of the copy, which it clears, to those in `to`. */
APART void synchronised_back(CONSTANTS, const struct run *run, const real *y, struct bars b,
                             real *copy, real *to) {
    b.y[0] = to;
    EACH_TILE(tile, y, NULL) {
        real given[TILE_ROWS][WIDTH] = {0};
        struct react_bar found[TILE_ROWS];
        for (int64_t t = 0, at = tile.first * WIDTH; t < tile.count; t++)
            for (int v = 0; v < WIDTH; copy[at++] = ZERO, v++)
                add(v < LEADING || v >= VARIABLES ? to + at : given[t] + v, copy[at]);
        react_back(OF_TILE(tile, y), ZERO, ZERO, ZERO, given[0], b.sums, found);
        for (int t = 0; t < tile.count; t++)
            take_bars(p, tables, run, run->stages, b, tile.first + t, found + t);
    }
}

/* The bars that go with `shown`. Stages 1 and 2 have no other use. */
INLINE struct bars shown_bars(struct bars b, int64_t variables) {
    if (variables > LEADING) b.y[0] = b.y[1], b.y[4] = b.y[2];
    return b;
}

INLINE void shown_back(CONTEXT, struct bars b, int64_t variables) {
    for (int s = 0; variables > LEADING && s < 5; s += 4)
        synchronised_back(p, tables, run, l.y[s], b, b.y[1 + s / 4], b.y[s]);
}

INLINE void seed_end(CONTEXT, struct bars b, mask lanes) {
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int v = 0; v < VARIABLES; v++) b.y[2][n * WIDTH + v] = final_bar(run, n, v, lanes);
    synchronised_back(p, tables, run, l.y[4], b, b.y[2], b.y[4]);
}

/* A row's neighbours hear it from their other side. */
INLINE struct equation transposed_equation(const struct run *run, struct stages l, struct bars b,
                                           int64_t n) {
    struct column rise;
    struct block sides[3] = {0};
    EACH(i) rise.at[i] = b.y[4][n * WIDTH + i].value;
    for (int side = 0; side <= BANDS; side++) {
        EACH(i) EACH(j)
            sides[side].at[i][j] =
                beside(run, &gain(l.y[4], (3 - side) % 3, j, i)->value, WIDTH, n, side);
    }
    return (struct equation){rise, sides[0], sides[1], sides[2]};
}

/* The bars of row n's rises and gains, once the transposed equations are solved. */
INLINE void reacted_back(const struct run *run, struct stages l, int64_t n, real *given) {
    EACH(i) {
        const vec rise = CHOOSE(owned(run, n), run->columns[n].at[i], splat(0));
        given[RISES_AT + i].value = rise;
        for (int side = 0; side <= BANDS; side++) EACH(j) {
            vec x = solved_beside(run, l, n, side, j);
            if (side && run->places[n] != PLAIN)
                x = CHOOSE(sealed(run, n, side), solution_in(l)[n].at[j], x);
            gain(given, side, i, j)->value = rise * x;
        }
    }
}

/* From the cotangents of the rows after a step to those before it, and of its length. */
APART real take_step_back(CONSTANTS, const struct run *run, const struct step *step,
                          const struct bars *bars) {
    const struct stages l = step->stages;
    const real t0 = step->t0, h = minus(step->t1, t0), edge = flag(step->at_edge);
    struct bars b = *bars;
    real h_bar = ZERO;
    struct sweep sweep = first_sweep();
    for (int64_t n = LAYOUT.rows; n--;)
        take_in(run, &sweep, n, transposed_equation(run, l, b, n), run->columns);
    EACH_TILE(tile, l.y[0], l.drives) {
        real *const given = b.y[4] + tile.first * WIDTH;
        struct react_bar found[TILE_ROWS];
        for (int t = 0; t < tile.count; t++)
            reacted_back(run, l, tile.first + t, given + t * WIDTH);
        react_back(OF_TILE(tile, l.y[0]), t0, h, edge, given, b.sums, found);
        for (int64_t t = 0, n = tile.first; t < tile.count; t++, n++) {
            take_bars(WITH, b, n, found + t);
            add(&h_bar, found[t].length);
            for (int k = 0; SIGNALS && run->places[n] != PLAIN && k < 3; k++)
                add(b.drives + drive_slot(run, k, run->places[n]), found[t].drives[k]);
        }
    }
    memcpy(b.y[4], b.y[0], LAYOUT.rows * WIDTH * sizeof(real));
    memset(b.y[0], 0, LAYOUT.rows * WIDTH * sizeof(real));
    return h_bar;
}
