/* An RK4 step backwards. */

/* The reverse of `finish`, with `bar` for each of a variable's five knots. */
INLINE void seed_knots(struct bars b, int64_t at, const real *bar) {
    static const double of_last[] = {-1.0 / 3, 1.0 / 3, 2.0 / 3, 1.0 / 3, 0};
    for (int s = 0; s < 5; s++) add(b.y[s] + at, plus(bar[s], scaled(of_last[s], bar[4])));
}

/* Starts row n of a step whose new state has the cotangent `bar`. */
INLINE void seed_row(struct bars b, int64_t n, const real *bar) {
    for (int v = 0; v < WIDTH; v++) {
        const real whole = v < VARIABLES ? bar[v] : ZERO, third = scaled(1.0 / 3, whole);
        const int64_t at = n * WIDTH + v;
        b.y[0][at].value = -third.value, b.y[1][at] = b.y[3][at] = third;
        b.y[2][at] = plus(third, third), b.y[4][at] = whole;
    }
}

/* The reverse of `store`: what a row emitted passes its cotangent on to its variables. */
INLINE void store_back(CONTEXT, struct bars b, int s, int64_t n) {
    if (WIDTH == VARIABLES) return;
    real *row = b.y[s] + n * WIDTH;
    const struct emit_bar bar =
        emit_back(p, tables, l.y[s] + n * WIDTH, run->local + n * LOCALS, row + VARIABLES, b.sums);
    for (int v = 0; v < VARIABLES; v++) add(row + v, bar.state[v]);
    for (int k = 0; k < LOCALS; k++) add(b.local + n * LOCALS + k, bar.local[k]);
}

#define TAKE_BARS(bar) \
    for (int v = 0; v < WIDTH; v++) add(b.y[s] + n * WIDTH + v, bar.row[v]); \
    for (int k = 0; k < LOCALS; k++) add(b.local + n * LOCALS + k, bar.local[k]); \
    for (int k = 0; k < LINKS; k++) add(b.links + n * LINKS + k, bar.links[k]); \
    hear_back(WITH, b, s, n, other, bar.heard);

INLINE void rises_back(CONTEXT, struct bars b, int s, real length, int64_t n, int64_t other) {
    const real *row = l.y[s] + n * WIDTH, *local = run->local + n * LOCALS;
    const real *links = run->links + n * LINKS, *given = b.y[s + 1] + n * WIDTH;
    real heard[HEARD];
    hear_stage(WITH, s, n, other, heard);
    if (s < 3) store_back(WITH, b, s + 1, n);
    if (other == PLAIN) {
        const struct plain_rise_bar bar =
            plain_rise_back(p, tables, row, local, links, heard, length, given, b.sums);
        TAKE_BARS(bar)
    } else {
        const int64_t slot = stage_drive(run, s, other);
        const struct rise_bar bar =
            rise_back(p, tables, row, local, links, heard, l.drives[slot], length, given, b.sums);
        TAKE_BARS(bar)
        add(b.drives + slot, bar.drive);
    }
}

/* The cotangent of the step's length, once those of its stages are complete. */
APART real length_back(CONSTANTS, const struct run *run, const struct step *step, struct bars b) {
    vec total = {0};
    for (int s = 0; s < 4; s++)
        for (int64_t n = 0; n < LAYOUT.rows; n++) {
            real k[VARIABLES];
            rises(p, tables, run, step->stages, s, constant(splat(SHARES[s])), n, run->places[n],
                  k);
            for (int v = 0; v < VARIABLES; v++)
                total += k[v].value * b.y[s + 1][n * WIDTH + v].value;
        }
    return constant(total);
}

/* From the cotangents of a step's stages to those of the step before, and of this one's length. */
APART real take_step_back(CONSTANTS, const struct run *run, const struct step *step,
                          const struct bars *bars) {
    const struct constants unaliased = *(const struct constants *)p;
    const struct stages l = step->stages;
    const real h = minus(step->t1, step->t0);
    struct bars b = *bars;
    vec sums[SUMS];
    for (int k = 0; k < SUMS; k++) sums[k] = splat(-0.0);
    b.sums = sums;
#define STAGE_BACK(s) \
    EACH_ROW(LAYOUT.whole, \
             rises_back(unaliased.p, tables, run, l, b, s, scaled(SHARES[s], h), n, other))
    STAGE_BACK(3) STAGE_BACK(2) STAGE_BACK(1) STAGE_BACK(0)
    if (DELAYED) hear_past_back(p, tables, run, l, b);
    /* With no edges, resets or delays, only the last step's length depends on anything. */
    const int timed = MOVING_TIMES && (SIGNALS || RESETS || DELAYED || any(ends(run, step)));
    const real h_bar = timed ? length_back(p, tables, run, step, *bars) : ZERO;
    for (int64_t n = 0; n < LAYOUT.rows; n++) {
        real bar[VARIABLES];
        store_back(unaliased.p, tables, run, l, b, 0, n);
        for (int64_t v = 0, at = n * WIDTH; v < VARIABLES; v++, at++)
            bar[v] = plus(plus(b.y[0][at], b.y[1][at]), plus(b.y[2][at], b.y[3][at]));
        seed_row(b, n, bar);
    }
    for (int k = 0; k < SUMS; k++) bars->sums[k] += sums[k];
    return h_bar;
}

INLINE void seed_end(CONTEXT, struct bars b, mask lanes) {
    for (int64_t n = 0; n < LAYOUT.rows; n++) {
        real bar[VARIABLES];
        for (int v = 0; v < VARIABLES; v++)
            bar[v] = plus(b.y[4][n * WIDTH + v], final_bar(run, n, v, lanes));
        seed_row(b, n, bar);
    }
}

/* The bars that go with `shown`, and their way back. */
INLINE struct bars shown_bars(struct bars b, int64_t variables) { return b; }
INLINE void shown_back(CONTEXT, struct bars b, int64_t variables) {}
