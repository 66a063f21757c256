/* The peers: scalar loops that only step, for three-link lines and nearest-neighbour E-I chains. */

#include <math.h>

/* The least root among the subsets of ramps that reach 1 before a cut-off; there is no sort. */
void lines(long members, int nodes, const double *weights, double *last) {
    for (long m = 0; m < members; m++) {
        const double *w = weights + 3 * m;
        double t[3] = {0, 0, 0}, inverse[8];
        for (int s = 1; s < 8; s++)
            inverse[s] = 1 / ((s & 1) * w[0] + (s >> 1 & 1) * w[1] + (s >> 2) * w[2]);
        for (int n = 3; n < nodes; n++) {
            double first = INFINITY;
#pragma GCC unroll 7
            for (int s = 1; s < 8; s++) {
                double sum = 1, earliest = INFINITY;
                for (int j = 0; j < 3; j++)
                    if (s >> j & 1)
                        sum += w[j] * t[j], earliest = t[j] < earliest ? t[j] : earliest;
                const double root = sum * inverse[s],
                             valid = root <= earliest + 1 ? root : INFINITY;
                first = valid < first ? valid : first;
            }
            t[2] = t[1], t[1] = t[0], t[0] = first;
        }
        last[m] = t[0];
    }
}

/* The width at the last node, with the node of the paper's figure 2e and a stimulus of 0.5. */
void chains(long members, int nodes, const double *coupling, double *width) {
    enum { ROOM = 16 };
    for (long m = 0; m < members; m++) {
        double heard[ROOM + 1] = {0, 0.5, INFINITY}, own[ROOM + 1];
        for (int n = 0; n < nodes; n++) {
            double t = 0, v = 0, u = 0;
            int used = 0, count = 0, inhibited = 0;
            while (count < ROOM) {
                const int on = count & 1;
                const double excitation = 0.5 * on + coupling[m] * (used & 1);
                const double rv = 1 + excitation + 15 * inhibited, ru = 1 + 3 * on;
                const double gv = (100 * excitation - 300 * inhibited) / rv, gu = 300 * on / ru;
                const double tv =
                    (on ? gv < 30 : gv > 30) ? t + log((v - gv) / (30 - gv)) / rv : INFINITY;
                const double tu =
                    (inhibited ? gu < 30 : gu > 30) ? t + log((u - gu) / (30 - gu)) / ru : INFINITY;
                const double next = fmin(heard[used], fmin(tv, tu));
                if (isinf(next)) break;
                v = gv + (v - gv) * exp(rv * (t - next)), u = gu + (u - gu) * exp(ru * (t - next));
                t = next;
                if (next == heard[used]) used++;
                else if (next == tv) own[count++] = t, v = 30;
                else inhibited ^= 1, u = 30;
            }
            for (int k = 0; k < count; k++) heard[k] = own[k];
            heard[count] = INFINITY;
        }
        width[m] = isinf(heard[0]) ? NAN : heard[1] - heard[0];
    }
}
