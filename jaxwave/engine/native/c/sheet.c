/* A sheet's run, a block of steps at a time, as in xla/lattice/split/sheet.py. */

/* A block's rows should stay in this much cache, and each thread needs this much work a step. */
enum { CACHE_BYTES = 400000, FEWEST_STEPS = 4, OPERATIONS_PER_THREAD = 200000 };

INLINE int crosses(const vec *levels, vec before, vec after) {
    mask crossed = NONE;
    for (int k = 0; k < LEVELS; k++) {
        const mask was = before < levels[k], is = after < levels[k];
        crossed |= DIRECTIONS > 1 ? was ^ is : was & ~is;
    }
    return FIRINGS && any(crossed);
}

/* A vector's cells before a step and after it. */
INLINE void knots_of(const struct run *run, int s, int64_t r, int64_t column, real *knots) {
    for (int k = 0; k < KNOTS; k++)
        knots[k] =
            load(ROW(run->frames[s + k / WIDTH], WIDTH * PARTS, r), run->pitch, k % WIDTH, column);
}

/* The lanes that rose through level k, or with a `direction` of 1 fell. */
INLINE mask passed(const struct run *run, const real *knots, int64_t column, int k, int direction) {
    const vec low = knots[direction ? WIDTH : 0].value, high = knots[direction ? 0 : WIDTH].value;
    if (direction >= DIRECTIONS) return NONE;
    return owned(run, column) & (low < run->levels[k]) & (high >= run->levels[k]);
}

INLINE mask *count_of(const struct run *run, int list, int64_t r, int64_t column) {
    return run->counts + ((r * LISTS_KEPT + list) * run->pitch + column) / LANES;
}

INLINE void put_time(const struct table *table, int64_t at, const double *time) {
    table->values[0][at] = time[0];
    if (TANGENT) table->twins[0][at] = time[TANGENT];
}

/* Each crossing's records are far from any cache, so many are fetched together. */
static void record(const struct run *run, struct part *part) {
    const uint32_t kept = size_at(run->tables, KEPT_AT);
    const struct pending *const end = part->pending + part->waiting;
    for (const struct pending *each = part->pending; each < end; each++) {
        __builtin_prefetch(each->count, 1);
        if (!ADJOINT) __builtin_prefetch(run->tables[LATEST].values[0] + each->node * kept, 1);
    }
    for (const struct pending *each = part->pending; each < end; each++) {
        const uint32_t count = (*each->count)++;
        if (!ADJOINT && !count) put_time(run->tables + FIRST, each->node, each->time);
        if (!ADJOINT && (!EARLIEST || count < kept))
            put_time(run->tables + LATEST, each->node * kept + count % kept, each->time);
    }
    part->waiting = 0;
}

INLINE void note_time(const struct run *run, struct part *part, int list, int64_t r, int64_t column,
                      mask lanes, real time) {
    if (part->waiting > MOST_PENDING - LANES) record(run, part);
    EACH_LANE {
        struct pending *const next = part->pending + part->waiting;
        next->node = (list * run->rows + r) * run->columns + column + lane;
        next->count = (int64_t *)count_of(run, list, r, column) + lane;
        for (int k = 0; k < PARTS; k++) next->time[k] = ((const vec *)&time)[k][lane];
        part->waiting -= lanes[lane];
    }
}

APART void note_crossings(CONSTANTS, const struct run *run, struct part *part, int s, int64_t r,
                          int64_t column) {
    const struct step *step = run->steps + s;
    real knots[KNOTS];
    knots_of(run, s, r, column, knots);
    for (int k = 0; k < LEVELS; k++) {
        const mask lanes[] = {passed(run, knots, column, k, 0), passed(run, knots, column, k, 1)};
        if (!any(lanes[0] | lanes[1])) continue;
        if (!k) part->unresolved |= any(lanes[0] & (wild(p, tables, knots).value != 0.0));
        const real time = ADJOINT ? ZERO
                                  : crossing_time(p, tables, knots, knots, constant(splat(k)),
                                                  flag(lanes[1]), step->t0, step->t1);
        for (int d = 0; d < DIRECTIONS; d++)
            note_time(run, part, k * DIRECTIONS + d, r, column, lanes[d], time);
    }
}

/* A sampled node, of those that are listed row by row. */
struct probe {
    int64_t column, place;
    mask lane;
};

INLINE struct probe probe(const struct run *run, int64_t k) {
    const int64_t column = whole_at(run, PROBE_COLUMNS, k);
    const mask lane = (mask)ACROSS(LANE_NUMBER) == column % LANES;
    return (struct probe){column - column % LANES, whole_at(run, PROBE_PLACES, k), lane};
}

INLINE mask sample_at(const struct run *run, int64_t number, int v, struct probe where) {
    const int64_t line = number * size_at(run->tables, SAMPLED_VARIABLES_AT) + v;
    return whole(line * run->tables[PROBE_PLACES].size + where.place);
}

#define EACH_PROBE(k, r) \
    for (int64_t k = whole_at(run, FIRST_PROBE, r); k < whole_at(run, FIRST_PROBE, r + 1); k++)

APART void take_sample(CONSTANTS, const struct run *run, int s, int64_t r, int64_t number) {
    const struct step *step = run->steps + s;
    const real fraction = sample_fraction(p, tables, constant(splat(number)), step->t0, step->t1);
    real knots[KNOTS], values[VARIABLES];
    int64_t column = -1;
    EACH_PROBE(k, r) {
        const struct probe where = probe(run, k);
        if (where.column != column) {
            knots_of(run, s, r, column = where.column, knots);
            all_between(p, tables, knots, fraction, values);
        }
        for (int v = 0; v < size_at(run->tables, SAMPLED_VARIABLES_AT); v++)
            put(tables + SAMPLED, sample_at(run, number, v, where), where.lane, values[v]);
    }
}

/* It only marks what has `crossed`, since a branch on that would often be guessed wrong. */
INLINE void step_stretch(CONSTANTS, const struct run *run, const struct step *step,
                         struct view view, double *restrict next, uint8_t *restrict crossed,
                         int64_t from, int64_t to, int driven) {
    const real length = minus(step->t1, step->t0), edge = step->edge;
    vec levels[LEVELS];
    for (int k = 0; k < LEVELS; k++) levels[k] = run->levels[k];
    for (crossed += from / LANES; from < to; from += TILE_ROWS * LANES) {
        const int count = tile_count(from, to);
        struct tile tile;
        real out[TILE_ROWS][WIDTH];
        for (int t = 0; t < count; t++)
            fill(p, tables, run, step, view, &tile, t, from + t * LANES, driven);
        react(p, tables, count, OF_TILE(tile), step->t0, length, edge, out[0]);
        for (int t = 0; t < count; t++) {
            UNROLLED for (int k = 0; k < WIDTH; k++)
                save(next, view.pitch, k, from + t * LANES, out[t][k]);
            *crossed++ = crosses(levels, tile.row[t][0].value, out[t][0].value);
        }
    }
}

INLINE int is_finite(const struct run *run, const double *row) {
    mask broken = NONE;
    for (int v = 0; v < VARIABLES; v++)
        for (int64_t column = 0; column < run->columns; column += LANES) {
            const vec x = load(row, run->pitch, v, column).value;
            broken |= x - x != 0.0;
        }
    return !any(broken);
}

APART void step_row(const struct run *run, struct part *part, int s, int64_t r) {
    struct constants unaliased;
    if (TILE_ROWS == 1) unaliased = run->held;
    const struct table *tables = run->tables;
    const struct step *step = run->steps + s;
    const struct view view = view_of(run, run->frames[s], r);
    double *const next = ROW(run->frames[s + 1], WIDTH * PARTS, r);
    EACH_STRETCH(r, step_stretch(HELD_BY(unaliased), tables, run, step, view, next, part->crossed,
                                 from, to, driven))
    fill_ghosts(run, next);
    if (!run->recording) return;
    const uint8_t *const end = part->crossed + run->pitch / LANES;
    for (const uint8_t *at = part->crossed; (at = memchr(at, 1, end - at)); at++)
        note_crossings(run->held.p, tables, run, part, s, r, (at - part->crossed) * LANES);
    for (int64_t k = step->first_sample; SAMPLES && !ADJOINT && k < step->next_sample; k++)
        take_sample(run->held.p, tables, run, s, r, k);
    if (s == run->length - 1) part->diverged |= !is_finite(run, next);
}

/* Returns how many steps it has planned. A last one of length 0 lets the lagging catch up. */
APART int64_t plan(CONSTANTS, struct run *run, struct step *steps, int64_t most) {
    struct clock *const clock = &run->clock;
    const double end = entry(tables + END, 0).value[0],
                 limit = entry(tables + MAX_STEPS, 0).value[0];
    int64_t count = 0;
    for (; count < most && !clock->finished; count++, clock->number++) {
        struct step *const step = steps + count;
        *step = (struct step){clock->t, clock->t, ZERO, clock->taken, clock->taken};
        clock->finished = clock->t.value[0] >= end;
        if (clock->finished) return count + STAGGERED;
        if (clock->number >= limit) return clock->finished = 1, run->status = OUT_OF_STEPS, count;
        const real stop = next_stop(p, tables, clock->t);
        clock->t = step->t1 = end_of_step(p, tables, clock->t, stop);
        step->edge = flag(step->t1.value >= stop.value);
        /* Rounding may put the last sample just past the end. */
        const double until = step->t1.value[0] >= end ? INFINITY : step->t1.value[0];
        while (clock->taken < size_at(run->tables, SAMPLE_COUNT_AT) &&
               sample_time(p, tables, constant(splat(clock->taken))).value[0] <= until)
            step->next_sample = ++clock->taken;
    }
    return count;
}

/* Takes a block of steps from frames[0], where it leaves the result. frames[1] is spare. */
APART void advance(struct run *run) {
    struct step steps[MOST_STEPS];
    const int length = plan(run->held.p, run->tables, run, steps, run->depth);
    for (int s = 2; s <= MOST_STEPS; s++) run->frames[s] = run->frames[s % 2];
    take_block(run, step_row, steps, length);
    if (length % 2) run->frames[0] = run->frames[1], run->frames[1] = run->frames[2];
    for (const struct part *part = run->parts; part < run->parts + run->team.size; part++)
        if (part->diverged || (part->unresolved && run->status != DIVERGED))
            run->status = part->diverged ? DIVERGED : UNRESOLVED;
    if (cancelled(run->group)) run->status = NOT_COMPUTED;
}

INLINE int goes_on(const struct run *run) { return run->status == OK && !run->clock.finished; }

#define EACH_VECTOR(r, column) \
    for (int64_t r = 0; r < run->rows; r++) \
        for (int64_t column = 0; column < run->columns; column += LANES)

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

/* Returns whether the run can start. If it does, the team must be dismissed. */
RARE int set_up(struct run *run, struct group *group) {
    const struct table *tables = group->tables;
    *run =
        (struct run){group, tables, .recording = 1, .status = entry(tables + STATUS, 0).value[0]};
    run->rows = whole_at(run, SHAPE, 0), run->columns = whole_at(run, SHAPE, 1);
    run->pitch = (run->columns + 2 * LANES - 1) / LANES * LANES;
    const int64_t work = run->rows * run->columns * OPERATIONS / OPERATIONS_PER_THREAD;
    const int64_t parts =
        least(least(group->threads, MOST_PARTS), least(work, run->rows / (2 * FEWEST_STEPS)));
    for (int k = 0; k < 2; k++) run->frames[k] = claim_frames(run, 1, WIDTH * PARTS);
    run->local = claim_frames(run, 1, LOCALS * PARTS);
    run->counts = claim(group, frame_size(run, LISTS_KEPT), sizeof(int64_t));
    for (int k = 0; k < parts || !k; k++) {
        run->parts[k].crossed = claim(group, run->pitch, 1);
        run->parts[k].pending = claim(group, MOST_PENDING, sizeof(struct pending));
    }
    if (group->out_of_memory) return 0;

    prologue(run->held.p, tables);
    for (int k = 0; k < LEVELS; k++) run->levels[k] = entry(tables + HEIGHTS, k).value;
    EACH_VECTOR(r, column) {
        const mask node = node_at(run, r, column);
        for (int k = 0; k < LOCALS; k++)
            save(ROW(run->local, LOCALS * PARTS, r), run->pitch, k, column,
                 entries(tables + LOCAL + k, node));
        for (int k = 0; k < WIDTH; k++)
            save(ROW(run->frames[0], WIDTH * PARTS, r), run->pitch, k, column,
                 entries(tables + INITIAL, among_nodes(run, k, r, column)));
        const mask lifted = owned(run, column) & (entries(tables + LIFTED, node).value != 0.0);
        if (FIRINGS && any(lifted)) note_time(run, run->parts, 0, r, column, lifted, ZERO);
    }
    record(run, run->parts);
    for (int64_t r = 0; r < run->rows; r++) fill_ghosts(run, ROW(run->frames[0], WIDTH * PARTS, r));

    assemble(&run->team, run, parts);
    const int64_t fitting =
        CACHE_BYTES / ((2 * WIDTH + LOCALS) * PARTS * run->pitch * sizeof(double)) - 2;
    run->depth = least(fitting < FEWEST_STEPS ? FEWEST_STEPS : fitting, MOST_STEPS);
    /* The wedges of one band must not meet. */
    run->depth = least(run->depth, (run->rows / run->team.size + 1) / 2);
    return 1;
}

RARE void note_end(const struct run *run) {
    EACH_VECTOR(r, column) {
        for (int v = 0; v < VARIABLES; v++)
            put(run->tables + FINAL, among_nodes(run, v, r, column), owned(run, column),
                load(ROW(run->frames[0], WIDTH * PARTS, r), run->pitch, v, column));
        for (int list = 0; list < LISTS_KEPT; list++)
            put(run->tables + COUNT, among_nodes(run, list, r, column), owned(run, column),
                constant(to_float(*count_of(run, list, r, column), 32)));
    }
}

#if !ADJOINT
static void run_group(struct group *group) {
    struct run run;
    if (!set_up(&run, group)) return;
    while (goes_on(&run)) advance(&run);
    dismiss(&run.team);
    note_end(&run);
    put(run.tables + OUTCOME, NONE, ALL, constant(splat(run.status)));
}
#endif
