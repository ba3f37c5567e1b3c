/* Error estimates for a step's end and its dense output, and tests for the failures that those estimates miss. */
#define INSIDE_SHARE 0.1     /* This fraction of the kink between two steps' interpolants estimates the second's error. */
#define GROWING 1.03         /* A mode grows by an eighth or more in a step if 1 / (gamma h) over its pivot exceeds this. */
#define GROWTH_PATIENCE 1000 /* Within this many tries, any mode that really grows has saturated. */
#define JUMP_STEP 1e-12      /* A step below this fraction of the time may cross a jump whatever its error. */

/* The squared weighted RMS norms of a step's errors. A value of at most 1 is acceptable. */
typedef struct {
    real at_end; /* It is NaN for a step that must be rejected outright. */
    real inside; /* The error of the dense output, in the lanes that need it. */
} step_errors;

/* Returns both error norms. A stiff variable is nearly exact at the end of any step, so the embedded estimate says
 * nothing of the interpolant. A wrong interpolant shows as a kink where it joins that of the previous step. */
INLINE step_errors errors_of(const solver_job *job, const trial *step, const real *estimate, const real *atol, int is_watched) {
    real largest_change = everywhere(0);
    FOR_EACH_VARIABLE(i) {
        if (IS_MASS_ACTION && i < N_DIFFERENTIAL) largest_change = maximum(largest_change, size_of(step->advance[i]));
    }
    const real negligible = (scalar)job->change_share * largest_change;
    real squares = everywhere(0), kinks = everywhere(0);
    FOR_EACH_VARIABLE(i) {
        if (i >= N_DIFFERENTIAL) break;
        const real after = end_of(step, i);
        const real size = maximum(size_of(step->y[i]), size_of(after));
        const real per_tolerance = (scalar)1 / (atol[i] + (scalar)job->rtol * (IS_MASS_ACTION ? negligible + size : size));
        const real error = maximum(below_floor(step, i, after), size_of(estimate[i])) * per_tolerance;
        squares += error * error;
        if (is_watched) {
            const real kink = (step->advance[i] + step->quadratic[i] - step->h * step->known_slope[i]) * per_tolerance;
            kinks += kink * kink;
        }
    }
    const step_errors errors = {squares * (scalar)(1.0 / N_AVERAGED), kinks * (scalar)(INSIDE_SHARE * INSIDE_SHARE / N_AVERAGED)};
    return errors;
}

/* An L-stable method damps a growing mode as it does a decaying one, and its error estimate does not see that: a step
 * that is too long skips an ignition. Each pivot stands for a group of variables that could grow while the others are
 * fixed. It is below 1 / (gamma h) where they grow, and negative where they grow faster than that.
 *
 * Returns the lanes with a negative pivot. For an ODE, it adds those where anything grows. */
INLINE lane_mask shows_growth(const step_work *work) {
    real lowest = work->factors[PIVOT[0]], highest = lowest; /* The factors hold the pivots' reciprocals. */
    FOR_EACH_VARIABLE(i) {
        if (i == 0) continue;
        lowest = minimum(lowest, work->factors[PIVOT[i]]);
        highest = maximum(highest, work->factors[PIVOT[i]]);
    }
    const lane_mask is_negative = (lane_mask)(lowest < (scalar)0);
    return IS_MASS_ACTION ? is_negative : is_negative | (lane_mask)(highest * work->shift > (scalar)GROWING);
}

/* Tightens the error test in the `growing` lanes of an ODE. An error in a small seed is amplified with it, so an
 * autocatalytic variable gets no absolute tolerance.
 *
 * The rest of the ODE may keep such a group stable. A lane whose apparent growth never ends is taken for that case, and
 * is then only tested for a negative determinant, which shows an odd number of real modes that outrun the step. */
OUTLINE void judge_growth(const solver_job *job, const step_work *work, trial *step, const real *estimate, lane_mask growing, step_errors *errors) {
    const lane_mask is_believed = (lane_mask)(step->growing_tries < (scalar)GROWTH_PATIENCE);
    lane_mask any_pivot = {0}, determinant = {0}, any_growth = {0};
    real atol[N];
    FOR_EACH_VARIABLE(i) {
        const real inverse = work->factors[PIVOT[i]];
        const lane_mask moves = (lane_mask)(step->advance[i] != (scalar)0); /* An absent species cannot grow. */
        const lane_mask is_negative = moves & (lane_mask)(inverse < (scalar)0);
        const lane_mask grows = (lane_mask)(inverse * work->shift > (scalar)GROWING);
        any_pivot |= is_negative;
        determinant ^= is_negative;
        any_growth |= moves & grows;
        atol[i] = either(grows & is_believed & (lane_mask)(step->y[i] != (scalar)0), everywhere(0), step->atol[i]);
    }
    step->growing_tries += either(any_growth | any_pivot, everywhere(2), everywhere(0)); /* `end_step` subtracts one. */
    const step_errors strict = errors_of(job, step, estimate, atol, 1);
    const lane_mask outruns = determinant | (any_pivot & is_believed);
    errors->at_end = either(growing, either(outruns, everywhere(NAN), strict.at_end), errors->at_end);
    errors->inside = either(growing, strict.inside, errors->inside);
}

/* Returns the lanes in which any of `count` indicators of poles or jumps, from `first` on, changes across the step. */
INLINE lane_mask changes_side(const solver_job *job, step_work *work, const trial *step, int first, int count) {
    real before[N_POLES + N_JUMPS + 1];
    FOR_EACH_VARIABLE(i) work->stage[i] = step->y[i];
    if (IS_FORCED) work->time = time_at(step, job->start_time, 0);
    evaluate_sides(work);
    for (int k = 0; k < count; k++) before[k] = work->side[first + k];
    FOR_EACH_VARIABLE(i) work->stage[i] = held_at_floor(step, i, end_of(step, i));
    if (IS_FORCED) work->time = time_at(step, job->start_time, 1);
    evaluate_sides(work);
    lane_mask changes = {0};
    for (int k = 0; k < count; k++) changes |= (lane_mask)(size_of(work->side[first + k] - before[k]) >= (scalar)1);
    return changes;
}

/* Accepts a very short step across a jump, or just after a stop, whatever its error. At a jump, no step that the time
 * can resolve may meet a tight tolerance, and a short one only moves the jump by its own length. */
OUTLINE void excuse_jumps(const solver_job *job, step_work *work, const trial *step, lane_mask is_short, step_errors *errors) {
    const lane_mask is_at_stop = (lane_mask)(time_at(step, job->start_time, 0) == step->earliest);
    const lane_mask jumps = changes_side(job, work, step, N_POLES, N_JUMPS) | is_at_stop;
    const lane_mask is_finite = (lane_mask)(errors->at_end < (scalar)INFINITY);
    const lane_mask is_excused = is_short & jumps & is_finite;
    errors->at_end = either(is_excused, minimum(errors->at_end, everywhere(0.5)), errors->at_end);
    errors->inside = either(is_excused, everywhere(0), errors->inside);
}

/* Completes a step once all its stages are solved, and returns its errors. */
INLINE step_errors end_step(const tableau *method, const solver_job *job, step_work *work, trial *step, int is_dense, int is_watched) {
    const real *estimate = step->k[method->stages - 1];
    FOR_EACH_VARIABLE(i) step->advance[i] += estimate[i];
    if (is_dense) find_last_rise(method, step);
    step_errors errors;
    if (is_watched) {
        prepare_interpolation(method, step);
        errors = errors_of(job, step, estimate, step->atol, 1);
    } else {
        errors = errors_of(job, step, estimate, step->atol, 0);
    }

    const lane_mask growing = shows_growth(work);
    if (IS_MASS_ACTION) {
        errors.at_end = either(growing, everywhere(NAN), errors.at_end);
    } else {
        if (__builtin_expect(lane_bits(growing) != 0, 0)) judge_growth(job, work, step, estimate, growing, &errors);
        step->growing_tries = maximum(step->growing_tries - (scalar)1, everywhere(0));
    }
    if (N_POLES > 0) errors.at_end = either(changes_side(job, work, step, 0, N_POLES), everywhere(NAN), errors.at_end);
    if (N_JUMPS > 0) {
        const lane_mask is_short = (lane_mask)(step->h <= (scalar)JUMP_STEP * step->t + (scalar)(64 * ROUNDING * fabs(job->start_time)));
        if (lane_bits(is_short)) excuse_jumps(job, work, step, is_short, &errors);
    }
    return errors;
}
