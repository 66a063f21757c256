/* Arithmetic on single numbers, with the meaning that it has in JAX.
 *
 * These are the words of the printed functions, which native/c/vectors.h defines for vectors.
 */

/* Macros make many conditions constant, and not every driver heeds the option for no warnings. */
#ifdef __clang__
#pragma clang diagnostic ignored "-Weverything"
#endif

#if SINGLE
typedef float vec;
typedef int pattern;
#define LARGEST FLT_MAX
#define pattern_of as_int
#define with_pattern as_float
#else
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
typedef double vec;
typedef long pattern;
#define LARGEST DBL_MAX
#define pattern_of as_long
#define with_pattern as_double
#endif
typedef vec scalar;
typedef long mask;

/* Printed functions use these words of OpenCL for their own ends. */
#undef local
#undef any
#define local per_node
#define any(test) (test)

#ifndef INLINE
#define INLINE static inline __attribute__((always_inline))
#endif
/* An array that is handed to a real call has to leave the registers. */
#define RARE INLINE
#define FOR(index, count) _Pragma("unroll") for (int index = 0; index < (count); index++)
#define NONE 0
#define ALL 1
#define CHOOSE(test, yes, no) ((test) ? (yes) : (no))
#define splat(x) ((vec)(x))
#define whole(x) ((mask)(x))

#define LIBRARY1(f) INLINE vec v_##f(vec a) { return f(a); }
#define LIBRARY2(f) INLINE vec v_##f(vec a, vec b) { return f(a, b); }
#define BY_LANE1 LIBRARY1
#define EXPONENTIAL1 LIBRARY1
#define BY_LANE2 LIBRARY2

INLINE vec v_exprel(vec z) { return z == 0 ? splat(1) : expm1(z) / z; }

INLINE int is_finite(vec x) { return fabs(x) <= LARGEST; }

/* A product that is not fused with the sum that it enters, because it is fused with this one. */
INLINE vec rounded(vec x) { return copysign(x + splat(0), x); }

/* Two factors of a third. Their product must not overflow, or a third of 0 would give NaN. */
INLINE vec gathered(vec a, vec b) {
    const int overflows = is_finite(a) && is_finite(b) && !is_finite(a * b);
    return overflows ? copysign(LARGEST, a * b) : a * b;
}

/* A NaN comes through, and 0 is larger than -0. */
INLINE vec v_min(vec a, vec b) {
    return a < b ? a : b < a ? b : with_pattern(pattern_of(a) | pattern_of(b));
}
INLINE vec v_max(vec a, vec b) { return -v_min(-a, -b); }
INLINE vec v_sign(vec a) { return a > 0 ? splat(1) : a < 0 ? splat(-1) : a; }

/* Integers in the order in which sorting puts floats. */
INLINE mask sort_key(vec a) {
    const mask key = pattern_of(a);
    return key < 0 ? key ^ LONG_MAX : key;
}

/* An integer of fewer than 64 bits is held with its sign extended. */
INLINE mask wrapped(mask x, int width, int has_sign) {
    const ulong raised = (ulong)x << (64 - width);
    return has_sign ? (mask)raised >> (64 - width) : (mask)(raised >> (64 - width));
}

INLINE vec to_float(mask x, int width) { return (vec)x; }

/* Towards 0, and no further than the type reaches. NaN gives 0. */
INLINE mask to_whole(vec x, int width, int has_sign) {
    const ulong beyond = (ulong)1 << (width - has_sign);
    const mask least = has_sign ? (mask)(0 - beyond) : 0;
    return x >= (vec)beyond ? (mask)(beyond - 1) : x > (vec)least ? (mask)x : x == x ? least : 0;
}

/* Dividing by 0 gives -1, and dividing by -1 may wrap. */
INLINE mask whole_quotient(mask a, mask b) {
    return b == 0 ? -1 : b == -1 ? (mask)(0 - (ulong)a) : a / b;
}

INLINE mask shifted_left(mask x, mask by, int width) {
    return (ulong)by < width ? (mask)((ulong)x << by) : 0;
}

INLINE mask shifted_right(mask x, mask by, int width, int keeps_sign) {
    x = wrapped(x, width, keeps_sign);
    if ((ulong)by >= width) return keeps_sign ? x >> 63 : 0;
    return keeps_sign ? x >> by : (mask)((ulong)x >> by);
}

/* One word of Threefry-2x32 with 20 rounds (Salmon et al., 2011), the generator of JAX. */
INLINE mask threefry(uint key0, uint key1, uint a, uint b, int word) {
    const uint turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    const uint key[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDA};
    FOR(injection, 6) {
        a += key[injection % 3], b += key[(injection + 1) % 3] + injection;
        if (injection < 5) FOR(k, 4) a += b, b = rotate(b, turns[injection % 2 * 4 + k]) ^ a;
    }
    return word ? b : a;
}
