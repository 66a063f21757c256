/* What happens within a step that has been taken: firings, resets and samples.
 *
 * These follow recorders.py and resets.py in xla/lattice.
 */

enum { KEPT_AT, SAMPLE_COUNT_AT, SAMPLED_VARIABLES_AT };
INLINE int64_t size_at(const struct table *tables, int k) { return list_of(tables + SIZES).at[k]; }

INLINE void knots_of(const struct step *step, int64_t at, real *knots) {
    for (int s = 0; s < 5; s++) knots[s] = step->stages.y[s][at];
}

/* Over the lanes that belong to one member. */
INLINE vec member_sum(vec x) { return FOLDED ? splat(lane_sum(x)) : x; }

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
    for (int v = 0; !s && v < VARIABLES; v++) d[0][at + v] = scaled(2, minus(y[1][at + v], y[0][at + v]));
    if (s) {
        follow(p, tables, run, step, s - 1, n);
        if (DENSE)
            for (int64_t m = 0; m < LAYOUT.rows; m++) follow(p, tables, run, step, s - 1, m);
        else if (other == PLAIN)
            for (int b = 0; b < BANDS; b++) follow(p, tables, run, step, s - 1, n - OFFSETS[b]);
        else
            for (int64_t k = first_link(run, other) * FOLD; k < first_link(run, other + 1) * FOLD; k++)
                follow(p, tables, run, step, s - 1, sender(run, k / FOLD, k % FOLD) / ROW_DOUBLES);
        real heard[2][HEARD], d_drives[3] = {0}, k[VARIABLES];
        for (int j = 0; j < 2; j++) hear(run, (j ? d : y)[s - 1], n, other, heard[j]);
        const int64_t slot = drive_slot(run, 0, other);
        if (slot) {
            const struct listener who = listener(run, slot - 1);
            drive_along(p, tables, step->t0, step->t1, who.node, who.hears, step->t0, ZERO, h, h, d_drives);
        }
        rise_along(p, tables, y[s - 1] + at, local, run->links + n * LINKS, heard[0],
                   step->stages.drives[drive_slot(run, s - 1, other)], scaled(SHARES[s - 1], h),
                   d[s - 1] + at, heard[1], d_drives[s / 2], k);
        for (int v = 0; v < VARIABLES; v++)
            d[s][at + v] = s < 4 ? plus(d[0][at + v], k[v]) : finish(d, at + v, k[v]);
    }
    if (WIDTH > VARIABLES) emit_along(p, tables, y[s] + at, local, d[s] + at, d[s] + at + VARIABLES);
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

/* The share of a step that holds, and how many nodes reach the threshold just then. */
struct cut {
    real fraction;
    vec ties;
};

INLINE mask first_to_rise(const struct crossing *crossing, struct cut cut) {
    return crossing->rose & (crossing->root.value == cut.fraction.value);
}

/* Says of each crossing which lanes rose, fell and fired. If cells reset, only the first fire. */
APART struct cut sort_crossings(CONSTANTS, const struct run *run, const struct step *step) {
    struct crossing *const start = run->crossings, *const end = start + step->crossings;
    struct cut cut = {constant(splat(1))};
    for (struct crossing *c = start; c < end; c++) {
        const mask counts = step->active & owned(run, c->row);
        const vec before = c->knots[0].value, after = c->knots[4].value;
        c->fired = c->rose = counts & (before < run->threshold) & (after >= run->threshold);
        c->fell = FALLS ? counts & (before >= run->threshold) & (after < run->threshold) : NONE;
    }
#if RESETS
    vec least = splat(1);
    for (struct crossing *c = start; c < end; c++) {
        c->root = root(p, tables, c->knots);
        least = CHOOSE(c->rose, v_min(least, c->root.value), least);
    }
    for (int lane = 0; lane < FOLD - 1; lane++) least = v_min(least, splat(least[lane + 1]));
    cut.fraction.value = FOLDED ? splat(least[0]) : least;
    real total = ZERO;
    for (struct crossing *c = start; c < end; c++) {
        cut.ties += flag(first_to_rise(c, cut)).value;
        total = plus(total, choose(first_to_rise(c, cut), c->root, ZERO));
        const vec then = between(p, tables, c->knots, cut.fraction).value;
        c->fired = first_to_rise(c, cut) | (c->rose & (then >= run->threshold));
    }
    cut.ties = member_sum(cut.ties);
#if TANGENT
    cut.fraction.tangent = member_sum(total.tangent) / v_max(cut.ties, splat(1));
#endif
#endif
    return cut;
}

#if RESETS
/* For each row, which lanes fire; or with `lanes` NONE, none again. */
INLINE void mark_fired(const struct run *run, const struct step *step, mask lanes) {
    for (const struct crossing *c = run->crossings; c < run->crossings + step->crossings; c++)
        run->fired[c->row] = c->fired & lanes;
}

APART void apply_cut(CONSTANTS, const struct run *run, const struct step *step, struct cut cut,
                     real *next) {
    mark_fired(run, step, ALL);
    for (int64_t n = 0; n < LAYOUT.rows; n++) {
        real knots[VARIABLES * 5], state[VARIABLES];
        for (int v = 0; v < VARIABLES; v++) knots_of(step, n * WIDTH + v, knots + 5 * v);
        after_cut(p, tables, knots, run->local + n * LOCALS, cut.fraction, flag(cut.ties > 0.0),
                  flag(run->fired[n]), state);
        for (int v = 0; FOLDED && n && v < VARIABLES; v++)
            state[v] = choose(owned(run, n), state[v], next[(n - 1) * WIDTH + v]);
        store(p, tables, run, next, n, state);
    }
    mark_fired(run, step, NONE);
}
#endif

/* Where in LATEST the next firing of row n goes. */
INLINE mask latest_at(const struct run *run, int64_t n) {
    const int64_t kept = size_at(run->tables, KEPT_AT);
    return node_at(run, n) * kept + run->firings[n] % kept;
}

APART void note_firing(const struct run *run, int64_t n, mask fired, real time) {
    const struct table *tables = run->tables;
    const mask fits = EARLIEST ? run->firings[n] < size_at(tables, KEPT_AT) : ALL;
    put(tables + FIRST, node_at(run, n), fired & (run->firings[n] == 0), time);
    put(tables + LATEST, latest_at(run, n), fired & fits, time);
    run->firings[n] -= fired;
}

APART void note_crossings(CONSTANTS, struct run *run, const struct step *step) {
    for (const struct crossing *c = run->crossings; c < run->crossings + step->crossings; c++) {
        const mask first_fall = c->fell & (run->falls[c->row] == 0);
        run->falls[c->row] -= c->fell;
        if (!any(c->fired | first_fall)) continue;
        mask made_up = RESETS ? NONE : c->fired & (wild(p, tables, c->knots).value != 0.0);
        made_up = FOLDED && any(made_up) ? ALL : made_up;
        run->status = CHOOSE(made_up, splat(UNRESOLVED), run->status);
        real slopes[5], time = ZERO;
        /* An adjoint needs only the counts. */
        if (!ADJOINT) {
            find_slopes(p, tables, run, step, c->row, c->fired | first_fall, slopes);
            time = crossing_time(p, tables, c->knots, slopes, flag(c->fell), step->t0, step->t1);
            if (RUN_PARTS) {
                const real slope = crossing_slope(p, tables, c->knots, time, step->t0, step->t1);
                note_vigour(tables, c->fired, time.value, slope.value, run->end);
            }
        }
        note_firing(run, c->row, c->fired, time);
        put(tables + FIRST_FALL, node_at(run, c->row), first_fall, time);
    }
}

/* One variable of one sampled node, at the sample that is `taken` next. */
struct probe {
    int64_t at;
    mask place, lanes;
};

INLINE int64_t probe_count(const struct run *run) {
    return LAYOUT.probes.size * size_at(run->tables, SAMPLED_VARIABLES_AT);
}

INLINE struct probe probe(const struct run *run, int64_t k) {
    const int64_t slot = LAYOUT.probes.at[k % LAYOUT.probes.size];
#define F(lane) (lane % FOLD == slot % FOLD ? -1 : 0)
    const mask lanes = ACROSS(F);
#undef F
    return (struct probe){slot / FOLD * WIDTH + k / LAYOUT.probes.size,
                          run->taken * probe_count(run) + k, lanes};
}

APART void take_sample(CONSTANTS, const struct run *run, const struct step *step, mask due) {
    const real fraction = sample_fraction(p, tables, constant(to_float(run->taken, 64)), step->t0, step->t1);
    for (int64_t k = 0; k < probe_count(run); k++) {
        const struct probe where = probe(run, k);
        real knots[5];
        knots_of(step, where.at, knots);
        put(tables + SAMPLED, where.place, due & where.lanes, between(p, tables, knots, fraction));
    }
}
