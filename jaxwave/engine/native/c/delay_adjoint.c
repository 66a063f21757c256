/* A delay equation's run backwards: each function here is the transpose of one in delay.c.
 *
 * A first pass keeps the recent past at the start of each segment. Then each segment, the last
 * first, is stepped again, and its steps are undone. A `bar` is a cotangent.
 */

struct bars {
    real state[VARIABLES], swept, offset, lateness;
    vec sums[SUMS];
    real ring[];
};

INLINE int64_t bars_size(const struct run *run) {
    return sizeof(struct bars) / sizeof(real) + run->rows * ROW;
}

INLINE void gather_back(const struct run *run, struct bars *b, mask numbers, const real *bar) {
    if (!any(numbers != numbers[0]))
        for (int k = 0; k < ROW; k++) add(row_in(run, b->ring, numbers[0]) + k, bar[k]);
    else
        EACH_LANE for (int k = 0; k < ROW; k++)
            row_in(run, b->ring, numbers[lane])[k].value[lane] += bar[k].value[lane];
}

APART void pose_back(CONSTANTS, const struct run *run, struct bars *b, const struct step *bar) {
    const real number = step_number(run->number), given[2] = {bar->t, bar->h};
    add(&b->offset, timing_back(p, tables, number, ZERO, given, b->sums).offset);
#if !ALIGNED
    for (int k = 0; k < 4 * DELAY_COUNT; k++) {
        struct source source;
        find_source(p, tables, run, k, &source);
        const struct between_bar read = between_back(p, tables, source.values, source.fraction,
                                                     bar->delayed + k * VARIABLES, b->sums);
        gather_back(run, b, source.row, read.values);
        const real place[2] = {ZERO, read.fraction};
        const real delay =
            look_back_back(p, tables, number, source.node, source.delay, place, b->sums).delay;
        deposit(tables + DELAYS, whole(k % DELAY_COUNT), delay.value);
    }
#else
    gather_back(run, b, run->number - run->depth, bar->delayed);
#endif
}

/* Adds what a function of a step passes back to the step's own cotangents. */
#define TAKE_BARS(total, part) \
    add(&(total)->t, part.t), add(&(total)->h, part.length); \
    for (int k = 0; k < VARIABLES; k++) add((total)->start + k, part.start[k]); \
    for (int k = 0; k < DELAYED; k++) add((total)->delayed + k, part.delayed[k]); \
    for (int k = 0; k < STAGES; k++) add((total)->rises + k, part.rises[k]);

APART void follow_back(CONSTANTS, const struct run *run, struct bars *b) {
    mask crossed = NONE;
    for (int back = 1; back <= BLOCK; back++)
        crossed |= crosses(run, row_in(run, run->ring, run->number - back));
    const mask lanes = follows(p, tables, run, crossed);
    vec total = b->offset.value;
    for (int64_t back = 1; any(lanes) && back <= run->window; back++) {
        real rates[ROW + 1];
        row_rates(p, tables, row_in(run, run->ring, run->number - back), rates);
        for (int k = 0; k < ROW; k++)
            total += row_in(run, b->ring, run->number - back)[k].value * rates[k].value;
        for (int v = 0; back == 1 && v < VARIABLES; v++)
            total += b->state[v].value * rates[STAGES + v].value;
        if (back == 1) total += b->swept.value * rates[ROW].value;
    }
    b->lateness = choose(lanes, constant(total), ZERO);
}

RARE void locate_back(CONSTANTS, struct run *run, struct bars *b, const struct step *step,
                      mask crossed, struct step *bar) {
    real out[2];
    firing(OF(step), out);
    const mask fired = crossed & (step->t.value + out[0].value <= run->end);
    run->count += fired;
    const mask at = latest_at(tables, NONE, run->count);
    const mask stayed = fired & has_stayed(tables, NONE, run->count);
    const real time = seeded_crossing(tables, NONE, run->count, fired);
    const real given[2] = {plus(time, choose(fired, b->lateness, ZERO)),
                           seeded(tables + INTEGRALS, at, stayed)};
    const struct firing_bar part = firing_back(OF(step), given, b->sums);
    TAKE_BARS(bar, part)
    add(&bar->t, time), add(&b->swept, given[1]);
    b->lateness = choose(fired, ZERO, b->lateness);
}

/* Returns the cotangent of the time. */
APART real note_state_back(CONSTANTS, const struct run *run, struct bars *b, real time,
                           const struct table *table, mask at, mask lanes) {
    real given[VARIABLES];
    for (int v = 0; v < VARIABLES; v++) given[v] = seeded(table, at + v, lanes);
    const struct state_at_bar bar =
        state_at_back(p, tables, row_in(run, run->ring, run->number), step_number(run->number),
                      ZERO, time, given, b->sums);
    gather_back(run, b, whole(run->number), bar.values);
    add(&b->offset, bar.offset);
    return bar.time;
}

RARE void note_end_back(CONSTANTS, const struct run *run, struct bars *b, mask lanes) {
    forget(tables, lanes, (real *)b, bars_size(run));
    const real end = entry(tables + END, 0);
    deposit(tables + END, NONE,
            note_state_back(p, tables, run, b, end, tables + FINAL, NONE, lanes).value);
    add(&b->offset, seeded(tables + OFFSET, NONE, lanes));
    for (int64_t k = 0; k < tables[PAST].size; k++)
        add(row_in(run, b->ring, past_row(run, k)) + k % ROW,
            seeded(tables + PAST, whole(k), lanes));
}

APART void undo(CONSTANTS, struct run *run, struct bars *b) {
    const mask active = unfinished(run), last = active & (run->steps == run->number + 1);
    if (SELDOM(any(last))) note_end_back(p, tables, run, b, last);
    while (SAMPLES) {
        const real number = constant(to_float(run->taken - 1, 32)),
                   time = sample_time(p, tables, number);
        const mask later = time.value > step_finish(p, tables, step_number(run->number - 1)).value;
        const mask due = active & (run->taken > 0) & (run->number ? later : ALL);
        if (!any(due)) break;
        run->taken += due;
        const real bar =
            note_state_back(p, tables, run, b, time, tables + SAMPLED, run->taken * VARIABLES, due);
        sample_time_back(p, tables, number, bar, b->sums);
    }

    struct step step, bar = {0};
    recall(p, tables, run, &step);
    real *row = row_in(run, b->ring, run->number);
    for (int v = 0; v < VARIABLES; v++) add(row + STAGES + v, b->state[v]);
    for (int k = 0; k < ROW; k++) add(bar.start + k % VARIABLES, row[k]);
    for (int k = 0; k < STAGES; k++) bar.rises[k] = row[VARIABLES + k];
    for (int k = 0; k < ROW; k++) row[k] = ZERO;
    const struct swept_bar area = swept_back(OF(&step), b->swept, b->sums);
    TAKE_BARS(&bar, area)
    const mask crossed = active & crosses(run, row_in(run, run->ring, run->number));
    if (SELDOM(any(crossed))) locate_back(p, tables, run, b, &step, crossed, &bar);

    divide(p, tables, &step, &bar.rises->value);
    const struct residual_bar equations = residual_back(OF(&step), bar.rises, b->sums);
    TAKE_BARS(&bar, equations)
    pose_back(p, tables, run, b, &bar);
    for (int v = 0; v < VARIABLES; v++) b->state[v] = bar.start[v];
}

struct checkpoint {
    struct checkpoint *earlier;
    int64_t number;
    real state[VARIABLES], rows[];
};

static void run_group(struct group *group) {
    struct run whole_run, *const run = &whole_run;
    if (!set_up(run, group)) return;
    const struct table *tables = run->tables;
    const int64_t length = segment_length(run), bytes = ROW * sizeof(real);
    struct bars *const b = claim(group, bars_size(run), sizeof(real));

    struct checkpoint *latest = NULL;
    while (goes_on(run)) {
        if (run->number % length == 0) {
            struct checkpoint *checkpoint =
                claim(group, 1, sizeof *checkpoint + run->window * bytes);
            if (group->out_of_memory) return;
            *checkpoint = (struct checkpoint){latest, run->number}, latest = checkpoint;
            memcpy(latest->state, run->state, sizeof run->state);
            for (int64_t k = 0; k < run->window; k++)
                memcpy(latest->rows + k * ROW, row_in(run, run->ring, run->number - 1 - k), bytes);
        }
        advance(run->p, tables, run);
    }
    if (group->out_of_memory) return;
    put(tables + COUNT, NONE, ALL, constant(to_float(run->count, 32)));

    for (run->recording = 0; latest; latest = latest->earlier) {
        run->number = latest->number;
        memcpy(run->state, latest->state, sizeof run->state);
        for (int64_t k = 0; k < run->window; k++)
            memcpy(row_in(run, run->ring, run->number - 1 - k), latest->rows + k * ROW, bytes);
        while (run->number < latest->number + length && goes_on(run)) advance(run->p, tables, run);
        while (run->number > latest->number && !cancelled(group)) {
            if (run->number % BLOCK == 0) follow_back(run->p, tables, run, b);
            run->number--;
            undo(run->p, tables, run, b);
        }
        if (cancelled(group)) run->status = splat(NOT_COMPUTED), latest->earlier = NULL;
    }
    for (int64_t k = 0; k < run->window * ROW; k++)
        deposit(tables + HISTORY, history_at(run, k),
                row_in(run, b->ring, k / ROW - run->window)[k % ROW].value);
    for (int v = 0; v < VARIABLES; v++) deposit(tables + INITIAL, whole(v), b->state[v].value);
    epilogue(run->p, tables, b->sums);
    put(tables + OUTCOME, NONE, ALL, constant(run->status));
}
