/* A lattice's run, a block of steps at a time, as in xla/lattice/integrate.py. */

/* How many steps are planned at once. A reset or a delayed link moves those after it. */
enum { AHEAD = RESETS || DELAYED ? 1 : BLOCK };

/* What a step leaves behind it for an adjoint. */
INLINE int64_t frame_size(const struct run *run) {
    return stage_at(run, 4) + RESETS * stage_size(run);
}

INLINE int64_t drives_size(const struct run *run) { return 3 * (1 + LAYOUT.driven.size); }

/* Except at an `edge`, a step starts with the drives that the one before ended with. */
INLINE void find_drives(CONSTANTS, const struct run *run, const struct step *step, real edge,
                        const real *before, real *drives) {
    const int64_t slots = 1 + LAYOUT.driven.size;
    for (int64_t d = 1; SIGNALS && d < slots; d++) {
        const struct listener who = listener(run, d - 1);
        real values[3];
        drive(p, tables, step->t0, step->t1, who.node, who.hears, edge, before[2 * slots + d],
              values);
        for (int at = 0; at < 3; at++) drives[at * slots + d] = values[at];
    }
}

INLINE mask unfinished(const struct run *run, real t) {
    return (run->status == (double)OK) & (t.value < run->end);
}

/* The times and drives of the next steps, worked out together so that none waits for another. */
APART void plan(CONSTANTS, const struct run *run, struct step *restrict steps) {
    real t = run->t, edge = t, stop = t;
    for (int k = 0; k < AHEAD; t = steps[k++].t1) {
        struct step *step = steps + k;
        const mask at_stop = t.value >= stop.value;
        if (any(at_stop)) {
            edge = choose(at_stop, t, edge);
            stop = choose(at_stop, next_stop(p, tables, t), stop);
        }
        /* A member that is done takes steps of length 0. */
        step->active = unfinished(run, t) & (run->most_steps > (double)(run->number + k));
        const real end = DELAYED ? next_end(run, step, stop) : end_of_step(p, tables, t, stop);
        step->t0 = t, step->reached = step->t1 = choose(step->active, end, t);
        step->at_edge = step->t1.value >= stop.value;
        real *drives = run->drives + k * drives_size(run);
        find_drives(p, tables, run, step, edge, k ? drives - drives_size(run) : drives, drives);
    }
}

/* The status of the `lanes` whose state is not finite becomes DIVERGED. */
APART void check(struct run *run, const real *state, mask lanes) {
    mask broken = NONE;
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int v = 0; v < VARIABLES; v++)
            broken |= state[n * WIDTH + v].value - state[n * WIDTH + v].value != 0.0;
    broken = FOLDED && any(broken) ? ALL : broken;
    run->status = CHOOSE(broken & lanes, splat(DIVERGED), run->status);
}

INLINE mask state_at(const struct run *run, int64_t n, int v) { return among_nodes(run, v, n); }

INLINE mask ends(const struct run *run, const struct step *step) {
    return step->active & (step->reached.value >= run->end);
}

RARE void note_end(struct run *run, const real *state, mask lanes) {
    state = synchronised(run->p, run->tables, run, state, 0);
    check(run, state, lanes);
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int v = 0; v < VARIABLES; v++)
            put(run->tables + FINAL, state_at(run, n, v), lanes & owned(run, n),
                state[n * WIDTH + v]);
}

INLINE void take_samples(CONSTANTS, struct run *run, const struct step *step) {
    while (SAMPLES) {
        const vec time = sample_time(p, tables, constant(to_float(run->taken, 32))).value;
        /* Rounding may put the last sample just past the end. */
        const mask due = step->active & (run->taken < size_at(tables, SAMPLE_COUNT_AT)) &
                         ((time <= step->reached.value) | ends(run, step));
        if (!any(due)) return;
        if (!ADJOINT) take_sample(p, tables, run, step, due);
        run->taken -= due;
    }
}

/* Takes a block of steps, or fewer if no lane needs them all, and returns how many. Unless it is
 * `recording`, each step leaves its stages behind it, and the next takes the room after them. */
APART int advance(CONSTANTS, struct run *run, struct step *steps) {
    struct stages l = run->stages;
    const int64_t frame = frame_size(run);
    const int recording = !ADJOINT || run->recording;
    const struct constants unaliased = *(const struct constants *)p;
    int k = 0;
    for (; k < BLOCK; k++, run->number++) {
        struct step *step = steps + k;
        if (k % AHEAD == 0) plan(p, tables, run, step);
        if (!any(step->active)) break;
        l.drives = run->drives + k % AHEAD * drives_size(run);
        if (DELAYED) l.hearing = step->stages.hearing, hear_past(p, tables, run, l, step);
        step->crossings = take_step(unaliased.p, tables, run, l, step);
        if (!IN_PLACE) step->stages = l;
        struct cut cut = {ONE};
        if (SELDOM(step->crossings)) {
            cut = sort_crossings(p, tables, run, step);
            if (FIRINGS && recording) note_crossings(p, tables, run, step);
        }
#if RESETS
        if (step->crossings) step->reached = reached(p, tables, step->t0, step->t1, cut.fraction);
#endif
        if (recording) take_samples(p, tables, run, step);
        if (DELAYED) remember(p, tables, run, step, cut.fraction);

        real *const before = l.y[0], *const after = l.y[4];
        for (int s = 0; !recording && s < 5; s++) l.y[s] += frame;
        if (recording && !IN_PLACE && !(RESETS && step->crossings)) l.y[0] = after, l.y[4] = before;
#if RESETS
        if (step->crossings) apply_cut(p, tables, run, step, cut, l.y[0]);
        else if (!recording) memcpy(l.y[0], after, stage_size(run) * sizeof(real));
#endif
        if (recording && SELDOM(any(ends(run, step)))) note_end(run, l.y[0], ends(run, step));
        run->t = step->reached;
    }
    run->stages = l;
    return k;
}

/* Settles the status, and says whether any lane has more to do. */
INLINE int goes_on(struct run *run) {
    check(run, run->stages.y[0], unfinished(run, run->t));
    const mask spent = run->most_steps <= (double)run->number;
    run->status = CHOOSE(unfinished(run, run->t) & spent, splat(OUT_OF_STEPS), run->status);
    if (cancelled(run->group) || run->group->out_of_memory)
        run->status = CHOOSE(unfinished(run, run->t), splat(NOT_COMPUTED), run->status);
    return any(unfinished(run, run->t));
}

/* A link's place in WEIGHTS, or -1 if it only fills a row. */
INLINE mask weight_at(const struct run *run, int64_t link) {
    if (!DENSE) return item(LAYOUT.order, link);
    const int64_t each = LAYOUT.rows * FOLD, lane = link % FOLD, *first = LAYOUT.first.at;
    const int64_t from = first[lane] + link % each / FOLD;
    return from < first[lane + 1] ? node_at(run, link / each) * first[FOLD] + from : ALL;
}

RARE struct weights load_weights(const struct run *run, double *const *rows) {
    const int64_t count = first_link(run, LAYOUT.rows);
    struct weights w = {NULL, !FOLDED};
    EACH_LANE w.shared &= rows[lane] == rows[0];
    if (rows[0]) w.at = claim(run->group, count, w.shared ? sizeof(double) : sizeof(vec));
    for (int64_t link = 0; w.at && link < count; link++) {
        const mask at = weight_at(run, link);
        const vec x = CHOOSE(at >= 0, lookup(rows, at & (at >= 0)), splat(0));
        if (w.shared) w.at[link] = x[0];
        else ((vec *)w.at)[link] = x;
    }
    return w;
}

/* Returns whether the run can start. */
RARE int set_up(struct run *run, struct group *group) {
    const struct table *tables = group->tables;
    *run = (struct run){group, tables, .recording = 1};
    run->layout.rows = list_of(tables + LISTS).at[0];
    for (size_t k = 0; k < (sizeof run->layout - 8) / sizeof(struct list); k++)
        ((struct list *)((char *)&run->layout + 8))[k] = list_of(tables + LISTS + 1 + k);
    const int64_t rows = LAYOUT.rows;
    real *const stages = claim(group, stage_at(run, 4) + stage_size(run), sizeof(real));
    run->drives = claim(group, AHEAD * drives_size(run), sizeof(real));
    run->local = claim(group, rows * LOCALS, sizeof(real));
    run->links = claim(group, rows * LINKS, sizeof(real));
    run->places = claim(group, rows, sizeof(int64_t));
    run->crossings = claim(group, rows, sizeof(struct crossing));
    run->counts = claim(group, (LISTS_KEPT + 1) * rows, sizeof(mask));
    if (!BANDS && !DELAYED) run->weights[0] = load_weights(run, tables[WEIGHTS].values);
    if (!BANDS && !DELAYED && TANGENT)
        run->weights[TANGENT] = load_weights(run, tables[WEIGHTS].twins);
    if (!set_up_step(run)) return 0;

    run->fired = run->counts + LISTS_KEPT * rows;
    for (int s = 0; s < 5; s++) run->stages.y[s] = stages + stage_at(run, s);
    run->status = entry(tables + STATUS, 0).value, run->end = entry(tables + END, 0).value;
    for (int k = 0; k < LEVELS; k++) run->levels[k] = entry(tables + HEIGHTS, k).value;
    run->threshold = run->levels[0];
    run->most_steps = entry(tables + MAX_STEPS, 0).value;
    prologue(run->p, tables);
    for (int64_t n = 0; n < rows; n++) {
        const mask node = node_at(run, n);
        real state[VARIABLES];
        for (int k = 0; k < LOCALS; k++)
            run->local[n * LOCALS + k] = entries(tables + LOCAL + k, node);
        for (int k = 0; k < LINKS; k++)
            run->links[n * LINKS + k] = entries(tables + LINK + k, node);
        for (int v = 0; v < VARIABLES; v++)
            state[v] = entries(tables + INITIAL, state_at(run, n, v));
        store(run->p, tables, run, stages, n, state);
        const mask lifted = entries(tables + LIFTED, node).value != 0.0;
        if (FIRINGS && any(lifted)) note_time(run, 0, n, lifted & owned(run, n), ZERO);
        run->places[n] = PLAIN;
    }
    for (int64_t other = 0; other < LAYOUT.others.size; other++)
        run->places[LAYOUT.others.at[other]] = other;
    return !DELAYED || set_up_links(run);
}

RARE void note_counts(const struct run *run) {
    for (int list = 0; list < LISTS_KEPT; list++)
        for (int64_t n = 0; n < LAYOUT.rows; n++)
            put(run->tables + COUNT, among_nodes(run, list, n), owned(run, n),
                constant(to_float(*count_of(run, list, n), 32)));
}

#if !ADJOINT
static void run_group(struct group *group) {
    struct run run;
    struct step steps[BLOCK];
    if (!set_up(&run, group)) return;
    while (goes_on(&run)) advance(run.p, run.tables, &run, steps);
    note_counts(&run);
    put(run.tables + OUTCOME, NONE, ALL, constant(run.status));
}
#endif
