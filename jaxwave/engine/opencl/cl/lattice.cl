/* A stretch of a lattice's run, as in xla/lattice/integrate.py. */

/* A reset, and the slope that a firing's tangent needs, involve other items' nodes. */
enum { CROSS_TOGETHER = RESETS || (TANGENT && FIRINGS) };

/* Each of a member's items works this out for itself, and they all find the same. */
struct progress {
    real t, stop;
    int status, taken, trouble;
};
FITS(struct progress);

INLINE int unfinished(const struct progress *now, vec end) {
    return now->status == OK && now->t.value < end;
}

INLINE struct span next_span(CONTEXT, const struct constants *c, struct progress *now, int number) {
    struct span span = {now->t, now->t, now->t, unfinished(now, c->end) && number < c->most_steps};
    if (!span.active) return span;
    const int at_edge = now->t.value >= now->stop.value;
    if (at_edge) {
        RECALL_CONSTANTS;
        now->stop = next_stop(p, tables, now->t);
    }
    span.reached = span.t1 = end_of_step(c->p, &m->tables, now->t, now->stop);
    if (SIGNALS) find_drives(WITH, span, plain(at_edge ? now->t.value : -1));
    return span;
}

INLINE void take_step(CONTEXT, const struct constants *c, struct progress *now, int number) {
    struct span span = next_span(WITH, c, now, number);
    FOR(s, 4) take_stage(WITH, c->p, span, s);

    int crossed = 0;
    if ((FIRINGS || RESETS) && span.active)
        EACH_NODE crossed |= ROSE(c->threshold) | FELL(c->threshold);
    struct cut cut = {plain(1), 0};
    if (CROSS_TOGETHER ? anyone(m, CROSSING_BALLOT, number, crossed) : crossed) {
#if TANGENT && FIRINGS
        start_following(WITH, span);
        FOR(s, 4) follow_stage(WITH, span, s);
#endif
#if RESETS
        cut = first_firing(WITH, span);
#endif
        if (FIRINGS && crossed) now->trouble |= note_crossings(WITH, span, c->threshold);
        /* No data needs this. PoCL 3.1 would otherwise send all items the way of the first. */
        if (CROSS_TOGETHER) MEET(CLK_LOCAL_MEM_FENCE);
    }
    if (!span.active) return;
#if RESETS
    if (cut.ties > 0) span.reached = reached(c->p, &m->tables, span.t0, span.t1, cut.fraction);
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
INLINE int goes_on(CONTEXT, const struct constants *c, struct progress *now, int number) {
    const int spent = number >= c->most_steps;
    const int due = now->status == OK && (number % BLOCK == 0 || spent || !unfinished(now, c->end));
    if (due) EACH_NODE FOR(v, VARIABLES) now->trouble |= is_finite(Y(0, v).value) ? 0 : BROKEN;
    if (ITEMS > 1) {
        if (now->trouble) atomic_or(m->trouble, now->trouble);
        MEET(CLK_LOCAL_MEM_FENCE);
        now->trouble = *m->trouble;
    }
    if (due && now->trouble) now->status = now->trouble & WILD ? UNRESOLVED : DIVERGED;
    if (spent && unfinished(now, c->end)) now->status = OUT_OF_STEPS;
    return anyone(m, RUNNING_BALLOT, number, unfinished(now, c->end));
}

INLINE void share_constants(const struct member *m) {
    struct constants c = {0};
    prologue(c.p, &m->tables);
    c.threshold = entry(&m->tables, THRESHOLD, 0).value, c.end = entry(&m->tables, END, 0).value;
    c.most_steps = to_whole(entry(&m->tables, MAX_STEPS, 0).value, 32, 1);
    *m->constants = c, *m->trouble = 0;
}

#define KEPT_SLOT(j) kept[(mask)(j) * NODE_COUNT + n]

INLINE void load_nodes(CONTEXT, __global const real *kept, int starting) {
    const struct tables *tables = &m->tables;
    EACH_NODE {
        FOR(j, LOCALS) OWN(LOCALS_AT + j) = entry(tables, LOCAL + j, n);
        FOR(j, LINKS) OWN(LINKS_AT + j) = entry(tables, LINK + j, n);
        FOR(j, SIGNALS) OWN(HEARS_AT + j) = plain(integers(tables, HEARS + j)[n]);
        if (SAMPLES) OWN(PROBE_AT) = plain(integers(tables, FIRST_PROBE)[n]);
        DRIVE(0) = DRIVE(1) = ZERO;
        DRIVE(LAST_DRIVE) = starting || !SIGNALS ? ZERO : KEPT_SLOT(0);
        FOR(v, VARIABLES)
            Y(0, v) = starting ? entry(tables, INITIAL, (mask)v * NODE_COUNT + n) : KEPT_SLOT(1 + v);
        if (FIRINGS && starting && entry(tables, LIFTED, n).value != 0) note_firing(tables, n, ZERO);
    }
}

INLINE void save_nodes(CONTEXT, __global real *kept, int is_final) {
    EACH_NODE {
        if (SIGNALS) KEPT_SLOT(0) = DRIVE(LAST_DRIVE);
        FOR(v, VARIABLES) KEPT_SLOT(1 + v) = Y(0, v);
        if (is_final) FOR(v, VARIABLES) put(&m->tables, FINAL, (mask)v * NODE_COUNT + n, Y(0, v));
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

    struct progress now = {ZERO, ZERO, 0, 0, 0};
    if (from) now = saved[number_of_member];
    else now.status = entry(&m->tables, STATUS, 0).value;
    load_nodes(WITH, kept, !from);
    if (!item) share_constants(m);
    if (!get_local_id(0)) ballots[CROSSING_BALLOT] = ballots[RUNNING_BALLOT] = 0;
    for (mask j = item; j < LINES_ROOM; j += ITEMS) lines[j] = ZERO;
    MEET(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE);

    const struct constants c = *m->constants;
    for (int number = from; goes_on(WITH, &c, &now, number) && number < to;) {
        const int pause = min(to, (number / BLOCK + 1) * BLOCK);
        do take_step(WITH, &c, &now, number);
        while (++number < pause);
    }

    const int done = !unfinished(&now, c.end);
    save_nodes(WITH, kept, done && now.status == OK);
    if (item) return;
    saved[number_of_member] = now;
    if (done) put(&m->tables, OUTCOME, 0, plain(now.status));
    else atomic_max(pending, to);
}
