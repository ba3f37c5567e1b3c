/* The output of accepted steps: states at the output times, samples within each step, and events. */
#define MAX_DRIFT 0.1 /* A float32 solve whose invariants drift by more than this fraction of rtol is redone in float64. */

/* Drops lanes unsolved. It is not inlined, so that this rare case stays a predicted branch and delays no later code. */
OUTLINE void give_up(all_lanes *all, unsigned bits) { all->busy &= ~bits; }

/* Computes the states at the fraction `share` of the step, for the lanes in `bits`. */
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

/* Ends the cells that are at their last output time, after `finish_lanes`. Their invariants have then drifted furthest,
 * so a cell that passes the test of drift now would have passed it throughout. */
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

/* Writes "looks": the states at equal fractions of the step, for a caller who wants to see where the solution changes. */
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
