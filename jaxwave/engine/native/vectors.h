/* Arithmetic on vectors whose lanes are the members of a sweep. No lane ever reads another. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

/* PREFIX is the x86-64 vector ABI's name for this width. */
#if defined __AVX512F__
#define LANES 8
#define PREFIX "_ZGVeN8"
#elif defined __AVX2__
#define LANES 4
#define PREFIX "_ZGVdN4"
#else
#define LANES 2
#define PREFIX "_ZGVbN2"
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint32_t words __attribute__((vector_size(4 * LANES)));
typedef int32_t signed_words __attribute__((vector_size(4 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
#define NONE ((mask){0})
#define ALL (~NONE)
#define CHOOSE(test, yes, no) \
    ((__typeof__(no))(((test) & (mask)(yes)) | (~(test) & (mask)(no))))

/* Subtracting 0 changes no number, not even -0. */
INLINE vec splat(double x) { return x - (vec){0}; }

INLINE int any(mask m) {
#if defined __AVX512F__
    return _mm512_test_epi64_mask((__m512i)m, (__m512i)m) != 0;
#elif defined __AVX2__
    return _mm256_movemask_pd((__m256d)m) != 0;
#else
    return (m[0] | m[1]) != 0;
#endif
}

/* As in JAX, a NaN comes through. */
INLINE vec v_max(vec a, vec b) { return CHOOSE((a > b) | (a != a), a, b); }
INLINE vec v_min(vec a, vec b) { return CHOOSE((a < b) | (a != a), a, b); }
INLINE vec v_sign(vec a) { return CHOOSE(a > 0.0, splat(1), CHOOSE(a < 0.0, splat(-1), a)); }

#define LANEWISE(call) ({ vec r; EACH_LANE r[lane] = call; r; })
#define BY_LANE1(f) INLINE vec v_##f(vec a) { return LANEWISE(f(a[lane])); }
#define BY_LANE2(f) INLINE vec v_##f(vec a, vec b) { return LANEWISE(f(a[lane], b[lane])); }

#ifdef LIBMVEC
/* glibc's vector functions, without -ffast-math. They are weak because old versions have fewer. */
#define LIBRARY1(f) \
    extern vec mvec_##f(vec) __asm__(PREFIX "v_" #f) __attribute__((weak)); \
    INLINE vec v_##f(vec a) { return mvec_##f ? mvec_##f(a) : LANEWISE(f(a[lane])); }
#define LIBRARY2(f) \
    extern vec mvec_##f(vec, vec) __asm__(PREFIX "vv_" #f) __attribute__((weak)); \
    INLINE vec v_##f(vec a, vec b) { \
        return mvec_##f ? mvec_##f(a, b) : LANEWISE(f(a[lane], b[lane])); \
    }
#else
#define LIBRARY1 BY_LANE1
#define LIBRARY2 BY_LANE2
#endif

/* One word of Threefry-2x32 with 20 rounds (Salmon et al., 2011), the generator of JAX. */
INLINE vec threefry(vec key0, vec key1, vec count0, vec count1, int word) {
    static const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    words key[3] = {__builtin_convertvector(key0, words), __builtin_convertvector(key1, words)};
    key[2] = key[0] ^ key[1] ^ 0x1BD11BDA;
    words a = __builtin_convertvector(count0, words) + key[0];
    words b = __builtin_convertvector(count1, words) + key[1];
#pragma GCC unroll 20
    for (uint32_t done = 1; done <= 20; done++) {
        int by = rotations[(done - 1) % 8];
        a += b;
        b = ((b << by) | (b >> (32 - by))) ^ a;
        if (done % 4 == 0) {
            a += key[done / 4 % 3];
            b += key[(done / 4 + 1) % 3] + done / 4;
        }
    }
    /* Through signed numbers, which every processor can convert a vector at a time. */
    return __builtin_convertvector((signed_words)((word ? b : a) ^ 0x80000000), vec) + 0x1p31;
}

/* An argument: a row of doubles for each member, or one row for all if `stride` is 0. */
struct table {
    const double *values;
    int64_t stride;
};

INLINE vec entry(struct table t, int64_t k) { return LANEWISE(t.values[lane * t.stride + k]); }

INLINE vec lookup(struct table t, vec index, double last) {
    index = CHOOSE(index > 0.0, v_min(index, splat(last)), splat(0));
    return LANEWISE(t.values[lane * t.stride + (int64_t)index[lane]]);
}

/* What every printed function takes: what was computed before the loop, and the tables. */
#define CONSTANTS const vec *restrict p, const struct table *tables

/* The tables of the lanes that start at `member`. */
INLINE void tables_of(const struct table *all, int64_t member, struct table *tables) {
    for (int k = 0; k < TABLES; k++)
        tables[k] = (struct table){all[k].values + member * all[k].stride, all[k].stride};
}

/* Subnormal numbers are very slow, so they become 0, as they do in XLA. */
#ifdef __x86_64__
INLINE unsigned flush_subnormals(void) {
    const unsigned saved = _mm_getcsr();
    _mm_setcsr(saved | 0x8040);
    return saved;
}
INLINE void restore_subnormals(unsigned saved) { _mm_setcsr(saved); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned saved) { (void)saved; }
#endif
