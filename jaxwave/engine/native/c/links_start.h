/* Laying out a member's delayed links, which are sorted into kinds by its own delays. */

/* KINDS for a link that can carry nothing. */
INLINE enum kind kind_of(const struct table *tables, int64_t link) {
    const double *twins = tables[WEIGHTS].twins[0], lag = tables[LAGS].values[0][link];
    if (tables[WEIGHTS].values[0][link] == 0) {
        if (!twins || (TANGENT && twins[link] == 0)) return KINDS;
        if (ADJOINT && lag == 0) return MUTE;
    }
    return lag >= LEAST_LAGS[DISTANT] ? DISTANT : lag >= LEAST_LAGS[FAR] ? FAR : NEAR;
}

/* Puts a row's links of one kind into `numbers`, if given. Returns how many bundles they take. */
APART int64_t list_row(const struct run *run, int64_t n, enum kind kind, mask *numbers) {
    int64_t most = 0;
    EACH_LANE {
        const int64_t node = node_at(run, n)[lane];
        const int64_t *first = list_of(run->tables + FIRST_HEARD).at;
        int64_t count = 0;
        for (int64_t k = first[node]; k < first[node + 1]; k++) {
            const int64_t link = entry_of(run, BY_RECEIVER, k);
            if (kind_of(run->tables, link) != kind) continue;
            if (numbers) numbers[count][lane] = link;
            count++;
        }
        most = count > most ? count : most;
    }
    return most;
}

INLINE int64_t place_of(const struct run *run, int64_t node) {
    int lane = 0;
    while (LAYOUT.first.at[lane + 1] <= node) lane++;
    return (node - LAYOUT.first.at[lane]) * LANES + lane;
}

APART struct bundles bundled(const struct run *run, enum kind kind) {
    struct bundles b = {.starts = claim(run->group, LAYOUT.rows + 1, sizeof(int64_t))};
    if (!b.starts) return b;
    for (int64_t n = 0; n < LAYOUT.rows; n++)
        b.starts[n + 1] = b.starts[n] + list_row(run, n, kind, NULL);
    const int64_t count = b.starts[LAYOUT.rows];
    b.at = claim(run->group, count, sizeof *b.at);
    b.numbers = claim(run->group, count, sizeof(mask));
    b.places = claim(run->group, count, sizeof(mask));
    b.bars = claim(run->group, ADJOINT * count, sizeof *b.bars);
    if (run->group->out_of_memory) return b;
    memset(b.numbers, -1, count * sizeof(mask));
    for (int64_t n = 0; n < LAYOUT.rows; n++) list_row(run, n, kind, b.numbers + b.starts[n]);
    for (int64_t k = 0; k < count; k++) {
        const mask real_link = b.numbers[k] >= 0, link = b.numbers[k] & real_link;
        mask senders;
        EACH_LANE senders[lane] = entry_of(run, SENDERS, link[lane]);
        EACH_LANE b.places[k][lane] = place_of(run, senders[lane]);
        b.at[k] = (struct bundle){
            choose(real_link, entries(run->tables + WEIGHTS, link), ZERO),
            choose(real_link, entries(run->tables + LAGS, link), constant(splat(LEAST_LAGS[kind]))),
            origin_of(run->delayed, senders)};
    }
    return b;
}

INLINE int64_t past_size(const struct delayed *d) { return 2 * d->nodes * CHANNELS * d->slots; }

/* Room for the record of so many steps. */
static void claim_tape(const struct run *run, int64_t steps) {
    struct delayed *d = run->delayed;
    d->tape = claim(run->group, d->taped = steps, d->hearing_bytes);
}

/* Returns whether the run can start. */
static int set_up_links(struct run *run) {
    const struct table *tables = run->tables;
    struct group *group = run->group;
    if (run->status[0] != OK) return put(tables + OUTCOME, NONE, ALL, constant(run->status)), 0;
    struct delayed *d = run->delayed = claim(group, 1, sizeof *d);
    if (!d) return 0;
    const int64_t links = tables[SENDERS].size, ports = LAYOUT.rows * CHANNELS;
    d->dt = entry(tables + GRID, 0).value, d->nodes = LAYOUT.first.at[FOLD];
    d->depth = entry(tables + GRID, 1).value[0], d->first = -d->depth;
    /* An odd number keeps the nodes from sharing cache sets. */
    d->slots = (d->depth + BLOCK + (int64_t)(ADJOINT ? run->end[0] / d->dt[0] : d->depth / 4)) | 1;
    /* A system may promise memory that it does not have. */
    const double budget = entry(tables + GRID, 2).value[0];
    group->out_of_memory |= 8.0 * (PARTS + ADJOINT) * past_size(d) > budget;
    if (group->out_of_memory) return 0;
    for (int part = 0; part < PARTS; part++)
        d->past[part] = claim(group, past_size(d), sizeof(double));
    d->hearing_bytes = sizeof(struct hearing) + ports * sizeof(struct port);
    d->present_bytes = sizeof *d->now + ports * (sizeof(struct port) + sizeof *d->ahead) +
                       (d->nodes + links) * sizeof(int64_t);
    d->now = claim(group, 1, d->present_bytes), d->jumps = claim(group, d->nodes, sizeof *d->jumps);
    for (enum kind kind = 0; kind < KINDS; kind++) d->links[kind] = bundled(run, kind);
    claim_tape(run, 1);
    if (group->out_of_memory) return 0;

    d->ahead = (void *)(d->now->ports + ports);
    d->made = (int64_t *)(d->ahead + ports), d->delivered = d->made + d->nodes;
    d->now->fresh = d->now->stale = 1;
    for (int64_t k = 0; k < ports; k++) {
        const mask at = node_at(run, k / CHANNELS) * CHANNELS + k % CHANNELS;
        d->now->ports[k].base = entries(tables + BASE, at);
        d->now->ports[k].level = entries(tables + LEVEL, at);
    }
    for (int64_t node = 0; node < d->nodes; node++) {
        real sizes[CHANNELS];
        int jumped = 0;
        for (int c = 0; c < CHANNELS; c++) {
            sizes[c] = entry(tables + JUMPS, node * CHANNELS + c);
            jumped |= sizes[c].value[0] != 0;
        }
        if (jumped) note_jump(run, node, ZERO, sizes);
    }
    return !group->out_of_memory;
}
