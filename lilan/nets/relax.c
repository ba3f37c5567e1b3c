/* This file solves one interval of y' = b - a y, as recurrence.py does. Training and prediction both include it, after
 * vector.c. */
#define LEAST_LOG_RATE (-14.0f)
#define MOST_LOG_RATE 40.0f

/* y ends at y + gain (target - y), and its mean is y + lag (target - y). */
typedef struct {
    vec target, gain, lag;
    vec z, lifetime; /* a dt, and 1 / a */
} interval;

INLINE vec rate_of(vec log_rate) {
    return exponential(larger(smaller(log_rate, splat(MOST_LOG_RATE)), splat(LEAST_LOG_RATE)));
}

/* `left` is exp(-a dt). Below z = 0.5, where the formulas would cancel, the lag comes from its series. */
INLINE interval interval_from(vec rate, vec left, vec push, vec step) {
    const vec z = rate * step, x = smaller(z, splat(0.5f));
    const vec tail = 1.0f / 120 - x * (1.0f / 720 - x * (1.0f / 5040 - x * (1.0f / 40320)));
    const vec small_lag = x * (1.0f / 2 - x * (1.0f / 6 - x * (1.0f / 24 - x * tail)));
    interval own;
    own.z = z;
    own.lifetime = 1.0f / rate;
    own.target = push + push * own.lifetime;
    own.gain = pick(z < 0.5f, x - x * small_lag, 1.0f - left);
    own.lag = pick(z < 0.5f, small_lag, 1.0f - (1.0f - left) / larger(z, splat(0.5f)));
    return own;
}
