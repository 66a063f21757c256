/* Delayed links backwards: each function here is the transpose of one in links.h.
 *
 * The first pass leaves the whole past and all jumps behind, so a checkpoint needs only the present.
 */

struct link_bars {
    real weight, lag;
};

struct delayed_bars {
    double *past;
    struct link_bars *far, *near;
    /* Of the step that is being undone. The first three parts of a port are also the present's. */
    struct port *ports;
    real (*far_sums)[2], phase, last_phase;
    int64_t *made;
};

INLINE void scatter(double *to, mask at, const real *four) {
    typedef double quad __attribute__((vector_size(32), aligned(8)));
#pragma GCC unroll 8
    EACH_LANE *(quad *)(to + at[lane]) +=
        (quad){four[0].value[lane], four[1].value[lane], four[2].value[lane], four[3].value[lane]};
}

INLINE void picked_back(real *to, int64_t stride, mask places, vec bar) {
    EACH_LANE to[places[lane] / LANES * stride].value[places[lane] % LANES] += bar[lane];
}

INLINE void span_back(struct delayed_bars *b, real bar) {
    add(&b->last_phase, bar), add(&b->phase, minus(ZERO, bar));
}

/* Returns the cotangent of the phase. */
APART real far_sums_back(CONSTANTS, const struct run *run, int64_t cell, real phase, struct bars bars) {
    const struct delayed d = *run->delayed;
    const struct delayed_bars b = *bars.delayed;
    real phase_bar = ZERO, ends[4];
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int c = 0; c < CHANNELS; c++) {
            real *const sums = b.far_sums[n * CHANNELS + c];
            const real given[2] = {sums[0], sums[1]};
            const int64_t slot = slot_of(&d, c, cell);
            for (int64_t k = d.far.starts[n]; k < d.far.starts[n + 1]; k++) {
                const struct spot spot = far_spot(d.far.at + k, phase);
                ends_at(&d, spot.at + slot, ends);
                const struct far_link_bar bar =
                    far_link_back(p, tables, ends, spot.fraction, d.far.at[k].weight, given, bars.sums);
                scatter(b.past, spot.at + slot, bar.ends);
                add(&b.far[k].weight, bar.weight), add(&phase_bar, bar.fraction);
                b.far[k].lag = minus(b.far[k].lag, bar.fraction);
            }
            sums[0] = sums[1] = ZERO;
        }
    return phase_bar;
}

INLINE void glance_back(CONTEXT, struct bars bars, int64_t k, int c, int late, const real *given) {
    const struct delayed *d = run->delayed;
    const struct hearing *h = l.hearing;
    struct delayed_bars *b = bars.delayed;
    const struct glance g = glance(WITH, k, c, late ? h->last_phase : h->phase);
    struct near_link_bar bar = near_link_back(p, tables, g.ends, g.present, g.position, h->phase,
                                              d->near.at[k].weight, given, bars.sums);
    add(&b->near[k].weight, bar.weight), add(&b->near[k].lag, minus(ZERO, bar.position));
    add(&b->phase, bar.phase), add(late ? &b->last_phase : &b->phase, bar.position);
    const mask places = d->near.places[k];
    const vec present = bar.present.value + choose(g.open, bar.ends[3], ZERO).value;
    picked_back(&b->ports[c].area, ROW_PORTS, places, choose(g.open, bar.ends[2], ZERO).value);
    picked_back(&b->ports[c].base, ROW_PORTS, places, -present);
    picked_back(bars.y[0] + SENT[c], WIDTH, places, present);
    for (int j = 2; j < 4; j++) bar.ends[j] = choose(g.open, ZERO, bar.ends[j]);
    scatter(b->past, g.at, bar.ends);
}

INLINE void note_grid_point_back(const struct run *run, int64_t cell, struct bars bars) {
    const struct delayed *d = run->delayed;
    const struct delayed_bars *b = bars.delayed;
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int c = 0; c < CHANNELS; c++) {
            struct port *port = b->ports + n * CHANNELS + c;
            const mask at = origin_of(d, node_at(run, n)) + slot_of(d, c, cell), own = owned(run, n);
            const real area = choose(own, constant(LANEWISE(b->past[at[lane]])), ZERO);
            const real value = choose(own, constant(LANEWISE(b->past[at[lane] + 1])), ZERO);
            add(&port->area, area), add(&port->base, minus(ZERO, value));
            add(bars.y[0] + n * WIDTH + SENT[c], value);
        }
}

static void hear_past_back(CONTEXT, struct bars bars) {
    const struct delayed *d = run->delayed;
    const struct hearing *h = l.hearing;
    struct delayed_bars *b = bars.delayed;
    const int64_t ports = LAYOUT.rows * CHANNELS;
    for (int64_t j = 0; j < ports; j++) {
        const struct port *port = b->ports + j;
        for (int64_t k = d->near.starts[j / CHANNELS]; k < d->near.starts[j / CHANNELS + 1]; k++)
            for (int late = 0; late < 2; late++)
                glance_back(WITH, bars, k, j % CHANNELS, late, late ? port->end : port->start);
        for (int part = 0; part < 2; part++) add(b->far_sums[j] + part, port->end[part]);
    }
    add(&b->last_phase, far_sums_back(p, tables, run, h->cell, h->last_phase, bars));
    for (int64_t j = 0; j < ports; j++)
        for (int part = 0; part < 2; part++) {
            b->far_sums[j][part] = b->ports[j].start[part];
            b->ports[j].start[part] = b->ports[j].end[part] = ZERO;
        }
    if (h->was_cut) add(&b->phase, far_sums_back(p, tables, run, h->cell, h->phase, bars));
    if (h->fresh) note_grid_point_back(run, h->cell, bars);
}

static inline void arrived_back(CONTEXT, struct bars bars, int s, int64_t n, const real *given) {
    const struct delayed *d = run->delayed;
    struct delayed_bars *b = bars.delayed;
    const real span = span_of(l.hearing);
    for (int c = 0; c < CHANNELS; c++) {
        const struct port *port = l.hearing->ports + n * CHANNELS + c;
        struct port *port_bar = b->ports + n * CHANNELS + c;
        add(&port_bar->level, given[c]);
        if (s == 0 || s == 3) {
            add((s ? port_bar->end : port_bar->start) + 1, given[c]);
        } else {
            const struct midway_bar bar =
                midway_back(p, tables, port->start, port->end, span, given[c], bars.sums);
            for (int j = 0; j < 2; j++)
                add(port_bar->start + j, bar.start[j]), add(port_bar->end + j, bar.end[j]);
            span_back(b, bar.span);
        }
        for (int64_t k = d->near.starts[n]; s && k < d->near.starts[n + 1]; k++) {
            real sent[4], seeds[3] = {0};
            const struct bundle *link = d->near.at + k;
            stages_sent(run, l, s, k, c, sent), seeds[s - 1] = given[c];
            const struct short_link_bar bar =
                short_link_back(p, tables, sent, link->lag, span, link->weight, seeds, bars.sums);
            for (int j = 0; j <= s; j++)
                picked_back(bars.y[j] + SENT[c], WIDTH, d->near.places[k], bar.stages[j].value);
            add(&b->near[k].weight, bar.weight), add(&b->near[k].lag, bar.lag), span_back(b, bar.span);
        }
    }
}

#if RESETS
/* The cotangent of the time at which the step's resets made their jumps. */
static real jump_times_back(CONSTANTS, const struct run *run, const struct step *step,
                            struct bars bars, real fraction) {
    real total = ZERO, curves[5 * VARIABLES], sizes[CHANNELS];
    for (const struct crossing *x = run->crossings; x < run->crossings + step->crossings; x++) {
        const mask jumped = jumps_at(p, tables, run, step, x, fraction, curves, sizes);
        const mask nodes = node_at(run, x->row);
        EACH_LANE if (jumped[lane])
            total.value += jump_of(run->delayed, nodes[lane], --bars.delayed->made[nodes[lane]])->time_bar;
    }
    return total;
}

/* Returns the cotangent of the fraction. */
INLINE real jump_sizes_back(CONSTANTS, const struct run *run, const struct step *step,
                            struct bars bars, real fraction) {
    const struct delayed_bars *b = bars.delayed;
    real fraction_bar = ZERO, curves[5 * VARIABLES], sizes[CHANNELS], given[CHANNELS];
    for (const struct crossing *x = run->crossings; x < run->crossings + step->crossings; x++) {
        const int64_t n = x->row;
        const mask jumped = jumps_at(p, tables, run, step, x, fraction, curves, sizes);
        const mask nodes = node_at(run, n);
        for (int c = 0; c < CHANNELS; c++) {
            given[c] = choose(jumped, b->ports[n * CHANNELS + c].base, ZERO);
            EACH_LANE if (jumped[lane]) given[c].value[lane] +=
                lane_sum(jump_of(run->delayed, nodes[lane], b->made[nodes[lane]])->size_bars[c]);
        }
        const struct reset_jumps_bar bar =
            reset_jumps_back(p, tables, curves, run->local + n * LOCALS, fraction, given, bars.sums);
        for (int v = 0; v < VARIABLES; v++) seed_knots(bars, n * WIDTH + v, bar.curves + 5 * v);
        for (int k = 0; k < LOCALS; k++) add(bars.local + n * LOCALS + k, bar.local[k]);
        add(&fraction_bar, bar.fraction);
    }
    return fraction_bar;
}
#endif

/* Returns the cotangent of the fraction. */
static real remember_back(CONSTANTS, const struct run *run, const struct step *step, struct bars bars,
                          real fraction) {
    const struct hearing *h = step->stages.hearing;
    struct delayed_bars *b = bars.delayed;
    real fraction_bar = ZERO;
#if RESETS
    fraction_bar = jump_sizes_back(p, tables, run, step, bars, fraction);
#endif
    for (int64_t j = 0; h->delivers && j < LAYOUT.rows * CHANNELS; j++) {
        const mask lanes = receiving(run, h->link, j / CHANNELS);
        if (!any(lanes)) continue;
        struct jump *jump = jump_of(run->delayed, entry_of(run, SENDERS, h->link), h->jump);
        const vec given = choose(lanes, b->ports[j].level, ZERO).value;
        jump->size_bars[j % CHANNELS] += given * entry(tables + WEIGHTS, h->link).value;
        deposit(tables + WEIGHTS, whole(h->link), given * jump->sizes[j % CHANNELS].value);
    }
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int c = 0; c < CHANNELS; c++) {
            struct port *port = b->ports + n * CHANNELS + c;
            real sent[4];
            own_stages(step, n, c, sent);
            const struct gain_bar bar = gain_back(p, tables, sent, span_of(h), fraction, port->area, bars.sums);
            for (int s = 0; s < 4; s++)
                add(bars.y[s] + n * WIDTH + SENT[c], bar.stages[s]), add(&port->base, minus(ZERO, bar.stages[s]));
            span_back(b, bar.span), add(&fraction_bar, bar.fraction);
        }
    return fraction_bar;
}

/* The reverse of the phases and of `next_end`. It leaves in `t1` the cotangent of the edge. */
static void next_end_back(const struct run *run, const struct step *step, struct bars bars,
                          struct times *bar) {
    const struct delayed *d = run->delayed;
    const struct hearing *h = step->stages.hearing;
    struct delayed_bars *b = bars.delayed;
    add(&bar->t0, in_cells(d, b->phase)), add(&bar->t1, in_cells(d, b->last_phase));
    b->phase = b->last_phase = ZERO;
    if (h->link >= 0) {
        jump_of(d, entry_of(run, SENDERS, h->link), h->jump)->time_bar += bar->t1.value;
        deposit(run->tables + DELAYS, whole(h->link), bar->t1.value);
    }
    if (h->link >= 0 || h->on_grid) bar->t1 = ZERO;
}

/* After the first pass, for segments of so many steps. */
static struct delayed_bars *claim_link_bars(const struct run *run, int64_t steps) {
    const struct delayed *d = run->delayed;
    struct group *group = run->group;
    struct delayed_bars *b = claim(group, 1, sizeof *b);
    if (!b) return b;
    b->past = claim(group, past_size(d), sizeof(double));
    b->far = claim(group, d->far.starts[LAYOUT.rows], sizeof *b->far);
    b->near = claim(group, d->near.starts[LAYOUT.rows], sizeof *b->near);
    b->ports = claim(group, LAYOUT.rows * CHANNELS, sizeof *b->ports);
    b->far_sums = claim(group, LAYOUT.rows * CHANNELS, sizeof *b->far_sums);
    b->made = claim(group, d->nodes, sizeof(int64_t));
    if (b->made) memcpy(b->made, d->made, d->nodes * sizeof(int64_t));
    claim_tape(run, steps);
    return b;
}

static void *saved_present(const struct run *run) {
    void *copy = claim(run->group, 1, run->delayed->present_bytes);
    return copy ? memcpy(copy, run->delayed->now, run->delayed->present_bytes) : NULL;
}

static void restore_present(const struct run *run, const void *saved) {
    memcpy(run->delayed->now, saved, run->delayed->present_bytes);
}

RARE void bundled_back(const struct run *run, struct bundles links, const struct link_bars *bars) {
    for (int64_t k = 0; k < links.starts[LAYOUT.rows]; k++) {
        const mask real_link = links.numbers[k] >= 0, link = links.numbers[k] & real_link;
        deposit(run->tables + WEIGHTS, link, choose(real_link, bars[k].weight, ZERO).value);
        deposit(run->tables + LAGS, link, choose(real_link, bars[k].lag, ZERO).value);
    }
}

static void set_up_links_back(const struct run *run, const struct delayed_bars *b) {
    const struct delayed *d = run->delayed;
    bundled_back(run, d->far, b->far), bundled_back(run, d->near, b->near);
    for (int64_t k = 0; k < LAYOUT.rows * CHANNELS; k++) {
        const mask at = node_at(run, k / CHANNELS) * CHANNELS + k % CHANNELS;
        deposit(run->tables + BASE, at, b->ports[k].base.value);
        deposit(run->tables + LEVEL, at, b->ports[k].level.value);
    }
    for (int64_t k = 0; k < d->nodes * CHANNELS; k++)
        if (b->made[k / CHANNELS])
            deposit(run->tables + JUMPS, whole(k), jump_of(d, k / CHANNELS, 0)->size_bars[k % CHANNELS]);
}
