/* Barkley's sheet in Euler steps, as one would write it by hand. Each field has a border of ghosts.
 */

#include <stdint.h>
#include <xmmintrin.h>

static void mirror(double *f, int64_t n) {
    const int64_t pitch = n + 2;
    for (int64_t k = 1; k <= n; k++) {
        f[k] = f[pitch + k], f[(n + 1) * pitch + k] = f[n * pitch + k];
        f[k * pitch] = f[k * pitch + 1], f[k * pitch + n + 1] = f[k * pitch + n];
    }
}

static void step(int64_t n, const double *numbers, const double *restrict u,
                 const double *restrict v, double *restrict next_u, double *restrict next_v) {
    const double dt = numbers[0], du = dt / (numbers[1] * numbers[1]), dv = du * numbers[5];
    const double over_a = 1 / numbers[2], b = numbers[3], gain = dt / numbers[4];
    const int64_t pitch = n + 2;
    for (int64_t row = 1; row <= n; row++)
        for (int64_t k = row * pitch + 1; k <= row * pitch + n; k++) {
            const double x = u[k], y = v[k];
            next_u[k] = x + du * (u[k - 1] + u[k + 1] + u[k - pitch] + u[k + pitch] - 4 * x) +
                        gain * x * (1 - x) * (x - (y + b) * over_a);
            next_v[k] = y + dv * (v[k - 1] + v[k + 1] + v[k - pitch] + v[k + pitch] - 4 * y) +
                        dt * (x - y);
        }
}

/* `numbers` are dt, dx, a, b, eps and delta. `fields` are u and v, and room for two more. */
void barkley(int64_t n, int64_t steps, int64_t probe, const double *numbers, double *fields,
             double *trace) {
    const int64_t size = (n + 2) * (n + 2);
    const unsigned control = _mm_getcsr();
    _mm_setcsr(control | 0x8040); /* Resting tissue would decay into slow subnormal numbers. */
    for (int64_t k = 0; k < steps; k++) {
        double *now = fields + k % 2 * 2 * size, *next = fields + (k + 1) % 2 * 2 * size;
        mirror(now, n), mirror(now + size, n);
        trace[k] = now[probe];
        step(n, numbers, now, now + size, next, next + size);
    }
    _mm_setcsr(control);
}
