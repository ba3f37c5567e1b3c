/* Judging a step: its error at its end and between its ends, and what an estimate of the error cannot see. */
#define MOST_AVERAGED 20    /* variables over which an ODE's errors are averaged, so that one cannot hide among many */
#define INSIDE_SHARE 0.1    /* of the kink between two steps' curves, which is taken for the error inside the second */
#define GROWING 1.03        /* 1 / (gamma h) over a pivot, from which a mode grows by an eighth or more in the step */
#define GROWTH_PATIENCE 1000 /* tries, in which any mode that really grows has stopped growing */
#define JUMP_STEP 1e-12     /* of the time: so short a step may cross a jump whatever its error */

/* Each is a mean square of errors over their tolerances. */
typedef struct {
    real at_end; /* NaN for a step that is of no use */
    real inside; /* of the values between its ends */
} step_errors;

/* An L-stable method damps a growing mode as it does a decaying one, and its error estimate does not see that: a step
 * that is too long skips an ignition. Each pivot speaks for a group of variables that could grow while the rest stands
 * still, and it turns negative where they grow faster than 1 / (gamma h).
 *
 * The rest of an ODE may also hold such a group in check. A lane whose growth goes on for ever is taken to be such a
 * one, and is then asked only for the sign of the determinant, which an odd number of real modes turns. */
INLINE lane_mask outruns_growth(const step_work *work, trial *step) {
    lane_mask any_pivot = {0}, determinant = {0}, grows = {0};
    FOR_EACH_VARIABLE(i) {
        const real inverse = work->factors[PIVOT[i]];
        if (IS_MASS_ACTION) {
            any_pivot |= (lane_mask)(inverse < (scalar)0);
            continue;
        }
        const lane_mask moves = (lane_mask)(step->advance[i] != (scalar)0); /* a species that is absent cannot grow */
        const lane_mask is_negative = moves & (lane_mask)(inverse < (scalar)0);
        any_pivot |= is_negative;
        determinant ^= is_negative;
        grows |= moves & (lane_mask)(inverse * work->shift > (scalar)GROWING);
    }
    if (IS_MASS_ACTION) return any_pivot;
    const real one_fewer = maximum(step->growing_tries - (scalar)1, everywhere(0));
    step->growing_tries = either(grows | any_pivot, step->growing_tries + (scalar)1, one_fewer);
    return determinant | (any_pivot & (lane_mask)(step->growing_tries < (scalar)GROWTH_PATIENCE));
}

/* An error in a seed grows with it, so a variable that feeds on itself has no absolute tolerance. */
INLINE real absolute_tolerance(const step_work *work, const trial *step, int i) {
    if (IS_MASS_ACTION) return step->atol[i];
    const lane_mask grows = (lane_mask)(work->factors[PIVOT[i]] * work->shift > (scalar)GROWING);
    const lane_mask is_believed = (lane_mask)(step->growing_tries < (scalar)GROWTH_PATIENCE);
    return either(grows & is_believed & (lane_mask)(step->y[i] != (scalar)0), everywhere(0), step->atol[i]);
}

/* The lanes in which any of `count` of the equation's sides, from `first` on, differs between the step's ends. */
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

/* Where a slope jumps, no step that the time can still resolve may meet a tight tolerance. One that short is taken as
 * it is, since it only moves the jump by its own length. So is the first one after a stop. */
OUTLINE void excuse_jumps(const solver_job *job, step_work *work, const trial *step, lane_mask is_short, step_errors *errors) {
    const lane_mask is_at_stop = (lane_mask)(time_at(step, job->start_time, 0) == step->earliest);
    const lane_mask jumps = changes_side(job, work, step, N_POLES, N_JUMPS) | is_at_stop;
    const lane_mask is_finite = (lane_mask)(errors->at_end < (scalar)INFINITY);
    const lane_mask is_excused = is_short & jumps & is_finite;
    errors->at_end = either(is_excused, minimum(errors->at_end, everywhere(0.5)), errors->at_end);
    errors->inside = either(is_excused, everywhere(0), errors->inside);
}

/* After all stages. A stiff variable is nearly exact at the end of a step, however long that is, so the error at the
 * end says nothing of the curve before it. Where that curve is wrong, it leaves the last step's at an angle. */
INLINE step_errors end_step(const tableau *method, const solver_job *job, step_work *work, trial *step) {
    const real *estimate = step->k[method->stages - 1];
    real largest_change = everywhere(0);
    FOR_EACH_VARIABLE(i) {
        step->advance[i] += estimate[i];
        if (IS_MASS_ACTION && i < N_DIFFERENTIAL) largest_change = maximum(largest_change, size_of(step->advance[i]));
    }
    if (method->order == 4) prepare_interpolation(method, step);

    const real negligible = (scalar)job->change_share * largest_change;
    real squares = everywhere(0), kinks = everywhere(0);
    FOR_EACH_VARIABLE(i) {
        if (i >= N_DIFFERENTIAL) break;
        const real after = end_of(step, i);
        const real size = negligible + maximum(size_of(step->y[i]), size_of(after));
        const real per_tolerance = (scalar)1 / (absolute_tolerance(work, step, i) + (scalar)job->rtol * size);
        const real below_floor = held_at_floor(step, i, after) - after;
        const real error = maximum(below_floor, size_of(estimate[i])) * per_tolerance;
        squares += error * error;
        if (method->order == 4) {
            const real kink = (step->advance[i] + step->quadratic[i] - step->h * step->known_slope[i]) * per_tolerance;
            kinks += kink * kink;
        }
    }
    const double averaged = IS_MASS_ACTION || N_DIFFERENTIAL < MOST_AVERAGED ? N_DIFFERENTIAL : MOST_AVERAGED;
    step_errors errors = {squares * (scalar)(1 / averaged), kinks * (scalar)(INSIDE_SHARE * INSIDE_SHARE / averaged)};

    lane_mask is_useless = outruns_growth(work, step);
    if (N_POLES > 0) is_useless |= changes_side(job, work, step, 0, N_POLES);
    errors.at_end = either(is_useless, everywhere(NAN), errors.at_end);
    if (N_JUMPS > 0) {
        const lane_mask is_short = (lane_mask)(step->h <= (scalar)JUMP_STEP * step->t + (scalar)(64 * ROUNDING * fabs(job->start_time)));
        if (lane_bits(is_short)) excuse_jumps(job, work, step, is_short, &errors);
    }
    return errors;
}
