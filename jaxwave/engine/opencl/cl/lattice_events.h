/* What happens within a step that has been taken: crossings, resets and samples.
 *
 * These follow recorders.py and resets.py in xla/lattice.
 */

enum { CROSSING_BALLOT, RUNNING_BALLOT };

/* Whether any item of the group says so. `turn` must grow from one vote to the next. */
INLINE int anyone(const struct member *m, int ballot, int turn, int says_so) {
    if (ITEMS == 1) return says_so;
    if (says_so) atomic_max(m->ballots + ballot, turn + 1);
    MEET(CLK_LOCAL_MEM_FENCE);
    return m->ballots[ballot] == turn + 1;
}

#define ROSE(level) ((Y(0, 0).value < (level)) & (Y(4, 0).value >= (level)))
#define FELL(level) ((DIRECTIONS > 1) & (Y(0, 0).value >= (level)) & (Y(4, 0).value < (level)))

#if TANGENT
/* How the stage values and the drives move if the step starts later on the same solution. */
#define ALONG(s, v) OWN(ALONG_AT + (s) * WIDTH + (v))
#define DRIVE_ALONG(when) OWN(ALONG_AT + 5 * WIDTH + (when))

INLINE void start_following(CONTEXT, struct span span) {
    const real h = minus(span.t1, span.t0);
    EACH_NODE {
        COPIED(hears, SIGNALS, OWN(HEARS_AT + j));
        real rates[3] = {ZERO, ZERO, ZERO};
        if (span.active && is_driven(own, k, n))
            drive_along(GIVEN, span.t0, span.t1, plain(n), hears, span.t0, ZERO, h, h, rates);
        FOR(when, 3) DRIVE_ALONG(when) = rates[when];
        FOR(v, VARIABLES) ALONG(0, v) = scaled(2, minus(Y(1, v), Y(0, v)));
    }
}

/* The lines carry each stage value again, with its motion in the place of its tangent. */
INLINE void follow_stage(CONTEXT, struct span span, int s) {
    const int sent[] = SENT_SLOTS;
    EACH_NODE {
        COPIED(row, VARIABLES, Y(s, j));
        COPIED(motion, VARIABLES, ALONG(s, j));
        COPIED(local, LOCALS, OWN(LOCALS_AT + j));
        real more[WIDTH];
        emit_along(GIVEN, row, local, motion, more);
        FOR(j, WIDTH - VARIABLES) ALONG(s, VARIABLES + j) = more[j];
        FOR(c, CHANNELS) line(m, s, c)[n] = (real){Y(s, sent[c]).value, ALONG(s, sent[c]).value};
    }
    hand_over(m, s);
    EACH_NODE {
        COPIED(row, WIDTH, Y(s, j));
        COPIED(motion, WIDTH, ALONG(s, j));
        COPIED(local, LOCALS, OWN(LOCALS_AT + j));
        COPIED(links, LINKS, OWN(LINKS_AT + j));
        real heard[HEARD + 1], rises[VARIABLES];
        hear(m, s, n, 0, heard);
        COPIED(heard_motion, HEARD, plain(heard[j].tangent));
        rise_along(GIVEN, row, local, links, heard, DRIVE((s + 1) / 2), stage_length(span, s),
                   motion, heard_motion, DRIVE_ALONG((s + 1) / 2), rises);
        FOR(v, VARIABLES)
            ALONG(s + 1, v) = s < 3 ? plus(ALONG(0, v), rises[v])
                                    : finish(ALONG(0, v), ALONG(1, v), ALONG(2, v), ALONG(3, v),
                                             rises[v]);
    }
}
#else
#define ALONG(s, v) ZERO
#endif

#if RESETS
/* The earlier of two cuts. Until the end, a cut's tangent is the sum over its ties. */
INLINE struct cut earlier(struct cut one, struct cut other) {
    if (other.fraction.value < one.fraction.value) return other;
    if (other.fraction.value == one.fraction.value) {
        one.ties += other.ties;
#if TANGENT
        one.fraction.tangent += other.fraction.tangent;
#endif
    }
    return one;
}

/* Where the first of the member's nodes fires. It marks those that fire then. */
INLINE struct cut first_firing(CONTEXT, struct span span) {
    const vec threshold = m->constants->levels[0];
    const struct cut none = {plain(1), 0};
    struct cut cut = none;
    if (span.active) EACH_NODE if (ROSE(threshold)) {
        COPIED(knots, 5, Y(j, 0));
        const struct cut here = {root(GIVEN, knots), 1};
        OWN(ROOT_AT) = here.fraction, cut = earlier(cut, here);
    }
    m->cuts[m->item] = cut;
    MEET(CLK_LOCAL_MEM_FENCE);
    cut = none;
    for (int item = 0; item < ITEMS; item++) cut = earlier(cut, m->cuts[item]);
#if TANGENT
    cut.fraction.tangent /= v_max(cut.ties, 1);
#endif
    if (span.active) EACH_NODE {
        COPIED(knots, 5, Y(j, 0));
        OWN(FIRED_AT) = plain(ROSE(threshold) &&
                              (OWN(ROOT_AT).value == cut.fraction.value ||
                               between(GIVEN, knots, cut.fraction).value >= threshold));
    }
    return cut;
}

INLINE void apply_cut(CONTEXT, struct cut cut) {
    EACH_NODE {
        COPIED(curves, 5 * VARIABLES, Y(j % 5, j / 5));
        COPIED(local, LOCALS, OWN(LOCALS_AT + j));
        real state[VARIABLES];
        after_cut(GIVEN, curves, local, cut.fraction, plain(1), OWN(FIRED_AT), state);
        FOR(v, VARIABLES) Y(4, v) = state[v];
    }
}
#endif

/* Returns WILD if a firing is the method's invention. */
INLINE int note_crossings(CONTEXT, struct span span, struct cut cut) {
    const struct tables *tables = &m->tables;
    int trouble = 0;
    EACH_NODE for (int which = 0; which < LEVELS; which++) {
        const vec level = m->constants->levels[which];
        int rose = ROSE(level), fell = FELL(level);
        if (!rose && !fell) continue;
        COPIED(knots, 5, Y(j, 0));
#if RESETS
        /* Nothing after the cut counts. */
        const int fired = OWN(FIRED_AT).value != 0;
        const vec at_cut = fired                    ? m->constants->levels[0]
                           : cut.fraction.value < 1 ? between(GIVEN, knots, cut.fraction).value
                                                    : knots[4].value;
        rose = which ? rose && at_cut >= level : fired, fell = fell && at_cut < level;
        if (!rose && !fell) continue;
#endif
        COPIED(slopes, 5, ALONG(j, 0));
        const real time =
            crossing_time(GIVEN, knots, slopes, plain(which), plain(fell), span.t0, span.t1);
        const int list = which * DIRECTIONS + fell;
        note_firing(tables, list * NODE_COUNT + n, time);
        if (list) continue;
        if (!RESETS && wild(GIVEN, knots).value != 0) trouble = WILD;
        if (RUN_PARTS) {
            const real slope = crossing_slope(GIVEN, knots, time, span.t0, span.t1);
            note_vigour(tables, m->item, time.value, slope.value, m->constants->end);
        }
    }
    return trouble;
}

/* Returns how many have been taken then. */
INLINE int take_samples(CONTEXT, struct span span, int taken) {
    const struct tables *tables = &m->tables;
    for (; taken < SAMPLE_COUNT; taken++) {
        /* Rounding may put the last sample just past the end. */
        const vec time = sample_time(GIVEN, plain(taken)).value;
        if (!(time <= span.reached.value || span.reached.value >= m->constants->end)) break;
        const real fraction = sample_fraction(GIVEN, plain(taken), span.t0, span.t1);
        EACH_NODE for (int probe = OWN(PROBE_AT).value; probe >= 0;) {
            FOR(v, SAMPLED_VARIABLES) {
                COPIED(knots, 5, Y(j, v));
                put_sample(tables, taken, v, probe, between(GIVEN, knots, fraction));
            }
            probe = next_probe(tables, probe);
        }
    }
    return taken;
}
