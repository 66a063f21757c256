/* The peer: RK4 for fhn-chain alone, written by hand, with a member in each lane of a vector.
 *
 * It knows all that the generic loop cannot: the constants, the 20 nodes, their neighbours and
 * where the drive enters. Neighbours stay in registers, and the sine advances by a rotation.
 */

#include <math.h>

/* GCC splits a vector that is wider than the processor's through memory, which is slow. */
#if defined __AVX512F__
enum { LANES = 8 };
#elif defined __AVX2__
enum { LANES = 4 };
#else
enum { LANES = 2 };
#endif

enum { NODES = 20, STEPS = 100000, ONSET = 15000, WINDOW = 80000, EVERY = 10 };
enum { SAMPLES = (STEPS - WINDOW) / EVERY };
static const double H = 0.01, EPS = 10, A = 0.1, B = 0.015, C = 0.015, I_EXT = 0.062, D = 0.04;
static const double AMPLITUDE = 0.3;

typedef double vec __attribute__((vector_size(8 * LANES)));
struct chain { vec x[NODES], y[NODES]; };

/* One stage: s[k + 1] from s[k], or for k = 3 the new state in s[0]. */
static inline __attribute__((always_inline)) void stage(struct chain *s, int k, vec drive) {
    const double h = k < 2 ? H / 2 : k == 2 ? H : H / 6;
    vec left = s[k].x[0], x = left;
#pragma GCC unroll 20
    for (int n = 0; n < NODES; n++) {
        vec right = n + 1 < NODES ? s[k].x[n + 1] : x, y = s[k].y[n];
        vec dx = x * ((A + 1 - x) * x - (A + 2 * D)) + (I_EXT - y) + D * (left + right);
        vec x0 = s[0].x[n], y0 = s[0].y[n];
        if (k == 3) {
            x0 = (s[1].x[n] + x + 2 * s[2].x[n] - x0) * (1.0 / 3);
            y0 = (s[1].y[n] + y + 2 * s[2].y[n] - y0) * (1.0 / 3);
        }
        if (n == 0) x0 += h * drive;
        s[(k + 1) % 4].x[n] = x0 + h * EPS * dx;
        s[(k + 1) % 4].y[n] = y0 + h * EPS * B * x - h * EPS * C * y;
        left = x, x = right;
    }
}

/* start is [2][NODES]; ends is [members][2][SAMPLES]. */
void sweep(int members, const double *omega, const double *start, double *ends) {
    for (int first = 0; first < members; first += LANES) {
        struct chain s[4];
        vec sine, cosine, turn_sine, turn_cosine;
        for (int l = 0; l < LANES; l++) {
            double w = omega[first + l];
            for (int n = 0; n < NODES; n++)
                s[0].x[n][l] = start[n], s[0].y[n][l] = start[NODES + n];
            sine[l] = AMPLITUDE * sin(w * ONSET * H), cosine[l] = AMPLITUDE * cos(w * ONSET * H);
            turn_sine[l] = sin(w * H / 2), turn_cosine[l] = cos(w * H / 2);
        }
        for (int step = 0; step < STEPS; step++) {
            if (step >= WINDOW && step % EVERY == 0)
                for (int l = 0; l < LANES; l++) {
                    double *row = ends + (long)(first + l) * 2 * SAMPLES + (step - WINDOW) / EVERY;
                    row[0] = s[0].x[0][l], row[SAMPLES] = s[0].x[NODES - 1][l];
                }
            vec drive[3] = {{0}};
            if (step >= ONSET) {
                drive[0] = sine;
                for (int half = 1; half < 3; half++) {
                    drive[half] = sine * turn_cosine + cosine * turn_sine;
                    cosine = cosine * turn_cosine - sine * turn_sine;
                    sine = drive[half];
                }
            }
            stage(s, 0, drive[0]);
            stage(s, 1, drive[1]);
            stage(s, 2, drive[1]);
            stage(s, 3, drive[2]);
        }
    }
}
