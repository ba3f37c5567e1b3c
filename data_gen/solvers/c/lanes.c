/* A cell in each lane, with a time and a step of its own. A lane that finishes takes the next cell, so a hard cell holds
 * up no other. No lane reads another's numbers, so a cell's result does not depend on its neighbours. */
#define FOR_EACH_LANE(lane, bits) \
    for (unsigned left = (bits), lane; left && ((void)(lane = (unsigned)__builtin_ctz(left)), 1); left &= left - 1)
#define MAX_GROWTH 10.0 /* of a step over the one before */
#define MAX_SHRINKING 0.1
#define SAFETY 0.9
#define MAX_DRIFT 0.1 /* of the totals in float32, as a share of rtol */

typedef struct {
    size_t cell, next_time, next_stop, looks;
} lane_place;

typedef struct {
    cell_work cells[PARTS];
    step_work work;
    trial step;
    lane_place place[WIDTH];
    real due;   /* the next time at which a result is wanted, or infinity */
    real limit; /* the next stop, or the last time */
    real tries, most_growth;
    real last_h, last_error; /* of the last accepted step */
    unsigned busy; /* a bit for each lane that has a cell */
    size_t next_cell;
} all_lanes;

INLINE const double *times_of(const solver_job *job, size_t cell) { return job->times + cell * job->time_stride; }

/* The lane is at time `from`. Its slope is taken just inside the stops on either side. */
INLINE void head_for_next_stop(const solver_job *job, all_lanes *all, unsigned lane, double from) {
    lane_place *place = all->place + lane;
    double limit = times_of(job, place->cell)[job->n_times - 1];
    while (place->next_stop < job->n_stops && (scalar)job->stops[place->next_stop] <= (scalar)from) place->next_stop++;
    if (place->next_stop < job->n_stops && job->stops[place->next_stop] < limit) limit = job->stops[place->next_stop];
    all->limit[lane] = (scalar)limit;
    if (IS_FORCED) {
        const double first = job->start_time + from, last = job->start_time + limit;
        all->step.earliest[lane] = (scalar)(first + 4 * ROUNDING * (fabs(job->start_time) + from));
        all->step.latest[lane] = (scalar)(last - 4 * ROUNDING * (fabs(job->start_time) + limit));
    }
}

/* Gives the lane the next cell that has somewhere to go. Returns 0 if there is none. */
INLINE int take_cell(solver_job *job, all_lanes *all, unsigned lane) {
    while (all->next_cell < job->n_cells) {
        const size_t cell = all->next_cell++;
        if (!(job->flags[cell] & CELL_UNSOLVED)) continue;
        const double *states = job->states + cell * N_STATES, *times = times_of(job, cell);
        size_t first = 0;
        for (; first < job->n_times && times[first] == 0; first++) {
            memmove(job->results + (cell * job->n_times + first) * N_STATES, states, N_STATES * sizeof *states);
        }
        if (first == job->n_times) {
            job->flags[cell] &= (unsigned char)~CELL_UNSOLVED;
            continue;
        }
        dvec *columns = all->cells[lane / HALF].cell;
        for (int i = 0; i < N_STATES; i++) columns[i][lane % HALF] = states[i];
        for (int i = 0; i < N_INPUTS; i++) columns[N_STATES + i][lane % HALF] = job->inputs[cell * N_INPUTS + i];
        const lane_place place = {cell, first, 0, 0};
        all->place[lane] = place;
        all->due[lane] = (scalar)times[first];
        head_for_next_stop(job, all, lane, 0);
        return 1;
    }
    return 0;
}

INLINE int is_in_part(unsigned bits, int part) { return (bits >> (part * HALF) & ((1u << HALF) - 1)) != 0; }

/* Starts a cell in each idle lane. Returns the lanes that got one which is no valid state. */
INLINE unsigned fill_idle_lanes(solver_job *job, all_lanes *all) {
    unsigned fresh_bits = 0;
    FOR_EACH_LANE(lane, ~all->busy & ((1u << WIDTH) - 1)) {
        if (take_cell(job, all, lane)) fresh_bits |= 1u << lane;
    }
    if (!fresh_bits) return 0;
    for (int part = 0; part < PARTS; part++) {
        if (is_in_part(fresh_bits, part)) begin(all->cells + part);
    }
    const cell_work *low = all->cells, *high = all->cells + PARTS - 1;
    const lane_mask fresh = mask_of(fresh_bits);
    trial *step = &all->step;
    for (int i = 0; i < N; i++) {
        step->y[i] = either(fresh, joined(low->start[i], high->start[i]), step->y[i]);
        if (IS_SINGLE) step->change[i] = either(fresh, everywhere(0), step->change[i]);
    }
    for (int i = 0; i < N_CONSTANTS; i++) all->work.constant[i] = joined(low->constant[i], high->constant[i]);
    step->t = either(fresh, everywhere(0), step->t);
    step->h = either(fresh, all->due, step->h); /* a flow's cell mostly needs one step */
    all->tries = either(fresh, everywhere(0), all->tries);
    all->most_growth = either(fresh, everywhere(MAX_GROWTH), all->most_growth);
    all->last_h = either(fresh, everywhere(0), all->last_h);

    const unsigned invalid = fresh_bits & ~lane_bits((lane_mask)(joined(low->validity, high->validity) > (scalar)0));
    FOR_EACH_LANE(lane, invalid) job->flags[all->place[lane].cell] |= CELL_NOT_FINITE;
    all->busy |= fresh_bits & ~invalid;
    return invalid;
}

/* Works out the states at the `share` of the step, for the lanes in `bits`. Those whose states are unsound give up. */
INLINE void finish_lanes(const tableau *method, const solver_job *job, all_lanes *all, unsigned bits, real share) {
    const trial *step = &all->step;
    for (int i = 0; i < N; i++) {
        const real advance = advance_at(method, step, i, share);
        for (int part = 0; part < PARTS; part++) {
            all->cells[part].reached[i] = part_of(step->y[i] + advance, part);
            if (IS_SINGLE) all->cells[part].change[i] = part_of(step->change[i] + advance, part);
        }
    }
    for (int part = 0; part < PARTS; part++) {
        if (is_in_part(bits, part)) finish(all->cells + part);
    }
    const real drift = joined(all->cells[0].drift, all->cells[PARTS - 1].drift);
    const unsigned sound = lane_bits((lane_mask)(drift <= (scalar)(MAX_DRIFT * job->rtol)));
    all->busy &= ~bits | sound;
}

INLINE void write_states(const all_lanes *all, unsigned lane, double *row) {
    const dvec *columns = all->cells[lane / HALF].result;
    for (int i = 0; i < N_STATES; i++) row[i] = columns[i][lane % HALF];
}

/* Writes the next result of each lane in `bits`, whose time lies within the step that ends at `end`. */
INLINE void write_results(const tableau *method, solver_job *job, all_lanes *all, unsigned bits, real end) {
    const real share = (all->due - all->step.t) / all->step.h;
    finish_lanes(method, job, all, bits, either((lane_mask)(all->due == end), everywhere(1), share));
    FOR_EACH_LANE(lane, bits & all->busy) {
        lane_place *place = all->place + lane;
        write_states(all, lane, job->results + (place->cell * job->n_times + place->next_time) * N_STATES);
        if (++place->next_time < job->n_times) {
            all->due[lane] = (scalar)times_of(job, place->cell)[place->next_time];
        } else {
            job->flags[place->cell] &= (unsigned char)~CELL_UNSOLVED;
            all->busy &= ~(1u << lane);
        }
    }
}

/* Writes the states at even parts of the step, for a caller who wants to see where the solution changes. */
OUTLINE void write_looks(solver_job *job, all_lanes *all, unsigned bits) {
    for (size_t look = 1; look <= job->looks_per_step; look++) {
        const double share = (double)look / (double)job->looks_per_step;
        finish_lanes(&RODAS4, job, all, bits, everywhere(share));
        FOR_EACH_LANE(lane, bits & all->busy) {
            lane_place *place = all->place + lane;
            double *row = job->looks + (place->cell * job->max_looks + place->looks) * (1 + N_STATES);
            row[0] = all->step.t[lane] + share * all->step.h[lane];
            write_states(all, lane, row + 1);
            job->n_looks[place->cell] = ++place->looks;
            if (place->looks == job->max_looks) all->busy &= ~(1u << lane);
        }
    }
}

/* The next step's length over this one's. It also follows the trend of the last two accepted steps, as Gustafsson's
 * controller does, which saves rejections on the way into a front. */
INLINE real step_ratio(const tableau *method, all_lanes *all, real error, lane_mask accepted) {
    const float power = -0.5f / (float)method->order; /* the error is a square */
    const real h = all->step.h;
    const real bounded_error = maximum(error, everywhere(1e-12));
    real ratio = (scalar)SAFETY * rough_power(bounded_error, power);
    const real trend = h / all->last_h * rough_power(bounded_error / all->last_error, power);
    ratio *= either(accepted & (lane_mask)(trend < (scalar)1), trend, everywhere(1));
    all->last_h = either(accepted, h, all->last_h);
    all->last_error = either(accepted, maximum(error, everywhere(1e-4)), all->last_error);
    ratio = minimum(maximum(ratio, everywhere(MAX_SHRINKING)), all->most_growth);
    all->most_growth = either(accepted, everywhere(MAX_GROWTH), everywhere(1));
    return either((lane_mask)(error == error), ratio, everywhere(0.25));
}

INLINE void advance_lanes(const tableau *method, solver_job *job, all_lanes *all) {
    trial *step = &all->step;
    const real wished = minimum(step->h, everywhere(job->max_step));
    const real remaining = all->limit - step->t;
    const lane_mask arrives = (lane_mask)(wished >= remaining);
    step->h = either(arrives, remaining, minimum(wished, (scalar)0.5 * remaining));
    const real end = either(arrives, all->limit, step->t + step->h);

    const real error = try_step(method, job, &all->work, step);
    const lane_mask accepted = (lane_mask)(error <= (scalar)1);
    const real ratio = step_ratio(method, all, error, accepted);
    job->tries += (size_t)__builtin_popcount(all->busy);
    if (job->looks) write_looks(job, all, all->busy & lane_bits(accepted));
    for (;;) {
        const unsigned due = all->busy & lane_bits(accepted & (lane_mask)(all->due <= end));
        if (!due) break;
        write_results(method, job, all, due, end);
    }

    for (int i = 0; i < N; i++) {
        real after = step->y[i] + step->advance[i];
        if (IS_MASS_ACTION) after = maximum(after, everywhere(0));
        step->y[i] = either(accepted, after, step->y[i]);
        if (IS_SINGLE) step->change[i] = either(accepted, step->change[i] + step->advance[i], step->change[i]);
    }
    step->t = either(accepted, end, step->t);
    step->h *= ratio;
    if (job->n_stops) {
        /* A step that a stop cut short says nothing against the one that was wished for. */
        step->h = either(accepted & arrives & (lane_mask)(ratio > (scalar)1), maximum(step->h, wished), step->h);
        all->last_h = either(arrives, everywhere(0), all->last_h);
        FOR_EACH_LANE(lane, all->busy & lane_bits(accepted & arrives)) head_for_next_stop(job, all, lane, end[lane]);
    }
    all->tries += (scalar)1;
    const lane_mask moves_on = (lane_mask)(step->h > (scalar)(4 * ROUNDING) * step->t);
    all->busy &= lane_bits(moves_on & (lane_mask)(all->tries < (scalar)job->max_tries));
}

INLINE void solve_all(const tableau *method, solver_job *job, all_lanes *all) {
    for (;;) {
        while (all->next_cell < job->n_cells && fill_idle_lanes(job, all)) continue;
        if (!all->busy) return;
        advance_lanes(method, job, all);
    }
}

OUTLINE void solve_cells(solver_job *job) {
    all_lanes all;
    memset(&all, 0, sizeof all);
    for (int i = 0; i < N_DIFFERENTIAL; i++) all.step.atol[i] = everywhere(job->atol[ATOL_STATE[i]] * ATOL_UNIT[i]);
    const unsigned mode = enter_mode();
    if (job->order == 3) solve_all(&RODAS3, job, &all);
    else solve_all(&RODAS4, job, &all);
    leave_mode(mode);
}
