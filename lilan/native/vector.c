/* Vectors of floats, one trajectory or one time in each lane, through the vector types of GCC and Clang. */
#if defined(__AVX512F__)
#define LANES 16
#define TILE 16
#elif defined(__AVX__)
#define LANES 8
#define TILE 12
#elif defined(__aarch64__)
#define LANES 4
#define TILE 16
#else
#define LANES 4
#define TILE 8
#endif
#define HALF (LANES / 2)

#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=fast") /* fused multiply-add, which -std=c99 would turn off */
#define UNROLL _Pragma("GCC unroll 16")
#else
#define UNROLL _Pragma("unroll")
#endif
#define INLINE static inline __attribute__((always_inline, unused))

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t ivec __attribute__((vector_size(4 * LANES)));
typedef uint32_t uvec __attribute__((vector_size(4 * LANES)));
typedef float hvec __attribute__((vector_size(4 * HALF)));
typedef double dvec __attribute__((vector_size(8 * HALF)));
typedef int64_t lvec __attribute__((vector_size(8 * HALF)));

INLINE vec splat(float x) { return x - (vec){0}; }
INLINE vec pick(ivec mask, vec a, vec b) { return (vec)((mask & (ivec)a) | (~mask & (ivec)b)); }
INLINE dvec magnitude(dvec x) { return (dvec)((lvec)x & INT64_MAX); }

#if defined(__AVX512F__) && !defined(__clang__) /* GCC does not find these instructions in the portable form */
INLINE vec smaller(vec a, vec b) { return __builtin_ia32_minps512_mask(a, b, a, -1, 4); }
INLINE vec larger(vec a, vec b) { return __builtin_ia32_maxps512_mask(a, b, a, -1, 4); }
#elif defined(__AVX__) && !defined(__clang__)
INLINE vec smaller(vec a, vec b) { return __builtin_ia32_minps256(a, b); }
INLINE vec larger(vec a, vec b) { return __builtin_ia32_maxps256(a, b); }
#else
INLINE vec smaller(vec a, vec b) { return pick(a < b, a, b); }
INLINE vec larger(vec a, vec b) { return pick(a > b, a, b); }
#endif

INLINE vec bounded(vec x, float limit) { return larger(smaller(x, splat(limit)), splat(-limit)); }

/* One half of the lanes, in double precision. */
INLINE dvec widen(const vec *x, int half) {
    hvec part;
    memcpy(&part, (const float *)x + half * HALF, sizeof part);
    return __builtin_convertvector(part, dvec);
}

/* exp(x), to a relative 2e-7: a power of two times a minimax polynomial for the remainder. */
INLINE vec exponential(vec x) {
    x = bounded(x, 80.0f);
    const vec shifted = x * 1.44269504f + 12582912.0f; /* its low bits hold the nearest whole number */
    const vec whole = __builtin_convertvector((ivec)shifted - 0x4b400000, vec);
    const vec r = (x - whole * 0.693359375f) + whole * 2.12194440e-4f;
    const vec p = 1.0f + r * (0.999999707f + r * (0.499991482f + r * (0.166676376f + r * (0.0418981046f + r * 0.00829028477f))));
    return (vec)((uvec)p + ((uvec)shifted << 23));
}

/* tanh(x), to an absolute 3e-7: a minimax ratio of polynomials. */
INLINE vec hyperbolic_tangent(vec x) {
    x = bounded(x, 8.4f);
    const vec s = x * x;
    const vec p = 0.999999951f + s * (0.134126747f + s * (3.53354776e-3f + s * (2.12515944e-5f + s * 1.42876481e-8f)));
    const vec q = 1.0f + s * (0.467459884f + s * (2.60204092e-2f + s * (3.34843703e-4f + s * 8.14880488e-7f)));
    return x * p / q;
}

INLINE void dense_tile(int n_in, int n_out, int count, const float *w, const float *b, const vec *x, vec *y, int squash) {
    vec sum[TILE];
    UNROLL for (int o = 0; o < TILE; o++) sum[o] = splat(o < count ? b[o] : 0.0f);
    for (int i = 0; i < n_in; i++) {
        const vec value = x[i];
        UNROLL for (int o = 0; o < TILE; o++) if (o < count) sum[o] += value * w[i * n_out + o];
    }
    UNROLL for (int o = 0; o < TILE; o++) if (o < count) y[o] = squash ? hyperbolic_tangent(sum[o]) : sum[o];
}

/* y = b + x w, or its tanh. The sizes are constants at every call, so a tile of sums stays in registers. */
INLINE void dense(int n_in, int n_out, const float *w, const float *b, const vec *x, vec *y, int squash) {
    const int tiles = (n_out + TILE - 1) / TILE, size = (n_out + tiles - 1) / tiles, rest = n_out % size;
    for (int o = 0; o + size <= n_out; o += size) dense_tile(n_in, n_out, size, w + o, b + o, x, y + o, squash);
    if (rest) dense_tile(n_in, n_out, rest, w + n_out - rest, b + n_out - rest, x, y + n_out - rest, squash);
}

/* Lane j of each of the n vectors becomes row j. */
INLINE void store_rows(const dvec *x, int n, int rows, double *target, size_t stride) {
    for (int row = 0; row < rows && row < HALF; row++)
        for (int i = 0; i < n; i++) target[row * stride + i] = x[i][row];
}
