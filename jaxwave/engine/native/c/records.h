/* A run's record of crossings, forwards and backwards.
 *
 * `node` is a place in FIRST and COUNT, and `count` says how many crossings it has had before.
 */

/* The entries of SIZES. Only a delay equation has the last. */
enum { KEPT_AT, SAMPLE_COUNT_AT, SAMPLED_VARIABLES_AT, ROOM_AT };
INLINE int64_t size_at(const struct table *tables, int k) { return list_of(tables + SIZES).at[k]; }

INLINE mask latest_at(const struct table *tables, mask node, mask count) {
    const int64_t kept = size_at(tables, KEPT_AT);
    return node * kept + count % kept;
}

/* Whether the crossing goes into LATEST. */
INLINE mask is_kept(const struct table *tables, mask count) {
    return EARLIEST ? count < size_at(tables, KEPT_AT) : ALL;
}

/* Whether it was still there at the end of the run. */
INLINE mask has_stayed(const struct table *tables, mask node, mask count) {
    if (EARLIEST) return is_kept(tables, count);
    return to_float(count + size_at(tables, KEPT_AT), 64) >= entries(tables + COUNT, node).value;
}

INLINE void put_crossing(const struct table *tables, mask node, mask count, mask lanes, real time) {
    put(tables + FIRST, node, lanes & (count == 0), time);
    put(tables + LATEST, latest_at(tables, node, count), lanes & is_kept(tables, count), time);
}

/* The reverse of `put_crossing`: the cotangent of the time. */
INLINE real seeded_crossing(const struct table *tables, mask node, mask count, mask lanes) {
    const mask stayed = lanes & has_stayed(tables, node, count);
    return plus(seeded(tables + FIRST, node, lanes & (count == 0)),
                seeded(tables + LATEST, latest_at(tables, node, count), stayed));
}

/* Adds firings to the run's sums, as `vigour_of` does. A lane that is a repeat adds nothing. */
APART void note_vigour(const struct table *tables, mask fired, vec time, vec slope, vec end) {
    const vec part = RUN_PARTS * time / end;
    double *const *rows = tables[VIGOUR].values;
    EACH_LANE if (fired[lane] && (FOLDED || !lane || rows[lane] != rows[lane - 1])) {
        const int k = part[lane] > 0 ? part[lane] < RUN_PARTS ? (int)part[lane] : RUN_PARTS - 1 : 0;
        double *sums = rows[lane] + 3 * k;
        sums[0] += 1, sums[1] += time[lane], sums[2] += slope[lane] * slope[lane];
    }
}
