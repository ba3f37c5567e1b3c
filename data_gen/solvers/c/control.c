/* Step-size control for each lane, and the main loop. A "try" is one attempted step. */
#define MAX_SHRINKING 0.1 /* A step is at least this fraction of the last, so that one bad estimate costs little. */
#define PATIENCE 6 /* An idle lane waits one try for this many that it has worked, which bounds the time lost. */
#define SAFETY 0.9 /* The usual factor on the optimal step, which makes the next one likely to be accepted. */
#define STOP_TRIES 0.01 /* A step that ends on a stop counts as this much of a try, since the solver did not choose it. */

/* Returns the next step size over this one, SAFETY error^(-1 / order). Like Gustafsson's predictive controller, it also
 * follows the trend of the last two accepted steps, which saves rejections on the way into a front. */
INLINE real step_ratio(const tableau *method, all_lanes *all, real error, lane_mask accepted) {
    const float power = -0.5f / (float)method->order; /* `error` is the square of the norm. */
    real ratio = (scalar)SAFETY * rough_power(maximum(error, everywhere(1e-12)), power);
    const real trend = all->step.h * ratio / all->last_offer;
    const real most_believed = (scalar)SAFETY * rough_power(everywhere(1e-4), power); /* A tiny error may be luck. */
    const real offer = all->step.h * minimum(ratio, most_believed);
    all->last_offer = either(accepted, offer, all->last_offer);
    ratio *= either(accepted, minimum(trend, everywhere(1)), everywhere(1));
    ratio = minimum(maximum(ratio, everywhere(MAX_SHRINKING)), all->most_growth);
    all->most_growth = either(accepted, everywhere(MAX_GROWTH), everywhere(1));
    if (!(all->busy & ~lane_bits(accepted))) return ratio;

    const lane_mask is_number = (lane_mask)(error == error);
    ratio = either(is_number, ratio, everywhere(0.25));
    /* A first step that fails again may be many decades too long. */
    const lane_mask fails_again = ~accepted & (lane_mask)(all->step.t == (scalar)0) & (lane_mask)(all->tries > (scalar)1);
    return either(fails_again, minimum(ratio, everywhere(0.5)) * ratio, ratio);
}

/* Chooses each lane's step. It stops at its goal, or goes half the way if it would end just short of it. An output time
 * may lie inside a step only if that is short enough for dense output, but a step of any length may end on one. */
INLINE void choose_step(const tableau *method, const solver_job *job, all_lanes *all, int is_dense) {
    trial *step = &all->step;
    all->wished = minimum(step->h, everywhere(job->max_step));
    all->goal = all->limit;
    real length = all->wished;
    if (is_dense && lane_bits((lane_mask)(all->longest_inside <= length))) {
        if (job->follows_closely) length = minimum(length, all->longest_inside);
        const lane_mask holds_result = (lane_mask)(minimum(all->due - step->t, all->wished) < all->longest_inside);
        all->goal = either(holds_result, all->limit, minimum(all->due, all->limit));
        length = either(holds_result & (lane_mask)(all->due < all->limit), minimum(length, all->longest_inside), length);
    }
    const real remaining = all->goal - step->t;
    all->arrives = (lane_mask)(length >= remaining);
    step->h = either(all->arrives, remaining, minimum(length, (scalar)0.5 * remaining));
    all->end = either(all->arrives, all->goal, step->t + step->h);
    if (is_dense) all->is_watched = job->follows_closely ? ~(lane_mask){0} : (lane_mask)(all->due <= all->end);
    all->work.shift = (scalar)(1 / method->gamma) / step->h;
}

/* Updates the step limit for dense output, and returns the lanes whose step is too long to be interpolated. */
INLINE lane_mask judge_inside(const solver_job *job, all_lanes *all, real error) {
    const lane_mask is_limited = (lane_mask)(all->longest_inside < (scalar)INFINITY);
    const lane_mask is_good = (lane_mask)(error <= (scalar)1);
    if (!(all->busy & lane_bits(all->is_watched & (is_limited | ~is_good)))) return (lane_mask){0};

    const real ratio = (scalar)SAFETY * rough_power(maximum(error, everywhere(1e-12)), -1.0f / 7);
    real longest = all->step.h * maximum(ratio, everywhere(MAX_SHRINKING));
    longest = either(is_good & all->arrives, maximum(longest, all->longest_inside), longest);
    /* The limit is lifted once the error at the ends asks for much shorter steps. */
    const lane_mask is_free = is_good & (~is_limited | (lane_mask)(longest > (scalar)2 * all->wished));
    all->longest_inside = either(all->is_watched, either(is_free, everywhere(INFINITY), longest), all->longest_inside);
    return job->follows_closely ? ~is_good : ~is_good & (lane_mask)(all->due < all->end);
}

/* Accepts or rejects each lane's step, and writes the results that lie within it. */
INLINE void conclude_step(const tableau *method, solver_job *job, all_lanes *all, step_errors errors, int is_dense) {
    trial *step = &all->step;
    const real end = all->end;
    lane_mask accepted = (lane_mask)(errors.at_end <= (scalar)1);
    const real ratio = step_ratio(method, all, errors.at_end, accepted);
    if (is_dense) accepted &= ~judge_inside(job, all, errors.inside);
    job->tries += (size_t)__builtin_popcount(all->busy);
    if (job->event_times) end_at_events(job, all, all->busy & lane_bits(accepted));
    if (job->looks) write_looks(job, all, all->busy & lane_bits(accepted));
    for (;;) {
        const unsigned due = all->busy & lane_bits(accepted & (lane_mask)(all->due <= end));
        if (!due) break;
        write_results(method, job, all, due, end);
    }
    all->since_filling++;
    if (!all->busy) return;

    const real per_h = all->work.shift * (scalar)method->gamma;
    FOR_EACH_VARIABLE(i) {
        step->y[i] = either(accepted, held_at_floor(step, i, end_of(step, i)), step->y[i]);
        if (IS_SINGLE) step->change[i] = either(accepted, step->change[i] + step->advance[i], step->change[i]);
        if (is_dense) step->known_slope[i] = either(accepted, step->last_rise[i] * per_h, step->known_slope[i]);
    }
    step->t = either(accepted, end, step->t);
    step->h *= ratio;
    all->tries += (scalar)1;
    const lane_mask has_arrived = accepted & all->arrives;
    if (all->busy & lane_bits(has_arrived)) {
        /* After a step that was shortened to reach its goal, the size that the controller proposed is still valid. */
        step->h = either(has_arrived & (lane_mask)(ratio > (scalar)1), maximum(step->h, all->wished), step->h);
        all->last_offer = either(has_arrived, everywhere(0), all->last_offer);
        all->tries -= either(has_arrived, everywhere(1 - STOP_TRIES), everywhere(0));
        const unsigned at_limit = all->busy & lane_bits(has_arrived & (lane_mask)(all->goal == all->limit));
        FOR_EACH_LANE(lane, at_limit) head_for_next_stop(job, all, lane, end[lane]);
        if (SWITCHES_IN_TIME) stop_at_switches(job, all, at_limit);
    }
    const real shortest = job->follows_closely ? minimum(step->h, all->longest_inside) : step->h;
    const lane_mask moves_on = (lane_mask)(shortest > (scalar)(4 * ROUNDING) * step->t);
    all->busy &= lane_bits(moves_on & (lane_mask)(all->tries < (scalar)job->max_tries));
}

/* Refills the idle lanes. Similar trajectories that start together reach their output times together, and then share
 * the work of writing each result. So a lane that has finished waits a few tries for the others. */
INLINE void fill_if_due(solver_job *job, all_lanes *all) {
    if (all->busy == ALL_LANES) return;
    if (all->busy && job->n_times > 1 && PATIENCE * all->waited < all->since_filling) {
        all->waited++;
        return;
    }
    while (job->next_cell < job->n_cells && fill_idle_lanes(job, all)) continue;
    all->since_filling = 0;
    all->waited = 0;
}

/* Runs the main loop, and returns whether it has paused. Unless it `is_dense`, only the ends of the steps are needed.
 * A tiny system is limited by instruction latency, so the stages of two groups of lanes are interleaved. */
INLINE int solve_all(const tableau *method, solver_job *job, all_lanes groups[GROUPS], const int is_dense) {
    const size_t pause_at = job->paused_lanes ? job->tries + job->pause_tries : SIZE_MAX;
    while (job->tries < pause_at) {
        for (int g = 0; g < GROUPS; g++) fill_if_due(job, groups + g);
        if (!(groups[0].busy | groups[GROUPS - 1].busy)) return 0;
        UNROLL for (int g = 0; g < GROUPS; g++) choose_step(method, job, groups + g, is_dense);
        UNROLL for (int stage = 0; stage < method->stages; stage++) {
            UNROLL for (int g = 0; g < GROUPS; g++) solve_stage(method, stage, job->start_time, &groups[g].work, &groups[g].step);
        }
        step_errors errors[GROUPS];
        UNROLL for (int g = 0; g < GROUPS; g++) {
            const int is_watched = is_dense && (job->event_times || (groups[g].busy & lane_bits(groups[g].is_watched)));
            errors[g] = end_step(method, job, &groups[g].work, &groups[g].step, is_dense, is_watched);
        }
        for (int g = 0; g < GROUPS; g++) conclude_step(method, job, groups + g, errors[g], is_dense);
    }
    return 1;
}

INLINE size_t lanes_bytes(void) { return GROUPS * sizeof(all_lanes); }

OUTLINE void pass_over_cells(solver_job *job) {
    all_lanes groups[GROUPS];
    const unsigned mode = enter_mode();
    if (job->is_paused) {
        memcpy(groups, job->paused_lanes, sizeof groups);
    } else {
        memset(groups, 0, sizeof groups);
        for (int g = 0; g < GROUPS; g++) {
            for (int i = 0; i < N_DIFFERENTIAL; i++) groups[g].step.atol[i] = everywhere(job->atol[ATOL_STATE[i]] * ATOL_UNIT[i]);
        }
        job->next_cell = 0;
    }
    const int is_dense = job->follows_closely || job->n_times > 1 || job->event_times;
    if (job->order == 3 && !is_dense) {
        job->is_paused = (size_t)solve_all(&RODAS3, job, groups, 0);
    } else if (N < FEW_VARIABLES && !is_dense) { /* Only a tiny system gains from code of its own for this case. */
        job->is_paused = (size_t)solve_all(&RODAS4, job, groups, 0);
    } else {
        job->is_paused = (size_t)solve_all(&RODAS4, job, groups, N < FEW_VARIABLES || is_dense);
    }
    if (job->is_paused) memcpy(job->paused_lanes, groups, sizeof groups);
    leave_mode(mode);
}

/* Solves a job. A step of many periods damps an oscillation that should last or grow, unseen by its error estimate. So
 * cells whose span is long enough for one are left to a second pass, which tests the dense output of every step. */
OUTLINE void solve_cells(solver_job *job) {
    if (!job->is_paused) job->follows_closely = job->looks != NULL;
    pass_over_cells(job);
    if (CAN_OSCILLATE && !job->is_paused && !job->follows_closely) {
        job->follows_closely = 1;
        pass_over_cells(job);
    }
}
