/* Vectors of floats, one trajectory or one time in each lane, through the vector types of GCC and Clang. */
#if defined(LILAN_LANES) /* 4, 8 or 16, whatever the processor has */
#define LANES LILAN_LANES
#elif defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else /* NEON or SSE */
#define LANES 4
#endif
#define HALF (LANES / 2)

/* GCC does not find some instructions in their portable form, so it is given them by name. */
#if defined(__AVX512F__) && LANES == 16 && !defined(__clang__)
#define WITH_AVX512
#elif defined(__AVX__) && LANES == 8 && !defined(__clang__)
#define WITH_AVX
#endif

/* The code rounds by adding and subtracting a constant, and tests for NaN and infinity. Flags such as -Ofast would
 * remove both, so they are undone here. Clang cannot undo them all. */
#if defined(__clang__)
#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "lilan's C gives wrong results under -Ofast, -ffast-math or -ffinite-math-only. Add -fno-fast-math for this file."
#endif
#pragma float_control(precise, on) /* Intel's compilers are imprecise by default */
#define UNROLL _Pragma("unroll")
#elif defined(__GNUC__) && !defined(__INTEL_COMPILER) && !defined(__NVCOMPILER)
#pragma GCC optimize("no-fast-math", "no-unsafe-math-optimizations", "no-associative-math", "no-reciprocal-math")
#pragma GCC optimize("no-finite-math-only", "signed-zeros")
#pragma GCC optimize("fp-contract=fast") /* fused multiply-add, which -std=c99 would turn off */
#define UNROLL _Pragma("GCC unroll 16")
#else
#error "lilan's C needs GCC, Clang or a compiler built on Clang, whose arithmetic it can keep exact."
#endif
#ifdef __cplusplus
#define restrict __restrict__
#endif
#define INLINE static inline __attribute__((always_inline, unused))
#define OUTLINE static __attribute__((noinline, unused))

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t ivec __attribute__((vector_size(4 * LANES)));
typedef uint32_t uvec __attribute__((vector_size(4 * LANES)));
typedef float hvec __attribute__((vector_size(4 * HALF)));
typedef double dvec __attribute__((vector_size(8 * HALF)));
typedef int64_t lvec __attribute__((vector_size(8 * HALF)));
typedef uint64_t ulvec __attribute__((vector_size(8 * HALF)));

/* Returns the size of the next group of at most `most` items, when `left` items remain. */
INLINE int at_most(size_t left, int most) { return left < (size_t)most ? (int)left : most; }

/* A mask is TRUE_LANE in the lanes where it holds, and 0 in the others, as a comparison of vectors gives it. */
#define TRUE_LANE (-1)
INLINE ivec splat_mask(int holds) { return (holds ? TRUE_LANE : 0) - (ivec){0}; }

/* Broadcasts a number to every lane. */
INLINE vec splat(float x) { return x - (vec){0}; }

/* Selects a where the mask holds, and b elsewhere. */
#if defined(WITH_AVX)
INLINE vec pick(ivec mask, vec a, vec b) { return __builtin_ia32_blendvps256(b, a, (vec)mask); }
#else
INLINE vec pick(ivec mask, vec a, vec b) { return (vec)((mask & (ivec)a) | (~mask & (ivec)b)); }
#endif
INLINE vec absolute(vec x) { return (vec)((ivec)x & INT32_MAX); }
INLINE dvec magnitude(dvec x) { return (dvec)((lvec)x & INT64_MAX); }

#if defined(WITH_AVX512)
INLINE vec smaller(vec a, vec b) { return __builtin_ia32_minps512_mask(a, b, a, -1, 4); }
INLINE vec larger(vec a, vec b) { return __builtin_ia32_maxps512_mask(a, b, a, -1, 4); }
#elif defined(WITH_AVX)
INLINE vec smaller(vec a, vec b) { return __builtin_ia32_minps256(a, b); }
INLINE vec larger(vec a, vec b) { return __builtin_ia32_maxps256(a, b); }
#else
INLINE vec smaller(vec a, vec b) { return pick(a < b, a, b); }
INLINE vec larger(vec a, vec b) { return pick(a > b, a, b); }
#endif

INLINE vec bounded(vec x, float limit) { return larger(smaller(x, splat(limit)), splat(-limit)); }

/* Converts one half of a vector's lanes to double precision. `half` may count on through an array of vectors. */
INLINE dvec widen(const vec *x, int half) {
#if defined(WITH_AVX)
    const vec whole = x[half / 2];
    return __builtin_ia32_cvtps2pd256(half % 2 ? __builtin_ia32_vextractf128_ps256(whole, 1) : __builtin_ia32_ps_ps256(whole));
#else
    hvec part;
    memcpy(&part, (const float *)x + half * HALF, sizeof part);
#if defined(WITH_AVX512) /* GCC takes four instructions for the portable form */
    return __builtin_ia32_cvtps2pd512_mask(part, (dvec){0}, -1, 4);
#else
    return __builtin_convertvector(part, dvec);
#endif
#endif
}

/* exp(x) to a relative 2e-7. With x = n log(2) + r, it is 2^n times a minimax polynomial in r. Adding 1.5 * 2^23 leaves
 * the nearest whole number in a float's low bits, and log(2) is split in two so that r is exact. */
INLINE vec exponential(vec x) {
    x = bounded(x, 80.0f);
    const vec shifted = x * 1.44269504f + 12582912.0f;
    const vec whole = __builtin_convertvector((ivec)shifted - 0x4b400000, vec);
    const vec r = (x - whole * 0.693359375f) + whole * 2.12194440e-4f;
    const vec p = 1.0f + r * (0.999999707f + r * (0.499991482f + r * (0.166676376f + r * (0.0418981046f + r * 0.00829028477f))));
    return (vec)((uvec)p + ((uvec)shifted << 23));
}

/* exp(x) in place, to a relative 4e-6, which is the rounding of a rate constant's logarithm. Up to four vectors are
 * interleaved, since each operation of one would wait for the one before. */
INLINE void rough_exponential_tile(vec *x, const int count) {
    vec shifted[4], r[4], p[4];
    UNROLL for (int i = 0; i < count; i++) r[i] = bounded(x[i], 80.0f);
    UNROLL for (int i = 0; i < count; i++) shifted[i] = r[i] * 1.44269504f + 12582912.0f;
    UNROLL for (int i = 0; i < count; i++) r[i] = r[i] * 1.44269504f - (shifted[i] - 12582912.0f); /* exp(x) = 2^n 2^r */
    UNROLL for (int i = 0; i < count; i++) p[i] = 0.0559064246f + r[i] * 0.00958285304f;
    UNROLL for (int i = 0; i < count; i++) p[i] = 0.240240986f + r[i] * p[i];
    UNROLL for (int i = 0; i < count; i++) p[i] = 0.693124193f + r[i] * p[i];
    UNROLL for (int i = 0; i < count; i++) p[i] = 1.0f + r[i] * p[i];
    UNROLL for (int i = 0; i < count; i++) x[i] = (vec)((uvec)p[i] + ((uvec)shifted[i] << 23));
}

INLINE void rough_exponentials(vec *x, const int count) {
    for (int first = 0; first + 4 <= count; first += 4) rough_exponential_tile(x + first, 4);
    rough_exponential_tile(x + count / 4 * 4, count % 4);
}

INLINE vec rough_exponential(vec x) {
    rough_exponential_tile(&x, 1);
    return x;
}

INLINE vec hyperbolic_sine(vec x) {
    const vec growth = exponential(x);
    return 0.5f * (growth - 1.0f / growth);
}

/* log(x) of a positive normal number, to an absolute 1e-7 beside rounding. With x = 2^n m and s = (m - 1) / (m + 1), it
 * is n log(2) plus the series of 2 atanh(s). */
INLINE vec logarithm(vec x) {
    const ivec power = ((ivec)x - 0x3f3504f3) >> 23; /* so that what is left lies between sqrt(1/2) and sqrt(2) */
    const vec m = (vec)((uvec)x - ((uvec)power << 23));
    const vec s = (m - 1.0f) / (m + 1.0f);
    const vec s2 = s * s;
    return __builtin_convertvector(power, vec) * 0.693147181f + s * (2.0f + s2 * (0.666667764f + s2 * (0.399775416f + s2 * 0.298717278f)));
}

/* tanh(x), to an absolute 3e-7: a minimax ratio of polynomials. */
INLINE vec hyperbolic_tangent(vec x) {
    x = bounded(x, 8.4f);
    const vec s = x * x;
    const vec p = 0.999999951f + s * (0.134126747f + s * (3.53354776e-3f + s * (2.12515944e-5f + s * 1.42876481e-8f)));
    const vec q = 1.0f + s * (0.467459884f + s * (2.60204092e-2f + s * (3.34843703e-4f + s * 8.14880488e-7f)));
    return x * p / q;
}

/* Computes `count` <= 16 outputs of a layer. Each loop runs to 16, so that it can be unrolled before `count` is known. */
INLINE void dense_tile(int n_in, int count, const float *w, const float *b, const vec *x, vec *y, int squash) {
    vec sum[16];
    UNROLL for (int o = 0; o < 16; o++) sum[o] = splat(o < count ? b[o] : 0.0f);
    for (int i = 0; i < n_in; i++) {
        const vec value = x[i];
        UNROLL for (int o = 0; o < 16; o++) {
            if (o < count) sum[o] += value * w[i * count + o];
        }
    }
    UNROLL for (int o = 0; o < 16; o++) {
        if (o < count) y[o] = squash ? hyperbolic_tangent(sum[o]) : sum[o];
    }
}

/* Computes a dense layer, y = b + x w or its tanh. The sizes are constants at every call, so the sums of a tile of
 * outputs stay in registers. w is stored tile by tile, in the order in which it is read. */
INLINE void dense(int n_in, int n_out, int tile, const float *w, const float *b, const vec *x, vec *y, int squash) {
    const int rest = n_out % tile, whole = n_out - rest;
    for (int o = 0; o < whole; o += tile) dense_tile(n_in, tile, w + o * n_in, b + o, x, y + o, squash);
    if (rest) dense_tile(n_in, rest, w + whole * n_in, b + whole, x, y + whole, squash);
}

/* Returns the lanes that are out of distribution, because x lies in none of `count` ellipsoids |A (x - centre)| <= 1.
 * `axes` holds the lower triangle of each A. */
INLINE ivec unfamiliar(int count, int dimensions, const float *centres, const float *axes, const vec *x) {
    ivec outside = ~(ivec){0};
    for (int k = 0; k < count; k++) {
        vec offset[dimensions], square = {0};
        for (int i = 0; i < dimensions; i++) {
            vec along = {0};
            offset[i] = x[i] - centres[k * dimensions + i];
            for (int j = 0; j <= i; j++) along += axes[j] * offset[j];
            axes += i + 1;
            square += along * along;
        }
        outside &= ~(square <= 1.0f);
    }
    return outside;
}

/* ZIP interleaves the lower or the higher halves of two vectors. */
#define LOW_2 0, 2
#define HIGH_2 1, 3
#define LOW_4 0, 4, 1, 5
#define HIGH_4 2, 6, 3, 7
#define LOW_8 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH_8 4, 12, 5, 13, 6, 14, 7, 15
#define LOW_16 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define HIGH_16 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#if LANES == 16
#define LOG2_LANES 4
#define OF_DOUBLES(side) side##_8
#define OF_FLOATS(side) side##_16
#elif LANES == 8
#define LOG2_LANES 3
#define OF_DOUBLES(side) side##_4
#define OF_FLOATS(side) side##_8
#else
#define LOG2_LANES 2
#define OF_DOUBLES(side) side##_2
#define OF_FLOATS(side) side##_4
#endif
#ifdef __clang__
#define ZIP(a, b, type, order) __builtin_shufflevector(a, b, order)
#else
#define ZIP(a, b, type, order) __builtin_shuffle(a, b, (type){order})
#endif

/* Lane i of the result is lane lanes[i] of x. */
INLINE vec gather(vec x, ivec lanes) {
#ifdef __clang__
    vec found = {0};
    UNROLL for (int i = 0; i < LANES; i++) found[i] = x[lanes[i]];
    return found;
#else
    return __builtin_shuffle(x, lanes);
#endif
}

/* Transposes HALF vectors of doubles, by interleaving them log2(HALF) times. */
INLINE void transpose(dvec *square) {
    dvec zipped[HALF];
    UNROLL for (int pass = 0; pass < LOG2_LANES - 1; pass++) {
        UNROLL for (int i = 0; i < HALF / 2; i++) {
            zipped[2 * i] = ZIP(square[i], square[HALF / 2 + i], lvec, OF_DOUBLES(LOW));
            zipped[2 * i + 1] = ZIP(square[i], square[HALF / 2 + i], lvec, OF_DOUBLES(HIGH));
        }
        UNROLL for (int i = 0; i < HALF; i++) square[i] = zipped[i];
    }
}

/* Transposes LANES vectors of floats in the same way. */
INLINE void transpose_floats(vec *square) {
    vec zipped[LANES];
    UNROLL for (int pass = 0; pass < LOG2_LANES; pass++) {
        UNROLL for (int i = 0; i < HALF; i++) {
            zipped[2 * i] = ZIP(square[i], square[HALF + i], ivec, OF_FLOATS(LOW));
            zipped[2 * i + 1] = ZIP(square[i], square[HALF + i], ivec, OF_FLOATS(HIGH));
        }
        UNROLL for (int i = 0; i < LANES; i++) square[i] = zipped[i];
    }
}

/* For doubles, `spread`, `choose`, `least` and `most` are what `splat`, `pick`, `smaller` and `larger` are for floats. */
INLINE dvec spread(double x) { return x - (dvec){0}; }
#if defined(WITH_AVX)
INLINE dvec choose(lvec mask, dvec a, dvec b) { return __builtin_ia32_blendvpd256(b, a, (dvec)mask); }
#else
INLINE dvec choose(lvec mask, dvec a, dvec b) { return (dvec)((mask & (lvec)a) | (~mask & (lvec)b)); }
#endif

#if defined(WITH_AVX)
INLINE dvec least(dvec a, dvec b) { return __builtin_ia32_minpd256(a, b); }
INLINE dvec most(dvec a, dvec b) { return __builtin_ia32_maxpd256(a, b); }
#else
INLINE dvec least(dvec a, dvec b) { return choose((lvec)(a < b), a, b); }
INLINE dvec most(dvec a, dvec b) { return choose((lvec)(a > b), a, b); }
#endif

INLINE int any(lvec mask) {
#if defined(WITH_AVX)
    typedef long long whole __attribute__((vector_size(32)));
    return !__builtin_ia32_ptestz256((whole)mask, (whole)mask);
#else
    int64_t all = 0;
    for (int lane = 0; lane < HALF; lane++) all |= mask[lane];
    return all != 0;
#endif
}

/* Joins two vectors of doubles into one vector of floats. */
INLINE vec narrow(dvec low, dvec high) {
#if defined(WITH_AVX) /* through memory, the load would stall */
    const vec lower = __builtin_ia32_ps256_ps(__builtin_ia32_cvtpd2ps256(low));
    return __builtin_ia32_vinsertf128_ps256(lower, __builtin_ia32_cvtpd2ps256(high), 1);
#else
    const hvec halves[2] = {__builtin_convertvector(low, hvec), __builtin_convertvector(high, hvec)};
    vec whole;
    memcpy(&whole, halves, sizeof whole);
    return whole;
#endif
}

INLINE vec square_root(vec x) {
#if defined(WITH_AVX512)
    return __builtin_ia32_sqrtps512_mask(x, x, -1, 4);
#elif defined(WITH_AVX)
    return __builtin_ia32_sqrtps256(x);
#else
    for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
#endif
}

/* log(|x| + sqrt(x^2 + 1)), with the sign of x. */
INLINE vec inverse_sinh(vec x) {
    const vec size = smaller(absolute(x), splat(1e18f));
    return (vec)((ivec)logarithm(size + square_root(size * size + 1.0f)) | ((ivec)x & INT32_MIN));
}

/* Trace species give numbers too small for a float, on which some processors are a hundred times slower. Within a
 * call those count as zero, and no exception traps. The thread then gets its own mode and flags back. */
#if defined(__SSE__)
INLINE unsigned enter_mode(void) {
    const unsigned mode = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(0x9fc0); /* flush to zero, denormals are zero, and all exceptions masked */
    return mode;
}
INLINE void leave_mode(unsigned mode) { __builtin_ia32_ldmxcsr(mode); }
#else
INLINE unsigned enter_mode(void) { return 0; }
INLINE void leave_mode(unsigned mode) { (void)mode; }
#endif
