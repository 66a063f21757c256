/* DEPTH steps of a sheet's run, as in native/c/sheet.c.
 *
 * A *frame* is the sheet at one time. A launch reads one of a member's two frames and writes the
 * other, so its work groups never wait for each other.
 */

/* Each of a member's tiles works this out for itself, and they all find the same. */
struct clock {
    real t;
    int status, taken, finished;
};

struct progress {
    struct clock clock;
    /* Those of the first tile serve the member. Blocks of steps take turns on them, so that none
     * is read in a launch that writes it. */
    int troubles[2];
};
FITS(struct progress);
typedef char launches_fill_a_block[BLOCK % DEPTH ? -1 : 1];

/* From what all tiles found in earlier launches. */
INLINE int status_of(const struct member *m, struct clock now, __global int *troubles, int from) {
    if (now.status != OK) return now.status;
    int trouble = now.finished || from % BLOCK == 0 ? troubles[1 - from / BLOCK % 2] : 0;
    if (now.finished) trouble |= troubles[from / BLOCK % 2];
    if (trouble) return trouble & BROKEN ? DIVERGED : UNRESOLVED;
    return now.finished && now.t.value < m->constants->end ? OUT_OF_STEPS : OK;
}

/* Returns how many. A last step of length 0 lets the lagging variables catch up. */
INLINE int plan_steps(const struct member *m, struct clock *now, int from) {
    const vec end = m->constants->end;
    for (int s = 0; s < DEPTH; s++) {
        __local struct step *step = m->plan->steps + s;
        *step = (struct step){now->t, now->t, ZERO, now->taken, now->taken};
        const int ended = now->t.value >= end;
        now->finished = ended || from + s >= m->constants->most_steps;
        if (now->finished) return s + (STAGGERED && ended);
        const real stop = next_stop(GIVEN, now->t);
        step->t1 = now->t = end_of_step(GIVEN, now->t, stop);
        step->edge = plain(now->t.value >= stop.value);
        /* Rounding may put the last sample just past the end. */
        const vec until = now->t.value >= end ? INFINITY : now->t.value;
        while (now->taken < SAMPLE_COUNT && sample_time(GIVEN, plain(now->taken)).value <= until)
            step->next_sample = ++now->taken;
    }
    return DEPTH;
}

/* `saved` has a record for each of the member's tiles. */
INLINE void plan_launch(const struct member *m, __global struct progress *saved, int from) {
    __local struct plan *plan = m->plan;
    share_constants(m->constants, &m->tables);
    struct clock now = saved[m->tile].clock;
    if (from) now.status = status_of(m, now, saved->troubles, from);
    else now.status = entry(&m->tables, STATUS, 0).value;
    plan->runs = now.status == OK && !now.finished;
    plan->count = plan->runs ? plan_steps(m, &now, from) : 0;
    plan->is_last = now.finished;
    if (SIGNALS) FOR(k, 4) plan->driven[k] = integers(&m->tables, DRIVEN)[k];
    saved[m->tile].clock = now;
    if (!plan->runs && !m->tile) put(&m->tables, OUTCOME, 0, plain(now.status));
}

#define OF_NODE(j) ((mask)(j) * NODE_COUNT + place.node)
/* Number j of a cell's row, as the launch finds it. */
#define FOUND(j) (starting ? entry(&m->tables, INITIAL, OF_NODE(j)) : frame[OF_NODE(j)])

INLINE void load_cell(const struct member *m, __global const real *frame, int starting,
                      struct place place, struct cell *cell) {
    const struct tables *tables = &m->tables;
    __local const int *box = m->plan->driven;
    FOR(j, WIDTH) cell->row[j] = FOUND(j);
    FOR(j, LOCALS) cell->local[j] = entry(tables, LOCAL + j, place.node);
    FOR(j, SIGNALS)
        cell->hears[j] = place.row >= box[0] && place.row <= box[1] && place.column >= box[2] &&
                         place.column <= box[3] && integers(tables, HEARS + j)[place.node];
    if (FIRINGS && starting && place.is_owned && entry(tables, LIFTED, place.node).value)
        note_firing(tables, place.node, ZERO);
}

INLINE void load_ghosts(const struct member *m, __global const real *frame, int starting) {
    const int sent[] = SENT_SLOTS;
    for (int k = get_local_id(0); k < GHOSTS; k += ITEMS) {
        const struct place place = ghost(m, k);
        if (place.exists) FOR(c, CHANNELS) m->lines[c * LINE + place.at] = FOUND(sent[c]);
    }
}

/* Returns any trouble. */
INLINE int save_cell(const struct member *m, __global real *frame, struct place place,
                     const struct cell *cell) {
    if (!place.is_owned) return 0;
    if (m->plan->is_last) FOR(v, VARIABLES) put(&m->tables, FINAL, OF_NODE(v), cell->row[v]);
    else FOR(j, WIDTH) frame[OF_NODE(j)] = cell->row[j];
    int finite = 1;
    FOR(v, VARIABLES) finite &= is_finite(cell->row[v].value);
    return finite ? 0 : BROKEN;
}

KERNEL {
    __local struct constants constants;
    __local struct plan plan;
    __local real lines[CHANNELS * LINE];
    const int number = get_group_id(0) / TILES, tile = get_group_id(0) % TILES;
    const struct member member = {
        {numbers, wholes, places, number, members}, tile, lines, &constants, &plan};
    const struct member *m = &member;
    const int turn = from / DEPTH % 2;
    __global real *before = scratch + number * room + turn * (room / 2);
    __global real *after = scratch + number * room + (1 - turn) * (room / 2);
    saved += number * TILES;

    if (!get_local_id(0)) plan_launch(m, saved, from);
    MEET(CLK_LOCAL_MEM_FENCE);
    struct cell own[EACH];
    if (plan.runs) {
        EACH_CELL(load_cell(m, before, !from, place, cell))
        load_ghosts(m, before, !from);
    }
    int trouble = 0;
    for (int s = 0; s < DEPTH; s++) {
        if (s < plan.count) EACH_CELL(send(m, place, cell))
        MEET(CLK_LOCAL_MEM_FENCE);
        if (s < plan.count) EACH_CELL(trouble |= take_step(m, s, place, cell))
        MEET(CLK_LOCAL_MEM_FENCE);
    }
    if (plan.runs) EACH_CELL(trouble |= save_cell(m, after, place, cell))
    if (trouble) atomic_or(saved->troubles + from / BLOCK % 2, trouble);
    if (plan.runs && !m->tile && !get_local_id(0)) atomic_max(pending, to);
}
