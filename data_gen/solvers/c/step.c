/* One try of a Rosenbrock step in every lane, each with its own length. */
typedef struct {
    real y[N];       /* at the start of the step */
    real change[N];  /* the sum of all steps so far. In float32 it keeps the digits that a large y rounds away */
    real k[6][N];
    real advance[N]; /* over this step */
    real quadratic[N], cubic[N]; /* the terms of the curve between its ends */
    real atol[N];
    real t, h;
    real earliest, latest; /* the times between which the slope has no jump */
} trial;

/* An L-stable method damps a growing mode as it does a decaying one, and its error estimate does not see that: a step
 * that is too long skips an ignition. A mode that grows faster than 1 / (gamma h) turns the sign of the determinant.
 * In a gas, each pivot is asked, since it speaks for a group of radicals that could grow while the rest stands still. */
INLINE lane_mask outruns_growth(const step_work *work) {
    lane_mask outruns = {0};
    FOR_EACH_VARIABLE(i) {
        const lane_mask is_negative = (lane_mask)(work->factors[DIAGONAL[i]] < (scalar)0);
        outruns = IS_MASS_ACTION ? outruns | is_negative : outruns ^ is_negative;
    }
    return outruns;
}

/* One stage of the formula in tableaux.c. Stage 0 also builds and factorises the matrix. */
INLINE void solve_stage(const tableau *method, const int stage, double start_time, step_work *work, trial *step) {
    const real per_h = work->shift * (scalar)method->gamma;
    if (stage == 0 || method->node[stage] != 0) { /* or else the stage before has left the same slope */
        FOR_EACH_VARIABLE(i) {
            real moved = everywhere(0);
            UNROLL for (int r = 0; r < stage; r++) {
                if (method->a[stage][r] != 0) moved += (scalar)method->a[stage][r] * step->k[r][i];
            }
            step->advance[i] = moved;
            work->stage[i] = stage == 0 ? step->y[i] : step->y[i] + moved;
        }
        if (IS_FORCED) {
            const real time = (scalar)start_time + (step->t + (scalar)method->node[stage] * step->h);
            work->time = minimum(maximum(time, step->earliest), step->latest);
        }
        evaluate_slope(work);
    }
    if (stage == 0) {
        evaluate_matrix(work);
#if HAS_LU_TABLES
        factorise(work->factors);
#endif
    }
    real weight[5];
    UNROLL for (int r = 0; r < stage; r++) weight[r] = (scalar)method->c[stage][r] * per_h;
    FOR_EACH_VARIABLE(i) {
        real right = work->slope[i];
        if (IS_FORCED) right += (scalar)method->by_time[stage] * step->h * work->by_time[i];
        if (i < N_DIFFERENTIAL) {
            UNROLL for (int r = 0; r < stage; r++) right += weight[r] * step->k[r][i];
        }
        work->right[i] = right;
    }
    substitute(work);
    FOR_EACH_VARIABLE(i) step->k[stage][i] = work->solution[i];
}

/* After all stages. Returns the mean square of the errors over their tolerances, or NaN for a step that is of no use. */
INLINE real end_step(const tableau *method, const solver_job *job, const step_work *work, trial *step) {
    const real *estimate = step->k[method->stages - 1];
    real squares = everywhere(0);
    real largest_change = everywhere(0);
    FOR_EACH_VARIABLE(i) {
        step->advance[i] += estimate[i];
        if (IS_MASS_ACTION && i < N_DIFFERENTIAL) largest_change = maximum(largest_change, size_of(step->advance[i]));
    }
    const real negligible = (scalar)job->change_share * largest_change;
    FOR_EACH_VARIABLE(i) {
        if (i >= N_DIFFERENTIAL) break;
        const real after = step->y[i] + step->advance[i];
        const real tolerance = step->atol[i] + (scalar)job->rtol * (negligible + maximum(size_of(step->y[i]), size_of(after)));
        const real error = IS_MASS_ACTION ? maximum(-after, size_of(estimate[i])) : estimate[i];
        const real scaled = error / tolerance;
        squares += scaled * scaled;
    }
    return either(outruns_growth(work), everywhere(NAN), squares * (scalar)(1.0 / N_DIFFERENTIAL));
}

/* Once for each step that has a result inside it. */
INLINE void prepare_interpolation(const tableau *method, trial *step) {
    FOR_EACH_VARIABLE(i) {
        real quadratic = everywhere(0), cubic = everywhere(0);
        UNROLL for (int r = 0; r < 5; r++) {
            quadratic += (scalar)method->dense[0][r] * step->k[r][i];
            cubic += (scalar)method->dense[1][r] * step->k[r][i];
        }
        step->quadratic[i] = quadratic;
        step->cubic[i] = cubic;
    }
}

/* How far variable i has moved at the `share` of the step. */
INLINE real advance_at(const tableau *method, const trial *step, int i, real share) {
    if (method->order == 3) return step->advance[i];
    return share * (step->advance[i] + ((scalar)1 - share) * (step->quadratic[i] + share * step->cubic[i]));
}
