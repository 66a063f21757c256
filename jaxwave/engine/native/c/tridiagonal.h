/* Solving x[n] = rise + own x[n] + left x[n - 1] + right x[n + 1] over a lattice's rows.
 *
 * Each x has LEADING numbers. A lane eliminates its rows from the last to the second, in terms of
 * its first x and that of the next lane. Those form a ring, which cyclic reduction solves. With one
 * stretch of nodes, the next lane is the lane itself, so the same code joins a cable's ends.
 */

#define EACH(i) for (int i = 0; i < LEADING; i++)

struct column {
    vec at[LEADING];
};

struct block {
    vec at[LEADING][LEADING];
};

struct equation {
    struct column rise;
    struct block own, left, right;
};

INLINE struct block diagonal(double x) {
    struct block d;
    EACH(i) EACH(j) d.at[i][j] = splat(i == j ? x : 0);
    return d;
}

/* base + a x */
INLINE struct column applied(struct column base, struct block a, struct column x) {
    EACH(i) EACH(k) base.at[i] += a.at[i][k] * x.at[k];
    return base;
}

INLINE struct block multiplied(struct block base, struct block a, struct block b) {
    EACH(i) EACH(j) EACH(k) base.at[i][j] += a.at[i][k] * b.at[k][j];
    return base;
}

/* A compiler drops a sum with -0, but not one with 0. */
INLINE struct block product(struct block a, struct block b) {
    struct block nothing;
    EACH(i) EACH(j) nothing.at[i][j] = splat(-0.0);
    return multiplied(nothing, a, b);
}

/* The same equation with no `own`, by Gauss-Jordan elimination. */
INLINE struct equation isolated(struct equation e) {
    EACH(k) {
        const vec inverse = 1 / (1 - e.own.at[k][k]);
        e.rise.at[k] *= inverse;
        EACH(j) e.own.at[k][j] *= inverse, e.left.at[k][j] *= inverse, e.right.at[k][j] *= inverse;
        EACH(i) if (i != k) {
            const vec gain = e.own.at[i][k];
            e.rise.at[i] += gain * e.rise.at[k];
            EACH(j) {
                if (j > k) e.own.at[i][j] += gain * e.own.at[k][j];
                e.left.at[i][j] += gain * e.left.at[k][j];
                e.right.at[i][j] += gain * e.right.at[k][j];
            }
        }
    }
    return e;
}

/* x = rise + left (the x of some row) + right (the next lane's first x) */
struct relation {
    struct column rise;
    struct block left, right;
};

/* Both are in terms of the row that is eliminated next. */
struct sweep {
    struct relation below, last;
};

INLINE struct sweep first_sweep(void) {
    return (struct sweep){{.right = diagonal(1)}, {.left = diagonal(1)}};
}

INLINE struct equation with_below(struct equation e, struct relation below) {
    return (struct equation){applied(e.rise, e.right, below.rise),
                             multiplied(e.own, e.right, below.left), e.left,
                             product(e.right, below.right)};
}

#define VECTORS(x) (int)(sizeof(x) / sizeof(vec))
#define ITEM(x, k) ((vec *)&(x))[k]

INLINE void eliminate(const struct run *run, struct sweep *sweep, int64_t n, struct equation e) {
    const struct relation last = sweep->last;
    e = isolated(with_below(e, sweep->below));
    struct sweep next = {{e.rise, e.left, e.right},
                         {applied(last.rise, last.left, e.rise), product(last.left, e.left),
                          multiplied(last.right, last.left, e.right)}};
    if (FOLDED && n == LAYOUT.rows - 1)
        for (int k = 0; k < VECTORS(next); k++)
            ITEM(next, k) = CHOOSE(owned(run, n), ITEM(next, k), ITEM(*sweep, k));
    *sweep = next, run->relations[n] = next.below;
}

/* What the lane so many further on has. */
INLINE vec rotated(vec x, int by) {
#define F(lane) x[(lane + by + LANES) % LANES]
    return FOLDED ? (vec)ACROSS(F) : x;
#undef F
}

#define ROTATED(x, by) ({ \
    __typeof__(x) r_ = x; \
    for (int k_ = 0; k_ < VECTORS(r_); k_++) ITEM(r_, k_) = rotated(ITEM(r_, k_), by); \
    r_; \
})

/* Given the first row's equation, once the others are eliminated. */
INLINE void substitute(const struct run *run, const struct sweep *sweep, struct equation e,
                       struct column *restrict x) {
    const struct relation before = ROTATED(sweep->last, -1);
    e = with_below(e, sweep->below);
    e.rise = applied(e.rise, e.left, before.rise);
    e.own = multiplied(e.own, e.left, before.right), e.left = product(e.left, before.left);
#pragma GCC unroll 3
    for (int by = 1; by < FOLD; by *= 2) {
        e = isolated(e);
        const struct equation a = ROTATED(e, -by), b = ROTATED(e, by);
        e = (struct equation){applied(applied(e.rise, e.left, a.rise), e.right, b.rise),
                              multiplied(product(e.left, a.right), e.right, b.left),
                              product(e.left, a.left), product(e.right, b.right)};
    }
    EACH(i) EACH(j) e.own.at[i][j] += e.left.at[i][j] + e.right.at[i][j];
    struct column now = x[0] = isolated(e).rise;
    const struct column next = ROTATED(now, 1);
    const int64_t rows = LAYOUT.rows;
    for (int64_t n = 1; n < rows; n++) {
        const struct relation r = run->relations[n];
        x[n] = now = applied(applied(r.rise, r.right, next), r.left, now);
    }
    if (FOLDED)
        EACH(i) x[rows - 1].at[i] = CHOOSE(owned(run, rows - 1), now.at[i], x[rows - 2].at[i]);
}

/* Takes the rows from the last to the first, and then leaves the solution in `x`. */
INLINE void take_in(const struct run *run, struct sweep *sweep, int64_t n, struct equation e,
                    struct column *x) {
    if (SELDOM(!n)) substitute(run, sweep, e, x);
    else eliminate(run, sweep, n, e);
}

/* Of numbers that are `stride` apart, one for each row: that of the node on this side of row n's.
 * Side 0 is the node itself, 1 the one before, and 2 the one after. The ends are joined. */
INLINE vec beside(const struct run *run, const vec *x, int64_t stride, int64_t n, int side) {
    const int64_t last = LAYOUT.rows - 1;
    if (side == 0 || (side == 1 ? n > 0 : n < last - 1))
        return x[(side == 0 ? n : side == 1 ? n - 1 : n + 1) * stride];
    if (side == 2)
        return n < last ? CHOOSE(owned(run, last), x[last * stride], rotated(x[0], 1))
                        : rotated(x[0], 1);
    return rotated(CHOOSE(owned(run, last), x[last * stride], x[(last - FOLDED) * stride]), -1);
}
