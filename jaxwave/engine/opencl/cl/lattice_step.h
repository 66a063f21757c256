/* One RK4 step of a lattice, as in xla/lattice/rk4.py.
 *
 * A work group has MEMBERS members, and a member has ITEMS work items, with EACH nodes each. An
 * item keeps its nodes' numbers to itself, and puts what they send on the member's *lines*. Both
 * are in global memory unless the member is ON_CHIP. division.py gives these macros.
 */

enum { PORTS = BANDS ? BANDS : 1, HEARD = PORTS * CHANNELS, LINE = NODE_COUNT + 2 * GHOSTS };
/* Stages take turns on two sets of lines, so that one barrier serves each. */
enum { LINES_ROOM = 2 * CHANNELS * LINE };

/* A node's numbers. Those from LAST_DRIVE to the end of its state outlast a launch. */
enum {
    LAST_DRIVE = 2,
    STAGES_AT,
    LOCALS_AT = STAGES_AT + 5 * WIDTH,
    LINKS_AT = LOCALS_AT + LOCALS,
    HEARS_AT = LINKS_AT + LINKS,
    PROBE_AT = HEARS_AT + SIGNALS,
    ROOT_AT,
    FIRED_AT,
    ALONG_AT,
    SLOTS = ALONG_AT + TANGENT * (5 * WIDTH + 3)
};
typedef char slots_are_as_the_host_counts[SLOTS == NODE_ROOM ? 1 : -1];

#if ON_CHIP
#define SHARED __local
#define FENCE CLK_LOCAL_MEM_FENCE
#define OWN(slot) own[(slot) * EACH + k]
typedef real *storage;
#else
#define SHARED __global
#define FENCE (CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)
#define OWN(slot) own[(mask)(slot) * NODE_COUNT + n]
typedef __global real *storage;
#endif
/* The drive at the step's start, middle and end; and the state, three stage values and new state,
 * each with what else it emits. */
#define DRIVE(when) OWN(when)
#define Y(s, v) OWN(STAGES_AT + (s) * WIDTH + (v))

/* The item's k-th node is node n. */
#define EACH_NODE \
    NODE_LOOP(int k = 0, n = m->item; k < EACH; k++, n += ITEMS) \
        if (EACH * ITEMS == NODE_COUNT || n < NODE_COUNT)

/* The share of a step that holds, and how many nodes reach the threshold just then. */
struct cut {
    real fraction;
    vec ties;
};

struct member {
    struct tables tables;
    int item;
    SHARED real *lines;
    __local struct constants *constants;
    __local struct cut *cuts; /* one for each item */
    __local int *trouble, *ballots;
};

struct span {
    real t0, t1, reached;
    int active;
};

#define CONTEXT const struct member *m, storage own
#define WITH m, own

INLINE SHARED real *line(const struct member *m, int s, int channel) {
    return m->lines + (mask)(s % 2 * CHANNELS + channel) * LINE + GHOSTS;
}

/* Ends a stage's sending. Beyond a line's ends are ghosts: of the other end on a ring, of the same
 * end on a cable, and otherwise zeros. An item copies only what it has written itself. */
INLINE void hand_over(const struct member *m, int s) {
    const int last = m->item + (NODE_COUNT - 1 - m->item) / ITEMS * ITEMS;
    for (int skipped = 0; skipped < (WRAPS + MIRRORS) * GHOSTS; skipped += ITEMS) FOR(c, CHANNELS) {
        SHARED real *sent = line(m, s, c);
        const int low = m->item + skipped, high = last - skipped;
        if (low < GHOSTS) sent[WRAPS ? low + NODE_COUNT : -1] = sent[low];
        if (high >= NODE_COUNT - GHOSTS) sent[WRAPS ? high - NODE_COUNT : NODE_COUNT] = sent[high];
    }
    MEET(FENCE);
}

/* From each band's sender, or on a graph the weighted sum over all: [PORTS][CHANNELS]. */
INLINE void hear(const struct member *m, int s, int n, int weights_move, real *heard) {
#if BANDS
    const int offsets[] = BAND_OFFSETS;
    FOR(b, BANDS) FOR(c, CHANNELS) heard[b * CHANNELS + c] = line(m, s, c)[n - offsets[b]];
#else
    FOR(c, CHANNELS) heard[c] = ZERO;
    if (!HAS_LINKS) return;
    const struct tables *tables = &m->tables;
    __global const mask *starts = integers(tables, STARTS), *senders = integers(tables, SENDERS);
    __global const vec *weights = floats(tables, WEIGHTS, 0);
    const mask first = DENSE ? 0 : starts[n], beyond = DENSE ? NODE_COUNT : starts[n + 1];
    for (mask j = first; j < beyond; j++) FOR(c, CHANNELS) {
        /* A dense graph is stored by sender, so that neighbouring items read side by side. */
        const mask link = DENSE ? j * NODE_COUNT + n : j;
        const real sent = line(m, s, c)[DENSE ? j : senders[j]];
        heard[c] = plus(heard[c], scaled(weights[link], sent));
#if TANGENT
        if (weights_move) heard[c].tangent += floats(tables, WEIGHTS, 1)[link] * sent.value;
#endif
    }
#endif
}

INLINE int is_driven(storage own, int k, int n) {
    int driven = 0;
    FOR(j, SIGNALS) driven |= OWN(HEARS_AT + j).value != 0;
    return driven;
}

/* Except at an `edge`, a step starts with the drive that the one before ended with. */
INLINE void find_drives(CONTEXT, struct span span, real edge) {
    EACH_NODE {
        DRIVE(0) = DRIVE(1) = ZERO;
        if (!span.active || !is_driven(own, k, n)) continue;
        COPIED(hears, SIGNALS, OWN(HEARS_AT + j));
        real values[3];
        drive(GIVEN, span.t0, span.t1, plain(n), hears, edge, DRIVE(LAST_DRIVE), values);
        FOR(when, 3) DRIVE(when) = values[when];
    }
}

/* The step times the share of it by which the rates at stage value s are multiplied. */
INLINE real stage_length(struct span span, int s) {
    return scaled(s < 2 ? splat(0.5) : s < 3 ? splat(1) : splat(1) / 6, minus(span.t1, span.t0));
}

/* The new value, from the four stage values and the last rise. */
INLINE real finish(real first, real second, real third, real fourth, real last_rise) {
#define FINISHED(part) \
    first.part + (second.part + fourth.part + 2 * third.part - 4 * first.part) * (splat(1) / 3) + \
        last_rise.part
    return PARTWISE(FINISHED);
}

/* A member that is not active takes it too, and ignores the result. Otherwise the last step's stage
 * values would have to keep their registers. */
INLINE void take_stage(CONTEXT, struct span span, int s) {
    const int sent[] = SENT_SLOTS;
    EACH_NODE {
        COPIED(row, VARIABLES, Y(s, j));
        COPIED(local, LOCALS, OWN(LOCALS_AT + j));
        real more[WIDTH];
        emit(GIVEN, row, local, more);
        FOR(j, WIDTH - VARIABLES) Y(s, VARIABLES + j) = more[j];
        FOR(c, CHANNELS) line(m, s, c)[n] = Y(s, sent[c]);
    }
    hand_over(m, s);
    EACH_NODE {
        COPIED(row, WIDTH, Y(s, j));
        COPIED(local, LOCALS, OWN(LOCALS_AT + j));
        COPIED(links, LINKS, OWN(LINKS_AT + j));
        real heard[HEARD + 1], rises[VARIABLES];
        hear(m, s, n, WEIGHTS_MOVE, heard);
        const real driven = SIGNALS ? DRIVE((s + 1) / 2) : ZERO;
        rise(GIVEN, row, local, links, heard, driven, stage_length(span, s), rises);
        FOR(v, VARIABLES)
            Y(s + 1, v) = s < 3 ? plus(Y(0, v), rises[v])
                                : finish(Y(0, v), Y(1, v), Y(2, v), Y(3, v), rises[v]);
    }
}
