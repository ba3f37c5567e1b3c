/* Functions of vectors of doubles, for generated equations. They follow vector.c, and need <math.h>. */

INLINE dvec sqrt_of_doubles(dvec x) {
#if defined(WITH_AVX512)
    return __builtin_ia32_sqrtpd512_mask(x, x, -1, 4);
#elif defined(WITH_AVX)
    return __builtin_ia32_sqrtpd256(x);
#else
    for (int lane = 0; lane < HALF; lane++) x[lane] = __builtin_sqrt(x[lane]);
    return x;
#endif
}

/* Returns exp(x) to a relative 3e-16. With x = n log(2) + r, it is 2^n times the Taylor series of exp(r). */
INLINE dvec exp_of_doubles(dvec x) {
    const double round_off = 6755399441055744.0; /* adding 1.5 * 2^52 leaves the nearest whole number in the low bits */
    const dvec shifted = x * 1.4426950408889634 + round_off;
    const dvec n = shifted - round_off;
    const dvec r = (x - n * 0.6931471803691238) - n * 1.9082149292705877e-10;
    const dvec r2 = r * r;
    const dvec even = 1.0 / 2 + r2 * (1.0 / 24 + r2 * (1.0 / 720 + r2 * (1.0 / 40320 + r2 * (1.0 / 3628800 + r2 * (1.0 / 479001600)))));
    const dvec odd = 1.0 / 6 + r2 * (1.0 / 120 + r2 * (1.0 / 5040 + r2 * (1.0 / 362880 + r2 * (1.0 / 39916800))));
    const dvec series = 1.0 + (r + r2 * (even + r * odd));
    const dvec result = series * (dvec)(((ulvec)shifted + 1023) << 52);
    return choose((lvec)(x > 709.4), spread(INFINITY), (dvec)((lvec)result & ~(lvec)(x < -708.0)));
}

/* Returns log(x). With x = 2^n m and s = (m - 1) / (m + 1), it is n log(2) plus the series of 2 atanh(s). */
INLINE dvec log_of_doubles(dvec x) {
    const ulvec exponent = ((ulvec)x + 0x00095f619980c433) >> 52; /* so that m lies between sqrt(1/2) and sqrt(2) */
    const dvec m = (dvec)((ulvec)x - ((exponent - 1023) << 52));
    const dvec n = (dvec)(exponent | 0x4330000000000000) - (4503599627370496.0 + 1023);
    const dvec s = (m - 1.0) / (m + 1.0);
    const dvec s2 = s * s;
    dvec series = spread(2.0 / 19);
    UNROLL for (int power = 17; power > 0; power -= 2) series = 2.0 / power + s2 * series;
    const dvec result = n * 0.6931471805599453 + s * series;
    const dvec of_the_rest = choose((lvec)(x == 0.0), spread(-INFINITY), choose((lvec)(x > 0.0), x, spread(NAN)));
    return choose((lvec)(x > 0.0) & (lvec)(x < (double)INFINITY), result, of_the_rest);
}

/* The exponential integral E1 of a positive number, to a relative 1e-12. Below 4 it is a power series, and above it a
 * continued fraction, whose numerator and denominator are built from the tail upwards. */
INLINE dvec exp1_of_doubles(dvec x) {
    const lvec is_small = (lvec)(x < 4.0);
    dvec small = x, large = x;
    if (any(is_small)) {
        dvec term = x, sum = x;
        _Pragma("GCC unroll 32") for (int k = 2; k < 30; k++) {
            term *= x * (-(k - 1.0) / (k * k));
            sum += term;
        }
        small = sum - 0.5772156649015329 - log_of_doubles(x);
    }
    if (any(~is_small)) {
        const dvec z = least(x, spread(800));
        dvec upper = z + 45.0, lower = spread(1);
        for (int k = 22; k > 0; k--) {
            const dvec next = (z + (2.0 * k - 1)) * upper - (double)(k * k) * lower;
            lower = upper;
            upper = next;
        }
        large = exp_of_doubles(-z) * lower / upper;
    }
    return choose(is_small, small, large);
}

/* Rounds a product, so that the compiler cannot fuse it with the sum that follows. */
INLINE dvec rounded(dvec product) {
    volatile dvec stored = product;
    return stored;
}

OUTLINE dvec each_lane(double (*function)(double), dvec x) {
    for (int lane = 0; lane < HALF; lane++) x[lane] = function(x[lane]);
    return x;
}

OUTLINE dvec each_pair(double (*function)(double, double), dvec x, dvec y) {
    for (int lane = 0; lane < HALF; lane++) x[lane] = function(x[lane], y[lane]);
    return x;
}

/* Returns the index of the last entry of an increasing table that is at most x, or 0, by bisection. */
OUTLINE dvec table_segment(const double *table, int count, dvec x) {
    for (int lane = 0; lane < HALF; lane++) {
        int first = 0;
        for (int left = count; left > 1; left -= left / 2) {
            if (table[first + left / 2] <= x[lane]) first += left / 2;
        }
        x[lane] = first;
    }
    return x;
}

INLINE dvec table_entry(const double *table, int count, dvec number) {
    for (int lane = 0; lane < HALF; lane++) {
        const int is_inside = number[lane] >= 0 && number[lane] < count;
        number[lane] = table[is_inside ? (int)number[lane] : 0];
    }
    return number;
}
