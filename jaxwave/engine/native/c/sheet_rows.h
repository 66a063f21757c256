/* A sheet in memory, and the order in which its rows take their steps.
 *
 * A *frame* is the sheet at one time. Each of its rows has a *line* of `pitch` doubles for each of
 * a cell's WIDTH numbers, and for their tangents. Lanes go along a line. On either side of it lie
 * *ghosts*, which are the cells beyond the edges. schemes/sheet.py traces the functions.
 */

enum { HEARD = CHANNELS * PORTS, LISTS_KEPT = LEVELS * DIRECTIONS, MOST_STEPS = 16 };
enum { MOST_PENDING = 256 };
static const int SENT[] = SENT_SLOTS, WAYS[][2] = PORT_WAYS;

/* A vector anywhere in a line. */
typedef vec loose __attribute__((aligned(8)));

struct step {
    real t0, t1, edge;
    /* The samples that fall in it. */
    int64_t first_sample, next_sample;
};

struct clock {
    real t;
    int64_t number, taken;
    int finished;
};

/* A crossing that is yet to be recorded. `node` is its place in FIRST. */
struct pending {
    int64_t node, *count;
    double time[PARTS];
};

/* What one thread keeps to itself. */
struct part {
    uint8_t *crossed; /* for each of a row's vectors, whether it passed a level */
    struct pending *pending;
    int waiting, diverged, unresolved;
    struct part_bars *bars;
    char apart[64];
};

struct run;
typedef void visitor(const struct run *run, struct part *part, int turn, int64_t row);

struct run {
    struct group *group;
    const struct table *tables;
    int64_t rows, columns, pitch, depth, claims;
    double *local;
    mask *counts;
    struct clock clock;
    int status, recording;
    vec levels[LEVELS];
    /* A block: its steps, the frames before and after each, and what is done to a row in each. */
    int length;
    const struct step *steps;
    double *frames[MOST_STEPS + 1];
    visitor *visit;
    /* For an adjoint. */
    double *bars[2], *local_bars;
    struct team team;
    struct part parts[MOST_PARTS];
    struct constants {
        vec p[HOISTED];
    } held;
};

INLINE int64_t whole_at(const struct run *run, int table, int64_t k) {
    return list_of(run->tables + table).at[k];
}

INLINE int64_t frame_size(const struct run *run, int lines) {
    return run->rows * lines * run->pitch;
}

/* Room for so many frames, whose rows have so many lines. A load waits for a store whose address
 * ends in the same bits, so each claim starts at another place in a page. */
RARE double *claim_frames(struct run *run, int64_t count, int lines) {
    const int64_t skipped = LANES + run->claims++ * 200 % 512;
    const int64_t size = skipped + count * frame_size(run, lines);
    double *const block = claim(run->group, size, sizeof(double));
    return block ? block + skipped : NULL;
}

#define ROW(frame, lines, r) ((frame) + (r) * (lines) * run->pitch)

INLINE real load(const double *row, int64_t pitch, int k, int64_t column) {
    const double *at = row + k * PARTS * pitch + column;
#if TANGENT
    return (real){*(const loose *)at, *(const loose *)(at + pitch)};
#else
    return (real){*(const loose *)at};
#endif
}

INLINE void save(double *row, int64_t pitch, int k, int64_t column, real x) {
    *(vec *)(row + k * PARTS * pitch + column) = x.value;
#if TANGENT
    *(vec *)(row + (k * PARTS + 1) * pitch + column) = x.tangent;
#endif
}

#define LANE_NUMBER(lane) lane
INLINE mask owned(const struct run *run, int64_t column) {
    return column + (mask)ACROSS(LANE_NUMBER) < run->columns;
}

/* Lanes beyond the edge repeat the last cell. */
INLINE mask node_at(const struct run *run, int64_t r, int64_t column) {
    const mask within = column + (mask)ACROSS(LANE_NUMBER);
    return r * run->columns + CHOOSE(owned(run, column), within, whole(run->columns - 1));
}

/* Where those cells are in a table that has all nodes for each k. */
INLINE mask among_nodes(const struct run *run, int k, int64_t r, int64_t column) {
    return k * run->rows * run->columns + node_at(run, r, column);
}

/* A sealed edge mirrors its cell. The lanes beyond the last ghost need only stay finite. */
INLINE void fill_ghosts(const struct run *run, double *row) {
    const int64_t columns = run->columns, pitch = run->pitch;
    for (double *line = row; line < row + WIDTH * PARTS * pitch; line += pitch) {
        const double first = line[0], last = line[columns - 1];
        line[-1] = JOINS_COLUMNS ? last : first;
        int64_t column = columns;
        do line[column] = JOINS_COLUMNS ? first : last;
        while (column++ % LANES);
    }
}

/* The row so far above row r; beyond a sealed edge, r itself. */
INLINE int64_t row_beside(const struct run *run, int64_t r, int by) {
    const int64_t other = r + by, rows = run->rows;
    return other >= 0 && other < rows ? other : JOINS_ROWS ? (other + rows) % rows : r;
}

/* Where one row's step finds its arguments. */
struct view {
    const double *rows[3], *local;
    int64_t r, pitch;
};

INLINE struct view view_of(const struct run *run, const double *frame, int64_t r) {
    struct view view = {.local = ROW(run->local, LOCALS * PARTS, r), r, run->pitch};
    for (int k = 0; k < 3; k++) view.rows[k] = ROW(frame, WIDTH * PARTS, row_beside(run, r, k - 1));
    return view;
}

/* The arguments of `react`, for some vectors of a row. */
struct tile {
    real row[TILE_ROWS][WIDTH], local[TILE_ROWS][LOCALS];
    real heard[TILE_ROWS][HEARD], drives[TILE_ROWS][3];
};

INLINE int tile_count(int64_t from, int64_t to) {
    return TILE_ROWS == 1 || to - from >= TILE_ROWS * LANES ? TILE_ROWS : (to - from) / LANES;
}

/* A compiler knows that no store changes a local copy, and so keeps its values in registers. */
#define HELD_BY(copy) (TILE_ROWS == 1 ? copy.p : run->held.p)
#define OF_TILE(tile) tile.row[0], tile.local[0], tile.heard[0], tile.drives[0]
#define UNROLLED _Pragma("GCC unroll 64")

/* What the function `drive` is told of a vector's cells. */
struct listener {
    real node, hears[SIGNALS + 1];
};

INLINE struct listener listener(const struct run *run, int64_t r, int64_t column) {
    struct listener who = {constant(to_float(node_at(run, r, column), 32))};
    for (int s = 0; s < SIGNALS; s++) {
        const mask at = among_nodes(run, s, r, column);
        who.hears[s] = flag((mask)lookup(run->tables[HEARS].values, at) != 0);
    }
    return who;
}

INLINE void fill(CONSTANTS, const struct run *run, const struct step *step, struct view view,
                 struct tile *tile, int t, int64_t column, int driven) {
    UNROLLED for (int k = 0; k < WIDTH; k++)
        tile->row[t][k] = load(view.rows[1], view.pitch, k, column);
    UNROLLED for (int k = 0; k < LOCALS; k++)
        tile->local[t][k] = load(view.local, view.pitch, k, column);
    UNROLLED for (int k = 0; k < HEARD; k++) {
        const int *way = WAYS[k % PORTS];
        tile->heard[t][k] =
            load(view.rows[1 + way[0]], view.pitch, SENT[k / PORTS], column + way[1]);
    }
    /* A compiler drops a sum with -0. */
    for (int k = 0; k < 3; k++) tile->drives[t][k] = constant(splat(-0.0));
    if (driven) {
        const struct listener who = listener(run, view.r, column);
        drive(p, tables, step->t0, step->t1, who.node, who.hears, step->t0, ZERO, tile->drives[t]);
    }
}

/* `visit` gets each stretch of row r that is `driven` throughout, or not at all. */
#define EACH_STRETCH(r, visit) \
    for (int64_t from = 0, to; from < run->columns; from = to) { \
        const int64_t *ends = list_of(tables + DRIVEN).at + whole_at(run, FIRST_DRIVEN, r); \
        while (ends[1] <= from) ends += 2; \
        if (SIGNALS && ends[0] <= from) { \
            const int driven = 1; \
            to = ends[1], visit; \
        } else { \
            const int driven = 0; \
            to = ends[0], visit; \
        } \
    }

static void record(const struct run *run, struct part *part);

/* A thread takes all of a block's steps on its band of rows while they are in cache. Each step lags
 * a row behind the one before, and stops a row sooner at both ends of the band. The wedges that
 * this leaves between the bands are filled in once all have met. */
static void share_of_block(void *shared, int number) {
    struct run *const run = shared;
    struct part *const part = run->parts + number;
    const int64_t rows = run->rows, size = run->team.size, length = run->length;
    const int64_t low = rows * number / size, high = rows * (number + 1) / size;
    for (int64_t lead = low; lead < high; lead++)
        for (int turn = 0; turn < length && lead - turn >= low + turn; turn++)
            run->visit(run, part, turn, lead - turn);
    record(run, part), meet(&run->team);
    for (int turn = 1; turn < length; turn++)
        for (int64_t r = low - turn; r < low + turn; r++)
            run->visit(run, part, turn, (r + rows) % rows);
    record(run, part);
}

INLINE void take_block(struct run *run, visitor *visit, const struct step *steps, int length) {
    run->visit = visit, run->steps = steps, run->length = length;
    together(&run->team, share_of_block);
}
