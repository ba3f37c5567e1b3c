/* All layers of nets/driven_lilan.py over whole runs, and their gradient. It follows perceptron.c, relax.c and
 * oscillation.c.
 *
 * The lanes hold runs, and the GROUP vectors of a block hold consecutive steps. `tensors` are the four of each layer's
 * perceptron, and then each layer's linear path, if they have any. start is (runs, latent), drive (runs, n_steps, drives),
 * steps (runs, n_steps), and ends (runs, n_steps, latent). */

/* `_Sizes` in recurrence.py mirrors it. */
typedef struct {
    long runs, n_steps;
    int drives, layers, own, width; /* Each layer has `own` latent components. */
    int pairs, has_paths;           /* The first 2 * pairs of them oscillate. */
} recurrence;

/* What the forward pass keeps of one block, each column in GROUP vectors. */
typedef struct {
    vec *steps;
    vec *seen;    /* the drive, and then each component's mean over the step */
    vec *before;  /* each component at the start of the step */
    vec *hidden;  /* of each layer */
    vec *outputs; /* of each layer: those for its rates, and then its g */
} kept;

INLINE long kept_vectors(recurrence net) { return GROUP * (1 + net.drives + net.layers * (4 * net.own + net.width)); }

INLINE kept kept_at(recurrence net, vec *at) {
    const int latent = net.layers * net.own;
    kept block = {.steps = at, .seen = at + GROUP};
    block.before = block.seen + GROUP * (net.drives + latent);
    block.hidden = block.before + GROUP * latent;
    block.outputs = block.hidden + GROUP * net.layers * net.width;
    return block;
}

/* Returns how many floats the forward pass keeps, which its caller provides. */
long recurrence_floats(const recurrence *net) {
    return VECTORS(net->runs) * ((net->n_steps + GROUP - 1) / GROUP) * kept_vectors(*net) * LANES;
}

/* Number 2 k of the layers is the hidden one of perceptron k, and number 2 k + 1 its last. */
INLINE layer dense_of(recurrence net, float *const *tensors, int number) {
    const int is_last = number % 2;
    return (layer){
        .n_in = is_last ? net.width : net.drives + number / 2 * net.own,
        .n_out = is_last ? 2 * net.own : net.width,
        .weight = tensors[2 * number],
        .bias = tensors[2 * number + 1],
    };
}

/* Returns the linear path of layer k, from what it sees to its g. It has no bias. */
INLINE layer path_of(recurrence net, float *const *tensors, int k) {
    return (layer){.n_in = net.drives + k * net.own, .n_out = net.own, .weight = tensors[4 * net.layers + k]};
}

/* Reads the block that begins at this run and step from an array (runs, n_steps, n). Beyond the array it is 0. */
static void gather_block(recurrence net, const float *array, int n, long run, long step, vec *block) {
    memset(block, 0, n * GROUP * sizeof(vec));
    for (int lane = 0; lane < LEAST(LANES, net.runs - run); lane++) {
        for (int g = 0; g < LEAST(GROUP, net.n_steps - step); g++) {
            const float *row = array + ((run + lane) * net.n_steps + step + g) * n;
            for (int i = 0; i < n; i++) block[i * GROUP + g][lane] = row[i];
        }
    }
}

static void scatter_block(recurrence net, const vec *block, int n, long run, long step, float *array) {
    for (int lane = 0; lane < LEAST(LANES, net.runs - run); lane++) {
        for (int g = 0; g < LEAST(GROUP, net.n_steps - step); g++) {
            float *row = array + ((run + lane) * net.n_steps + step + g) * n;
            for (int i = 0; i < n; i++) row[i] = block[i * GROUP + g][lane];
        }
    }
}

/* Computes the intervals of one layer's components from `first` on, in one block. Short passes let the processor overlap
 * the components. */
INLINE void intervals_of(int first, int own, const vec *outputs, const vec *steps, interval *intervals) {
    vec rates[own * GROUP], left[own * GROUP];
    for (int i = first * GROUP; i < own * GROUP; i++) rates[i] = rate_of(outputs[i]);
    for (int i = first * GROUP; i < own * GROUP; i++) left[i] = exponential(-rates[i] * steps[i % GROUP]);
    for (int i = first * GROUP; i < own * GROUP; i++) intervals[i] = interval_from(rates[i], left[i], outputs[own * GROUP + i], steps[i % GROUP]);
}

/* Computes the intervals of one layer's oscillating modes in one block. */
INLINE void swings_of(recurrence net, const vec *outputs, const vec *steps, swing *swings) {
    const int count = net.pairs * GROUP;
    const vec *pushes = outputs + net.own * GROUP;
    for (int i = 0; i < count; i++) swings[i].rate = complex_rate_of(outputs[i], outputs[count + i]);
    for (int i = 0; i < count; i++) swings[i] = swing_from(swings[i].rate, complex_of(pushes[i], pushes[count + i]), steps[i % GROUP]);
}

/* Takes one layer's oscillating modes y through a block. */
INLINE void oscillate_forward(recurrence net, const vec *outputs, const vec *steps, vec *y, vec *before, vec *ends, vec *means) {
    const int count = net.pairs * GROUP;
    swing swings[count];
    swings_of(net, outputs, steps, swings);
    for (int i = 0, j = count; i < count; i++, j++) {
        const cvec now = complex_of(before[i] = y[i / GROUP], before[j] = y[j / GROUP]);
        const cvec gap = complex_difference(swings[i].target, now);
        const cvec mean = complex_sum(now, complex_product(swings[i].lag, gap)), end = complex_sum(now, complex_product(swings[i].gain, gap));
        means[i] = mean.re;
        means[j] = mean.im;
        y[i / GROUP] = ends[i] = end.re;
        y[j / GROUP] = ends[j] = end.im;
    }
}

void recurrence_forward(const recurrence *sizes, float *const *tensors, const float *start, const float *drive,
                        const float *steps, vec *saved, float *ends) {
    const unsigned mode = enter_mode();
    const recurrence net = *sizes;
    const int latent = net.layers * net.own, per_layer = net.own * GROUP;
    vec y[latent], after[latent * GROUP];
    interval intervals[per_layer];
    for (long run = 0; run < net.runs; run += LANES) {
        for (int i = 0; i < latent; i++) {
            for (int lane = 0; lane < LANES; lane++) y[i][lane] = run + lane < net.runs ? start[(run + lane) * latent + i] : 0;
        }
        for (long step = 0; step < net.n_steps; step += GROUP, saved += kept_vectors(net)) {
            const kept block = kept_at(net, saved);
            gather_block(net, steps, 1, run, step, block.steps);
            gather_block(net, drive, net.drives, run, step, block.seen);
            for (int k = 0; k < net.layers; k++) {
                vec *hidden = block.hidden + k * net.width * GROUP, *outputs = block.outputs + 2 * k * per_layer;
                apply_layer(dense_of(net, tensors, 2 * k), block.seen, hidden);
                for (int i = 0; i < net.width * GROUP; i++) hidden[i] = hyperbolic_tangent(hidden[i]);
                apply_layer(dense_of(net, tensors, 2 * k + 1), hidden, outputs);
                if (net.has_paths) {
                    const layer path = path_of(net, tensors, k);
                    product(net.own, path.n_in, GROUP, transposed(by_rows(path.weight, net.own)), block.seen, outputs + per_layer, ADD);
                }
                const int first = k * per_layer;
                if (net.pairs) oscillate_forward(net, outputs, block.steps, y + k * net.own, block.before + first, after + first, block.seen + net.drives * GROUP + first);
                intervals_of(2 * net.pairs, net.own, outputs, block.steps, intervals);
                for (int i = 2 * net.pairs * GROUP; i < per_layer; i++) {
                    const int at = first + i;
                    const vec now = block.before[at] = y[at / GROUP], gap = intervals[i].target - now;
                    block.seen[net.drives * GROUP + at] = now + intervals[i].lag * gap;
                    y[at / GROUP] = after[at] = now + intervals[i].gain * gap;
                }
            }
            scatter_block(net, after, latent, run, step, ends);
        }
    }
    leave_mode(mode);
}

/* Returns the mask of the lanes in which the logarithm of a rate is not clamped. */
INLINE ivec is_free(vec log_rate) { return (log_rate >= LEAST_LOG_RATE) & (log_rate <= MOST_LOG_RATE); }

/* Each d_x is the slope of the loss by x. From those by one layer's ends and means, this gives those by its outputs, and
 * takes d_y back to the start of the block. By log a, the gain has the slope z (1 - gain), and the lag gain - lag. */
INLINE void relax_backward(int first, int own, const vec *outputs, const vec *steps, const vec *before, const vec *d_ends,
                           const vec *d_means, vec *d_y, vec *d_outputs) {
    interval intervals[own * GROUP];
    intervals_of(first, own, outputs, steps, intervals);
    for (int i = own * GROUP - 1; i >= first * GROUP; i--) {
        const interval it = intervals[i];
        const vec d_end = d_y[i / GROUP] + d_ends[i];
        const vec d_target = d_end * it.gain + d_means[i] * it.lag;
        const vec d_log_z = (it.target - before[i]) * (d_end * it.z * (1.0f - it.gain) + d_means[i] * (it.gain - it.lag));
        d_outputs[i] = pick(is_free(outputs[i]), d_log_z - d_target * outputs[own * GROUP + i] * it.lifetime, splat(0.0f));
        d_outputs[own * GROUP + i] = d_target * (1.0f + it.lifetime);
        d_y[i / GROUP] = d_end + d_means[i] - d_target;
    }
}

/* Returns the loss's slope by x, from its slope d by the product of x and `factor`. The real and the imaginary part of a
 * slope are those by the real and the imaginary part of the number. */
INLINE cvec back_through(cvec factor, cvec d) { return complex_product(complex_of(factor.re, -factor.im), d); }

/* Does for a layer's oscillating modes what relax_backward does for its other components. */
INLINE void oscillate_backward(recurrence net, const vec *outputs, const vec *steps, const vec *before, const vec *d_ends,
                               const vec *d_means, vec *d_y, vec *d_outputs) {
    const int count = net.pairs * GROUP, pushes = net.own * GROUP;
    swing swings[count];
    swings_of(net, outputs, steps, swings);
    for (int i = count - 1, j = 2 * count - 1; i >= 0; i--, j--) {
        const swing it = swings[i];
        const cvec d_end = complex_of(d_y[i / GROUP] + d_ends[i], d_y[j / GROUP] + d_ends[j]), d_mean = complex_of(d_means[i], d_means[j]);
        const cvec d_target = complex_sum(back_through(it.gain, d_end), back_through(it.lag, d_mean));
        const cvec gain_slope = complex_product(complex_scaled(it.rate, steps[i % GROUP]), complex_from_one(it.gain));
        const cvec by_gap = complex_sum(back_through(gain_slope, d_end), back_through(complex_difference(it.gain, it.lag), d_mean));
        const cvec d_log_z = back_through(complex_difference(it.target, complex_of(before[i], before[j])), by_gap);
        const cvec d_rate = back_through(it.lifetime, complex_difference(d_log_z, back_through(it.target, d_target)));
        const cvec d_b = back_through(it.lifetime, d_target);
        const vec d_a = d_rate.re + outputs[pushes + i] * d_b.re + outputs[pushes + j] * d_b.im;
        const vec d_log_w = (d_rate.im + LEAST_DAMPING * d_a) * it.rate.im;
        d_outputs[i] = pick(is_free(outputs[i]), d_a * (it.rate.re - LEAST_DAMPING * it.rate.im), splat(0.0f));
        d_outputs[j] = pick(is_free(FREQUENCY_GAIN * outputs[j]), FREQUENCY_GAIN * d_log_w, splat(0.0f));
        d_outputs[pushes + i] = d_b.re * (1.0f + it.rate.re);
        d_outputs[pushes + j] = d_b.im * (1.0f + it.rate.re);
        d_y[i / GROUP] = d_end.re + d_mean.re - d_target.re;
        d_y[j / GROUP] = d_end.im + d_mean.im - d_target.im;
    }
}

/* `gradients` are in the order of `tensors`, and `room` holds their sums. */
void recurrence_backward(const recurrence *sizes, float *const *tensors, vec *saved, const float *d_ends,
                         float *const *gradients, float *d_start, vec *room) {
    const unsigned mode = enter_mode();
    const recurrence net = *sizes;
    const int latent = net.layers * net.own, per_layer = net.own * GROUP;
    const long n_blocks = (net.n_steps + GROUP - 1) / GROUP;
    vec d_y[latent], d_after[latent * GROUP], d_seen[(net.drives + latent) * GROUP];
    vec d_outputs[2 * per_layer], d_hidden[net.width * GROUP], by_row[ROWS * VECTORS(net.width + 2 * net.own) + 1];
    const int n_dense = 2 * net.layers, n_sums = n_dense + (net.has_paths ? net.layers : 0);
    vec *sums[n_sums + 1];
    sums[0] = room;
    for (int number = 0; number < n_sums; number++) {
        const layer own = number < n_dense ? dense_of(net, tensors, number) : path_of(net, tensors, number - n_dense);
        sums[number + 1] = sums[number] + (own.n_in + 1) * VECTORS(own.n_out);
    }
    memset(room, 0, (sums[n_sums] - room) * sizeof(vec));
    for (long run = 0; run < net.runs; run += LANES, saved += n_blocks * kept_vectors(net)) {
        memset(d_y, 0, sizeof d_y);
        for (long number = n_blocks - 1; number >= 0; number--) {
            const kept block = kept_at(net, saved + number * kept_vectors(net));
            gather_block(net, d_ends, latent, run, number * GROUP, d_after);
            memset(d_seen, 0, sizeof d_seen);
            for (int k = net.layers - 1; k >= 0; k--) {
                const layer first = dense_of(net, tensors, 2 * k), last = dense_of(net, tensors, 2 * k + 1);
                const vec *hidden = block.hidden + k * net.width * GROUP;
                const int at = k * per_layer;
                const vec *outputs = block.outputs + 2 * at, *d_means = d_seen + net.drives * GROUP + at;
                relax_backward(2 * net.pairs, net.own, outputs, block.steps, block.before + at, d_after + at, d_means, d_y + k * net.own, d_outputs);
                if (net.pairs) oscillate_backward(net, outputs, block.steps, block.before + at, d_after + at, d_means, d_y + k * net.own, d_outputs);
                if (net.has_paths) {
                    const layer path = path_of(net, tensors, k);
                    add_gradient(path, block.seen, d_outputs + per_layer, by_row, sums[n_dense + k]);
                    product(k * net.own, net.own, GROUP, by_rows(path.weight + net.drives * net.own, net.own), d_outputs + per_layer, d_seen + net.drives * GROUP, ADD);
                }
                add_gradient(last, hidden, d_outputs, by_row, sums[2 * k + 1]);
                product(last.n_in, last.n_out, GROUP, by_rows(last.weight, last.n_out), d_outputs, d_hidden, REPLACE);
                for (int i = 0; i < net.width * GROUP; i++) d_hidden[i] *= 1.0f - hidden[i] * hidden[i];
                add_gradient(first, block.seen, d_hidden, by_row, sums[2 * k]);
                const matrix of_means = by_rows(first.weight + net.drives * net.width, net.width);
                product(k * net.own, net.width, GROUP, of_means, d_hidden, d_seen + net.drives * GROUP, ADD);
            }
        }
        for (int lane = 0; lane < LEAST(LANES, net.runs - run); lane++) {
            for (int i = 0; i < latent; i++) d_start[(run + lane) * latent + i] = d_y[i][lane];
        }
    }
    for (int number = 0; number < n_dense; number++) write_gradient(sums[number], dense_of(net, gradients, number));
    for (int number = n_dense; number < n_sums; number++) write_gradient(sums[number], path_of(net, gradients, number - n_dense));
    leave_mode(mode);
}
