/* From a network's outputs through `StateScaler` to the mixed `Loss`, and its gradient. */

enum { LINEAR, LOG, ASINH };
#define SMALLEST 1e-35f

typedef struct {
    float kind, order, mean, spread, share, unit, per_spread; /* `share` of a softmax's total */
} state_scale;

typedef struct {
    float scaled, norm, spread, norm_gain, least_norm, softmax; /* the first three weigh the terms */
} loss_terms;

INLINE vec sign(vec x) { return pick(x > 0.0f, splat(1.0f), pick(x < 0.0f, splat(-1.0f), x)); }

/* For LANES points, whose columns are GROUP vectors apart. `outputs` become the gradient. */
INLINE vec point_losses(int n, const state_scale *scales, loss_terms terms, vec *outputs, const vec *truths, vec ramp,
                        vec total, vec norm, vec weight) {
    vec states[n], sum = {0}, squares = {0}, loss = {0}, pull = {0};
    for (int i = 0; i < n; i++) {
        vec x = outputs[i * GROUP] = scales[i].mean + scales[i].spread * outputs[i * GROUP];
        if (scales[i].kind != LINEAR) x = exponential(x);
        if (scales[i].kind == ASINH) x = 0.5f * (x - 1.0f / x);
        for (int power = 0; power < scales[i].order; power++) x *= ramp;
        states[i] = x, sum += scales[i].share * x;
    }
    const vec factor = terms.softmax ? total / larger(sum, splat(SMALLEST)) : splat(1.0f);
    for (int i = 0; i < n; i++) {
        const vec miss = ((states[i] *= factor) - truths[i * GROUP]) * scales[i].unit;
        squares += miss * miss;
    }
    const vec length = root(squares), per_norm = terms.norm * terms.norm_gain / larger(norm, splat(terms.least_norm));
    const vec along = pick(length > 0.0f, per_norm / length, splat(0.0f));
    const float scaled = terms.scaled / n;
    for (int i = 0; i < n; i++) {
        const state_scale s = scales[i];
        const vec x = states[i], truth = truths[i * GROUP], value = outputs[i * GROUP], miss = x - truth;
        const float direct = terms.spread / n * s.per_spread + (s.kind == LINEAR ? scaled : 0.0f);
        vec slope = along * (miss * s.unit) * s.unit + direct * sign(miss), flat = {0};
        if (s.kind == LOG) {
            const vec ratio = larger(x, splat(SMALLEST)) / larger(truth, splat(SMALLEST));
            flat = pick(truth > 0.0f, logarithm(larger(smaller(ratio, splat(1e37f)), splat(1e-37f))), flat);
            slope = slope * x + pick(x >= SMALLEST, scaled * sign(flat), splat(0.0f));
        } else if (s.kind == ASINH) {
            const vec size = absolute(truth), rise = exponential(value);
            flat = bounded(value, 80.0f) - sign(truth) * logarithm(size + pick(size > 1e9f, size, root(size * size + 1.0f)));
            slope = slope * (0.5f * (rise + 1.0f / rise)) + scaled * sign(flat);
        }
        loss += direct * absolute(miss) + scaled * absolute(flat);
        pull += slope;
        states[i] = x * s.share;
        outputs[i * GROUP] = s.kind == LINEAR ? slope : pick(absolute(value) <= 80.0f, slope, splat(0.0f));
    }
    pull = terms.softmax ? pick(sum >= SMALLEST, pull / total, splat(0.0f)) : splat(0.0f);
    for (int i = 0; i < n; i++) {
        const vec slope = terms.softmax ? outputs[i * GROUP] - pull * states[i] : outputs[i * GROUP];
        outputs[i * GROUP] = slope * (weight * scales[i].spread);
    }
    return pick(weight > 0.0f, weight * (loss + length * per_norm), splat(0.0f));
}

/* Arrays are (points, n) or (points), but for `totals`, which has one for every `n_times` points. */
double mixed_loss(int n, const state_scale *scales, const loss_terms *terms, long points, long n_times, const float *outputs,
                  const float *truths, const float *ramps, const double *totals, const float *norms, float *gradient) {
    BEGIN;
    vec found[n * GROUP], wanted[n * GROUP], spare[n * GROUP + 1], ramp[GROUP], total[GROUP], norm[GROUP], weight[GROUP];
    double loss = 0;
    for (long first = 0, row = 0, time = 0; first < points; first += ROWS) {
        read_block(outputs + first * n, points - first, n, found, spare);
        read_block(truths + first * n, points - first, n, wanted, spare);
        for (int i = 0; i < ROWS; i++) {
            const long point = LEAST(first + i, points - 1);
            ((float *)ramp)[i] = ramps[point], ((float *)norm)[i] = norms[point];
            ((float *)total)[i] = terms->softmax ? totals[row] : 1, ((float *)weight)[i] = first + i < points ? 1.0f / points : 0.0f;
            if (first + i + 1 < points && ++time == n_times) time = 0, row++;
        }
        vec sum = {0};
        for (int g = 0; g < GROUP; g++) sum += point_losses(n, scales, *terms, found + g, wanted + g, ramp[g], total[g], norm[g], weight[g]);
        for (int lane = 0; lane < LANES; lane++) loss += sum[lane];
        write_block(found, n, gradient + first * n, points - first, spare);
    }
    END;
    return loss;
}
