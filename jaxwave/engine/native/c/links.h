/* Delayed links within a step, as in xla/links/stepper.py. */

/* Where a link reads a finished cell. */
struct spot {
    mask at;
    real fraction;
};

INLINE struct spot spot_of(const struct bundle *link, int64_t slot, real phase) {
    const real position = minus(phase, link->lag);
    const vec cell = LANEWISE(__builtin_ceil(position.value[lane])) - 1.0;
    return (struct spot){link->origin + slot + 2 * as_whole(cell), minus(position, constant(cell))};
}

/* Adds what a port's links of one kind carry at `count` times, a cell apart, from `phase` on. */
INLINE void add_sums(CONSTANTS, const struct delayed *d, enum kind kind, int64_t port, int64_t cell,
                     real phase, int count, real (*restrict sums)[2]) {
    const struct bundles links = d->links[kind];
    EACH_BUNDLE(links, port / CHANNELS) {
        const struct spot spot = spot_of(links.at + k, slot_of(d, port % CHANNELS, cell), phase);
        real ends[4], carried[2];
        point_at(d, spot.at, 0, ends + 2);
#pragma GCC unroll 8
        for (int j = 0; j < count; j++) {
            ends[0] = ends[2], ends[1] = ends[3];
            point_at(d, spot.at, j + 1, ends + 2);
            far_link(p, tables, ends, spot.fraction, links.at[k].weight, carried);
            sums[j][0] = plus(sums[j][0], carried[0]), sums[j][1] = plus(sums[j][1], carried[1]);
        }
    }
}

APART void look_ahead(CONSTANTS, const struct run *run, int64_t cell) {
    const struct delayed d = *run->delayed;
    for (int64_t port = 0; port < LAYOUT.rows * CHANNELS; port++) {
        real sums[LOOKAHEAD][2] = {0};
        add_sums(p, tables, &d, DISTANT, port, cell, ONE, LOOKAHEAD, sums);
        memcpy(d.ahead[port], sums, sizeof sums);
    }
}

/* Puts the sums over far and distant links into the present's `end`. */
APART void far_sums(CONSTANTS, const struct run *run, int64_t cell, real phase, int on_grid) {
    const struct delayed d = *run->delayed;
    for (int64_t port = 0; port < LAYOUT.rows * CHANNELS; port++) {
        real sums[1][2] = {0};
        if (on_grid) memcpy(sums, d.ahead[port][cell % LOOKAHEAD], sizeof sums);
        for (enum kind kind = FAR; kind <= (on_grid ? FAR : DISTANT); kind++)
            add_sums(p, tables, &d, kind, port, cell, phase, 1, sums);
        memcpy(d.now->ports[port].end, sums, sizeof sums);
    }
}

/* What a bundle of near links reads. In the `open` lanes, the cell ends with the present. */
struct glance {
    real ends[4], present, position;
    mask at, open;
};

INLINE struct glance glance(CONTEXT, int64_t k, int c, real phase) {
    const struct delayed *d = run->delayed;
    const struct hearing *h = l.hearing;
    struct glance g = {.position = minus(phase, d->links[NEAR].at[k].lag)};
    const vec cell = cell_at(p, tables, g.position, h->phase).value;
    g.at = d->links[NEAR].at[k].origin + slot_of(d, c, h->cell) + 2 * as_whole(cell);
    g.open = cell == 0.0;
    point_at(d, g.at, 0, g.ends), point_at(d, g.at, 1, g.ends + 2);
    const mask places = d->links[NEAR].places[k];
    const real base = picked(&h->ports[c].base, ROW_PORTS, places);
    g.present = minus(picked(l.y[0] + SENT[c], WIDTH, places), base);
    g.ends[2] = choose(g.open, picked(&h->ports[c].area, ROW_PORTS, places), g.ends[2]);
    g.ends[3] = choose(g.open, g.present, g.ends[3]);
    return g;
}

/* Starts the record of the next step, and returns when that ends: at `edge`, or sooner. */
static real next_end(const struct run *run, struct step *step, real edge) {
    const struct delayed *d = run->delayed;
    const struct present *now = d->now;
    if (now->stale) find_due(run);
    const int64_t place = run->recording ? 0 : run->number % d->taped;
    struct hearing *h = step->stages.hearing = (void *)(d->tape + place * d->hearing_bytes);
    const int sooner = now->due.value[0] < edge.value[0];
    const real stop = sooner ? now->due : edge, grid = constant((double)(now->cell + 1) * d->dt);
    h->cell = now->cell, h->fresh = now->fresh, h->was_cut = now->was_cut;
    h->on_grid = grid.value[0] < stop.value[0];
    h->delivers = sooner && !h->on_grid, h->link = h->delivers ? now->link : -1;
    h->jump = h->delivers ? d->delivered[h->link] : 0;
    return h->on_grid ? grid : stop;
}

/* What the past brings to each end of a step. */
static void hear_past(CONTEXT, const struct step *step) {
    const struct delayed *d = run->delayed;
    struct hearing *h = l.hearing;
    struct port *const now = d->now->ports;
    h->phase = in_cells(d, minus(step->t0, d->now->since));
    h->last_phase = in_cells(d, minus(step->t1, d->now->since));
    if (h->fresh) note_grid_point(run, l.y[0]);
    if (h->fresh && h->cell % LOOKAHEAD == 0) look_ahead(p, tables, run, h->cell);
    /* A step starts with the far sums that the one before ended with, unless a reset cut that. */
    if (h->was_cut) far_sums(p, tables, run, h->cell, h->phase, 0);
    for (int64_t k = 0; k < LAYOUT.rows * CHANNELS; k++) {
        h->ports[k] = now[k];
        memcpy(h->ports[k].start, now[k].end, sizeof now[k].end);
    }
    far_sums(p, tables, run, h->cell, h->last_phase, h->on_grid);
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int c = 0; c < CHANNELS; c++) {
            struct port *port = h->ports + n * CHANNELS + c;
            memcpy(port->end, now[n * CHANNELS + c].end, sizeof port->end);
            EACH_BUNDLE(d->links[NEAR], n)
                for (int late = 0; late < 2; late++) {
                    const struct glance g = glance(WITH, k, c, late ? h->last_phase : h->phase);
                    real carried[2], *sums = late ? port->end : port->start;
                    near_link(p, tables, g.ends, g.present, g.position, h->phase,
                              d->links[NEAR].at[k].weight, carried);
                    for (int j = 0; j < 2; j++) sums[j] = plus(sums[j], carried[j]);
                }
        }
}

INLINE real span_of(const struct hearing *h) { return minus(h->last_phase, h->phase); }

/* What the senders of a bundle of near links have emitted at the stages up to s. */
INLINE void stages_sent(struct stages l, int s, mask places, int c, real *sent) {
    for (int j = 0; j < 4; j++) sent[j] = j <= s ? picked(l.y[j] + SENT[c], WIDTH, places) : ZERO;
}

static inline void arrived(CONTEXT, int s, int64_t n, real *heard) {
    const struct bundles near = run->delayed->links[NEAR];
    const real span = span_of(l.hearing);
    for (int c = 0; c < CHANNELS; c++) {
        const struct port *port = l.hearing->ports + n * CHANNELS + c;
        heard[c] = plus(port->level, s == 0   ? port->start[1]
                                     : s == 3 ? port->end[1]
                                              : midway(p, tables, port->start, port->end, span));
        if (s) EACH_BUNDLE(near, n) {
            real sent[4], carried[3];
            stages_sent(l, s, near.places[k], c, sent);
            short_link(p, tables, sent, near.at[k].lag, span, near.at[k].weight, carried);
            heard[c] = plus(heard[c], carried[s - 1]);
        }
    }
}

INLINE void own_stages(const struct step *step, int64_t n, int c, real *sent) {
    const real base = step->stages.hearing->ports[n * CHANNELS + c].base;
    for (int s = 0; s < 4; s++) sent[s] = minus(step->stages.y[s][n * WIDTH + SENT[c]], base);
}

#if RESETS
/* How what a row emits would jump at the cut, and in which lanes it does. */
INLINE mask jumps_at(CONSTANTS, OF_STEP, const struct crossing *crossing, real fraction,
                     real *curves, real *sizes) {
    const int64_t n = crossing->row;
    mask jumped = NONE;
    for (int v = 0; v < VARIABLES; v++) knots_of(step->stages, n * WIDTH + v, curves + 5 * v);
    reset_jumps(p, tables, curves, run->local + n * LOCALS, fraction, sizes);
    for (int c = 0; c < CHANNELS; c++) jumped |= sizes[c].value != 0.0;
    return jumped & crossing->fired;
}
#endif

/* The lanes of row n that a link leads to: one, and any copy of it. */
INLINE mask receiving(const struct run *run, int64_t link, int64_t n) {
    return node_at(run, n) == entry_of(run, RECEIVERS, link);
}

/* Moves the present on, by the `fraction` of a step that holds. */
static void remember(CONSTANTS, OF_STEP, real fraction) {
    const struct delayed *d = run->delayed;
    struct hearing *h = step->stages.hearing;
    struct present *now = d->now;
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int c = 0; c < CHANNELS; c++) {
            real sent[4], *area = &now->ports[n * CHANNELS + c].area;
            own_stages(step, n, c, sent);
            *area = plus(*area, gain(p, tables, sent, span_of(h), fraction));
        }
    const int whole = fraction.value[0] >= 1;
    now->fresh = h->on_grid && whole, now->was_cut = !whole, h->delivers &= whole;
    if (now->fresh) now->cell++, now->since = step->t1;
    if (h->delivers) {
        struct jump *jump = jump_of(d, entry_of(run, SENDERS, h->link), d->delivered[h->link]++);
        const real weight = entry(tables + WEIGHTS, h->link);
        for (int64_t n = 0; n < LAYOUT.rows; n++)
            for (int c = 0; c < CHANNELS; c++) {
                real *level = &now->ports[n * CHANNELS + c].level;
                const real size = weighed(p, tables, weight, jump->sizes[c]);
                *level = plus(*level, choose(receiving(run, h->link, n), size, ZERO));
            }
        jump->waiting--, now->stale = 1;
    }
#if RESETS
    for (const struct crossing *x = run->crossings; x < run->crossings + step->crossings; x++) {
        real curves[5 * VARIABLES], sizes[CHANNELS], own[CHANNELS];
        const mask jumped = jumps_at(p, tables, run, step, x, fraction, curves, sizes);
        for (int c = 0; c < CHANNELS; c++) {
            real *base = &now->ports[x->row * CHANNELS + c].base;
            *base = plus(*base, choose(jumped, sizes[c], ZERO));
        }
        EACH_LANE if (jumped[lane]) {
            for (int c = 0; c < CHANNELS; c++) own[c] = in_lane(sizes[c], lane);
            note_jump(run, node_at(run, x->row)[lane], step->reached, own);
        }
    }
#endif
}
