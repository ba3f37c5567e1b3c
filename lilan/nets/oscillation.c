/* This file solves one interval of y' = b - (a + i w) y, as oscillation.py does, which explains the constants. Training
 * and prediction both include it, after relax.c. */
#define FREQUENCY_GAIN 0.25f
#define LEAST_DAMPING 1e-5f
#define MAX_ANGLE 1e7f

/* A complex number in each lane. */
typedef struct {
    vec re, im;
} cvec;

INLINE cvec complex_of(vec re, vec im) {
    const cvec x = {re, im};
    return x;
}
INLINE cvec complex_sum(cvec x, cvec y) { return complex_of(x.re + y.re, x.im + y.im); }
INLINE cvec complex_difference(cvec x, cvec y) { return complex_of(x.re - y.re, x.im - y.im); }
INLINE cvec complex_product(cvec x, cvec y) { return complex_of(x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re); }
INLINE cvec complex_scaled(cvec x, vec factor) { return complex_of(x.re * factor, x.im * factor); }
INLINE cvec complex_from_one(cvec x) { return complex_of(1.0f - x.re, -x.im); }
INLINE cvec complex_pick(ivec mask, cvec x, cvec y) { return complex_of(pick(mask, x.re, y.re), pick(mask, x.im, y.im)); }

/* Returns exp(i x) for 0 <= x <= MAX_ANGLE / 2, up to a sign. x is reduced by a multiple of pi, which is split in three
 * so that the remainder is exact. The Taylor series then hold to 1e-7, and keep a small sine's relative precision. */
INLINE cvec unsigned_turn(vec x) {
    const vec whole = __builtin_convertvector((ivec)(x * 0.318309886f + 12582912.0f) - 0x4b400000, vec);
    const vec r = bounded(((x - whole * 3.140625f) - whole * 9.67502594e-4f) - whole * 1.50995799e-7f, 1.6f), s = r * r;
    const vec cosine = 1.0f / 24 - s * (1.0f / 720 - s * (1.0f / 40320 - s * (1.0f / 3628800 - s * (1.0f / 479001600))));
    const vec sine = 1.0f / 120 - s * (1.0f / 5040 - s * (1.0f / 362880 - s * (1.0f / 39916800)));
    return complex_of(1.0f - s * (0.5f - s * cosine), r - r * s * (1.0f / 6 - s * sine));
}

/* A mode y ends at y + gain (target - y), and its mean is y + lag (target - y). */
typedef struct {
    cvec target, gain, lag;
    cvec rate, lifetime; /* These are a + i w, and its inverse. */
} swing;

/* Returns a + i w from a perceptron's two outputs for them. */
INLINE cvec complex_rate_of(vec log_rate, vec pitch) {
    const vec frequency = rate_of(FREQUENCY_GAIN * pitch);
    return complex_of(rate_of(log_rate) + LEAST_DAMPING * frequency, frequency);
}

/* Below |z| = 0.5, where the formulas would cancel, the lag comes from its series, and the gain from the lag. */
INLINE swing swing_from(cvec rate, cvec push, vec step) {
    const vec square = rate.re * rate.re + rate.im * rate.im;
    const cvec z = complex_of(rate.re * step, smaller(rate.im * step, splat(MAX_ANGLE)));
    const cvec x = complex_of(smaller(z.re, splat(0.5f)), smaller(z.im, splat(0.5f)));
    const ivec is_small = x.re * x.re + x.im * x.im < 0.25f;
    cvec series = complex_of(splat(1.0f), splat(0.0f));
    UNROLL for (int order = 8; order > 2; order--) series = complex_from_one(complex_product(series, complex_scaled(x, splat(1.0f / (float)order))));
    const cvec small_lag = complex_product(series, complex_scaled(x, splat(0.5f)));

    const vec left = exponential(-z.re);
    const cvec half = unsigned_turn(0.5f * z.im);
    const cvec gain = complex_of((1.0f - left) + 2.0f * left * half.im * half.im, 2.0f * left * half.im * half.re);
    swing own;
    own.rate = rate;
    own.lifetime = complex_scaled(complex_of(rate.re, -rate.im), 1.0f / square);
    own.target = complex_product(push, complex_scaled(own.lifetime, 1.0f + rate.re));
    own.gain = complex_pick(is_small, complex_product(x, complex_from_one(small_lag)), gain);
    const cvec mean_left = complex_scaled(complex_product(gain, own.lifetime), 1.0f / pick(is_small, splat(1.0f), step));
    own.lag = complex_pick(is_small, small_lag, complex_from_one(mean_left));
    return own;
}
