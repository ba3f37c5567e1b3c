/* A cell in each lane, with a time and a step of its own. A lane that finishes takes the next cell, so a hard cell holds
 * up no other. No lane reads another's numbers, so a cell's result does not depend on its neighbours. */

/* Takes the lowest set bit out of `bits`, and gives its number as `lane`. Returns 0 if there was none. */
INLINE int take_lowest(unsigned *bits, unsigned *lane) {
    if (*bits == 0) return 0;
    *lane = (unsigned)__builtin_ctz(*bits);
    *bits &= *bits - 1;
    return 1;
}

#define FOR_EACH_LANE(lane, bits) for (unsigned left = (bits), lane = 0; take_lowest(&left, &lane);)
#define MAX_GROWTH 10.0 /* of a step over the one before */
#define MAX_SHRINKING 0.1
#define FEW_VARIABLES 8 /* below which working on idle lanes costs less than asking whether they are idle */
#define ALL_LANES ((1u << WIDTH) - 1)
#define PATIENCE 6 /* an idle lane waits one try for so many that it has worked */
#define GROUPS (N < FEW_VARIABLES ? 2 : 1)
#define SAFETY 0.9
#define STOP_TRIES 0.01 /* that a step counts for which ends where it must */
#define MAX_DRIFT 0.1 /* of the totals in float32, as a share of rtol */

typedef struct {
    size_t cell, next_stop, looks;
    const double *time, *last_time; /* of the next result, and of the last */
    double *row;                    /* of the next result */
} lane_place;

typedef struct {
    cell_work cells[PARTS];
    step_work work;
    trial step;
    lane_place place[WIDTH];
    real due;   /* the next time at which a result is wanted */
    real last_due;
    real limit; /* the next stop, or the last time */
    real goal;  /* beyond which this step may not go: the limit, or the time that is due */
    real wished; /* the length of this step, had the goal not been near */
    real longest_inside; /* the longest step whose values between its ends can be trusted */
    real end;             /* of this step */
    lane_mask arrives;    /* whether that is the goal */
    lane_mask is_watched; /* whether the values between its ends matter */
    real tries, most_growth;
    real last_offer; /* the length that the last accepted step's error asked for, or zero */
    unsigned busy; /* a bit for each lane that has a cell */
    size_t since_filling, waited; /* tries since lanes were last filled, and since the first of them fell idle */
} all_lanes;

/* The lane is at time `from`. Its slope is taken just inside the stops on either side. */
INLINE void head_for_next_stop(const solver_job *job, all_lanes *all, unsigned lane, double from) {
    lane_place *place = all->place + lane;
    double limit = ENDS_AT_RESULTS ? *place->time : *place->last_time;
    while (place->next_stop < job->n_stops && (scalar)job->stops[place->next_stop] <= (scalar)from) place->next_stop++;
    if (place->next_stop < job->n_stops && job->stops[place->next_stop] < limit) limit = job->stops[place->next_stop];
    all->limit[lane] = (scalar)limit;
    if (IS_FORCED) {
        const double first = job->start_time + from, last = job->start_time + limit;
        all->step.earliest[lane] = (scalar)(first + 4 * ROUNDING * (fabs(job->start_time) + from));
        all->step.latest[lane] = (scalar)(last - 4 * ROUNDING * (fabs(job->start_time) + limit));
    }
}

/* The equation knows where its own forcing switches, and each such time is a stop too. */
OUTLINE void stop_at_switches(const solver_job *job, all_lanes *all, unsigned bits) {
    trial *step = &all->step;
    all->work.time = step->earliest;
    find_switch(&all->work);
    const real next = all->work.next_switch, since_start = next - (scalar)job->start_time;
    const lane_mask is_sooner = mask_of(bits) & (lane_mask)(next < step->latest) & (lane_mask)(since_start > step->t);
    all->limit = either(is_sooner, since_start, all->limit);
    step->latest = either(is_sooner, next - (scalar)(4 * ROUNDING) * ((scalar)fabs(job->start_time) + since_start), step->latest);
}

/* Gives the lane the next cell that has somewhere to go. Returns 0 if there is none. */
INLINE int take_cell(solver_job *job, all_lanes *all, unsigned lane) {
    while (job->next_cell < job->n_cells) {
        const size_t cell = job->next_cell++;
        if (!(job->flags[cell] & CELL_UNSOLVED)) continue;
        const double *states = job->states + cell * N_STATES, *times = job->times + cell * job->time_stride;
        if (CAN_OSCILLATE && !job->follows_closely && times[job->n_times - 1] > CALM_SPAN) continue;
        size_t first = 0;
        for (; first < job->n_times && times[first] == 0; first++) {
            memmove(job->results + (cell * job->n_times + first) * N_STATES, states, N_STATES * sizeof *states);
        }
        if (first == job->n_times) {
            job->flags[cell] &= (unsigned char)~CELL_UNSOLVED;
            continue;
        }
        dvec *columns = all->cells[lane / HALF].cell;
        _Pragma("GCC unroll 16") for (int i = 0; i < N_STATES; i++) columns[i][lane % HALF] = states[i];
        for (int i = 0; i < N_INPUTS; i++) columns[N_STATES + i][lane % HALF] = job->inputs[cell * N_INPUTS + i];
        lane_place *place = all->place + lane;
        place->cell = cell;
        place->next_stop = 0;
        place->looks = 0;
        place->time = times + first;
        place->last_time = times + job->n_times - 1;
        place->row = job->results + (cell * job->n_times + first) * N_STATES;
        all->due[lane] = (scalar)times[first];
        all->last_due[lane] = (scalar)*place->last_time;
        head_for_next_stop(job, all, lane, 0);
        return 1;
    }
    return 0;
}

INLINE int is_in_part(unsigned bits, int part) { return (bits >> (part * HALF) & ((1u << HALF) - 1)) != 0; }

/* Starts a cell in each idle lane. Returns the lanes that got one which is no valid state. */
INLINE unsigned fill_idle_lanes(solver_job *job, all_lanes *all) {
    unsigned fresh_bits = 0;
    FOR_EACH_LANE(lane, ~all->busy & ALL_LANES) {
        if (take_cell(job, all, lane)) fresh_bits |= 1u << lane;
    }
    if (!fresh_bits) return 0;
    for (int part = 0; part < PARTS; part++) {
        if (is_in_part(fresh_bits, part)) begin(all->cells + part);
    }
    const cell_work *low = all->cells, *high = all->cells + PARTS - 1;
    const lane_mask fresh = mask_of(fresh_bits);
    trial *step = &all->step;
    FOR_EACH_VARIABLE(i) {
        step->y[i] = either(fresh, joined(low->start[i], high->start[i]), step->y[i]);
        if (IS_SINGLE) step->change[i] = either(fresh, everywhere(0), step->change[i]);
    }
    for (int i = 0; i < N_CONSTANTS; i++) all->work.constant[i] = joined(low->constant[i], high->constant[i]);
    step->t = either(fresh, everywhere(0), step->t);
    step->h = either(fresh, all->due, step->h); /* a flow's cell mostly needs one step */
    if (!IS_MASS_ACTION) {
        step->floor = joined(low->floor, high->floor);
        step->growing_tries = either(fresh, everywhere(0), step->growing_tries);
    }
    if (SWITCHES_IN_TIME) stop_at_switches(job, all, fresh_bits);
    all->longest_inside = either(fresh, everywhere(INFINITY), all->longest_inside);
    all->tries = either(fresh, everywhere(0), all->tries);
    all->most_growth = either(fresh, everywhere(MAX_GROWTH), all->most_growth);
    all->last_offer = either(fresh, everywhere(0), all->last_offer);

    const unsigned invalid = fresh_bits & ~lane_bits((lane_mask)(joined(low->validity, high->validity) > (scalar)0));
    FOR_EACH_LANE(lane, invalid) job->flags[all->place[lane].cell] |= CELL_NOT_FINITE;
    all->busy |= fresh_bits & ~invalid;
    return invalid;
}

/* Not inlined, so that this rare event stays a branch, whose outcome the code after it need not wait for. */
OUTLINE void give_up(all_lanes *all, unsigned bits) { all->busy &= ~bits; }

/* Works out the states at the `share` of the step, for the lanes in `bits`. */
INLINE void finish_lanes(const tableau *method, all_lanes *all, unsigned bits, real share) {
    const trial *step = &all->step;
    FOR_EACH_VARIABLE(i) {
        const real advance = advance_at(method, step, i, share);
        UNROLL for (int part = 0; part < PARTS; part++) {
            all->cells[part].reached[i] = part_of(step->y[i] + advance, part);
            if (IS_SINGLE) all->cells[part].change[i] = part_of(step->change[i] + advance, part);
        }
    }
    UNROLL for (int part = 0; part < PARTS; part++) {
        if (N < FEW_VARIABLES || is_in_part(bits, part)) finish(all->cells + part);
    }
}

INLINE void write_states(const all_lanes *all, unsigned lane, double *row) {
    const dvec *columns = all->cells[lane / HALF].result;
    _Pragma("GCC unroll 24") for (int i = 0; i < N_STATES; i++) row[i] = columns[i][lane % HALF];
}

/* After `finish_lanes`, for the lanes that are at their cell's last time. Its totals have then drifted furthest, so a
 * cell that is sound now was sound throughout. */
INLINE void end_cells(solver_job *job, all_lanes *all, unsigned bits) {
    UNROLL for (int part = 0; part < PARTS; part++) {
        if (is_in_part(bits, part)) measure_drift(all->cells + part);
    }
    const real drift = joined(all->cells[0].drift, all->cells[PARTS - 1].drift);
    const unsigned sound = lane_bits((lane_mask)(drift <= (scalar)(MAX_DRIFT * job->rtol)));
    if (__builtin_expect((bits & ~sound) != 0, 0)) give_up(all, bits & ~sound);
    FOR_EACH_LANE(lane, bits & all->busy) {
        const lane_place *place = all->place + lane;
        const ptrdiff_t repeats = place->last_time - place->time;
        for (ptrdiff_t k = 0; k <= repeats; k++) write_states(all, lane, place->row + k * N_STATES);
        job->flags[place->cell] &= (unsigned char)~CELL_UNSOLVED;
    }
    all->busy &= ~bits;
}

/* Writes the next result of each lane in `bits`, whose time lies within the step that ends at `end`. */
INLINE void write_results(const tableau *method, solver_job *job, all_lanes *all, unsigned bits, real end) {
    const real share = (all->due - all->step.t) * (all->work.shift * (scalar)method->gamma);
    finish_lanes(method, all, bits, either((lane_mask)(all->due == end), everywhere(1), share));
    const unsigned last = bits & lane_bits((lane_mask)(all->due == all->last_due));
    FOR_EACH_LANE(lane, bits & ~last) {
        lane_place *place = all->place + lane;
        double *const row = place->row;
        place->row = row + N_STATES;
        all->due[lane] = (scalar)*++place->time;
        write_states(all, lane, row);
    }
    if (last) end_cells(job, all, last);
}

/* Writes "looks": the states at even parts of the step, for a caller who wants to see where the solution changes. */
OUTLINE void write_looks(solver_job *job, all_lanes *all, unsigned bits) {
    for (size_t look = 1; look <= job->looks_per_step; look++) {
        const double share = (double)look / (double)job->looks_per_step;
        finish_lanes(&RODAS4, all, bits, everywhere(share));
        FOR_EACH_LANE(lane, bits & all->busy) {
            lane_place *place = all->place + lane;
            double *row = job->looks + (place->cell * job->max_looks + place->looks) * (1 + N_STATES);
            row[0] = all->step.t[lane] + share * all->step.h[lane];
            write_states(all, lane, row + 1);
            place->looks++;
            job->n_looks[place->cell] = place->looks;
            if (place->looks == job->max_looks) all->busy &= ~(1u << lane);
        }
    }
}

/* Ends each lane in `bits` whose last variable has passed its level in this step, and finds that time by bisection. */
OUTLINE void end_at_events(solver_job *job, all_lanes *all, unsigned bits) {
    const trial *step = &all->step;
    const real first = joined(all->cells[0].start[N - 1], all->cells[PARTS - 1].start[N - 1]);
    const real missing = first + (scalar)job->event_rise - step->y[N - 1];
    bits &= lane_bits((lane_mask)(step->advance[N - 1] > missing));
    if (!bits) return;
    real share = everywhere(0.5);
    for (double move = 0.25; move > 1e-7; move /= 2) {
        const lane_mask is_short = (lane_mask)(advance_at(&RODAS4, step, N - 1, share) < missing);
        share += either(is_short, everywhere(move), everywhere(-move));
    }
    FOR_EACH_LANE(lane, bits) {
        job->event_times[all->place[lane].cell] = (double)step->t[lane] + (double)share[lane] * step->h[lane];
        job->flags[all->place[lane].cell] &= (unsigned char)~CELL_UNSOLVED;
    }
    all->busy &= ~bits;
}

/* The next step's length over this one's: SAFETY error^(-1 / order). It also follows the trend of the last two accepted
 * steps, as Gustafsson's controller does, which saves rejections on the way into a front. */
INLINE real step_ratio(const tableau *method, all_lanes *all, real error, lane_mask accepted) {
    const float power = -0.5f / (float)method->order; /* the error is a square */
    real ratio = (scalar)SAFETY * rough_power(maximum(error, everywhere(1e-12)), power);
    const real trend = all->step.h * ratio / all->last_offer;
    const real offer = all->step.h * minimum(ratio, everywhere(method->order == 4 ? 2.85 : 4.18)); /* that of an error of 1e-2 */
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

/* A step stops at its goal, and one that would stop just short of it goes half the way. A result may lie inside a step
 * only if that is short enough, but a step of any length may end on one. */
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

/* Returns the lanes whose step is too long for what is wanted of its inside. */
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
        /* A step that was cut short says nothing against the one that was wished for. */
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

/* Like trajectories that start together reach their times together, and then share the work of writing each result. So
 * a lane that has finished one waits a few tries for the others. */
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

/* In a tiny system each operation waits for the one before it, so the stages of two groups of lanes take turns.
 * Unless it `is_dense`, nothing is asked of a step but its end. Returns whether it has paused. */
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
    } else if (N < FEW_VARIABLES && !is_dense) { /* only a tiny system gains by a copy of the code for this case */
        job->is_paused = (size_t)solve_all(&RODAS4, job, groups, 0);
    } else {
        job->is_paused = (size_t)solve_all(&RODAS4, job, groups, N < FEW_VARIABLES || is_dense);
    }
    if (job->is_paused) memcpy(job->paused_lanes, groups, sizeof groups);
    leave_mode(mode);
}

/* A step that is many periods long damps an oscillation that should last or grow, and its error estimate does not see
 * that. So the cells that have time for one get a second pass, in which every step must be right between its ends. */
OUTLINE void solve_cells(solver_job *job) {
    if (!job->is_paused) job->follows_closely = job->looks != NULL;
    pass_over_cells(job);
    if (CAN_OSCILLATE && !job->is_paused && !job->follows_closely) {
        job->follows_closely = 1;
        pass_over_cells(job);
    }
}
