/* A delay equation with one delay, with one member of a sweep in each lane.
 *
 * It takes the same steps as solvers/delay/integrate.py. delay.py traces the functions and gives the
 * macros in capitals.
 */

enum { STAGES = 3 * VARIABLES, ROW = 4 * VARIABLES, CANCEL_CHECKS = 1024 };

/* Results have one row for each member. */
struct job {
    int64_t members;
    const struct table *tables;
    const volatile int32_t *cancelled;
    int64_t room, kept;
    int32_t *status, *count;
    double *final, *first, *latest, *integrals;
};

static void note_firings(const struct job *job, int64_t member, mask fired, vec time, vec integral) {
    EACH_LANE if (fired[lane]) {
        const int64_t at = member + lane, column = job->count[at]++ % job->kept;
        if (job->count[at] == 1) job->first[at] = time[lane];
        job->latest[at * job->kept + column] = time[lane];
        job->integrals[at * job->kept + column] = integral[lane];
    }
}

/* Kept out of line, and away from the loop's own `p`, because it is rare. */
static __attribute__((noinline)) void locate(const struct table *tables, vec t, const vec *start,
                                             const vec *delayed, const vec *rises, vec *out) {
    vec p[HOISTED + 1];
    prologue(p, tables);
    firing(p, tables, t, start, delayed, rises, out);
}

/* Newton's method on the lanes that are `active`. Returns their status. */
INLINE vec solve(CONSTANTS, vec t, const vec *start, const vec *delayed, mask active, vec *rises) {
    vec out[STAGES + 2], size = {0};
    mask waiting = active, failed = NONE;
    for (int k = 0; k < STAGES; k++) rises[k] = splat(0);
    for (int count = 0; count < ITERATIONS && any(waiting); count++) {
        improve(p, tables, t, start, delayed, rises, size, out);
        for (int k = 0; k < STAGES; k++) rises[k] = CHOOSE(waiting, out[k], rises[k]);
        size = out[STAGES];
        failed |= waiting & (size - size != 0.0);
        waiting &= ~failed & (out[STAGES + 1] == 0.0);
    }
    return CHOOSE(failed, splat(DIVERGED), CHOOSE(waiting, splat(NOT_CONVERGED), splat(OK)));
}

/* Lanes have delays of different depths. Each writes a step's values that far ahead in `buffer`, so
 * that all read the same row. */
static void run_lanes(const struct job *restrict job, int64_t member, vec *restrict buffer) {
    struct table tables[TABLES];
    tables_of(job->tables, member, tables);
    vec p[HOISTED + 1], state[VARIABLES], integral = {0}, status = entry(tables[STATUS], 0);
    prologue(p, tables);
    const vec h = entry(tables[STEP], 0), steps = entry(tables[STEPS], 0);
    const vec end = entry(tables[END], 0), threshold = entry(tables[THRESHOLD], 0);

    int64_t depth[LANES], rows = 2;
    EACH_LANE {
        depth[lane] = status[lane] == OK ? entry(tables[DEPTH], 0)[lane] : 1;
        while (rows <= depth[lane]) rows *= 2;
        const double *history = tables[HISTORY].values + lane * tables[HISTORY].stride;
        for (int64_t k = 0; k < depth[lane] * ROW; k++)
            buffer[k][lane] = history[(job->room - depth[lane]) * ROW + k];
    }
    for (int v = 0; v < VARIABLES; v++) state[v] = entry(tables[INITIAL], v);
    note_firings(job, member, entry(tables[FIRES_AT_START], 0) != 0.0, splat(0), integral);

    for (int64_t number = 0; number % CANCEL_CHECKS || !*job->cancelled; number++) {
        const mask active = (status == (double)OK) & (steps > (double)number);
        if (!any(active)) break;
        const vec t = h * (double)number, *delayed = buffer + (number & (rows - 1)) * ROW;
        vec rises[STAGES], values[ROW], out[VARIABLES + 2];
        status = CHOOSE(active, solve(p, tables, t, state, delayed, active, rises), status);
        for (int v = 0; v < VARIABLES; v++) values[v] = state[v];
        for (int k = 0; k < STAGES; k++) values[VARIABLES + k] = state[k % VARIABLES] + rises[k];

        const mask fired = active & (values[0] < threshold) & (values[STAGES] >= threshold);
        if (__builtin_expect(any(fired), 0)) {
            vec copies[VARIABLES + STAGES];
            for (int v = 0; v < VARIABLES; v++) copies[v] = state[v];
            for (int k = 0; k < STAGES; k++) copies[VARIABLES + k] = rises[k];
            locate(tables, t, copies, delayed, copies + VARIABLES, out);
            note_firings(job, member, fired & (t + out[0] <= end), t + out[0], integral + out[1]);
        }
        swept(p, tables, t, state, delayed, rises, out);
        integral += out[0];
        const mask last = active & (steps == number + 1.0);
        if (__builtin_expect(any(last), 0)) {
            at_end(p, tables, t, values, out);
            EACH_LANE for (int v = 0; last[lane] && v < VARIABLES; v++)
                job->final[(member + lane) * VARIABLES + v] = out[v][lane];
        }
        for (int v = 0; v < VARIABLES; v++) state[v] = values[STAGES + v];
        EACH_LANE {
            vec *row = buffer + ((number + depth[lane]) & (rows - 1)) * ROW;
            for (int k = 0; k < ROW; k++) row[k][lane] = values[k][lane];
        }
    }
    EACH_LANE job->status[member + lane] = status[lane];
}

/* `members` is a multiple of LANES. Returns 0, or 1 if there was no memory. */
int run(const struct job *job) {
    vec *const buffer = aligned_alloc(sizeof(vec), job->room * ROW * sizeof(vec));
    if (!buffer) return 1;
    const unsigned saved = flush_subnormals();
    for (int64_t member = 0; member < job->members; member += LANES) run_lanes(job, member, buffer);
    restore_subnormals(saved);
    free(buffer);
    return 0;
}
