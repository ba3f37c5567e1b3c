/* The arguments and the state of one call of the solver. `_Job` in rosenbrock.py mirrors it. */
enum { CELL_BAD_DT = 2, CELL_NOT_FINITE = 4, CELL_UNSOLVED = 16 };

typedef struct {
    const double *states;  /* [n_cells][N_STATES] */
    const double *inputs;  /* [n_cells][N_INPUTS] */
    const double *times;   /* The output times since the start, in order. Those of cell i begin at times + i * time_stride */
    double *results;       /* [n_cells][n_times][N_STATES]; with one time, this may be `states` */
    unsigned char *flags;  /* Only cells with CELL_UNSOLVED are solved, and success clears that flag. */
    const double *atol;    /* [N_STATES] */
    const double *stops;   /* [n_stops], increasing: no step passes one, and the slope may jump there */
    double *looks;         /* NULL, or [n_cells][max_looks][1 + N_STATES]: a few samples of time and states per step */
    size_t *n_looks;       /* [n_cells], if there are looks */
    double *event_times;   /* NULL, or [n_cells]: a cell ends at the time when its last variable has risen by `event_rise` */
    void *paused_lanes;    /* NULL, or a buffer for the lanes: a call then returns after `pause_tries`, and the next resumes */
    size_t pause_tries;
    size_t n_cells, n_times, time_stride, n_stops, max_tries, max_looks, looks_per_step;
    size_t order;          /* 3 or 4. Only the method of order 4 can give more than one time */
    double rtol, start_time, max_step;
    double event_rise;
    double change_share;   /* This fraction of rtol times a step's largest change is added to every atol. */
    size_t next_cell;      /* Internal: the next cell that a lane will take. */
    size_t follows_closely; /* Internal: whether the dense output of every step is tested. */
    size_t is_paused;      /* It is set if the last call returned before the job was done. */
    size_t tries;          /* The number of steps that all cells have attempted. */
} solver_job;
