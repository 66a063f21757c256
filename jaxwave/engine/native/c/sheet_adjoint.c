/* A sheet's run backwards. A `bar` is a cotangent.
 *
 * A first pass keeps a frame at the start of each segment. Then each segment, the last first, is
 * stepped again with all its frames kept, and its steps are undone. A row of bars has a line for
 * each of a cell's numbers, and one for each that it heard, which the senders fetch. So undoing a
 * step writes only to the row itself, and rows take their turns just as they do forwards.
 */

enum { BAR_LINES = WIDTH + HEARD };

struct part_bars {
    /* For one row: the bars of its new numbers, and what its events add to its old ones'. */
    double *after, *before;
    struct times times[MOST_STEPS];
    vec sums[SUMS];
};

INLINE void add_to(double *row, int64_t pitch, int k, int64_t column, real x) {
    *(vec *)(row + k * pitch + column) += x.value;
}

/* The reverse of `fill_ghosts`. What a cell heard from beyond a sealed edge was its own. */
INLINE void fill_ghosts_back(const struct run *run, double *row) {
    const int64_t last = run->columns - 1;
    for (int k = 0; k < HEARD; k++) {
        double *const line = row + (WIDTH + k) * run->pitch;
        const double *const opposite = row + (WIDTH + (k ^ 1)) * run->pitch;
        if (WAYS[k % PORTS][1] > 0) line[-1] = JOINS_COLUMNS ? line[last] : opposite[0];
        if (WAYS[k % PORTS][1] < 0) line[last + 1] = JOINS_COLUMNS ? line[0] : opposite[last];
    }
}

/* The whole bars of row r's numbers. */
INLINE void fetch_bars(const struct run *run, const double *bars, int64_t r,
                       double *restrict total) {
    const int64_t pitch = run->pitch, columns = run->columns;
    const double *const own = ROW(bars, BAR_LINES, r), *hearers[HEARD];
    UNROLLED for (int k = 0; k < HEARD; k++) {
        const int *way = WAYS[k % PORTS];
        const int64_t other = row_beside(run, r, way[0]),
                      mirrored = way[0] && !JOINS_ROWS && other == r;
        hearers[k] = mirrored ? own + (WIDTH + k) * pitch
                              : ROW(bars, BAR_LINES, other) + (WIDTH + (k ^ 1)) * pitch + way[1];
    }
    for (int64_t column = 0; column < columns; column += LANES) {
        real bar[WIDTH];
        UNROLLED for (int k = 0; k < WIDTH; k++) bar[k] = load(own, pitch, k, column);
        UNROLLED for (int k = 0; k < HEARD; k++)
            add(bar + SENT[k / PORTS], load(hearers[k], 0, 0, column));
        UNROLLED for (int k = 0; k < WIDTH; k++) save(total, pitch, k, column, bar[k]);
    }
    for (int k = 0; k < WIDTH; k++)
        for (int64_t column = columns; column % LANES; column++) total[k * pitch + column] = 0;
}

INLINE void seed_knots(const struct run *run, struct part_bars *b, int64_t column,
                       const real *bar) {
    for (int k = 0; k < KNOTS; k++)
        add_to(k < WIDTH ? b->before : b->after, run->pitch, k % WIDTH, column, bar[k]);
}

/* Returns the bar of the time. */
INLINE real note_time_back(const struct run *run, int list, int64_t r, int64_t column, mask lanes) {
    const mask count = *count_of(run, list, r, column) += lanes;
    return seeded_crossing(run->tables, among_nodes(run, list, r, column), count, lanes);
}

/* Returns whether anything depends on them. */
APART int note_crossings_back(CONSTANTS, const struct run *run, struct part_bars *b, int s,
                              int64_t r, int64_t column) {
    const struct step *step = run->steps + s;
    real knots[KNOTS];
    int wanted = 0;
    knots_of(run, s, r, column, knots);
    for (int k = 0; k < LEVELS; k++) {
        const mask lanes[] = {passed(run, knots, column, k, 0), passed(run, knots, column, k, 1)};
        real given = ZERO;
        for (int d = 0; d < DIRECTIONS; d++)
            if (any(lanes[d]))
                add(&given, note_time_back(run, k * DIRECTIONS + d, r, column, lanes[d]));
        if (!any(given.value != 0.0)) continue;
        const struct crossing_time_bar bar =
            crossing_time_back(p, tables, knots, knots, constant(splat(k)), flag(lanes[1]),
                               step->t0, step->t1, given, b->sums);
        seed_knots(run, b, column, bar.knots);
        add(&b->times[s].t0, bar.t0), add(&b->times[s].t1, bar.t1), wanted = 1;
    }
    return wanted;
}

APART void take_sample_back(CONSTANTS, const struct run *run, struct part_bars *b, int s, int64_t r,
                            int64_t number) {
    const struct step *step = run->steps + s;
    const real which = constant(splat(number));
    const real fraction = sample_fraction(p, tables, which, step->t0, step->t1);
    real fraction_bar = ZERO;
    EACH_PROBE(k, r) {
        const struct probe where = probe(run, k);
        real knots[KNOTS], given[VARIABLES] = {0};
        for (int v = 0; v < size_at(run->tables, SAMPLED_VARIABLES_AT); v++)
            given[v] = seeded(tables + SAMPLED, sample_at(run, number, v, where), where.lane);
        knots_of(run, s, r, where.column, knots);
        const struct all_between_bar bar =
            all_between_back(p, tables, knots, fraction, given, b->sums);
        seed_knots(run, b, where.column, bar.knots);
        add(&fraction_bar, bar.fraction);
    }
    const struct sample_fraction_bar bar =
        sample_fraction_back(p, tables, which, step->t0, step->t1, fraction_bar, b->sums);
    add(&b->times[s].t0, bar.t0), add(&b->times[s].t1, bar.t1);
}

APART void drive_bars_back(CONSTANTS, const struct run *run, struct part_bars *b, int s, int64_t r,
                           int64_t column, real early, real midway, real late) {
    const struct step *step = run->steps + s;
    const struct listener who = listener(run, r, column);
    const struct drive_bar bar =
        drive_back(p, tables, step->t0, step->t1, who.node, who.hears, step->t0, ZERO,
                   (const real[]){early, midway, late}, b->sums);
    add(&b->times[s].t0, bar.t0), add(&b->times[s].t1, bar.t1);
}

INLINE void undo_stretch(CONSTANTS, const struct run *run, struct part_bars *b, int s,
                         struct view view, double *restrict next, int64_t from, int64_t to,
                         int driven) {
    static const int moves[] = LOCALS_MOVE;
    const struct step *step = run->steps + s;
    const real length = minus(step->t1, step->t0), edge = step->edge;
    const double *const after = b->after;
    double *const local = ROW(run->local_bars, LOCALS, view.r);
    real length_bar = ZERO;
    vec sums[SUMS];
    UNROLLED for (int k = 0; k < SUMS; k++) sums[k] = splat(-0.0);
    for (; from < to; from += TILE_ROWS * LANES) {
        const int count = tile_count(from, to);
        struct tile tile;
        struct react_bar found[TILE_ROWS];
        real given[TILE_ROWS][WIDTH];
        for (int64_t t = 0, column = from; t < count; t++, column += LANES) {
            fill(p, tables, run, step, view, &tile, t, column, driven);
            UNROLLED for (int k = 0; k < WIDTH; k++)
                given[t][k] = load(after, view.pitch, k, column);
        }
        react_back(p, tables, count, OF_TILE(tile), step->t0, length, edge, given[0], sums, found);
        for (int64_t t = 0, column = from; t < count; t++, column += LANES) {
            UNROLLED for (int k = 0; k < WIDTH; k++)
                save(next, view.pitch, k, column, found[t].row[k]);
            UNROLLED for (int k = 0; k < HEARD; k++)
                save(next, view.pitch, WIDTH + k, column, found[t].heard[k]);
            UNROLLED for (int k = 0; k < LOCALS; k++)
                if (moves[k]) add_to(local, view.pitch, k, column, found[t].local[k]);
            add(&length_bar, found[t].length);
            if (driven)
                drive_bars_back(run->held.p, tables, run, b, s, view.r, column, found[t].drives[0],
                                found[t].drives[1], found[t].drives[2]);
        }
    }
    UNROLLED for (int k = 0; k < SUMS; k++) b->sums[k] += sums[k];
    add(&b->times[s].t1, length_bar), add(&b->times[s].t0, scaled(-1, length_bar));
}

APART void undo_row(const struct run *run, struct part *part, int turn, int64_t r) {
    struct constants unaliased;
    if (TILE_ROWS == 1) unaliased = run->held;
    const struct table *tables = run->tables;
    const int64_t s = run->length - 1 - turn, pitch = run->pitch;
    const struct step *step = run->steps + s;
    const struct view view = view_of(run, run->frames[s], r);
    const double *const later = ROW(run->frames[s + 1], WIDTH, r);
    struct part_bars *const b = part->bars;
    double *const next = ROW(run->bars[(turn + 1) % 2], BAR_LINES, r);
    int events = SAMPLES && step->first_sample < step->next_sample;
    fetch_bars(run, run->bars[turn % 2], r, b->after);
    for (int64_t column = 0, columns = run->columns; column < columns; column += LANES)
        if (SELDOM(crosses(run->levels, load(view.rows[1], 0, 0, column).value,
                           load(later, 0, 0, column).value)))
            events |= note_crossings_back(run->held.p, tables, run, b, s, r, column);
    for (int64_t k = step->first_sample; SAMPLES && k < step->next_sample; k++)
        take_sample_back(run->held.p, tables, run, b, s, r, k);
    EACH_STRETCH(r,
                 undo_stretch(HELD_BY(unaliased), tables, run, b, s, view, next, from, to, driven))
    for (int64_t at = 0; events && at < WIDTH * pitch; b->before[at++] = 0)
        next[at] += b->before[at];
    fill_ghosts_back(run, next);
}

/* Undoes the steps between these frames. `t` is the bar of the time. */
APART void undo_block(CONSTANTS, struct run *run, const struct step *steps, int length, real *t) {
    take_block(run, undo_row, steps, length);
    double *const spare = run->bars[1 - length % 2];
    run->bars[0] = run->bars[length % 2], run->bars[1] = spare;
    vec *const sums = run->parts[0].bars->sums;
    for (int s = length - 1; s >= 0; s--) {
        struct times bar = {ZERO, *t};
        for (const struct part *part = run->parts; part < run->parts + run->team.size; part++) {
            add(&bar.t0, part->bars->times[s].t0), add(&bar.t1, part->bars->times[s].t1);
            part->bars->times[s] = (struct times){ZERO, ZERO};
        }
        const real t0 = steps[s].t0;
        if (steps[s].t1.value[0] == t0.value[0]) {
            *t = plus(bar.t0, bar.t1);
            continue;
        }
        const struct end_of_step_bar end =
            end_of_step_back(p, tables, t0, next_stop(p, tables, t0), bar.t1, sums);
        *t = plus(plus(bar.t0, end.t), next_stop_back(p, tables, t0, end.stop, sums).t);
    }
}

struct checkpoint {
    struct checkpoint *earlier;
    struct clock clock;
    double *frame;
};

RARE void set_up_back(const struct run *run) {
    const struct table *tables = run->tables;
    double *const total = run->parts[0].bars->after;
    EACH_VECTOR(r, column) {
        if (!column) fetch_bars(run, run->bars[0], r, total);
        for (int k = 0; k < WIDTH; k++)
            deposit(tables + INITIAL, among_nodes(run, k, r, column),
                    load(total, run->pitch, k, column).value);
        for (int k = 0; k < LOCALS; k++)
            deposit(tables + LOCAL + k, node_at(run, r, column),
                    load(ROW(run->local_bars, LOCALS, r), run->pitch, k, column).value);
    }
    for (int k = 0; k < run->team.size; k++)
        epilogue(run->held.p, tables, run->parts[k].bars->sums);
}

RARE void claim_bars(struct run *run) {
    for (int k = 0; k < 2; k++) run->bars[k] = claim_frames(run, 1, BAR_LINES);
    run->local_bars = claim_frames(run, 1, LOCALS);
    for (struct part *part = run->parts; part < run->parts + run->team.size; part++)
        if ((part->bars = claim(run->group, 1, sizeof *part->bars))) {
            part->bars->after = claim(run->group, WIDTH * run->pitch, sizeof(double));
            part->bars->before = claim(run->group, WIDTH * run->pitch, sizeof(double));
        }
}

/* The first pass. Returns the last checkpoint. */
RARE struct checkpoint *run_forwards(struct run *run, int64_t segment) {
    struct checkpoint *latest = NULL;
    for (; goes_on(run); advance(run)) {
        if (run->clock.number % segment) continue;
        struct checkpoint *const next = claim(run->group, 1, sizeof *next);
        double *const frame = claim_frames(run, 1, WIDTH);
        if (run->group->out_of_memory) return NULL;
        *next = (struct checkpoint){latest, run->clock, frame}, latest = next;
        memcpy(frame - 1, run->frames[0] - 1, frame_size(run, WIDTH) * sizeof(double));
    }
    return latest;
}

RARE void run_backwards(struct run *run) {
    const struct table *tables = run->tables;
    const int64_t size = frame_size(run, WIDTH), depth = run->depth;
    /* Segments shorter than the root of the steps need more memory, but stay in cache. */
    const double expected = entry(tables + STEPS, 0).value[0];
    const int64_t segment = depth * (1 + (int64_t)(sqrt(expected) / 2 / depth));
    const double frames = expected / segment + segment + 2.0 * (BAR_LINES + LOCALS) / WIDTH;
    run->group->out_of_memory |=
        frames * size * sizeof(double) > entry(tables + BUDGET, 0).value[0];
    if (run->group->out_of_memory) return;
    struct step *const steps = claim(run->group, segment, sizeof *steps);
    double *const tape = claim_frames(run, segment, WIDTH);
    claim_bars(run);
    struct checkpoint *latest = run_forwards(run, segment);
    if (run->group->out_of_memory || run->status != OK) return;
    note_end(run);
    EACH_VECTOR(r, column) for (int v = 0; v < VARIABLES; v++)
        save(ROW(run->bars[0], BAR_LINES, r), run->pitch, v, column,
             seeded(tables + FINAL, among_nodes(run, v, r, column), owned(run, column)));

    real t = ZERO;
    for (run->recording = 0; latest && run->status == OK; latest = latest->earlier) {
        run->clock = latest->clock;
        const int64_t count = plan(run->held.p, tables, run, steps, segment);
        const int64_t blocks = (count + depth - 1) / depth;
        for (int64_t k = 0; k < 2 * blocks; k++) {
            const int64_t first = depth * (k < blocks ? k : 2 * blocks - 1 - k);
            const int length = least(depth, count - first);
            for (int s = 0; s <= length; s++)
                run->frames[s] = first + s ? tape + (first + s - 1) * size : latest->frame;
            if (k < blocks) take_block(run, step_row, steps + first, length);
            else undo_block(run->held.p, tables, run, steps + first, length, &t);
        }
        if (cancelled(run->group)) run->status = NOT_COMPUTED;
    }
    set_up_back(run);
}

static void run_group(struct group *group) {
    struct run run;
    if (!set_up(&run, group)) return;
    if (run.status == OK) run_backwards(&run);
    dismiss(&run.team);
    put(run.tables + OUTCOME, NONE, ALL, constant(splat(run.status)));
}
