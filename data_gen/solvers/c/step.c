/* One attempted Rosenbrock step in every lane, each with its own step size. */
typedef struct {
    real y[N];       /* The variables at the start of the step. */
    real change[N];  /* The sum of all steps so far. In float32 it keeps the digits that a large y rounds away. */
    real k[6][N];
    real advance[N]; /* The change of y over this step. */
    real quadratic[N], cubic[N]; /* The coefficients of the dense output's interpolant. */
    real last_rise[N];           /* The interpolant's slope at the end of the step, times h. */
    real known_slope[N];         /* The last interpolant's final slope, or the equation's in the first step. */
    real atol[N];
    real floor;                  /* The NONNEGATIVE variables' limit: zero, or minus infinity if unproved. */
    real growing_tries;          /* The tries that met a growing mode, minus those that did not. */
    real t, h;
    real earliest, latest; /* The slope has no jump between these times. */
} trial;

/* Returns the time at the fraction `share` of the step, kept strictly between the neighbouring stops. */
INLINE real time_at(const trial *step, double start_time, double share) {
    const real time = (scalar)start_time + (step->t + (scalar)share * step->h);
    return minimum(maximum(time, step->earliest), step->latest);
}

/* Solves one stage of the formula in tableaux.c. Stage 0 also builds and factorises the matrix. */
INLINE void solve_stage(const tableau *method, const int stage, double start_time, step_work *work, trial *step) {
    const real per_h = work->shift * (scalar)method->gamma;
    /* The last stage of RODAS3 lies within O(h^2) of the one before, so a slope that is linear in that gap will do. */
    const int is_near = HAS_NEAR_SLOPE && method->order == 3 && stage == 3;
    real *const state = is_near ? work->near : work->stage;
    if (stage == 0 || method->node[stage] != 0) { /* Otherwise the previous stage's slope is reused. */
        FOR_EACH_VARIABLE(i) {
            real moved = everywhere(0);
            UNROLL for (int r = 0; r < stage; r++) {
                if (method->a[stage][r] != 0) moved += (scalar)method->a[stage][r] * step->k[r][i];
            }
            step->advance[i] = moved;
            state[i] = stage == 0 ? step->y[i] : step->y[i] + moved;
        }
        if (IS_FORCED) work->time = time_at(step, start_time, method->node[stage]);
        if (is_near) evaluate_near_slope(work);
        else evaluate_slope(work);
    }
    if (stage == 0) {
        const lane_mask is_first = (lane_mask)(step->t == (scalar)0);
        if (method->order == 4 && lane_bits(is_first)) {
            FOR_EACH_VARIABLE(i) step->known_slope[i] = either(is_first, work->slope[i], step->known_slope[i]);
        }
        evaluate_matrix(work);
#if HAS_LARGE_LU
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

/* Returns variable i at the end of the step, before it is clipped at its floor. */
INLINE real end_of(const trial *step, int i) { return step->y[i] + step->advance[i]; }

INLINE real held_at_floor(const trial *step, int i, real value) {
    if (IS_MASS_ACTION) return maximum(value, everywhere(0));
    return NONNEGATIVE[i] ? maximum(value, step->floor) : value;
}

/* Returns how far a value lies below its floor. For a value above its floor, this is not positive. */
INLINE real below_floor(const trial *step, int i, real value) {
    if (IS_MASS_ACTION) return -value;
    return NONNEGATIVE[i] ? step->floor - value : everywhere(0);
}

/* Computes `last_rise`, once the step's `advance` is complete. */
INLINE void find_last_rise(const tableau *method, trial *step) {
    FOR_EACH_VARIABLE(i) {
        real rise = step->advance[i];
        UNROLL for (int r = 0; r < 5; r++) rise -= (scalar)(method->dense[0][r] + method->dense[1][r]) * step->k[r][i];
        step->last_rise[i] = rise;
    }
}

/* Computes the interpolant's coefficients, after `find_last_rise`. */
INLINE void prepare_interpolation(const tableau *method, trial *step) {
    FOR_EACH_VARIABLE(i) {
        real quadratic = everywhere(0);
        UNROLL for (int r = 0; r < 5; r++) quadratic += (scalar)method->dense[0][r] * step->k[r][i];
        step->quadratic[i] = quadratic;
        step->cubic[i] = step->advance[i] - quadratic - step->last_rise[i];
    }
}

/* Returns the dense output's change of variable i at the fraction `share` of the step. */
INLINE real advance_at(const tableau *method, const trial *step, int i, real share) {
    if (method->order == 3) return step->advance[i];
    return share * (step->advance[i] + ((scalar)1 - share) * (step->quadratic[i] + share * step->cubic[i]));
}
