/* A stretch of a lattice's run, as in xla/lattice/integrate.py. */

/* A reset, and the slope that a firing's tangent needs, involve other items' nodes. */
enum { CROSS_TOGETHER = RESETS || (TANGENT && FIRINGS) };

/* Each of a member's items works this out for itself, and they all find the same. */
struct progress {
    real t, stop;
    int status, taken, trouble;
};
FITS(struct progress);

INLINE int unfinished(const struct member *m, const struct progress *now) {
    return now->status == OK && now->t.value < m->constants->end;
}

INLINE struct span next_span(CONTEXT, struct progress *now, int number) {
    const int active = unfinished(m, now) && number < m->constants->most_steps;
    struct span span = {now->t, now->t, now->t, active};
    const int at_edge = span.active && now->t.value >= now->stop.value;
    if (at_edge) now->stop = next_stop(GIVEN, now->t);
    if (span.active) span.reached = span.t1 = end_of_step(GIVEN, now->t, now->stop);
    if (SIGNALS) find_drives(WITH, span, plain(at_edge ? now->t.value : -1));
    return span;
}

INLINE void take_step(CONTEXT, struct progress *now, int number) {
    struct span span = next_span(WITH, now, number);
    FOR(s, 4) take_stage(WITH, span, s);

    int crossed = 0;
    if ((FIRINGS || RESETS) && span.active) FOR(which, LEVELS) {
        const vec level = m->constants->levels[which];
        EACH_NODE crossed |= ROSE(level) | FELL(level);
    }
    struct cut cut = {plain(1), 0};
    if (CROSS_TOGETHER ? anyone(m, CROSSING_BALLOT, number, crossed) : crossed) {
#if TANGENT && FIRINGS
        start_following(WITH, span);
        FOR(s, 4) follow_stage(WITH, span, s);
#endif
#if RESETS
        cut = first_firing(WITH, span);
#endif
        if (FIRINGS && crossed) now->trouble |= note_crossings(WITH, span, cut);
        /* No data needs this. PoCL 3.1 would otherwise send all items the way of the first. */
        if (CROSS_TOGETHER) MEET(CLK_LOCAL_MEM_FENCE);
    }
    if (!span.active) return;
#if RESETS
    if (cut.ties > 0) span.reached = reached(GIVEN, span.t0, span.t1, cut.fraction);
#endif
    if (SAMPLES) now->taken = take_samples(WITH, span, now->taken);
#if RESETS
    /* The drives have to be found afresh, as at an edge. */
    if (cut.ties > 0) apply_cut(WITH, cut), now->stop = span.reached;
#endif
    EACH_NODE FOR(v, VARIABLES) Y(0, v) = Y(4, v);
    now->t = span.reached;
}

/* Settles the status, and says whether any member of the group has more to do. */
INLINE int goes_on(CONTEXT, struct progress *now, int number) {
    const int spent = number >= m->constants->most_steps;
    const int due = now->status == OK && (number % BLOCK == 0 || spent || !unfinished(m, now));
    if (due) EACH_NODE FOR(v, VARIABLES) now->trouble |= is_finite(Y(0, v).value) ? 0 : BROKEN;
    if (ITEMS > 1) {
        if (now->trouble) atomic_or(m->trouble, now->trouble);
        MEET(CLK_LOCAL_MEM_FENCE);
        now->trouble = *m->trouble;
    }
    if (due && now->trouble) now->status = now->trouble & WILD ? UNRESOLVED : DIVERGED;
    if (spent && unfinished(m, now)) now->status = OUT_OF_STEPS;
    return anyone(m, RUNNING_BALLOT, number, unfinished(m, now));
}

#define OF_NODE(j) ((mask)(j) * NODE_COUNT + n)

INLINE void load_nodes(CONTEXT, __global const real *kept, int starting) {
    const struct tables *tables = &m->tables;
    EACH_NODE {
        FOR(j, LOCALS) OWN(LOCALS_AT + j) = entry(tables, LOCAL + j, n);
        FOR(j, LINKS) OWN(LINKS_AT + j) = entry(tables, LINK + j, n);
        FOR(j, SIGNALS) OWN(HEARS_AT + j) = plain(integers(tables, HEARS + j)[n]);
        if (SAMPLES) OWN(PROBE_AT) = plain(integers(tables, FIRST_PROBE)[n]);
        DRIVE(LAST_DRIVE) = starting || !SIGNALS ? ZERO : kept[OF_NODE(0)];
        FOR(v, VARIABLES)
            Y(0, v) = starting ? entry(tables, INITIAL, OF_NODE(v)) : kept[OF_NODE(1 + v)];
        if (FIRINGS && starting && entry(tables, LIFTED, n).value) note_firing(tables, n, ZERO);
    }
}

INLINE void save_nodes(CONTEXT, __global real *kept, int is_final) {
    EACH_NODE {
        if (SIGNALS) kept[OF_NODE(0)] = DRIVE(LAST_DRIVE);
        FOR(v, VARIABLES) kept[OF_NODE(1 + v)] = Y(0, v);
        if (is_final) FOR(v, VARIABLES) put(&m->tables, FINAL, OF_NODE(v), Y(0, v));
    }
}

KERNEL {
    __local struct constants constants[MEMBERS];
    __local struct cut cuts[RESETS ? MEMBERS * ITEMS : 1];
    __local int troubles[MEMBERS], ballots[2];
    const int place = MEMBERS > 1 ? get_local_id(0) / ITEMS : 0, item = get_local_id(0) % ITEMS;
    const int number_of_member = get_group_id(0) * MEMBERS + place;
    __global real *kept = scratch + number_of_member * room;
#if ON_CHIP
    __local real all_lines[MEMBERS * LINES_ROOM + 1];
    __local real *lines = all_lines + place * LINES_ROOM;
    real own[SLOTS * EACH];
#else
    __global real *own = kept, *lines = own + (mask)SLOTS * NODE_COUNT;
    kept += LAST_DRIVE * NODE_COUNT;
#endif
    const struct member member = {
        {numbers, wholes, places, number_of_member, members},
        item, lines, constants + place, cuts + RESETS * place * ITEMS, troubles + place, ballots};
    const struct member *m = &member;

    if (!item) share_constants(m->constants, &m->tables), *m->trouble = 0;
    struct progress now = {ZERO, ZERO, 0, 0, 0};
    if (from) now = saved[number_of_member];
    else now.status = entry(&m->tables, STATUS, 0).value;
    load_nodes(WITH, kept, !from);
    if (!get_local_id(0)) ballots[CROSSING_BALLOT] = ballots[RUNNING_BALLOT] = 0;
    for (mask j = item; j < LINES_ROOM; j += ITEMS) lines[j] = ZERO;
    MEET(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE);

    for (int number = from; goes_on(WITH, &now, number) && number < to;) {
        const int pause = min(to, (number / BLOCK + 1) * BLOCK);
        do take_step(WITH, &now, number);
        while (++number < pause);
    }

    const int done = !unfinished(m, &now);
    save_nodes(WITH, kept, done && now.status == OK);
    if (item) return;
    saved[number_of_member] = now;
    if (done) put(&m->tables, OUTCOME, 0, plain(now.status));
    else atomic_max(pending, to);
}
