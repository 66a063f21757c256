/* What the kernels share whose work items have nodes. division.py gives the macros. */

/* What may be wrong with a member. */
enum { WILD = 1, BROKEN = 2 };

#define COPIED(name, count, source) \
    real name[(count) + 1]; \
    FOR(j, count) name[j] = source

/* Only an array with constant indices stays in registers. */
#if UNROLLED
#define NODE_LOOP _Pragma("unroll") for
#else
#define NODE_LOOP for
#endif

/* Every item of the group must get here, whatever its own member is doing. */
#if ITEMS > 1
#define MEET(fence) barrier(fence)
#else
#define MEET(fence)
#endif

struct constants {
    union held p[HOISTED];
    vec levels[LEVELS], end; /* level 0 is the threshold */
    int most_steps;
};

/* For the printed functions. Reading constants from local memory each time saves 20 registers. */
#define GIVEN m->constants->p, &m->tables

INLINE void share_constants(__local struct constants *c, const struct tables *tables) {
    prologue(c->p, tables);
    FOR(which, LEVELS) c->levels[which] = entry(tables, HEIGHTS, which).value;
    c->end = entry(tables, END, 0).value;
    c->most_steps = to_whole(entry(tables, MAX_STEPS, 0).value, 32, 1);
}

/* A node that is sampled more than once has a chain of probes. */
INLINE int next_probe(const struct tables *tables, int probe) {
    return PROBES_REPEAT ? integers(tables, NEXT_PROBE)[probe] : -1;
}

INLINE void put_sample(const struct tables *tables, int number, int v, int probe, real x) {
    put(tables, SAMPLED, ((mask)number * SAMPLED_VARIABLES + v) * PROBE_COUNT + probe, x);
}
