/* Prediction intervals around states that any model has predicted. scaling/intervals.py defines the formula.
 *
 * A row's values are taken in the order of memory, LANES at a time, so the lanes of a vector may belong to different
 * outputs and times. The tables therefore have a *slot* for each state, and repeat from the first state after the last:
 * one unaligned load then gives every lane its own output's coefficient. The inside of a large field shares its slots.
 *
 * The bits of a float, read as an integer, are its binary logarithm with straight lines between the powers of two. The
 * tables are in that unit, so the formula's logarithm and its exponential each take one conversion.
 */
#define BAND_KNOTS 6      /* This is STATE_KNOTS. */
#define BAND_SEGMENT 1024 /* The time factors of this many values are computed at once, and then serve many rows. */
#define BAND_ROWS 4       /* This many rows are widened together, since each operation of one would wait for the one before. */
enum { BAND_LINEAR, BAND_LOG, BAND_ONE_HOT };

/* native/intervals.py describes these tables. */
typedef struct {
    int n_features, n_states, n_slots, n_times, n_levels;
    const int *slots, *sources, *kinds;
    const double *shifts, *gains, *times, *tails, *quantiles, *offsets, *per_unit, *lowest;
    const float *time_factors, *bulges, *constants, *linear, *quadratic, *knots, *slopes;
} band_tables;

/* A part of a row: `count` values from number `first`, with the slot of each vector. */
typedef struct {
    size_t first;
    int count, slots[BAND_SEGMENT / LANES];
} band_segment;

/* The intermediate results of a call. */
typedef struct {
    band_segment segment;
    const vec *features;     /* These are of a block of LANES rows. */
    const double *quantiles; /* Each slot has one. */
    float *terms;            /* Each of the BAND_ROWS rows under way has one for each slot. */
    float factors[BAND_ROWS * (BAND_SEGMENT + LANES)];
    int factors_apart; /* The rows' time factors lie this far apart, which is 0 if they share their times. */
} band_work;

/* These types load and store vectors at any address. */
typedef float loose_vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef double loose_dvec __attribute__((vector_size(8 * HALF), aligned(8), may_alias));
INLINE vec band_floats(const float *from) { return *(const loose_vec *)from; }
INLINE dvec band_doubles(const double *from) { return *(const loose_dvec *)from; }

/* With AVX-512, GCC takes `narrow` and `widen` through memory, where the load stalls, and `least` and `most` take three
 * instructions. These forms stay in registers. */
#if defined(WITH_AVX512)
INLINE vec band_narrow(dvec low, dvec high) {
    typedef double quarter __attribute__((vector_size(32)));
    const hvec lower = __builtin_convertvector(low, hvec), upper = __builtin_convertvector(high, hvec);
    return (vec)__builtin_ia32_insertf64x4_mask(__builtin_ia32_pd512_256pd((quarter)lower), (quarter)upper, 1, (dvec){0}, -1);
}
INLINE dvec band_widen(const vec *x, int half) {
    typedef double quarter __attribute__((vector_size(32)));
    const quarter none = {0}, part = half ? __builtin_ia32_extractf64x4_mask((dvec)*x, 1, none, -1) : __builtin_ia32_extractf64x4_mask((dvec)*x, 0, none, -1);
    return __builtin_ia32_cvtps2pd512_mask((hvec)part, (dvec){0}, -1, 4);
}
INLINE dvec band_least(dvec a, dvec b) { return __builtin_ia32_minpd512_mask(a, b, a, -1, 4); }
INLINE dvec band_most(dvec a, dvec b) { return __builtin_ia32_maxpd512_mask(a, b, a, -1, 4); }
#else
#define band_narrow narrow
#define band_widen widen
#define band_least least
#define band_most most
#endif

/* Loads the first `count` lanes, and gives the others zero. The count may be negative, or more than there are lanes. */
INLINE dvec band_load(const double *from, int count) {
    if (count >= HALF) return band_doubles(from);
    dvec x = {0};
#if defined(WITH_AVX512)
    if (count > 0) x = __builtin_ia32_loadupd512_mask(from, x, (1 << count) - 1);
#else
    UNROLL for (int lane = 0; lane < HALF - 1; lane++) x[lane] = lane < count ? from[lane] : 0;
#endif
    return x;
}

/* Stores the first `count` lanes likewise. */
INLINE void band_store(double *to, dvec x, int count) {
    if (count >= HALF) *(loose_dvec *)to = x;
#if defined(WITH_AVX512)
    else if (count > 0) __builtin_ia32_storeupd512_mask(to, x, (1 << count) - 1);
#else
    UNROLL for (int lane = 0; lane < HALF - 1; lane++) {
        if (lane < count && count < HALF) to[lane] = x[lane];
    }
#endif
}

/* Writes each slot's quantile at this level. */
static void band_quantiles(const band_tables *bands, double level, double *quantiles) {
    const double tail = -log1p(-level);
    int gap = 0;
    while (gap < bands->n_levels - 2 && tail >= bands->tails[gap + 1]) gap++;
    const double fraction = (tail - bands->tails[gap]) / (bands->tails[gap + 1] - bands->tails[gap]);
    const double *lower = bands->quantiles + gap * bands->n_slots, *upper = lower + bands->n_slots;
    for (int slot = 0; slot < bands->n_slots; slot++) quantiles[slot] = lower[slot] + fraction * (upper[slot] - lower[slot]);
}

/* Scales the inputs of up to LANES rows, one row in each lane. */
static void band_features(const band_tables *bands, const double *inputs, size_t stride, int rows, vec *features) {
    for (int f = 0; f < bands->n_features; f++) {
        const double shift = bands->shifts[f], gain = bands->gains[f];
        double column[LANES];
        UNROLL for (int lane = 0; lane < LANES; lane++) column[lane] = inputs[at_most(lane, rows - 1) * stride + bands->sources[f]];
        const dvec x[2] = {band_doubles(column), band_doubles(column + HALF)};
        vec z = bands->kinds[f] == BAND_LOG ? band_narrow(x[0] * shift, x[1] * shift) : band_narrow((x[0] - shift) * gain, (x[1] - shift) * gain);
        if (bands->kinds[f] == BAND_LOG) z = logarithm(larger(smaller(z, splat(1e37f)), splat(1e-37f))) * (float)gain;
        if (bands->kinds[f] == BAND_ONE_HOT) z = pick(z == 0.0f, splat(1.0f), splat(0.0f));
        features[f] = bounded(z, 1.5f); /* This is FEATURE_LIMIT. */
    }
}

/* Returns the gap between two of the tables' times that holds t, trying the gap after `previous` first. */
INLINE int band_gap(const band_tables *bands, double t, int previous) {
    const double *times = bands->times;
    if (previous + 2 < bands->n_times && times[previous + 1] <= t && t < times[previous + 2]) return previous + 1;
    int gap = 0;
    for (int left = bands->n_times - 1; left > 1; left -= left / 2) gap += times[gap + left / 2] <= t ? left / 2 : 0;
    return gap;
}

/* Writes the slot of each vector of a segment. */
static void plan_band_slots(const band_tables *bands, band_segment *segment) {
    const int n_states = bands->n_states, step = LANES % n_states;
    for (int i = 0, state = (int)(segment->first % n_states); i * LANES < segment->count; i++) {
        segment->slots[i] = bands->slots[state];
        state += state + step < n_states ? step : step - n_states;
    }
}

/* Writes the time factors of one row's segment. A vector's surplus lanes are overwritten by those of the next time. */
static void plan_band_times(const band_tables *bands, const band_segment *segment, const double *times, double start, float *factors) {
    const int n_states = bands->n_states, n_slots = bands->n_slots, count = segment->count;
    int state = (int)(segment->first % n_states), gap = 0;
    times += segment->first / n_states;
    for (int done = 0; done < count; done += n_states - state, state = 0) {
        const double t = *times++ - start;
        gap = band_gap(bands, t, gap);
        const double passed = (t - bands->times[gap]) / (bands->times[gap + 1] - bands->times[gap]);
        const float fraction = passed > 0 ? (passed < 1 ? (float)passed : 1.0f) : 0.0f, bulge = 4 * fraction * (1 - fraction);
        const float *before = bands->time_factors + gap * n_slots, *bulges = bands->bulges + gap * n_slots;
        for (int i = 0; i < n_states - state && done + i < count; i += LANES) {
            const int slot = bands->slots[state + i];
            const vec straight = (1 - fraction) * band_floats(before + slot) + fraction * band_floats(before + n_slots + slot);
            *(loose_vec *)(factors + done + i) = straight + bulge * band_floats(bulges + slot);
        }
    }
    *(loose_vec *)(factors + count) = splat(0.0f);
}

/* Writes each slot's input term, with the constant of its state term, for the rows in the lanes from `lane` on. */
INLINE void sum_input_terms(const band_tables *bands, const vec *features, int lane, const int rows, float *terms) {
    const int n_slots = bands->n_slots;
    for (int slot = 0; slot < bands->slots[bands->n_states - 1] + LANES; slot += LANES) {
        vec sums[BAND_ROWS];
        UNROLL for (int r = 0; r < rows; r++) sums[r] = splat(0.0f);
        for (int f = 0; f < bands->n_features; f++) {
            const vec linear = band_floats(bands->linear + f * n_slots + slot);
            const vec quadratic = band_floats(bands->quadratic + f * n_slots + slot);
            UNROLL for (int r = 0; r < rows; r++) sums[r] += features[f][lane + r] * (linear + features[f][lane + r] * quadratic);
        }
        UNROLL for (int r = 0; r < rows; r++) { /* The limit is MAX_INPUT_TERM. */
            *(loose_vec *)(terms + r * n_slots + slot) = bounded(sums[r], 30.0f * (1 << 23)) + band_floats(bands->constants + slot);
        }
    }
}

/* Widens `count` values, at most LANES, from number `first` of each row's segment. The rows lie `apart` values apart,
 * and share the loads of the coefficients. */
INLINE void widen_lanes(const band_tables *bands, const band_work *work, int first, int count, const int rows, double *low, double *high, size_t apart) {
    const int slot = work->segment.slots[first / LANES], n_slots = bands->n_slots;
    const dvec offsets[2] = {band_doubles(bands->offsets + slot), band_doubles(bands->offsets + slot + HALF)};
    const dvec gains[2] = {band_doubles(bands->per_unit + slot), band_doubles(bands->per_unit + slot + HALF)};
    dvec x[BAND_ROWS][2];
    vec warped[BAND_ROWS], scales[BAND_ROWS];
    UNROLL for (int r = 0; r < rows; r++) {
        UNROLL for (int half = 0; half < 2; half++) x[r][half] = band_load(low + r * apart + first + half * HALF, count - half * HALF);
        const vec ratio = band_narrow(x[r][0] * gains[0] + offsets[0], x[r][1] * gains[1] + offsets[1]);
        const vec size = __builtin_convertvector((ivec)(1.0f + absolute(ratio)) - 0x3f800000, vec);
        warped[r] = larger((vec)((ivec)size | ((ivec)ratio & INT32_MIN)), band_floats(bands->knots + slot));
        scales[r] = band_floats(work->terms + r * n_slots + slot);
    }
    UNROLL for (int k = 1; k < BAND_KNOTS; k++) {
        const vec slope = band_floats(bands->slopes + k * n_slots + slot), knot = band_floats(bands->knots + k * n_slots + slot);
        UNROLL for (int r = 0; r < rows; r++) scales[r] += slope * smaller(warped[r], knot);
    }
    UNROLL for (int r = 0; r < rows; r++) {
        const vec power = (vec)__builtin_convertvector(scales[r], ivec);
        scales[r] = power * band_floats(work->factors + r * work->factors_apart + first);
    }
    UNROLL for (int half = 0; half < 2; half++) {
        const dvec quantile = band_doubles(work->quantiles + slot + half * HALF), lowest = band_doubles(bands->lowest + slot + half * HALF);
        UNROLL for (int r = 0; r < rows; r++) {
            const size_t at = r * apart + first + half * HALF;
            const dvec state = x[r][half], scale = band_widen(scales + r, half);
            band_store(high + at, state + scale * quantile, count - half * HALF);
            band_store(low + at, band_most(band_least(state, lowest), state - scale * quantile), count - half * HALF);
        }
    }
}

/* Widens a segment of the rows in the lanes from `lane` on. The arrays have `left` values from the first row's start. */
INLINE void widen_segment(const band_tables *tables, const band_work *work, int lane, const int rows, double *low, double *high, size_t apart, size_t left) {
    const band_tables bands = *tables; /* The compiler knows that no store changes a local copy. */
    const int rest = work->segment.count % LANES, whole = work->segment.count - rest;
    sum_input_terms(&bands, work->features, lane, rows, work->terms);
    for (int i = 0; i < whole; i += LANES) {
        /* The processor does not foresee the reads of several short rows at once, so the next ones are fetched here. */
        const size_t ahead = rows * (apart + i);
        if (rows > 1 && apart <= BAND_SEGMENT && ahead + rows * LANES <= left) {
            UNROLL for (int k = 0; k < rows * LANES; k += 8) __builtin_prefetch(low + ahead + k), __builtin_prefetch(high + ahead + k);
        }
        widen_lanes(&bands, work, i, LANES, rows, low, high, apart);
    }
    if (rest) widen_lanes(&bands, work, whole, rest, rows, low, high, apart);
}

/* Replaces the predicted states in low[n][n_times][n_states] by their lower limits, and writes the upper ones to `high`.
 * Row i has the inputs from inputs + i * input_stride, and the times from times + i * time_stride, less `start`. */
static void widen_states(const band_tables *bands, const double *inputs, size_t n, size_t input_stride, const double *times, size_t n_times, size_t time_stride, double start, double level, double *low, double *high) {
    const unsigned mode = enter_mode();
    const size_t per_row = n_times * bands->n_states;
    double quantiles[bands->n_slots];
    float terms[BAND_ROWS * bands->n_slots];
    vec features[bands->n_features + 1];
    band_work work;
    work.quantiles = quantiles;
    work.terms = terms;
    work.features = features;
    work.factors_apart = time_stride ? BAND_SEGMENT + LANES : 0;
    band_quantiles(bands, level, quantiles);
    for (size_t block = 0; block < n; block += LANES) {
        const int count = at_most(n - block, LANES), is_planned = block > 0 && per_row <= BAND_SEGMENT;
        band_features(bands, inputs + block * input_stride, input_stride, count, features);
        for (size_t first = 0; first < per_row; first += BAND_SEGMENT) {
            work.segment.first = first;
            work.segment.count = at_most(per_row - first, BAND_SEGMENT);
            if (!is_planned) plan_band_slots(bands, &work.segment);
            if (!is_planned && !time_stride) plan_band_times(bands, &work.segment, times, start, work.factors);
            for (int lane = 0, rows = 1; lane < count; lane += rows) {
                const size_t row = block + lane, at = row * per_row + first;
                rows = count - lane >= BAND_ROWS ? BAND_ROWS : 1;
                for (int r = 0; time_stride && r < rows; r++) {
                    plan_band_times(bands, &work.segment, times + (row + r) * time_stride, start, work.factors + r * work.factors_apart);
                }
                if (rows == 1) widen_segment(bands, &work, lane, 1, low + at, high + at, per_row, n * per_row - at);
                else widen_segment(bands, &work, lane, BAND_ROWS, low + at, high + at, per_row, n * per_row - at);
            }
        }
    }
    leave_mode(mode);
}
