/* The assignment of cells to SIMD lanes, each with its own time and step size. A lane that finishes takes the next cell,
 * so a hard cell delays no other. No lane reads another's numbers, so a result does not depend on the other cells. */

/* Takes the lowest set bit out of `bits`, and gives its number as `lane`. Returns 0 if there was none. */
INLINE int take_lowest(unsigned *bits, unsigned *lane) {
    if (*bits == 0) return 0;
    *lane = (unsigned)__builtin_ctz(*bits);
    *bits &= *bits - 1;
    return 1;
}

#define FOR_EACH_LANE(lane, bits) for (unsigned left = (bits), lane = 0; take_lowest(&left, &lane);)
#define MAX_GROWTH 10.0 /* A step is at most this many times the last, since a tiny error estimate is unreliable. */
#define FEW_VARIABLES 8 /* With fewer variables, computing idle lanes costs less than testing for them. */
#define ALL_LANES ((1u << WIDTH) - 1)
#define GROUPS (N < FEW_VARIABLES ? 2 : 1)

typedef struct {
    size_t cell, next_stop, looks;
    const double *time, *last_time; /* The next output time and the last one. */
    double *row;                    /* The place where the next result is written. */
} lane_place;

typedef struct {
    cell_work cells[PARTS];
    step_work work;
    trial step;
    lane_place place[WIDTH];
    real due;   /* The next output time. */
    real last_due;
    real limit; /* The next stop, or else the last output time. */
    real goal;  /* This step may not pass its goal, which is `limit` or `due`. */
    real wished; /* The step size that the controller proposed, before the goal shortened it. */
    real longest_inside; /* The longest step whose dense output can be trusted. */
    real end;             /* The time at which this step ends. */
    lane_mask arrives;    /* It holds if the step ends on its goal. */
    lane_mask is_watched; /* It holds if the step's dense output must be tested. */
    real tries, most_growth;
    real last_offer; /* The step size that the last accepted step's error suggested, or zero. */
    unsigned busy; /* A bit is set for each lane that has a cell. */
    size_t since_filling, waited; /* The tries since lanes were last filled, and since the first fell idle. */
} all_lanes;

/* Sets the limit of a lane at time `from`. Its slope will be evaluated just inside the stops on either side. */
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

/* Lowers the limit to the next time at which the equation's own forcing switches, if that comes first. */
OUTLINE void stop_at_switches(const solver_job *job, all_lanes *all, unsigned bits) {
    trial *step = &all->step;
    all->work.time = step->earliest;
    find_switch(&all->work);
    const real next = all->work.next_switch, since_start = next - (scalar)job->start_time;
    const lane_mask is_sooner = mask_of(bits) & (lane_mask)(next < step->latest) & (lane_mask)(since_start > step->t);
    all->limit = either(is_sooner, since_start, all->limit);
    step->latest = either(is_sooner, next - (scalar)(4 * ROUNDING) * ((scalar)fabs(job->start_time) + since_start), step->latest);
}

/* Gives the lane the next cell that needs integrating. Returns 0 if there is none. */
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
    step->h = either(fresh, all->due, step->h); /* A flow's cell mostly needs only one step. */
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
