/* A delay equation's run, as in xla/delay/integrate.py.
 *
 * schemes/delay.py traces the functions and gives the macros. A *row* holds a step's values at
 * its start and its three stages, and step k is in row k of a ring.
 */

enum { STAGES = 3 * VARIABLES, ROW = 4 * VARIABLES, DELAYED = ROW * DELAY_COUNT, BLOCK = 32 };

struct run {
    struct group *group;
    const struct table *tables;
    real *ring;
    int64_t rows, window; /* the ring's size, and how many steps back may yet be read */
    int64_t number, recording;
    real state[VARIABLES], swept, offset;
    real lateness; /* of the block's last firing in its step */
    mask crossed;  /* in this block */
    mask steps, depth, count, taken;
    vec status, threshold, end;
    vec p[HOISTED];
};

struct step {
    real t, h, start[VARIABLES], delayed[DELAYED], rises[STAGES];
};
#define OF(step) p, tables, (step)->t, (step)->h, (step)->start, (step)->delayed, (step)->rises

INLINE real *row_in(const struct run *run, real *ring, int64_t number) {
    return ring + (number & (run->rows - 1)) * ROW;
}

/* Lanes have delays of different depths, so each reads a row of its own. */
INLINE void gather(const struct run *run, mask numbers, real *values) {
#define ROW_OF(lane) row_in(run, run->ring, numbers[lane])
    const real *const rows[LANES] = ACROSS(ROW_OF);
#define VALUE(lane) rows[lane][k].value[lane]
#define SLOPE(lane) rows[lane][k].tangent[lane]
    for (int k = 0; k < ROW; k++) {
        values[k].value = (vec)ACROSS(VALUE);
#if TANGENT
        values[k].tangent = (vec)ACROSS(SLOPE);
#endif
    }
}

INLINE real step_number(int64_t number) { return constant(splat(number)); }

/* Where node k / DELAY_COUNT of a step finds the state of delay k % DELAY_COUNT ago. */
struct source {
    real node, delay, fraction, values[ROW];
    mask row;
};

#if !ALIGNED
APART void find_source(CONSTANTS, const struct run *run, int k, struct source *source) {
    real out[2];
    source->node = entry(tables + NODES, k / DELAY_COUNT);
    source->delay = entry(tables + DELAYS, k % DELAY_COUNT);
    look_back(p, tables, step_number(run->number), source->node, source->delay, out);
    source->row = to_whole(out[0].value, 32, 1), source->fraction = out[1];
    gather(run, source->row, source->values);
}
#endif

/* All that step `number` is given, except its start. */
INLINE void pose(CONSTANTS, const struct run *run, struct step *step) {
    real out[2];
    timing(p, tables, step_number(run->number), run->offset, out);
    step->t = out[0], step->h = out[1];
#if !ALIGNED
    for (int k = 0; k < 4 * DELAY_COUNT; k++) {
        struct source source;
        find_source(p, tables, run, k, &source);
        between(p, tables, source.values, source.fraction, step->delayed + k * VARIABLES);
    }
#else
    /* The stages of one delay ago are at just the right times. */
    gather(run, run->number - run->depth, step->delayed);
#endif
}

/* Newton's method on the lanes that are `active`. Returns their status. */
INLINE vec solve(CONSTANTS, struct step *step, mask active) {
    real out[STAGES + 2], size = ZERO, *rises = step->rises;
    mask waiting = active, failed = NONE;
    for (int k = 0; k < STAGES; k++) rises[k] = ZERO;
    for (int count = 0; count < ITERATIONS && any(waiting); count++) {
        improve(OF(step), size, out);
        for (int k = 0; k < STAGES; k++)
            rises[k].value = CHOOSE(waiting, out[k].value, rises[k].value);
        size = out[STAGES];
        failed |= waiting & (size.value - size.value != 0.0);
        waiting &= ~failed & (out[STAGES + 1].value == 0.0);
    }
    return CHOOSE(failed, splat(DIVERGED), CHOOSE(waiting, splat(NOT_CONVERGED), splat(OK)));
}

#if TANGENT || ADJOINT
/* Divides `x` by the matrix of the step's equations, or in an adjoint by its transpose. */
APART void divide(CONSTANTS, const struct step *step, vec *x) {
    real matrix[STAGES * STAGES];
    stage_matrix(OF(step), matrix);
    vec a[STAGES][STAGES + 1];
    for (int i = 0; i < STAGES; i++) {
        for (int j = 0; j < STAGES; j++)
            a[i][j] = matrix[ADJOINT ? j * STAGES + i : i * STAGES + j].value;
        a[i][STAGES] = x[i];
    }
    for (int k = 0; k < STAGES; k++) {
        /* Rows change places only for a much better pivot, which is seldom. */
        for (int i = k + 1; i < STAGES; i++) {
            const mask better = v_fabs(a[i][k]) > 10 * v_fabs(a[k][k]);
            for (int j = k; SELDOM(any(better)) && j <= STAGES; j++) {
                const vec upper = a[k][j];
                a[k][j] = CHOOSE(better, a[i][j], upper), a[i][j] = CHOOSE(better, upper, a[i][j]);
            }
        }
        a[k][k] = 1.0 / a[k][k];
        for (int i = k + 1; i < STAGES; i++) {
            const vec factor = a[i][k] * a[k][k];
            for (int j = k + 1; j <= STAGES; j++) a[i][j] -= factor * a[k][j];
        }
    }
    for (int k = STAGES - 1; k >= 0; k--) {
        vec rest = a[k][STAGES];
        for (int j = STAGES - 1; j > k; j--) rest -= a[k][j] * x[j];
        x[k] = rest * a[k][k];
    }
}

/* The lanes whose steps move with the last firing of the block that has just ended. */
INLINE mask follows(CONSTANTS, const struct run *run, mask crossed) {
    real out[2];
    timing(p, tables, step_number(run->number - BLOCK), ZERO, out);
    return crossed & (run->steps >= run->number) & (out[0].value > entry(tables + SMOOTH, 0).value);
}
#endif

#if TANGENT
/* Moves the steps by 0, but with the tangent of that firing; see `_following`. */
APART void follow(CONSTANTS, struct run *run) {
    const vec shift =
        CHOOSE(follows(p, tables, run, run->crossed), run->lateness.tangent, splat(0));
    real rates[ROW + 1];
    for (int64_t back = run->window; back > 0; back--) {
        real *row = row_in(run, run->ring, run->number - back);
        row_rates(p, tables, row, rates);
        for (int k = 0; k < ROW; k++) row[k].tangent += shift * rates[k].value;
    }
    for (int v = 0; v < VARIABLES; v++) run->state[v].tangent += shift * rates[STAGES + v].value;
    run->swept.tangent += shift * rates[ROW].value, run->offset.tangent += shift;
}
#endif

APART void note_firing(struct run *run, mask fired, real time, real integral) {
    const struct table *tables = run->tables;
    const mask kept = fired & is_kept(tables, run->count);
    put_crossing(tables, NONE, run->count, fired, time);
    put(tables + INTEGRALS, latest_at(tables, NONE, run->count), kept, integral);
    run->count -= fired;
}

INLINE mask crosses(const struct run *run, const real *row) {
    return (row[0].value < run->threshold) & (row[STAGES].value >= run->threshold);
}

/* The step that has been taken, from its row. */
APART void recall(CONSTANTS, const struct run *run, struct step *step) {
    const real *row = row_in(run, run->ring, run->number);
    pose(p, tables, run, step);
    for (int v = 0; v < VARIABLES; v++) step->start[v] = row[v];
    for (int k = 0; k < STAGES; k++) step->rises[k] = minus(row[VARIABLES + k], row[k % VARIABLES]);
}

RARE void locate(CONSTANTS, struct run *run, mask crossed) {
    struct step step;
    real out[2];
    recall(p, tables, run, &step);
    firing(OF(&step), out);
    const real time = plus(step.t, out[0]);
    const mask fired = crossed & (time.value <= run->end);
    note_firing(run, fired, time, plus(run->swept, out[1]));
    if (RUN_PARTS && !ADJOINT)
        note_vigour(tables, fired, time.value,
                    crossing_slope(p, tables, step.rises, step.h, out[0]).value, run->end);
    run->lateness = choose(fired, out[0], run->lateness), run->crossed |= crossed;
}

INLINE real sample_time_at(CONSTANTS, mask number) {
    return sample_time(p, tables, constant(to_float(number, 32)));
}

/* The state at a `time` within the step, for the entries of `table` from `at` on. */
APART void note_state(CONSTANTS, const struct run *run, real time, const struct table *table,
                      mask at, mask lanes) {
    real state[VARIABLES];
    const real *row = row_in(run, run->ring, run->number);
    state_at(p, tables, row, step_number(run->number), run->offset, time, state);
    for (int v = 0; v < VARIABLES; v++) put(table, at + v, lanes, state[v]);
}

/* The row of the ring that is entry k of the last stretch. */
INLINE int64_t past_row(const struct run *run, int64_t k) {
    return run->number + 1 - size_at(run->tables, ROOM_AT) + k / ROW;
}

RARE void note_end(CONSTANTS, const struct run *run, mask lanes) {
    note_state(p, tables, run, entry(tables + END, 0), tables + FINAL, NONE, lanes);
    put(tables + OFFSET, NONE, lanes, run->offset);
    for (int64_t k = 0; k < tables[PAST].size; k++)
        put(tables + PAST, whole(k), lanes, row_in(run, run->ring, past_row(run, k))[k % ROW]);
}

INLINE mask unfinished(const struct run *run) {
    return (run->status == (double)OK) & (run->steps > run->number);
}

/* Takes a block of steps, or fewer if no lane needs them all. */
APART void advance(CONSTANTS, struct run *run) {
    const int recording = !ADJOINT || run->recording;
    run->crossed = NONE, run->lateness = ZERO;
    for (int done = 0; done < BLOCK; done++, run->number++) {
        const mask active = unfinished(run), last = active & (run->steps == run->number + 1);
        if (!any(active)) return;
        struct step step;
        for (int v = 0; v < VARIABLES; v++) step.start[v] = run->state[v];
        pose(p, tables, run, &step);
        run->status = CHOOSE(active, solve(p, tables, &step, active), run->status);
#if TANGENT
        real push[STAGES];
        vec tangents[STAGES];
        residual(OF(&step), push);
        for (int k = 0; k < STAGES; k++) tangents[k] = push[k].tangent;
        divide(p, tables, &step, tangents);
        for (int k = 0; k < STAGES; k++) step.rises[k].tangent = tangents[k];
#endif
        real *row = row_in(run, run->ring, run->number);
        for (int v = 0; v < VARIABLES; v++) row[v] = step.start[v];
        for (int k = 0; k < STAGES; k++)
            row[VARIABLES + k] = plus(step.start[k % VARIABLES], step.rises[k]);
        for (int v = 0; v < VARIABLES; v++) run->state[v] = row[STAGES + v];
        if (!recording) continue;

        if (SELDOM(any(active & crosses(run, row))))
            locate(p, tables, run, active & crosses(run, row));
        run->swept = plus(run->swept, swept(OF(&step)));
        while (SAMPLES) {
            const real time = sample_time_at(p, tables, run->taken);
            const mask due =
                active & (run->taken < size_at(tables, SAMPLE_COUNT_AT)) &
                (last | (time.value <= step_finish(p, tables, step_number(run->number)).value));
            if (!any(due)) break;
            if (!ADJOINT)
                note_state(p, tables, run, time, tables + SAMPLED, run->taken * VARIABLES, due);
            run->taken -= due;
        }
        if (!ADJOINT && SELDOM(any(last))) note_end(p, tables, run, last);
    }
#if TANGENT
    if (any(run->crossed)) follow(p, tables, run);
#endif
}

INLINE int goes_on(struct run *run) {
    if (cancelled(run->group))
        run->status = CHOOSE(unfinished(run), splat(NOT_COMPUTED), run->status);
    return any(unfinished(run));
}

INLINE mask history_at(const struct run *run, int64_t k) {
    return whole((size_at(run->tables, ROOM_AT) - run->window) * ROW + k);
}

/* How many steps an adjoint keeps at once. Each checkpoint holds a window of them. */
INLINE int64_t segment_length(const struct run *run) {
    int64_t length = BLOCK;
    EACH_LANE while (length * length < run->steps[lane] * run->window) length += BLOCK;
    return length;
}

/* Returns whether there was room. */
RARE int set_up(struct run *run, struct group *group) {
    const struct table *tables = group->tables;
    *run = (struct run){group, tables, .rows = 1, .recording = 1};
    run->status = entry(tables + STATUS, 0).value, run->end = entry(tables + END, 0).value;
    run->threshold = entry(tables + THRESHOLD, 0).value;
    const mask healthy = run->status == (double)OK;
    run->steps = healthy & to_whole(entry(tables + STEPS, 0).value, 32, 1);
    run->depth = healthy & to_whole(entry(tables + DEPTH, 0).value, 32, 1);
    EACH_LANE if (run->window < run->depth[lane] + 2) run->window = run->depth[lane] + 2;
    if (tables[PAST].size) run->window = size_at(tables, ROOM_AT);
    while (run->rows <= run->window + (ADJOINT ? segment_length(run) : 0)) run->rows *= 2;
    if (!(run->ring = claim(group, run->rows * ROW, sizeof(real)))) return 0;

    prologue(run->p, tables);
    for (int64_t k = 0; k < run->window * ROW; k++)
        row_in(run, run->ring, k / ROW - run->window)[k % ROW] =
            entries(tables + HISTORY, history_at(run, k));
    for (int v = 0; v < VARIABLES; v++) run->state[v] = entry(tables + INITIAL, v);
    note_firing(run, entry(tables + LIFTED, 0).value != 0.0, ZERO, ZERO);
    return 1;
}

#if !ADJOINT
static void run_group(struct group *group) {
    struct run run;
    if (!set_up(&run, group)) return;
    while (goes_on(&run)) advance(run.p, run.tables, &run);
    put(run.tables + COUNT, NONE, ALL, constant(to_float(run.count, 32)));
    put(run.tables + OUTCOME, NONE, ALL, constant(run.status));
}
#endif
