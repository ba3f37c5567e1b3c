/* From a network's outputs through `StateScaler` to the mixed `Loss`, and its gradient. For one point, with x its reduced
 * states and flat() the inverse of each state's exp or sinh, the loss is
 *
 *     scaled mean (weight |flat(x) - flat(truth)|)  +  spread mean (|x - truth| per_spread gain)
 *         +  norm |unit (x - truth)| / |truth|.
 */

enum { LINEAR, LOG, ASINH };
#define SMALLEST 1e-35f   /* A state under a logarithm is at least this. */
#define MAX_EXPONENT 80.0f /* Beyond this, `exponential` is constant. */

/* The columns of `FusedLoss.scales`. */
typedef struct {
    float kind, order, mean, spread, in_sum, unit, per_spread, weight; /* `in_sum` is the state's weight in a softmax's invariant */
} state_scale;

/* `_Terms` in loss.py mirrors it. */
typedef struct {
    float scaled, norm, spread; /* the weights of the three terms */
    float norm_gain;            /* from the norm of a patch to that of a whole field */
    float least_norm;
    int is_softmax;
} loss_terms;

/* LANES points. Their outputs and truths are columns that lie GROUP vectors apart. */
typedef struct {
    vec *outputs; /* The gradient overwrites them. */
    const vec *truths;
    const vec *gains; /* one for each state, or NULL if all are 1 */
    vec ramp, invariant, norm, weight;
} points;

INLINE vec sign(vec x) { return pick(x > 0.0f, splat(1.0f), pick(x < 0.0f, splat(-1.0f), x)); }

/* Returns a state from its value before any exp or sinh. */
INLINE vec unflattened(state_scale scale, vec value, vec ramp) {
    vec x = value;
    if (scale.kind == LOG) x = exponential(value);
    if (scale.kind == ASINH) x = hyperbolic_sine(value);
    for (int power = 0; power < scale.order; power++) x *= ramp;
    return x;
}

/* Returns log(x / truth), or 0 where the truth is 0. */
INLINE vec log_miss(vec x, vec truth) {
    const vec ratio = larger(x, splat(SMALLEST)) / larger(truth, splat(SMALLEST));
    return pick(truth > 0.0f, logarithm(larger(smaller(ratio, splat(1e37f)), splat(1e-37f))), splat(0.0f));
}

/* Returns value - asinh(truth). */
INLINE vec asinh_miss(vec value, vec truth) {
    const vec size = absolute(truth);
    const vec hypotenuse = pick(size > 1e9f, size, square_root(size * size + 1.0f));
    return bounded(value, MAX_EXPONENT) - sign(truth) * logarithm(size + hypotenuse);
}

/* Returns each point's loss times its weight. */
INLINE vec point_losses(int n, const state_scale *scales, loss_terms terms, points at) {
    /* The forward pass gives the states and the norm of their errors. */
    vec states[n], sum = {0}, squares = {0};
    for (int i = 0; i < n; i++) {
        at.outputs[i * GROUP] = scales[i].mean + scales[i].spread * at.outputs[i * GROUP];
        states[i] = unflattened(scales[i], at.outputs[i * GROUP], at.ramp);
        sum += scales[i].in_sum * states[i];
    }
    const vec to_invariant = terms.is_softmax ? at.invariant / larger(sum, splat(SMALLEST)) : splat(1.0f);
    for (int i = 0; i < n; i++) {
        states[i] *= to_invariant;
        const vec miss = (states[i] - at.truths[i * GROUP]) * scales[i].unit;
        squares += miss * miss;
    }
    const vec length = square_root(squares);
    const vec per_norm = terms.norm * terms.norm_gain / larger(at.norm, splat(terms.least_norm));
    const vec per_length = pick(length > 0.0f, per_norm / length, splat(0.0f));

    /* This adds the other two terms, and finds the slope of all three by each value before its exp or sinh. */
    vec loss = {0}, sum_of_slopes = {0};
    for (int i = 0; i < n; i++) {
        const state_scale scale = scales[i];
        const vec x = states[i], truth = at.truths[i * GROUP], value = at.outputs[i * GROUP];
        const vec miss = x - truth;
        const float scaled = terms.scaled / n * scale.weight;
        vec of_miss = splat(terms.spread / n * scale.per_spread); /* the weight of |miss| */
        if (at.gains) of_miss *= at.gains[i];
        if (scale.kind == LINEAR) of_miss += scaled;
        vec slope = per_length * (miss * scale.unit) * scale.unit + of_miss * sign(miss);
        vec flat_miss = {0};
        if (scale.kind == LOG) {
            flat_miss = log_miss(x, truth);
            slope = slope * x + pick(x >= SMALLEST, scaled * sign(flat_miss), splat(0.0f));
        } else if (scale.kind == ASINH) {
            const vec growth = exponential(value);
            const vec cosh = 0.5f * (growth + 1.0f / growth);
            flat_miss = asinh_miss(value, truth);
            slope = slope * cosh + scaled * sign(flat_miss);
        }
        loss += of_miss * absolute(miss) + scaled * absolute(flat_miss);
        sum_of_slopes += slope;
        if (scale.kind != LINEAR) slope = pick(absolute(value) <= MAX_EXPONENT, slope, splat(0.0f));
        at.outputs[i * GROUP] = slope;
    }

    /* In a softmax, raising one value lowers every state by that one's fraction of the invariant. */
    const vec per_invariant = terms.is_softmax ? pick(sum >= SMALLEST, sum_of_slopes / at.invariant, splat(0.0f)) : splat(0.0f);
    for (int i = 0; i < n; i++) {
        vec slope = at.outputs[i * GROUP];
        if (terms.is_softmax) slope -= per_invariant * (states[i] * scales[i].in_sum);
        at.outputs[i * GROUP] = slope * (at.weight * scales[i].spread);
    }
    return pick(at.weight > 0.0f, at.weight * (loss + length * per_norm), splat(0.0f));
}

/* Returns the mean loss. Arrays are (count, n) or (count), but `invariants` and `gains` have one row for every `n_times`
 * points. `gains` may be NULL. */
double mixed_loss(int n, const state_scale *scales, const loss_terms *terms, long count, long n_times, const float *outputs,
                  const float *truths, const float *ramps, const float *norms, const double *invariants, const float *gains,
                  float *gradient) {
    const unsigned mode = enter_mode();
    vec found[n * GROUP], wanted[n * GROUP], spare[n * GROUP + 1], own_gains[n];
    double loss = 0;
    for (long first = 0; first < count; first += ROWS) {
        read_block(outputs + first * n, count - first, n, found, spare);
        read_block(truths + first * n, count - first, n, wanted, spare);
        vec sum = {0};
        for (int g = 0; g < GROUP; g++) {
            points at = {.outputs = found + g, .truths = wanted + g, .gains = gains ? own_gains : NULL};
            for (int lane = 0; lane < LANES; lane++) { /* Lanes past the end repeat the last point, with no weight. */
                const long place = first + g * LANES + lane;
                const long point = LEAST(place, count - 1);
                at.ramp[lane] = ramps[point];
                at.norm[lane] = norms[point];
                at.invariant[lane] = terms->is_softmax ? invariants[point / n_times] : 1;
                for (int i = 0; gains && i < n; i++) own_gains[i][lane] = gains[point / n_times * n + i];
                at.weight[lane] = place < count ? 1.0f / count : 0.0f;
            }
            sum += point_losses(n, scales, *terms, at);
        }
        for (int lane = 0; lane < LANES; lane++) loss += sum[lane];
        write_block(found, n, gradient + first * n, count - first, spare);
    }
    leave_mode(mode);
    return loss;
}
