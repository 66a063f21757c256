/* A stretch of a delay equation's run, as in xla/delay/integrate.py, with a work item for a member.
 *
 * A *row* holds a step's values at its start and its three stages. The rows are in a ring, whose
 * innermost axis is the member. A step is stored one delay ahead of its number, so that members
 * whose delays differ still read side by side.
 */

enum { STAGES = 3 * VARIABLES, ROW = 4 * VARIABLES, DELAYED = ROW * DELAY_COUNT };
/* Where SIZES says how many rows HISTORY has. */
enum { ROOM_AT = 3 };

struct progress {
    real state[VARIABLES], swept, offset;
    real lateness; /* of the block's last firing in its step */
    int status, taken;
};
FITS(struct progress);

struct ring {
    __global real *first;
    int rows, depth, window; /* its size; a delay in steps; and how many may yet be read */
};

struct posed {
    real t, h, start[VARIABLES], delayed[DELAYED], rises[STAGES];
};
#define OF(s) p, tables, (s)->t, (s)->h, (s)->start, (s)->delayed, (s)->rises

INLINE __global real *stored(struct ring ring, mask number, int k) {
    return ring.first + (((number + ring.depth) & (ring.rows - 1)) * ROW + k) * get_global_size(0);
}

INLINE void read_row(struct ring ring, mask number, real *row) {
    FOR(k, ROW) row[k] = *stored(ring, number, k);
}

INLINE void pose(CONSTANTS, struct ring ring, const struct progress *now, int number,
                 struct posed *s) {
    real out[2];
    timing(p, tables, plain(number), now->offset, out);
    s->t = out[0], s->h = out[1];
    FOR(v, VARIABLES) s->start[v] = now->state[v];
#if ALIGNED
    /* The stages of one delay ago are at just the right times. */
    read_row(ring, number - ring.depth, s->delayed);
#else
    for (int k = 0; k < 4 * DELAY_COUNT; k++) {
        const real node = entry(tables, NODES, k / DELAY_COUNT);
        real row[ROW];
        look_back(p, tables, plain(number), node, entry(tables, DELAYS, k % DELAY_COUNT), out);
        read_row(ring, to_whole(out[0].value, 32, 1), row);
        between(p, tables, row, out[1], s->delayed + k * VARIABLES);
    }
#endif
}

/* Newton's method. Returns a status. */
INLINE int solve(CONSTANTS, struct posed *s) {
    real out[STAGES + 2], size = ZERO;
    FOR(k, STAGES) s->rises[k] = ZERO;
    for (int count = 0; count < ITERATIONS; count++) {
        improve(OF(s), size, out);
        FOR(k, STAGES) s->rises[k].value = out[k].value;
        size = out[STAGES];
        if (!is_finite(size.value)) return DIVERGED;
        if (out[STAGES + 1].value != 0) return OK;
    }
    return NOT_CONVERGED;
}

#if TANGENT
/* The rises' tangents: the residual's, divided by the matrix of the step's equations. */
INLINE void differentiate(CONSTANTS, struct posed *s) {
    real a[STAGES * STAGES], x[STAGES];
    residual(OF(s), x);
    stage_matrix(OF(s), a);
#define A(i, j) a[(i) * STAGES + (j)].value
    for (int k = 0; k < STAGES; k++) {
        for (int i = k + 1; i < STAGES; i++) {
            /* Rows change places only for a much better pivot, which is seldom. */
            if (!(fabs(A(i, k)) > 10 * fabs(A(k, k)))) continue;
            vec held = x[k].tangent;
            x[k].tangent = x[i].tangent, x[i].tangent = held;
            for (int j = k; j < STAGES; j++) held = A(k, j), A(k, j) = A(i, j), A(i, j) = held;
        }
        A(k, k) = 1 / A(k, k);
        for (int i = k + 1; i < STAGES; i++) {
            const vec factor = A(i, k) * A(k, k);
            for (int j = k + 1; j < STAGES; j++) A(i, j) -= factor * A(k, j);
            x[i].tangent -= factor * x[k].tangent;
        }
    }
    for (int k = STAGES - 1; k >= 0; k--) {
        for (int j = STAGES - 1; j > k; j--) x[k].tangent -= A(k, j) * s->rises[j].tangent;
        s->rises[k].tangent = x[k].tangent * A(k, k);
    }
}

/* After a block, moves the steps by 0, but with the tangent of its firing; see `_following`. */
INLINE void follow(CONSTANTS, struct ring ring, struct progress *now, int number) {
    const vec shift = now->lateness.tangent;
    now->lateness = ZERO;
    real out[2], row[ROW], rates[ROW + 1];
    timing(p, tables, plain(number - BLOCK), ZERO, out);
    if (shift == 0 || !(out[0].value > entry(tables, SMOOTH, 0).value)) return;
    int earlier = number - ring.window;
    do {
        read_row(ring, earlier, row);
        row_rates(p, tables, row, rates);
        FOR(k, ROW) stored(ring, earlier, k)->tangent = row[k].tangent + shift * rates[k].value;
    } while (++earlier < number);
    FOR(v, VARIABLES) now->state[v].tangent += shift * rates[STAGES + v].value;
    now->swept.tangent += shift * rates[ROW].value, now->offset.tangent += shift;
}
#endif

INLINE void note_integral(const struct tables *tables, mask at, real integral) {
    if (at >= 0) put(tables, INTEGRALS, at, integral);
}

INLINE void locate(CONSTANTS, const struct posed *s, struct progress *now) {
    real out[2];
    firing(OF(s), out);
    const real time = plus(s->t, out[0]);
    const vec end = entry(tables, END, 0).value;
    if (!(time.value <= end)) return;
    note_integral(tables, note_firing(tables, 0, time), plus(now->swept, out[1]));
    if (RUN_PARTS) {
        const real slope = crossing_slope(p, tables, s->rises, s->h, out[0]);
        note_vigour(tables, 0, time.value, slope.value, end);
    }
    now->lateness = out[0];
}

/* The state at a `time` within the step, for the entries of `table` from `at` on. */
INLINE void note_state(CONSTANTS, const real *row, int number, real offset, real time, int table,
                       mask at) {
    real state[VARIABLES];
    state_at(p, tables, row, plain(number), offset, time, state);
    FOR(v, VARIABLES) put(tables, table, at + v, state[v]);
}

INLINE void take_step(CONSTANTS, struct ring ring, struct progress *now, int number, vec threshold,
                      int is_last) {
    struct posed s;
    pose(p, tables, ring, now, number, &s);
    if ((now->status = solve(p, tables, &s)) != OK) return;
#if TANGENT
    differentiate(p, tables, &s);
#endif
    real row[ROW];
    FOR(v, VARIABLES) row[v] = s.start[v];
    FOR(k, STAGES) row[VARIABLES + k] = plus(s.start[k % VARIABLES], s.rises[k]);
    FOR(k, ROW) *stored(ring, number, k) = row[k];
    FOR(v, VARIABLES) now->state[v] = row[STAGES + v];

    if (row[0].value < threshold && row[STAGES].value >= threshold) locate(p, tables, &s, now);
    now->swept = plus(now->swept, swept(OF(&s)));
    for (; now->taken < SAMPLE_COUNT; now->taken++) {
        const real time = sample_time(p, tables, plain(now->taken));
        if (!(is_last || time.value <= step_finish(p, tables, plain(number)).value)) break;
        note_state(p, tables, row, number, now->offset, time, SAMPLED, now->taken * VARIABLES);
    }
    if (!is_last) return;
    note_state(p, tables, row, number, now->offset, entry(tables, END, 0), FINAL, 0);
    put(tables, OFFSET, 0, now->offset);
    for (int k = 0; k < PAST_ROWS * ROW; k++)
        put(tables, PAST, k, *stored(ring, number + 1 - PAST_ROWS + k / ROW, k % ROW));
}

INLINE struct progress start(const struct tables *tables, struct ring ring, int status) {
    struct progress now = {0};
    now.status = status;
    if (status != OK) return now;
    const mask skipped = (integers(tables, SIZES)[ROOM_AT] - ring.window) * ROW;
    for (int k = 0; k < ring.window * ROW; k++)
        *stored(ring, k / ROW - ring.window, k % ROW) = entry(tables, HISTORY, skipped + k);
    FOR(v, VARIABLES) now.state[v] = entry(tables, INITIAL, v);
    if (entry(tables, LIFTED, 0).value != 0)
        note_integral(tables, note_firing(tables, 0, ZERO), ZERO);
    return now;
}

KERNEL {
    const int member = get_global_id(0);
    const struct tables given = {numbers, wholes, places, member, members}, *tables = &given;
    const int status = entry(tables, STATUS, 0).value;
    const int steps = status == OK ? to_whole(entry(tables, STEPS, 0).value, 32, 1) : 0;
    const int depth = status == OK ? to_whole(entry(tables, DEPTH, 0).value, 32, 1) : 0;
    const vec threshold = entry(tables, THRESHOLD, 0).value;
    const int window = PAST_ROWS ? PAST_ROWS : depth + 2;
    const struct ring ring = {scratch + member, room / ROW, depth, window};
    union held p[HOISTED];
    prologue(p, tables);

    struct progress now = from ? saved[member] : start(tables, ring, status);
    for (int number = from; number < min(to, steps) && now.status == OK; number++) {
        take_step(p, tables, ring, &now, number, threshold, number + 1 == steps);
#if TANGENT
        if ((number + 1) % BLOCK == 0) follow(p, tables, ring, &now, number + 1);
#endif
    }
    saved[member] = now;
    if (now.status == OK && to < steps) atomic_max(pending, to);
    else put(tables, OUTCOME, 0, plain(now.status));
}
