/* How delayed links and their senders' past are held. The lattice is folded, so all lanes share
 * one clock. */

/* A NEAR link may read the cell that is being filled, and the step itself. A FAR one reads only
 * finished cells. A DISTANT one is read for so many grid points at once, which shares the loads. A
 * MUTE one has neither weight nor delay, like a matrix's empty entries; only adjoints list it. */
enum kind { NEAR, FAR, DISTANT, MUTE, KINDS };
enum { LOOKAHEAD = 8 };
static const double LEAST_LAGS[] = {[FAR] = 1.5, [DISTANT] = LOOKAHEAD, [MUTE] = 0};

/* One link for each lane of a row. One that only fills a lane has no weight, and the number -1. */
struct bundle {
    real weight, lag;
    mask origin; /* where its sender's past starts */
};

struct bundles {
    struct bundle *at;
    mask *numbers, *places; /* a sender's place is its row times LANES, plus its lane */
    int64_t *starts;        /* for each row */
    struct bundle *bars;    /* in an adjoint */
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

/* All that changes from step to step, apart from the past. `ahead`, `made` and `delivered` follow
 * it in memory. */
struct present {
    real since, due;
    int64_t cell, link;
    /* Whether the last step reached a grid point, or was cut short; whether `due` is outdated. */
    int fresh, was_cut, stale;
    struct port ports[]; /* `end` is over far and distant links */
};

struct delayed {
    struct bundles links[KINDS];
    /* [node][channel][slot][area and value], and its tangent. Slot 0 is grid point `first`. */
    double *past[PARTS];
    int64_t nodes, depth, slots, first;
    vec dt;
    struct jumps *jumps;
    struct present *now;
    real (*ahead)[LOOKAHEAD][2]; /* for each port, the sums over distant links */
    int64_t *made, *delivered;   /* how many jumps, for each node and for each link */
    int64_t present_bytes, hearing_bytes, taped;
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

INLINE mask origin_of(const struct delayed *d, mask node) {
    return 2 * CHANNELS * d->slots * node;
}

typedef double pair __attribute__((vector_size(16), aligned(8)));

/* Left to itself, a compiler loads and places each number apart. */
#define JOINED(low, high) \
    ({ vec v_; __asm__("vinsertf128 $1, %2, %t1, %0" : "=x"(v_) : "x"(low), "x"(high)); v_; })

/* Two numbers in a row from each lane's place. */
INLINE void gather(const double *from, mask at, vec *first, vec *second) {
#if LANES == 4 && defined __AVX2__
#define F(lane) *(const pair *)(from + at[lane])
    const pair a = F(0), b = F(1), c = F(2), d = F(3);
#undef F
    const vec even = JOINED(a, c), odd = JOINED(b, d);
    *first = (vec){even[0], odd[0], even[2], odd[2]};
    *second = (vec){even[1], odd[1], even[3], odd[3]};
#else
    *first = LANEWISE(from[at[lane]]), *second = LANEWISE(from[at[lane] + 1]);
#endif
}

/* The area and value at the k-th grid point from each lane's place. */
INLINE void point_at(const struct delayed *d, mask at, int64_t k, real *point) {
    gather(d->past[0] + 2 * k, at, &point[0].value, &point[1].value);
#if TANGENT
    gather(d->past[1] + 2 * k, at, &point[0].tangent, &point[1].tangent);
#endif
}

/* From an array with `stride` numbers for each row, at the places of some nodes. */
#define PICKED(from, stride, places, part) \
    (from)[(uint64_t)(places)[lane] / LANES * (stride)].part[(uint64_t)(places)[lane] % LANES]
INLINE real picked(const real *from, int64_t stride, mask places) {
#define F(part) LANEWISE(PICKED(from, stride, places, part))
    return PARTWISE(F);
#undef F
}

#define EACH_BUNDLE(links, n) for (int64_t k = (links).starts[n]; k < (links).starts[(n) + 1]; k++)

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
            const real point[2] = {port->area, minus(y[n * WIDTH + SENT[c]], port->base)};
            const mask at = origin_of(d, node_at(run, n)) + slot_of(d, c, cell);
            const mask own = owned(run, n);
            for (int part = 0; part < PARTS; part++)
                EACH_LANE for (int k = 0; own[lane] && k < 2; k++)
                    d->past[part][at[lane] + k] = ((const vec *)(point + k))[part][lane];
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
