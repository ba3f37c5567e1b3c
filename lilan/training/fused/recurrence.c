/* `relax` of nets/recurrence.py and its gradient, with the components of one run in the lanes. It follows relax.c.
 *
 * start is (runs, n), outputs (runs, n_steps, 2 n), steps (runs, n_steps), and ends and means (runs, n_steps, n). */

INLINE vec load_some(const float *from, int count) {
    vec x = {0};
    if (count == LANES) {
        memcpy(&x, from, sizeof x);
    } else {
        for (int i = 0; i < count; i++) x[i] = from[i];
    }
    return x;
}

INLINE void store_some(float *to, vec x, int count) {
    if (count == LANES) {
        memcpy(to, &x, sizeof x);
    } else {
        for (int i = 0; i < count; i++) to[i] = x[i];
    }
}

void relax_forward(long runs, long n_steps, int n, const float *start, const float *outputs, const float *steps,
                   float *ends, float *means) {
    const unsigned mode = enter_mode();
    for (long run = 0; run < runs; run++) {
        for (int first = 0; first < n; first += LANES) {
            const int count = LEAST(LANES, n - first);
            vec y = load_some(start + run * n + first, count);
            for (long at = run * n_steps; at < (run + 1) * n_steps; at++) {
                const float *pair = outputs + at * 2 * n + first;
                const interval own = interval_of(load_some(pair, count), load_some(pair + n, count), splat(steps[at]));
                store_some(means + at * n + first, y + own.lag * (own.target - y), count);
                y += own.gain * (own.target - y);
                store_some(ends + at * n + first, y, count);
            }
        }
    }
    leave_mode(mode);
}

/* Each d_x is the slope of the loss by x. By log a, the gain has the slope z (1 - gain), and the lag gain - lag. */
void relax_backward(long runs, long n_steps, int n, const float *start, const float *outputs, const float *steps,
                    const float *ends, const float *d_ends, const float *d_means, float *d_start, float *d_outputs) {
    const unsigned mode = enter_mode();
    for (long run = 0; run < runs; run++) {
        for (int first = 0; first < n; first += LANES) {
            const int count = LEAST(LANES, n - first);
            vec d_y = {0};
            for (long at = (run + 1) * n_steps - 1; at >= run * n_steps; at--) {
                const long pair = at * 2 * n + first;
                const vec log_rate = load_some(outputs + pair, count), push = load_some(outputs + pair + n, count);
                const interval own = interval_of(log_rate, push, splat(steps[at]));
                const float *before = at == run * n_steps ? start + run * n : ends + (at - 1) * n;
                const vec gap = own.target - load_some(before + first, count);
                const vec d_end = d_y + load_some(d_ends + at * n + first, count);
                const vec d_mean = load_some(d_means + at * n + first, count);
                const vec d_target = d_end * own.gain + d_mean * own.lag;
                const vec d_log_z = gap * (d_end * own.z * (1.0f - own.gain) + d_mean * (own.gain - own.lag));
                const ivec is_free = (log_rate >= LEAST_LOG_RATE) & (log_rate <= MOST_LOG_RATE);
                store_some(d_outputs + pair, pick(is_free, d_log_z - d_target * push * own.lifetime, splat(0.0f)), count);
                store_some(d_outputs + pair + n, d_target * (1.0f + own.lifetime), count);
                d_y = d_end + d_mean - d_target;
            }
            store_some(d_start + run * n + first, d_y, count);
        }
    }
    leave_mode(mode);
}
