/* What happens within a step that has been taken: crossings, resets and samples.
 *
 * These follow recorders.py and resets.py in xla/lattice.
 */

/* Over the lanes that belong to one member. */
INLINE vec member_sum(vec x) { return FOLDED ? splat(lane_sum(x)) : x; }

/* The share of a step that holds, and how many nodes reach the threshold just then. */
struct cut {
    real fraction;
    vec ties;
};

INLINE mask first_to_rise(const struct crossing *crossing, struct cut cut) {
    return crossing->rose & (crossing->root.value == cut.fraction.value);
}

/* Leaves only the passes that are made on the way to `after`. */
INLINE void keep_passes(const struct run *run, struct crossing *c, vec after) {
    const vec before = c->knots[0].value;
    for (int k = 0; k < LEVELS; k++) {
        c->passed[k][0] &= (before < run->levels[k]) & (after >= run->levels[k]);
        c->passed[k][1] &= (before >= run->levels[k]) & (after < run->levels[k]);
    }
}

/* Says of each crossing which lanes passed what. If cells reset, only the first fire, and nothing
 * later in the step counts. */
APART struct cut sort_crossings(CONSTANTS, const struct run *run, const struct step *step) {
    struct crossing *const start = run->crossings, *const end = start + step->crossings;
    struct cut cut = {constant(splat(1))};
    for (struct crossing *c = start; c < end; c++) {
        const mask counts = step->active & owned(run, c->row);
        for (int k = 0; k < LEVELS; k++)
            c->passed[k][0] = counts, c->passed[k][1] = DIRECTIONS > 1 ? counts : NONE;
        keep_passes(run, c, c->knots[KNOTS - 1].value);
        c->fired = c->rose = c->passed[0][0];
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
        const vec at_cut = CHOOSE(cut.fraction.value < 1.0, then, c->knots[KNOTS - 1].value);
        keep_passes(run, c, CHOOSE(c->fired, run->threshold, at_cut));
        c->passed[0][0] = c->fired;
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
        for (int v = 0; v < VARIABLES; v++) knots_of(step->stages, n * WIDTH + v, knots + 5 * v);
        after_cut(p, tables, knots, run->local + n * LOCALS, cut.fraction, flag(cut.ties > 0.0),
                  flag(run->fired[n]), state);
        for (int v = 0; FOLDED && n && v < VARIABLES; v++)
            state[v] = choose(owned(run, n), state[v], next[(n - 1) * WIDTH + v]);
        store(p, tables, run, next, n, state);
    }
    mark_fired(run, step, NONE);
}
#endif

/* A node has a list of crossings for each level and direction. List 0 has its firings. */
enum { LISTS_KEPT = LEVELS * DIRECTIONS };

INLINE mask *count_of(const struct run *run, int list, int64_t n) {
    return run->counts + list * LAYOUT.rows + n;
}

/* Where row n is in a table that has all nodes for each k. */
INLINE mask among_nodes(const struct run *run, int k, int64_t n) {
    return k * LAYOUT.first.at[FOLD] + node_at(run, n);
}

APART void note_time(const struct run *run, int list, int64_t n, mask lanes, real time) {
    mask *count = count_of(run, list, n);
    put_crossing(run->tables, among_nodes(run, list, n), *count, lanes, time);
    *count -= lanes;
}

APART void note_crossings(CONSTANTS, struct run *run, const struct step *step) {
    for (const struct crossing *c = run->crossings; c < run->crossings + step->crossings; c++)
        for (int k = 0; k < LEVELS; k++) {
            const mask *passed = c->passed[k], either = passed[0] | passed[1];
            if (!any(either)) continue;
            mask made_up = RESETS || k ? NONE : c->fired & (wild(p, tables, c->knots).value != 0.0);
            made_up = FOLDED && any(made_up) ? ALL : made_up;
            run->status = CHOOSE(made_up, splat(UNRESOLVED), run->status);
            real slopes[KNOTS], time = ZERO;
            /* An adjoint needs only the counts. */
            if (!ADJOINT) {
                find_slopes(p, tables, run, step, c->row, either, slopes);
                time = crossing_time(p, tables, c->knots, slopes, constant(splat(k)),
                                     flag(passed[1]), step->t0, step->t1);
            }
            if (!ADJOINT && RUN_PARTS && !k) {
                const real slope = crossing_slope(p, tables, c->knots, time, step->t0, step->t1);
                note_vigour(tables, c->fired, time.value, slope.value, run->end);
            }
            for (int d = 0; d < DIRECTIONS; d++)
                if (any(passed[d])) note_time(run, k * DIRECTIONS + d, c->row, passed[d], time);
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
    const real fraction =
        sample_fraction(p, tables, constant(to_float(run->taken, 64)), step->t0, step->t1);
    const struct stages l =
        shown(p, tables, run, step->stages, size_at(tables, SAMPLED_VARIABLES_AT));
    for (int64_t k = 0; k < probe_count(run); k++) {
        const struct probe where = probe(run, k);
        real knots[KNOTS];
        knots_of(l, where.at, knots);
        put(tables + SAMPLED, where.place, due & where.lanes, between(p, tables, knots, fraction));
    }
}
