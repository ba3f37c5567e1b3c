/* What a step needs beside vector.c. */
INLINE dvec spread(double x) { return x - (dvec){0}; }
INLINE dvec choose(lvec mask, dvec a, dvec b) { return (dvec)((mask & (lvec)a) | (~mask & (lvec)b)); }

#if defined(__AVX__) && !defined(__AVX512F__) && !defined(__clang__)
INLINE dvec least(dvec a, dvec b) { return __builtin_ia32_minpd256(a, b); }
INLINE dvec most(dvec a, dvec b) { return __builtin_ia32_maxpd256(a, b); }
#else
INLINE dvec least(dvec a, dvec b) { return choose((lvec)(a < b), a, b); }
INLINE dvec most(dvec a, dvec b) { return choose((lvec)(a > b), a, b); }
#endif

INLINE int any(lvec mask) {
#if defined(__AVX__) && !defined(__AVX512F__) && !defined(__clang__)
    typedef long long whole __attribute__((vector_size(32)));
    return !__builtin_ia32_ptestz256((whole)mask, (whole)mask);
#else
    int64_t all = 0;
    for (int lane = 0; lane < HALF; lane++) all |= mask[lane];
    return all != 0;
#endif
}

/* Both halves of the lanes, in single precision. */
INLINE vec narrow(dvec low, dvec high) {
    const hvec halves[2] = {__builtin_convertvector(low, hvec), __builtin_convertvector(high, hvec)};
#if defined(__AVX__) && !defined(__AVX512F__) && !defined(__clang__) /* through memory, the load would stall */
    return __builtin_ia32_vinsertf128_ps256(__builtin_ia32_ps256_ps(halves[0]), halves[1], 1);
#else
    vec whole;
    memcpy(&whole, halves, sizeof whole);
    return whole;
#endif
}

INLINE vec square_root(vec x) {
#if defined(__AVX512F__) && !defined(__clang__)
    return __builtin_ia32_sqrtps512_mask(x, x, -1, 4);
#elif defined(__AVX__) && !defined(__AVX512F__) && !defined(__clang__)
    return __builtin_ia32_sqrtps256(x);
#else
    for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
#endif
}

INLINE vec inverse_sinh(vec x) {
    const vec size = smaller(absolute(x), splat(1e18f));
    return (vec)((ivec)logarithm(size + square_root(size * size + 1.0f)) | ((ivec)x & INT32_MIN));
}

/* Trace species give numbers too small for a float, on which some processors are a hundred times slower. Within a
 * call those count as zero, and no exception traps. The thread then gets its own mode and flags back. */
#if defined(__SSE__)
INLINE unsigned enter_mode(void) {
    const unsigned mode = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(0x9fc0);
    return mode;
}
INLINE void leave_mode(unsigned mode) { __builtin_ia32_ldmxcsr(mode); }
#else
INLINE unsigned enter_mode(void) { return 0; }
INLINE void leave_mode(unsigned mode) { (void)mode; }
#endif
