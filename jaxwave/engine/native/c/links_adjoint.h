/* Delayed links backwards: each function here is the transpose of one in links.h.
 *
 * The first pass leaves the whole past and all jumps behind, so a checkpoint is only the present.
 */

struct delayed_bars {
    double *past;
    /* Of the step that is being undone. The first three parts of a port are also the present's. */
    struct port *ports;
    real (*far_sums)[2], (*ahead)[LOOKAHEAD][2], phase, last_phase;
    int64_t *made;
};

INLINE void point_back(double *past, mask at, int64_t k, vec area, vec value) {
#if LANES == 4
    const vec even = rounded((vec){area[0], value[0], area[2], value[2]});
    const vec odd = rounded((vec){area[1], value[1], area[3], value[3]});
    const pair points[] = {
        {even[0], even[1]}, {odd[0], odd[1]}, {even[2], even[3]}, {odd[2], odd[3]}};
#else
    pair points[LANES];
    EACH_LANE points[lane] = (pair){area[lane], value[lane]};
#endif
#pragma GCC unroll 8
    EACH_LANE *(pair *)(past + 2 * k + at[lane]) += points[lane];
}

INLINE void picked_back(real *to, int64_t stride, mask places, vec bar) {
    EACH_LANE PICKED(to, stride, places, value) += bar[lane];
}

INLINE void span_back(struct delayed_bars *b, real bar) {
    add(&b->last_phase, bar), add(&b->phase, minus(ZERO, bar));
}

/* Returns the cotangent of the phase. */
INLINE real add_sums_back(CONSTANTS, const struct delayed *d, struct bars bars, enum kind kind,
                          int64_t port, int64_t cell, real phase, int count,
                          real (*restrict given)[2]) {
    const struct bundles links = d->links[kind];
    double *const past = bars.delayed->past;
    real phase_bar = ZERO;
    EACH_BUNDLE(links, port / CHANNELS) {
        const struct spot spot = spot_of(links.at + k, slot_of(d, port % CHANNELS, cell), phase);
        const real weight = links.at[k].weight;
        real ends[4], weight_bar = ZERO, fraction_bar = ZERO;
        vec area = splat(-0.0), value = area;
        point_at(d, spot.at, 0, ends + 2);
        for (int j = 0; j < count; j++) {
            ends[0] = ends[2], ends[1] = ends[3];
            point_at(d, spot.at, j + 1, ends + 2);
            const struct far_link_bar bar =
                far_link_back(p, tables, ends, spot.fraction, weight, given[j], bars.sums);
            point_back(past, spot.at, j, area + bar.ends[0].value, value + bar.ends[1].value);
            area = bar.ends[2].value, value = bar.ends[3].value;
            add(&weight_bar, bar.weight), add(&fraction_bar, bar.fraction);
        }
        point_back(past, spot.at, count, area, value);
        add(&links.bars[k].weight, weight_bar), add(&links.bars[k].lag, minus(ZERO, fraction_bar));
        add(&phase_bar, fraction_bar);
    }
    return phase_bar;
}

APART void look_ahead_back(CONSTANTS, const struct run *run, int64_t cell, struct bars bars) {
    const struct delayed d = *run->delayed;
    for (int64_t port = 0; port < LAYOUT.rows * CHANNELS; port++) {
        real (*given)[2] = bars.delayed->ahead[port];
        add_sums_back(p, tables, &d, bars, DISTANT, port, cell, ONE, LOOKAHEAD, given);
        memset(given, 0, LOOKAHEAD * sizeof *given);
    }
}

/* Returns the cotangent of the phase. */
APART real far_sums_back(CONSTANTS, const struct run *run, int64_t cell, real phase, int on_grid,
                         struct bars bars) {
    const struct delayed d = *run->delayed;
    real phase_bar = ZERO;
    for (int64_t port = 0; port < LAYOUT.rows * CHANNELS; port++) {
        real (*given)[2] = bars.delayed->far_sums + port;
        for (int part = 0; on_grid && part < 2; part++)
            add(&bars.delayed->ahead[port][cell % LOOKAHEAD][part], given[0][part]);
        for (enum kind kind = FAR; kind <= (on_grid ? FAR : DISTANT); kind++)
            add(&phase_bar, add_sums_back(p, tables, &d, bars, kind, port, cell, phase, 1, given));
        memset(given, 0, sizeof *given);
    }
    return phase_bar;
}

INLINE void glance_back(CONTEXT, struct bars bars, int64_t k, int c, int late, const real *given) {
    const struct delayed *d = run->delayed;
    const struct hearing *h = l.hearing;
    struct delayed_bars *b = bars.delayed;
    const struct glance g = glance(WITH, k, c, late ? h->last_phase : h->phase);
    struct near_link_bar bar = near_link_back(p, tables, g.ends, g.present, g.position, h->phase,
                                              d->links[NEAR].at[k].weight, given, bars.sums);
    struct bundle *link_bar = d->links[NEAR].bars + k;
    add(&link_bar->weight, bar.weight), add(&link_bar->lag, minus(ZERO, bar.position));
    add(&b->phase, bar.phase), add(late ? &b->last_phase : &b->phase, bar.position);
    const mask places = d->links[NEAR].places[k];
    const vec present = bar.present.value + choose(g.open, bar.ends[3], ZERO).value;
    picked_back(&b->ports[c].area, ROW_PORTS, places, choose(g.open, bar.ends[2], ZERO).value);
    picked_back(&b->ports[c].base, ROW_PORTS, places, -present);
    picked_back(bars.y[0] + SENT[c], WIDTH, places, present);
    for (int j = 2; j < 4; j++) bar.ends[j] = choose(g.open, ZERO, bar.ends[j]);
    for (int j = 0; j < 2; j++)
        point_back(b->past, g.at, j, bar.ends[2 * j].value, bar.ends[2 * j + 1].value);
}

INLINE void note_grid_point_back(const struct run *run, int64_t cell, struct bars bars) {
    const struct delayed *d = run->delayed;
    const struct delayed_bars *b = bars.delayed;
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int c = 0; c < CHANNELS; c++) {
            struct port *port = b->ports + n * CHANNELS + c;
            const mask at = origin_of(d, node_at(run, n)) + slot_of(d, c, cell);
            const mask own = owned(run, n);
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
        EACH_BUNDLE(d->links[NEAR], j / CHANNELS)
            for (int late = 0; late < 2; late++)
                glance_back(WITH, bars, k, j % CHANNELS, late, late ? port->end : port->start);
        for (int part = 0; part < 2; part++) add(b->far_sums[j] + part, port->end[part]);
    }
    add(&b->last_phase, far_sums_back(p, tables, run, h->cell, h->last_phase, h->on_grid, bars));
    for (int64_t j = 0; j < ports; j++)
        for (int part = 0; part < 2; part++) {
            b->far_sums[j][part] = b->ports[j].start[part];
            b->ports[j].start[part] = b->ports[j].end[part] = ZERO;
        }
    if (h->was_cut) add(&b->phase, far_sums_back(p, tables, run, h->cell, h->phase, 0, bars));
    if (h->fresh && h->cell % LOOKAHEAD == 0) look_ahead_back(p, tables, run, h->cell, bars);
    if (h->fresh) note_grid_point_back(run, h->cell, bars);
}

static inline void arrived_back(CONTEXT, struct bars bars, int s, int64_t n, const real *given) {
    const struct bundles near = run->delayed->links[NEAR], mute = run->delayed->links[MUTE];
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
        EACH_BUNDLE(mute, n) {
            const real base = picked(&l.hearing->ports[c].base, ROW_PORTS, mute.places[k]);
            const real sent = picked(l.y[s] + SENT[c], WIDTH, mute.places[k]);
            mute.bars[k].weight.value += given[c].value * minus(sent, base).value;
        }
        if (s) EACH_BUNDLE(near, n) {
            real sent[4], seeds[3] = {0};
            const struct bundle *link = near.at + k;
            stages_sent(l, s, near.places[k], c, sent), seeds[s - 1] = given[c];
            const struct short_link_bar bar =
                short_link_back(p, tables, sent, link->lag, span, link->weight, seeds, bars.sums);
            for (int j = 0; j <= s; j++)
                picked_back(bars.y[j] + SENT[c], WIDTH, near.places[k], bar.stages[j].value);
            add(&near.bars[k].weight, bar.weight), add(&near.bars[k].lag, bar.lag);
            span_back(b, bar.span);
        }
    }
}

#if RESETS
/* The cotangent of the time at which the step's resets made their jumps. */
static real jump_times_back(CONSTANTS, OF_STEP, struct bars bars, real fraction) {
    real total = ZERO, curves[5 * VARIABLES], sizes[CHANNELS];
    for (const struct crossing *x = run->crossings; x < run->crossings + step->crossings; x++) {
        const mask jumped = jumps_at(p, tables, run, step, x, fraction, curves, sizes);
        const mask nodes = node_at(run, x->row);
        EACH_LANE if (jumped[lane]) {
            const int64_t number = --bars.delayed->made[nodes[lane]];
            total.value += jump_of(run->delayed, nodes[lane], number)->time_bar;
        }
    }
    return total;
}

/* Returns the cotangent of the fraction. */
INLINE real jump_sizes_back(CONSTANTS, OF_STEP, struct bars bars, real fraction) {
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
        const real *local = run->local + n * LOCALS;
        const struct reset_jumps_bar bar =
            reset_jumps_back(p, tables, curves, local, fraction, given, bars.sums);
        for (int v = 0; v < VARIABLES; v++) seed_knots(bars, n * WIDTH + v, bar.curves + 5 * v);
        for (int k = 0; k < LOCALS; k++) add(bars.local + n * LOCALS + k, bar.local[k]);
        add(&fraction_bar, bar.fraction);
    }
    return fraction_bar;
}
#endif

/* Returns the cotangent of the fraction. */
static real remember_back(CONSTANTS, OF_STEP, struct bars bars, real fraction) {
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
            const struct gain_bar bar =
                gain_back(p, tables, sent, span_of(h), fraction, port->area, bars.sums);
            for (int s = 0; s < 4; s++) {
                add(bars.y[s] + n * WIDTH + SENT[c], bar.stages[s]);
                add(&port->base, minus(ZERO, bar.stages[s]));
            }
            span_back(b, bar.span), add(&fraction_bar, bar.fraction);
        }
    return fraction_bar;
}

/* The reverse of the phases and of `next_end`. It leaves in `t1` the cotangent of the edge. */
static void next_end_back(OF_STEP, struct bars bars, struct times *bar) {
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
    b->ahead = claim(group, LAYOUT.rows * CHANNELS, sizeof *b->ahead);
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

APART void bundled_back(const struct run *run, struct bundles links) {
    for (int64_t k = 0; k < links.starts[LAYOUT.rows]; k++) {
        const mask real_link = links.numbers[k] >= 0, link = links.numbers[k] & real_link;
        deposit(run->tables + WEIGHTS, link, choose(real_link, links.bars[k].weight, ZERO).value);
        deposit(run->tables + LAGS, link, choose(real_link, links.bars[k].lag, ZERO).value);
    }
}

static void set_up_links_back(const struct run *run, const struct delayed_bars *b) {
    const struct delayed *d = run->delayed;
    for (enum kind kind = 0; kind < KINDS; kind++) bundled_back(run, d->links[kind]);
    for (int64_t k = 0; k < LAYOUT.rows * CHANNELS; k++) {
        const mask at = node_at(run, k / CHANNELS) * CHANNELS + k % CHANNELS;
        deposit(run->tables + BASE, at, b->ports[k].base.value);
        deposit(run->tables + LEVEL, at, b->ports[k].level.value);
    }
    for (int64_t node = 0; node < d->nodes; node++)
        for (int c = 0; b->made[node] && c < CHANNELS; c++)
            deposit(run->tables + JUMPS, whole(node * CHANNELS + c),
                    jump_of(d, node, 0)->size_bars[c]);
}
