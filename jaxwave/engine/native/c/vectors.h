/* Arithmetic on vectors of LANES numbers, with the meaning that it has in JAX. */

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef double scalar;
typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));
typedef uint32_t words __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
/* Without `hot`, all that follows a call of a cold function would be optimised for size. */
#define APART static __attribute__((noinline, unused, hot))
#define RARE static __attribute__((noinline, unused, cold))
/* A function of a tile of rows. */
#if TILE_ROWS == 1
#define TILED_FUNCTION INLINE
#else
#define TILED_FUNCTION APART
#endif
#define SELDOM(condition) __builtin_expect(condition, 0)
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
#define NONE ((mask){0})
#define ALL (~NONE)
#define CHOOSE(test, yes, no) \
    ((__typeof__(no))(((mask)(test) & (mask)(yes)) | (~(mask)(test) & (mask)(no))))

/* PREFIX is the x86-64 vector ABI's name for this width, and REGISTER says where a vector goes. */
#if LANES == 8 && defined __AVX512F__
#define PREFIX "_ZGVeN8"
#define REGISTER "+v"
#elif LANES == 4 && defined __AVX2__
#define PREFIX "_ZGVdN4"
#define REGISTER "+x"
#elif LANES == 2 && defined __x86_64__
#define PREFIX "_ZGVbN2"
#define REGISTER "+x"
#elif LANES == 2 && defined __aarch64__
#define REGISTER "+w"
#else
#define REGISTER "+m"
#endif

#if LANES == 2
#define ACROSS(f) {f(0), f(1)}
#elif LANES == 4
#define ACROSS(f) {f(0), f(1), f(2), f(3)}
#else
#define ACROSS(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#endif
#define LANEWISE(call) ({ vec r_; EACH_LANE r_[lane] = call; r_; })

/* Subtracting 0 changes no number, not even -0. */
INLINE vec splat(double x) { return x - (vec){0}; }
INLINE mask whole(uint64_t x) { return (int64_t)x + NONE; }

/* Comparisons give vectors of another type under Clang. */
#define any(test) any_((mask)(test))
INLINE int any_(mask m) {
#if LANES == 4 && defined __AVX2__
    /* immintrin.h would double the time to compile. */
    return __builtin_ia32_movmskpd256((vec)m) != 0;
#elif LANES == 8 && defined __AVX512F__
    unsigned char found;
    __asm__("vptestmq %1, %1, %0" : "=k"(found) : "v"(m));
    return found != 0;
#else
    int64_t found = 0;
    EACH_LANE found |= m[lane];
    return found != 0;
#endif
}

INLINE double lane_sum(vec x) {
    double total = x[0];
    for (int lane = 1; lane < LANES; lane++) total += x[lane];
    return total;
}

/* A product that is not fused with the sum that it enters. */
INLINE vec rounded(vec x) {
    __asm__("" : REGISTER(x));
    return x;
}

/* Two factors of a third. Their product must not overflow, or a third of 0 would give NaN. */
INLINE vec gathered(vec a, vec b) {
    const vec product = a * b;
    const mask overflowed = (a - a == b - b) & (product - product != 0.0);
    return CHOOSE(overflowed, CHOOSE(product > 0.0, splat(DBL_MAX), splat(-DBL_MAX)), product);
}

/* A NaN comes through, and 0 is larger than -0: both hold for the bits of either operand. */
INLINE vec v_min(vec a, vec b) { return (vec)(((mask)a & ~(b < a)) | ((mask)b & ~(a < b))); }
INLINE vec v_max(vec a, vec b) { return -v_min(-a, -b); }
INLINE vec v_sign(vec a) { return CHOOSE(a > 0.0, splat(1), CHOOSE(a < 0.0, splat(-1), a)); }
/* Integers in the order in which sorting puts floats. */
INLINE mask sort_key(vec a) { return (mask)a ^ (((mask)a < 0) & INT64_MAX); }

#define BY_LANE1(f) INLINE vec v_##f(vec a) { return LANEWISE(__builtin_##f(a[lane])); }
#define EACH_OF(f) \
    APART void each_##f(vec *x, int count) { \
        while (count--) x[count] = v_##f(x[count]); \
    }
#define BY_LANE2(f) \
    INLINE vec v_##f(vec a, vec b) { return LANEWISE(__builtin_##f(a[lane], b[lane])); }

#if defined LIBMVEC && defined PREFIX
/* glibc's vector functions, without -ffast-math. They are weak because old versions have fewer. */
#define LIBRARY1(f) \
    extern vec mvec_##f(vec) __asm__(PREFIX "v_" #f) __attribute__((weak)); \
    INLINE vec v_##f(vec a) { return mvec_##f ? mvec_##f(a) : LANEWISE(f(a[lane])); } \
    EACH_OF(f)
#define LIBRARY2(f) \
    extern vec mvec_##f(vec, vec) __asm__(PREFIX "vv_" #f) __attribute__((weak)); \
    INLINE vec v_##f(vec a, vec b) { \
        return mvec_##f ? mvec_##f(a, b) : LANEWISE(f(a[lane], b[lane])); \
    }
#else
#define LIBRARY1(f) BY_LANE1(f) EACH_OF(f)
#define LIBRARY2 BY_LANE2
#endif

/* Small integers are the last bits of this number plus themselves. Few processors can convert a
 * vector of 64-bit integers. */
#define MAGIC 0x1.8p52

/* An integer of fewer than 64 bits is held with its sign extended. */
INLINE mask wrapped(mask x, int width, int has_sign) {
    const int64_t sign = has_sign ? INT64_C(1) << (width - 1) : 0;
    return ((x & ((INT64_C(1) << width) - 1)) ^ sign) - sign;
}

INLINE vec to_float(mask x, int width) {
    if (width == 64) return __builtin_convertvector(x, vec);
    return (vec)(x + (mask)splat(MAGIC)) - MAGIC;
}

/* Towards 0, and no further than the type reaches. NaN gives 0. */
INLINE mask to_whole(vec x, int width, int has_sign) {
    const double beyond = 2.0 * (double)(INT64_C(1) << (width - has_sign - 1));
    const vec low = splat(has_sign ? -beyond : 0);
    const mask large = x >= beyond, largest = whole(UINT64_MAX >> (64 - width + has_sign));
    x = CHOOSE(x > low, x, CHOOSE(x == x, low, splat(0)));
    x = CHOOSE(large, splat(0), x);
    if (width == 64) return CHOOSE(large, largest, __builtin_convertvector(x, mask));
    x = LANEWISE(__builtin_trunc(x[lane]));
    return CHOOSE(large, largest, (mask)(x + MAGIC) - (mask)splat(MAGIC));
}

/* Dividing by 0 gives -1, and dividing by -1 may wrap. Neither may trap. */
INLINE mask whole_quotient(mask a, mask b) {
    const mask trapping = (b == 0) | (b == -1);
    return CHOOSE(trapping, CHOOSE(b == 0, ALL, -a), a / CHOOSE(trapping, whole(1), b));
}

INLINE mask shifted_left(mask x, mask by, int width) {
    return (mask)((bits)x << (bits)(by & 63)) & ((bits)by < (uint64_t)width);
}

INLINE mask shifted_right(mask x, mask by, int width, int keeps_sign) {
    const mask within = (bits)by < (uint64_t)width;
    if (width < 64) x = wrapped(x, width, keeps_sign);
    if (keeps_sign) return x >> CHOOSE(within, by, whole(63));
    return (mask)((bits)x >> (bits)(by & 63)) & within;
}

/* One word of Threefry-2x32 with 20 rounds (Salmon et al., 2011), the generator of JAX. Only the
 * low half of each lane matters. */
INLINE mask threefry(mask key0, mask key1, mask count0, mask count1, int word) {
    static const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    const words key[3] = {(words)key0, (words)key1, (words)(key0 ^ key1 ^ 0x1BD11BDA)};
    words a = (words)count0 + key[0], b = (words)count1 + key[1];
#pragma GCC unroll 20
    for (uint32_t done = 1; done <= 20; done++) {
        const int by = rotations[(done - 1) % 8];
        a += b;
        b = ((b << by) | (b >> (32 - by))) ^ a;
        if (done % 4 == 0) {
            a += key[done / 4 % 3];
            b += key[(done / 4 + 1) % 3] + done / 4;
        }
    }
    return (mask)(word ? b : a) & UINT32_MAX;
}

/* Subnormal numbers are very slow, so they become 0, as they do in XLA. */
#if defined __x86_64__
#define FLUSH_TO_ZERO 0x8040
INLINE uint64_t float_control(void) { return __builtin_ia32_stmxcsr(); }
INLINE void set_float_control(uint64_t control) { __builtin_ia32_ldmxcsr(control); }
#elif defined __aarch64__
#define FLUSH_TO_ZERO (1 << 24)
INLINE uint64_t float_control(void) {
    uint64_t control;
    __asm__ volatile("mrs %0, fpcr" : "=r"(control));
    return control;
}
INLINE void set_float_control(uint64_t control) { __asm__ volatile("msr fpcr, %0" ::"r"(control)); }
#else
#define FLUSH_TO_ZERO 0
INLINE uint64_t float_control(void) { return 0; }
INLINE void set_float_control(uint64_t control) { (void)control; }
#endif
