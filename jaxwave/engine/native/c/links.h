/* Delayed links, as in xla/links/stepper.py. The lattice is folded, so all lanes share one clock.
 *
 * A *far* link reads only finished cells of the past, so a step starts with the sums over those
 * that the step before ended with. A *near* one may read the cell that is being filled, and the
 * step itself.
 */

static const double FAR = 1.5;

/* One link for each lane of a row. One that only fills a lane has no weight, and the number -1. */
struct bundle {
    real weight, lag;
    mask origin; /* where its sender's past starts */
};

struct bundles {
    struct bundle *at;
    mask *numbers, *places; /* a sender's place is its row times LANES, plus its lane */
    int64_t *starts; /* for each row */
};

/* A sudden change in what a node emits. Every lane holds the same. */
struct jump {
    real time, sizes[CHANNELS];
    int64_t waiting;                   /* how many links have yet to deliver it */
    vec time_bar, size_bars[CHANNELS]; /* in an adjoint */
};

/* A node's latest jumps, in a ring that grows when it must. */
struct jumps {
    struct jump *at;
    int64_t room;
};

/* One channel of one row. Each pair is an area and a value. */
struct port {
    real area, base, level, start[2], end[2];
};

enum { ROW_PORTS = CHANNELS * sizeof(struct port) / sizeof(real) };

/* What delayed links bring to one step, and what ends it. */
struct hearing {
    real phase, last_phase;
    int64_t cell, link, jump;
    int fresh, was_cut, on_grid, delivers;
    struct port ports[];
};

/* All that changes from step to step, apart from the past. It is followed by the `made` of each
 * node and the `delivered` of each link. */
struct present {
    real since, due;
    int64_t cell, link;
    /* Whether the last step reached a grid point, or was cut short; whether `due` is out of date. */
    int fresh, was_cut, stale;
    struct port ports[]; /* `end` is over far links alone */
};

struct delayed {
    struct bundles far, near;
    /* [node][channel][slot][area and value], and its tangent. The first slot is grid point `first`. */
    double *past[PARTS];
    int64_t nodes, depth, slots, first;
    vec dt;
    struct jumps *jumps;
    struct present *now;
    int64_t *made, *delivered, present_bytes, hearing_bytes, taped;
    char *tape;
};

INLINE real in_cells(const struct delayed *d, real time) {
#define F(part) time.part / d->dt
    return PARTWISE(F);
#undef F
}

INLINE real in_lane(real x, int lane) {
#define F(part) splat(x.part[lane])
    return PARTWISE(F);
#undef F
}

INLINE mask as_whole(vec x) { return (mask)(x + MAGIC) - (mask)splat(MAGIC); }

INLINE int64_t entry_of(const struct run *run, int table, int64_t k) {
    return list_of(run->tables + table).at[k];
}

/* Where the past has a grid point of one channel, counting from a node's origin. */
INLINE int64_t slot_of(const struct delayed *d, int c, int64_t cell) {
    return 2 * (c * d->slots + cell - d->first);
}

INLINE mask origin_of(const struct delayed *d, mask node) { return node * (2 * CHANNELS * d->slots); }

/* Four numbers in a row from each lane's place. */
INLINE void gather(const double *from, mask at, vec *four) {
#if LANES == 4
    typedef double pair __attribute__((vector_size(16), aligned(8)));
    for (int k = 0; k < 4; k += 2) {
#define PAIR(lane) *(const pair *)(from + at[lane] + k)
        const pair a = PAIR(0), b = PAIR(1), c = PAIR(2), d = PAIR(3);
#undef PAIR
        const vec even = {a[0], a[1], c[0], c[1]}, odd = {b[0], b[1], d[0], d[1]};
        four[k] = (vec){even[0], odd[0], even[2], odd[2]};
        four[k + 1] = (vec){even[1], odd[1], even[3], odd[3]};
    }
#else
    for (int k = 0; k < 4; k++) four[k] = LANEWISE(from[at[lane] + k]);
#endif
}

INLINE void ends_at(const struct delayed *d, mask at, real *ends) {
    vec four[PARTS][4];
    for (int part = 0; part < PARTS; part++) gather(d->past[part], at, four[part]);
    for (int k = 0; k < 4; k++) ends[k] = constant(four[0][k]);
#if TANGENT
    for (int k = 0; k < 4; k++) ends[k].tangent = four[1][k];
#endif
}

/* From an array with `stride` numbers for each row, at the places of some nodes. */
INLINE real picked(const real *from, int64_t stride, mask places) {
#define F(part) LANEWISE(from[places[lane] / LANES * stride].part[places[lane] % LANES])
    return PARTWISE(F);
#undef F
}

/* Where a far link reads. */
struct spot {
    mask at;
    real fraction;
};

INLINE struct spot far_spot(const struct bundle *link, real phase) {
    const real position = minus(phase, link->lag);
    const vec cell = LANEWISE(__builtin_ceil(position.value[lane])) - 1.0;
    return (struct spot){link->origin + 2 * as_whole(cell), minus(position, constant(cell))};
}

APART void far_sums(CONSTANTS, const struct run *run, int64_t cell, real phase) {
    const struct delayed d = *run->delayed;
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int c = 0; c < CHANNELS; c++) {
            real area = ZERO, value = ZERO, ends[4], carried[2];
            const int64_t slot = slot_of(&d, c, cell);
            for (int64_t k = d.far.starts[n]; k < d.far.starts[n + 1]; k++) {
                const struct spot spot = far_spot(d.far.at + k, phase);
                ends_at(&d, spot.at + slot, ends);
                far_link(p, tables, ends, spot.fraction, d.far.at[k].weight, carried);
                area = plus(area, carried[0]), value = plus(value, carried[1]);
            }
            struct port *port = d.now->ports + n * CHANNELS + c;
            port->end[0] = area, port->end[1] = value;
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
    struct glance g = {.position = minus(phase, d->near.at[k].lag)};
    const vec cell = cell_at(p, tables, g.position, h->phase).value;
    g.at = d->near.at[k].origin + slot_of(d, c, h->cell) + 2 * as_whole(cell), g.open = cell == 0.0;
    ends_at(d, g.at, g.ends);
    const mask places = d->near.places[k];
    const real base = picked(&h->ports[c].base, ROW_PORTS, places);
    g.present = minus(picked(l.y[0] + SENT[c], WIDTH, places), base);
    g.ends[2] = choose(g.open, picked(&h->ports[c].area, ROW_PORTS, places), g.ends[2]);
    g.ends[3] = choose(g.open, g.present, g.ends[3]);
    return g;
}

/* Puts the present into the past. An adjoint keeps all of that, and any other run its end. */
INLINE void note_grid_point(const struct run *run, const real *y) {
    struct delayed *d = run->delayed;
    const int64_t cell = d->now->cell;
    if (cell + 1 - d->first >= d->slots) {
        for (int part = 0; part < PARTS; part++)
            for (int64_t k = 0; k < d->nodes * CHANNELS; k++) {
                double *own = d->past[part] + 2 * k * d->slots;
                memmove(own, own + slot_of(d, 0, cell - d->depth), 2 * d->depth * sizeof(double));
            }
        d->first = cell - d->depth;
    }
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int c = 0; c < CHANNELS; c++) {
            const struct port *port = d->now->ports + n * CHANNELS + c;
            const real pair[2] = {port->area, minus(y[n * WIDTH + SENT[c]], port->base)};
            const mask at = origin_of(d, node_at(run, n)) + slot_of(d, c, cell), own = owned(run, n);
            for (int part = 0; part < PARTS; part++)
                for (int k = 0; k < 2; k++)
                    EACH_LANE if (own[lane]) d->past[part][at[lane] + k] = (&pair[k].value)[part][lane];
        }
}

INLINE struct jump *jump_of(const struct delayed *d, int64_t node, int64_t number) {
    return d->jumps[node].at + (number & (d->jumps[node].room - 1));
}

APART void note_jump(const struct run *run, int64_t node, real time, const real *sizes) {
    const struct delayed *d = run->delayed;
    const struct jumps old = d->jumps[node];
    const int64_t made = d->made[node];
    if (made >= old.room && (ADJOINT || !made || jump_of(d, node, made)->waiting)) {
        const int64_t room = made ? 2 * old.room : 1;
        struct jump *const at = claim(run->group, room, sizeof *at);
        if (!at) return;
        for (int64_t k = made - old.room; k < made; k++) at[k & (room - 1)] = *jump_of(d, node, k);
        d->jumps[node] = (struct jumps){at, room};
    }
    struct jump *jump = jump_of(d, node, d->made[node]++);
    jump->time = time, memcpy(jump->sizes, sizes, sizeof jump->sizes);
    jump->waiting = entry_of(run, FIRST_SENT, node + 1) - entry_of(run, FIRST_SENT, node);
    d->now->stale = 1;
}

/* The link that delivers a jump next, and when. */
APART void find_due(const struct run *run) {
    const struct delayed *d = run->delayed;
    const double *delays = run->tables[DELAYS].values[0];
    double soonest = INFINITY;
    int64_t found = -1;
    for (int64_t node = 0; node < d->nodes; node++) {
        const int64_t last = d->made[node] ? entry_of(run, FIRST_SENT, node + 1) : 0;
        for (int64_t k = entry_of(run, FIRST_SENT, node); k < last; k++) {
            const int64_t link = entry_of(run, BY_SENDER, k);
            if (d->delivered[link] == d->made[node]) continue;
            const double due = jump_of(d, node, d->delivered[link])->time.value[0] + delays[link];
            if (due < soonest || (due == soonest && link < found)) soonest = due, found = link;
        }
    }
    d->now->link = found, d->now->due = constant(splat(INFINITY)), d->now->stale = 0;
    if (found < 0) return;
    const struct jump *jump = jump_of(d, entry_of(run, SENDERS, found), d->delivered[found]);
    d->now->due = plus(jump->time, entry(run->tables + DELAYS, found));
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
    if (h->was_cut) far_sums(p, tables, run, h->cell, h->phase);
    for (int64_t k = 0; k < LAYOUT.rows * CHANNELS; k++) {
        h->ports[k] = now[k];
        memcpy(h->ports[k].start, now[k].end, sizeof now[k].end);
    }
    far_sums(p, tables, run, h->cell, h->last_phase);
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        for (int c = 0; c < CHANNELS; c++) {
            struct port *port = h->ports + n * CHANNELS + c;
            memcpy(port->end, now[n * CHANNELS + c].end, sizeof port->end);
            for (int64_t k = d->near.starts[n]; k < d->near.starts[n + 1]; k++)
                for (int late = 0; late < 2; late++) {
                    const struct glance g = glance(WITH, k, c, late ? h->last_phase : h->phase);
                    real carried[2], *sums = late ? port->end : port->start;
                    near_link(p, tables, g.ends, g.present, g.position, h->phase,
                              d->near.at[k].weight, carried);
                    for (int j = 0; j < 2; j++) sums[j] = plus(sums[j], carried[j]);
                }
        }
}

INLINE real span_of(const struct hearing *h) { return minus(h->last_phase, h->phase); }

/* What the senders of a bundle of near links have emitted at the stages up to s. */
INLINE void stages_sent(const struct run *run, struct stages l, int s, int64_t k, int c, real *sent) {
    for (int j = 0; j < 4; j++)
        sent[j] = j <= s ? picked(l.y[j] + SENT[c], WIDTH, run->delayed->near.places[k]) : ZERO;
}

static inline void arrived(CONTEXT, int s, int64_t n, real *heard) {
    const struct bundles near = run->delayed->near;
    const real span = span_of(l.hearing);
    for (int c = 0; c < CHANNELS; c++) {
        const struct port *port = l.hearing->ports + n * CHANNELS + c;
        heard[c] = plus(port->level, s == 0   ? port->start[1]
                                     : s == 3 ? port->end[1]
                                              : midway(p, tables, port->start, port->end, span));
        for (int64_t k = near.starts[n]; s && k < near.starts[n + 1]; k++) {
            real sent[4], carried[3];
            stages_sent(run, l, s, k, c, sent);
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
INLINE mask jumps_at(CONSTANTS, const struct run *run, const struct step *step,
                     const struct crossing *crossing, real fraction, real *curves, real *sizes) {
    const int64_t n = crossing->row;
    mask jumped = NONE;
    for (int v = 0; v < VARIABLES; v++) knots_of(step, n * WIDTH + v, curves + 5 * v);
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
static void remember(CONSTANTS, const struct run *run, const struct step *step, real fraction) {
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
