/* exp, expm1 and exprel, to within two roundings. They are most of a membrane's work.
 *
 * A library call would spill every register. Each works on a few vectors in step, since one alone
 * is a chain of products that each wait for the last.
 */

enum { ABREAST = 4 };
#define EACH_ABREAST _Pragma("GCC unroll 4") for (int j = 0; j < n; j++)

/* expm1(r) / r up to log(2) / 2: Taylor's series, economised with Chebyshev's polynomials. */
INLINE void near_zero(const vec *r, vec *sum, int n) {
    static const double terms[] = {
        0x1.289184013c6bbp-22, 0x1.71de023288d0bp-19, 0x1.a019b90e3c799p-16, 0x1.a01a01abe7b65p-13,
        0x1.6c16c1788b9a4p-10, 0x1.11111111100dcp-7,  0x1.5555555553d63p-5,  0x1.5555555555557p-3,
        0x1.0000000000001p-1,  1};
    EACH_ABREAST sum[j] = splat(0x1.af4de76a90952p-26);
#pragma GCC unroll 10
    for (int k = 0; k < 10; k++) EACH_ABREAST sum[j] = rounded(sum[j] * r[j] + terms[k]);
}

/* At these ends the results are 0 and infinity. A NaN comes through. */
INLINE vec clamped(vec x) {
#if LANES == 4 && defined __AVX2__
    return __builtin_ia32_minpd256(splat(710), __builtin_ia32_maxpd256(splat(-708.4), x));
#else
    return CHOOSE(x > 710.0, splat(710), CHOOSE(x < -708.4, splat(-708.4), x));
#endif
}

/* exp(x) - less. With x = k log(2) + r, it takes half of 2^k, which cannot overflow. */
INLINE void exponentials(vec *x, int n, int less) {
    vec half[ABREAST], r[ABREAST], sum[ABREAST];
    EACH_ABREAST {
        const vec within = clamped(x[j]), shifted = within * 0x1.71547652b82fep0 + (MAGIC + 1022);
        const vec k = shifted - (MAGIC + 1022);
        r[j] = within - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;
        half[j] = (vec)((bits)shifted << 52);
    }
    near_zero(r, sum, n);
    EACH_ABREAST {
        const vec result = half[j] * r[j] * sum[j] + (less ? half[j] - 0.5 : half[j]);
        x[j] = result + result;
    }
}

INLINE void some_exp(vec *x, int n) { exponentials(x, n, 0); }
INLINE void some_expm1(vec *x, int n) { exponentials(x, n, 1); }

/* expm1(z) / z. Most gates move little in a step, and then need no division. */
INLINE void some_exprel(vec *z, int n) {
    vec sum[ABREAST], whole[ABREAST];
    mask far[ABREAST], some = NONE;
    EACH_ABREAST some |= far[j] = (vec)((mask)z[j] & INT64_MAX) > 0.3465;
    near_zero(z, sum, n);
    if (any(some)) {
        EACH_ABREAST whole[j] = z[j];
        some_expm1(whole, n);
        EACH_ABREAST sum[j] = CHOOSE(far[j], whole[j] / z[j], sum[j]);
    }
    EACH_ABREAST z[j] = sum[j];
}

#define EXPONENTIAL1(f) \
    INLINE vec v_##f(vec x) { return some_##f(&x, 1), x; } \
    APART void each_##f(vec *x, int count) { \
        for (; count >= ABREAST; count -= ABREAST, x += ABREAST) some_##f(x, ABREAST); \
        for (; count; count--, x++) some_##f(x, 1); \
    }
EXPONENTIAL1(exprel)
