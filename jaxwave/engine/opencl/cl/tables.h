/* What a kernel is given, and where it leaves its results. launching.py fills the buffers. */

INLINE real plain(vec x) { return (real){x}; }
#define ZERO plain(0)

/* A launch takes the steps `from` up to `to`. Each member has `room` reals of `scratch`, and a
 * `saved` record for each of its tiles that starts as zeros. They last from one launch to the next.
 * A member that is not done sets `pending`. */
#define KERNEL \
    __kernel __attribute__((reqd_work_group_size(MEMBERS * ITEMS, 1, 1))) void advance( \
        __global vec *numbers, __global const mask *wholes, __global const mask *places, \
        __global real *scratch, __global struct progress *saved, __global int *pending, \
        const long room, const int members, const int from, const int to)
#define FITS(type) typedef char fits_its_room[sizeof(type) <= SAVED_BYTES ? 1 : -1]

/* Failures are looked for once in so many steps, wherever the launches end. */
enum { BLOCK = 32 };

struct tables {
    __global vec *numbers;
    __global const mask *wholes;
    /* For each table's values and then its tangents: where they start, or -1, and how far apart
     * the members are. */
    __global const mask *places;
    int member, members;
};

/* A member that only fills the last work group repeats the one before, into outputs of its own. */
INLINE mask place_of(const struct tables *tables, int table, int twin) {
    __global const mask *place = tables->places + 4 * table + 2 * twin;
    const int member = table < INPUTS ? min(tables->member, tables->members - 1) : tables->member;
    return place[0] + member * place[1];
}

INLINE __global vec *floats(const struct tables *tables, int table, int twin) {
    return tables->numbers + place_of(tables, table, twin);
}

INLINE __global const mask *integers(const struct tables *tables, int table) {
    return tables->wholes + place_of(tables, table, 0);
}

INLINE real entry(const struct tables *tables, int table, mask at) {
    real x = plain(floats(tables, table, 0)[at]);
#if TANGENT
    if (place_of(tables, table, 1) >= 0) x.tangent = floats(tables, table, 1)[at];
#endif
    return x;
}

INLINE void put(const struct tables *tables, int table, mask at, real x) {
    floats(tables, table, 0)[at] = x.value;
#if TANGENT
    floats(tables, table, 1)[at] = x.tangent;
#endif
}

/* What every printed function takes: what was computed before the loop, and the tables. */
union held {
    vec as_vec;
    mask as_mask;
};
#define CONSTANTS const HELD_IN union held *p, const struct tables *tables
#define PROLOGUE HELD_IN union held *p, const struct tables *tables
#define HOLD(type, k, x) p[k].as_##type = (x)
#define HELD(type, k) p[k].as_##type
#define LOOKUP(type, table, part, at) type##_##part(table)[at]
#define vec_values(table) floats(tables, table, 0)
#define vec_twins(table) floats(tables, table, 1)
#define mask_values(table) integers(tables, table)

/* Counts a firing of a node, and returns its place in LATEST, or -1 if it is not kept. */
INLINE mask note_firing(const struct tables *tables, int node, real time) {
    const int before = floats(tables, COUNT, 0)[node];
    floats(tables, COUNT, 0)[node] = before + 1;
    if (!before) put(tables, FIRST, node, time);
    if (EARLIEST && before >= KEPT) return -1;
    const mask at = (mask)node * KEPT + before % KEPT;
    put(tables, LATEST, at, time);
    return at;
}

/* As `vigour_of` does. Each work item has sums of its own, which the host adds up. */
INLINE void note_vigour(const struct tables *tables, int item, vec time, vec slope, vec end) {
    const vec part = RUN_PARTS * time / end;
    const int k = part > 0 ? part < RUN_PARTS ? (int)part : RUN_PARTS - 1 : 0;
    __global vec *sums = floats(tables, VIGOUR, 0) + 3 * (item * RUN_PARTS + k);
    sums[0] += 1, sums[1] += time, sums[2] += slope * slope;
}
