/* One tile of a sheet, which a work group takes through DEPTH steps in a launch.
 *
 * An item keeps its EACH cells to itself, and puts what they send on the tile's *lines*. Those have
 * a ring of ghosts round the tile, which are right only for the first step. So each later step
 * leaves out one more ring of cells. Tiles overlap by that MARGIN, and a tile *owns* the rest.
 */

enum { MARGIN = DEPTH - 1, OWNED_ROWS = HEIGHT - 2 * MARGIN, OWNED_COLUMNS = BREADTH - 2 * MARGIN };
enum { TILES_ACROSS = (COLUMNS + OWNED_COLUMNS - 1) / OWNED_COLUMNS };
enum { PITCH = BREADTH + 2, LINE = (HEIGHT + 2) * PITCH, GHOSTS = LINE - HEIGHT * BREADTH };

struct step {
    real t0, t1, edge;
    /* The samples that fall in it. */
    int first_sample, next_sample;
};

/* What the group's first item has decided for this launch. */
struct plan {
    struct step steps[DEPTH];
    int runs, count, is_last;
    /* No signal drives a cell outside these rows and columns. */
    int driven[4];
};

struct member {
    struct tables tables;
    int tile;
    __local real *lines;
    __local struct constants *constants;
    __local struct plan *plan;
};

struct cell {
    real row[WIDTH], local[LOCALS + 1];
    int hears[SIGNALS + 1];
};

struct place {
    int row, column, node; /* in the sheet */
    int at, ring;          /* on a line, and how far in from the tile's rim */
    int exists, is_owned;
};

/* Row i and column j of the tile. Those of ghosts start at -1. */
INLINE struct place place_at(const struct member *m, int i, int j) {
    const int r = m->tile / TILES_ACROSS * OWNED_ROWS - MARGIN + i;
    const int c = m->tile % TILES_ACROSS * OWNED_COLUMNS - MARGIN + j;
    const int row = JOINS_ROWS ? (r + DEPTH * ROWS) % ROWS : r;
    const int column = JOINS_COLUMNS ? (c + DEPTH * COLUMNS) % COLUMNS : c;
    const int ring = min(min(i, HEIGHT - 1 - i), min(j, BREADTH - 1 - j));
    return (struct place){
        row, column, row * COLUMNS + column, (i + 1) * PITCH + j + 1, ring,
        row >= 0 && row < ROWS && column >= 0 && column < COLUMNS,
        ring >= MARGIN && r < ROWS && c < COLUMNS};
}

/* The rows below and above the tile, and then both ends of each of its own. */
INLINE struct place ghost(const struct member *m, int k) {
    if (k < 2 * PITCH) return place_at(m, k < PITCH ? -1 : HEIGHT, k % PITCH - 1);
    return place_at(m, k / 2 - PITCH, k % 2 ? BREADTH : -1);
}

/* `visit` gets the item's `cell` and its `place`. */
#define EACH_CELL(visit) \
    NODE_LOOP(int k = 0, n = get_local_id(0); k < EACH; k++, n += ITEMS) { \
        const struct place place = place_at(m, n / BREADTH, n % BREADTH); \
        struct cell *cell = own + k; \
        if (n < HEIGHT * BREADTH && place.exists) visit; \
    }

INLINE void send(const struct member *m, struct place place, const struct cell *cell) {
    const int sent[] = SENT_SLOTS;
    FOR(c, CHANNELS) m->lines[c * LINE + place.at] = cell->row[sent[c]];
}

/* [CHANNELS][PORTS]. A sealed edge mirrors its cells. */
INLINE void hear(const struct member *m, struct place place, real *heard) {
    const int ways[][2] = PORT_WAYS;
    FOR(port, PORTS) {
        const int up = ways[port][0], right = ways[port][1];
        const int rises = JOINS_ROWS || place.row != (up < 0 ? 0 : ROWS - 1);
        const int moves = JOINS_COLUMNS || place.column != (right < 0 ? 0 : COLUMNS - 1);
        const int at = place.at + rises * up * PITCH + moves * right;
        FOR(c, CHANNELS) heard[c * PORTS + port] = m->lines[c * LINE + at];
    }
}

/* Returns WILD if a firing is the method's invention. */
INLINE int note_crossings(const struct member *m, struct step step, int node, const real *knots) {
    int trouble = 0;
    for (int which = 0; which < LEVELS; which++) {
        const vec level = m->constants->levels[which];
        const int rose = knots[0].value < level && knots[WIDTH].value >= level;
        const int fell = DIRECTIONS > 1 && knots[0].value >= level && knots[WIDTH].value < level;
        if (!rose && !fell) continue;
        const int list = which * DIRECTIONS + fell;
        const real time =
            crossing_time(GIVEN, knots, knots, plain(which), plain(fell), step.t0, step.t1);
        note_firing(&m->tables, list * NODE_COUNT + node, time);
        if (!list && wild(GIVEN, knots).value != 0) trouble = WILD;
    }
    return trouble;
}

INLINE void take_samples(const struct member *m, struct step step, int node, const real *knots) {
    const struct tables *tables = &m->tables;
    for (int number = step.first_sample; number < step.next_sample; number++)
        for (int probe = integers(tables, FIRST_PROBE)[node]; probe >= 0;) {
            const real fraction = sample_fraction(GIVEN, plain(number), step.t0, step.t1);
            real values[VARIABLES];
            all_between(GIVEN, knots, fraction, values);
            FOR(v, SAMPLED_VARIABLES) put_sample(tables, number, v, probe, values[v]);
            probe = next_probe(tables, probe);
        }
}

/* Step s of the launch. Returns any trouble. */
INLINE int take_step(const struct member *m, int s, struct place place, struct cell *cell) {
    if (place.ring < s) return 0;
    const struct step step = m->plan->steps[s];
    real heard[CHANNELS * PORTS], drives[3], knots[KNOTS];
    hear(m, place, heard);
    /* A compiler drops a sum with -0. */
    FOR(when, 3) drives[when] = plain(-splat(0));
    int driven = 0;
    FOR(j, SIGNALS) driven |= cell->hears[j];
    if (driven) {
        COPIED(hears, SIGNALS, plain(cell->hears[j]));
        drive(GIVEN, step.t0, step.t1, plain(place.node), hears, step.t0, ZERO, drives);
    }
    FOR(j, WIDTH) knots[j] = cell->row[j];
    react(GIVEN, knots, cell->local, heard, drives, step.t0, minus(step.t1, step.t0), step.edge,
          knots + WIDTH);
    FOR(j, WIDTH) cell->row[j] = knots[WIDTH + j];
    if (!place.is_owned) return 0;
    if (SAMPLES) take_samples(m, step, place.node, knots);
    return FIRINGS ? note_crossings(m, step, place.node, knots) : 0;
}
