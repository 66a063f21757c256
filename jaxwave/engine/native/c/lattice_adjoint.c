/* A lattice's run backwards: each function here is the transpose of one that goes forwards.
 *
 * A first pass keeps the state at the start of each segment. Then each segment, the last first, is
 * stepped again with all its stages kept, and its steps are undone.
 */

#if RESETS
/* Returns the cotangent of the cut's fraction. */
APART real apply_cut_back(CONSTANTS, const struct run *run, const struct step *step, struct bars b,
                          struct cut cut) {
    real fraction_bar = ZERO;
    mark_fired(run, step, ALL);
    for (int64_t n = 0; n < LAYOUT.rows; n++) {
        real knots[VARIABLES * 5], nothing[VARIABLES] = {0};
        for (int v = 0; v < VARIABLES; v++) knots_of(step->stages, n * WIDTH + v, knots + 5 * v);
        const struct after_cut_bar bar =
            after_cut_back(p, tables, knots, run->local + n * LOCALS, cut.fraction,
                           flag(cut.ties > 0.0), flag(run->fired[n]), b.y[4] + n * WIDTH, b.sums);
        seed_row(b, n, nothing);
        for (int v = 0; v < VARIABLES; v++) seed_knots(b, n * WIDTH + v, bar.curves + 5 * v);
        for (int k = 0; k < LOCALS; k++) add(b.local + n * LOCALS + k, bar.local[k]);
        add(&fraction_bar, bar.fraction);
    }
    mark_fired(run, step, NONE);
    return fraction_bar;
}

APART void fraction_back(CONSTANTS, const struct run *run, const struct step *step, struct bars b,
                         struct cut cut, real fraction_bar) {
    const real each = constant(member_sum(fraction_bar.value) / cut.ties);
    for (const struct crossing *c = run->crossings; c < run->crossings + step->crossings; c++) {
        const real given = choose(first_to_rise(c, cut), each, ZERO);
        seed_knots(b, c->row * WIDTH, root_back(p, tables, c->knots, given, b.sums).knots);
    }
}
#endif

/* Returns the cotangent of the time. */
INLINE real note_time_back(const struct run *run, int list, int64_t n, mask lanes) {
    const mask count = *count_of(run, list, n) += lanes;
    return seeded_crossing(run->tables, among_nodes(run, list, n), count, lanes);
}

APART void note_crossings_back(CONSTANTS, const struct run *run, const struct step *step,
                               struct bars b, struct times *times) {
    for (const struct crossing *c = run->crossings; c < run->crossings + step->crossings; c++)
        for (int k = 0; k < LEVELS; k++) {
            const mask *passed = c->passed[k];
            real given = ZERO, slopes[KNOTS];
            for (int d = 0; d < DIRECTIONS; d++)
                if (any(passed[d]))
                    add(&given, note_time_back(run, k * DIRECTIONS + d, c->row, passed[d]));
            if (!any(given.value != 0.0)) continue;
            find_slopes(p, tables, run, step, c->row, given.value != 0.0, slopes);
            const struct crossing_time_bar bar =
                crossing_time_back(p, tables, c->knots, slopes, constant(splat(k)), flag(passed[1]),
                                   step->t0, step->t1, given, b.sums);
            seed_knots(b, c->row * WIDTH, bar.knots);
            add(&times->t0, bar.t0), add(&times->t1, bar.t1);
        }
}

INLINE void take_samples_back(CONSTANTS, struct run *run, const struct step *step, struct bars b,
                              struct times *times) {
    while (SAMPLES) {
        const real number = constant(to_float(run->taken - 1, 32));
        const mask later = sample_time(p, tables, number).value > step->t0.value;
        const mask due = step->active & (run->taken > 0) & (later | (step->t0.value == 0.0));
        if (!any(due)) return;
        run->taken += due;
        const real fraction = sample_fraction(p, tables, number, step->t0, step->t1);
        const int64_t variables = size_at(tables, SAMPLED_VARIABLES_AT);
        const struct stages l = shown(p, tables, run, step->stages, variables);
        real fraction_bar = ZERO, knots[KNOTS];
        for (int64_t k = 0; k < probe_count(run); k++) {
            const struct probe where = probe(run, k);
            const real given = seeded(tables + SAMPLED, where.place, due & where.lanes);
            knots_of(l, where.at, knots);
            const struct between_bar bar = between_back(p, tables, knots, fraction, given, b.sums);
            seed_knots(shown_bars(b, variables), where.at, bar.knots);
            add(&fraction_bar, bar.fraction);
        }
        shown_back(p, tables, run, step->stages, b, variables);
        const struct sample_fraction_bar bar =
            sample_fraction_back(p, tables, number, step->t0, step->t1, fraction_bar, b.sums);
        add(&times->t0, bar.t0), add(&times->t1, bar.t1);
    }
}

INLINE void plan_back(CONSTANTS, const struct run *run, const struct step *step, struct bars b,
                      struct times times) {
    const int64_t slots = 1 + LAYOUT.driven.size;
    for (int64_t d = 1; SIGNALS && d < slots; d++) {
        const struct listener who = listener(run, d - 1);
        const real given[3] = {b.drives[d], b.drives[slots + d], b.drives[2 * slots + d]};
        const struct drive_bar bar = drive_back(p, tables, step->t0, step->t1, who.node, who.hears,
                                                step->t0, ZERO, given, b.sums);
        add(&times.t0, bar.t0), add(&times.t1, bar.t1);
        for (int at = 0; at < 3; at++) b.drives[at * slots + d] = ZERO;
    }
    if (DELAYED) {
        next_end_back(run, step, b, &times);
        *b.t = plus(times.t0, next_stop_back(p, tables, step->t0, times.t1, b.sums).t);
        return;
    }
    const real stop = next_stop(p, tables, step->t0);
    const struct end_of_step_bar bar =
        end_of_step_back(p, tables, step->t0, stop, times.t1, b.sums);
    *b.t = plus(plus(times.t0, bar.t), next_stop_back(p, tables, step->t0, bar.stop, b.sums).t);
}

RARE void note_end_back(CONSTANTS, const struct run *run, const struct step *step, struct bars b) {
    forget(tables, ends(run, step), b.y[0], b.size);
    seed_end(p, tables, run, step->stages, b, ends(run, step));
}

APART void undo(CONSTANTS, struct run *run, struct step *step, struct bars b) {
    if (SELDOM(any(ends(run, step)))) note_end_back(p, tables, run, step, b);
    find_drives(p, tables, run, step, step->t0, run->drives, run->drives);
    step->stages.drives = run->drives;
    struct times times = {ZERO, *b.t};
    struct cut cut = {ONE};
    real fraction_bar = ZERO;
    if (SELDOM(step->crossings)) {
        step->crossings = 0;
        for (int64_t n = 0; n < LAYOUT.rows; n++)
            watch_row(run, step->stages, n, step->stages.y[4][n * WIDTH], run->threshold,
                      &step->crossings);
        cut = sort_crossings(p, tables, run, step);
#if RESETS
        if (DELAYED) add(b.t, jump_times_back(p, tables, run, step, b, cut.fraction));
        const struct reached_bar bar =
            reached_back(p, tables, step->t0, step->t1, cut.fraction, *b.t, b.sums);
        times = (struct times){bar.t0, bar.t1};
        fraction_bar = plus(bar.fraction, apply_cut_back(p, tables, run, step, b, cut));
#endif
        if (FIRINGS) note_crossings_back(p, tables, run, step, b, &times);
    }
    if (DELAYED) add(&fraction_bar, remember_back(p, tables, run, step, b, cut.fraction));
#if RESETS
    if (step->crossings) fraction_back(p, tables, run, step, b, cut, fraction_bar);
#endif
    take_samples_back(p, tables, run, step, b, &times);
    const real h_bar = take_step_back(p, tables, run, step, &b);
    plan_back(p, tables, run, step, b,
              (struct times){minus(times.t0, h_bar), plus(times.t1, h_bar)});
}

RARE void set_up_back(const struct run *run, struct bars b) {
    const struct table *tables = run->tables;
    for (int64_t n = 0; n < LAYOUT.rows; n++) {
        const mask node = node_at(run, n);
        for (int k = 0; k < LOCALS; k++)
            deposit(tables + LOCAL + k, node, b.local[n * LOCALS + k].value);
        for (int k = 0; k < LINKS; k++)
            deposit(tables + LINK + k, node, b.links[n * LINKS + k].value);
        for (int v = 0; v < VARIABLES; v++)
            deposit(tables + INITIAL, state_at(run, n, v), b.y[4][n * WIDTH + v].value);
    }
    for (int64_t link = 0; link < b.t - b.weights; link++) {
        const mask at = weight_at(run, link);
        deposit(tables + WEIGHTS, at & (at >= 0), CHOOSE(at >= 0, b.weights[link].value, splat(0)));
    }
    if (DELAYED) set_up_links_back(run, b.delayed);
    epilogue(run->p, tables, b.sums);
}

RARE struct bars claim_bars(const struct run *run) {
    const int listed = !BANDS && !DELAYED && run->tables[WEIGHTS].twins[0];
    const int64_t weights = listed ? first_link(run, LAYOUT.rows) : 0;
    struct bars b = {.size = 5 * stage_size(run) + LAYOUT.rows * (LOCALS + LINKS) +
                             drives_size(run) + weights + 1 + SUMS};
    real *const block = claim(run->group, b.size, sizeof(real));
    if (!block) return b;
    for (int s = 0; s < 5; s++) b.y[s] = block + s * stage_size(run);
    b.local = block + 5 * stage_size(run), b.links = b.local + LAYOUT.rows * LOCALS;
    b.drives = b.links + LAYOUT.rows * LINKS, b.weights = b.drives + drives_size(run);
    b.t = b.weights + weights, b.sums = &b.t[1].value;
    return b;
}

struct checkpoint {
    struct checkpoint *earlier;
    int64_t number;
    void *present; /* of delayed links */
    real t, state[];
};

static void run_group(struct group *group) {
    struct run whole_run, *const run = &whole_run;
    if (!set_up(run, group)) return;
    const struct table *tables = run->tables;
    /* Segments far shorter than the root of the steps need more memory, but stay in cache. */
    const vec expected =
        CHOOSE(run->status == (double)OK, entry(tables + STEPS, 0).value, splat(0));
    int64_t blocks = 1;
    EACH_LANE while (64.0 * BLOCK * BLOCK * (blocks + 1) * (blocks + 1) <= expected[lane]) blocks++;
    const int64_t size = stage_size(run), bytes = LAYOUT.rows * WIDTH * sizeof(real);
    struct bars b = claim_bars(run);
    struct step *const steps = claim(group, blocks * BLOCK, sizeof(struct step));
    real *const tape = claim(group, blocks * BLOCK * frame_size(run) + size, sizeof(real));

    struct checkpoint *latest = NULL;
    while (goes_on(run)) {
        if (run->number % (blocks * BLOCK) == 0) {
            struct checkpoint *checkpoint = claim(group, 1, sizeof *checkpoint + bytes);
            void *present = DELAYED ? saved_present(run) : NULL;
            if (group->out_of_memory) return;
            *checkpoint = (struct checkpoint){latest, run->number, present, run->t};
            latest = checkpoint;
            memcpy(checkpoint->state, run->stages.y[0], bytes);
        }
        advance(run->p, tables, run, steps);
    }
    if (DELAYED) b.delayed = claim_link_bars(run, blocks * BLOCK);
    if (group->out_of_memory) return;
    note_counts(run);

    for (run->recording = 0; latest; latest = latest->earlier) {
        if (cancelled(group)) run->status = splat(NOT_COMPUTED), latest->earlier = NULL;
        run->number = latest->number, run->t = latest->t;
        for (int s = 0; s < 5; s++) run->stages.y[s] = tape + stage_at(run, s);
        memcpy(tape, latest->state, bytes);
        if (DELAYED) restore_present(run, latest->present);
        int64_t taken = 0;
        for (int64_t k = 0; k < blocks; k++) taken += advance(run->p, tables, run, steps + taken);
        for (; taken--; run->number--) undo(run->p, tables, run, steps + taken, b);
    }
    set_up_back(run, b);
    put(tables + OUTCOME, NONE, ALL, constant(run->status));
}
