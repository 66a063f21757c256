/* The cotangents, or *bars*, of a lattice's run, and their way back along its links. */

struct bars {
    real *y[5]; /* of the stages of the step that is being undone */
    real *local, *links, *weights, *drives, *t;
    vec *sums;
    int64_t size; /* they are one block, from y[0] on */
    struct delayed_bars *delayed;
};

INLINE void fetch_back(const struct run *run, real *sent, int64_t link, vec bar) {
    double *numbers = (double *)sent;
    if (FOLDED) EACH_LANE numbers[sender(run, link, lane)] += bar[lane];
    else *(vec *)(numbers + sender(run, link, 0)) += bar;
}

INLINE void linked_back(const struct run *run, const real *sent, real *sent_bar, real *weights_bar,
                        int64_t n, vec bar) {
    const struct weights w = run->weights[0];
    const int64_t first = first_link(run, n), count = first_link(run, n + 1) - first;
    for (int64_t j = 0; !DENSE && j < count; j++)
        fetch_back(run, sent_bar, first + j, weight(w.at, w.shared, first + j) * bar);
    for (int64_t m = 0; DENSE && m < LAYOUT.rows; m++) {
#define F(lane) lane_sum(weight(w.at, 0, first + m * FOLD + lane) * bar)
        sent_bar[m * WIDTH].value +=
            FOLDED ? (vec)ACROSS(F) : weight(w.at, w.shared, first + m) * bar;
#undef F
    }
    for (int64_t j = 0; run->tables[WEIGHTS].twins[0] && j < count; j += DENSE ? FOLD : 1)
        for (int k = 0; k < (DENSE ? FOLD : 1); k++)
            weights_bar[first + j + k].value += carried(run, &sent->value, first, j, k) * bar;
}

INLINE void hear_back(CONTEXT, struct bars b, int s, int64_t n, int64_t other, const real *bar) {
    if (DELAYED) arrived_back(WITH, b, s, n, bar);
    for (int port = 0; !DELAYED && port < PORTS; port++)
        for (int c = 0; c < CHANNELS; c++) {
            real *sent = b.y[s] + SENT[c];
            const real x = bar[port * CHANNELS + c];
            if (!BANDS) linked_back(run, l.y[s] + SENT[c], sent, b.weights, n, x.value);
            else if (other == PLAIN) add(sent + (n - OFFSETS[port]) * WIDTH, x);
            else fetch_back(run, sent, other * BANDS + port, x.value);
        }
}

/* Of variable v of row n at the end of the run, in the `lanes` that end now. */
INLINE real final_bar(const struct run *run, int64_t n, int v, mask lanes) {
    return seeded(run->tables + FINAL, state_at(run, n, v), lanes & owned(run, n));
}
