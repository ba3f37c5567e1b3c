/* What a caller asks of the solver. `_Job` in rosenbrock.py mirrors it. */
enum { CELL_BAD_DT = 2, CELL_NOT_FINITE = 4, CELL_UNSOLVED = 16 };

typedef struct {
    const double *states;  /* [n_cells][N_STATES] */
    const double *inputs;  /* [n_cells][N_INPUTS] */
    const double *times;   /* since the start, in order; those of cell i begin at times + i * time_stride */
    double *results;       /* [n_cells][n_times][N_STATES]; with one time, this may be `states` */
    unsigned char *flags;  /* a cell is taken if it has CELL_UNSOLVED, and loses that flag once it is solved */
    const double *atol;    /* [N_STATES] */
    const double *stops;   /* [n_stops], increasing: no step passes one, and the slope may jump there */
    double *looks;         /* NULL, or [n_cells][max_looks][1 + N_STATES]: a time and the states, a few in each step */
    size_t *n_looks;       /* [n_cells], if there are looks */
    double *event_times;   /* NULL, or [n_cells]: a cell ends at the time when its last variable has risen by `event_rise` */
    void *paused_lanes;    /* NULL, or room for the lanes: a call then returns after `pause_tries`, and the next goes on */
    size_t pause_tries;
    size_t n_cells, n_times, time_stride, n_stops, max_tries, max_looks, looks_per_step;
    size_t order;          /* 3 or 4. Only the method of order 4 can give more than one time */
    double rtol, start_time, max_step;
    double event_rise;
    double change_share;   /* this share of rtol times a step's largest change is added to every atol */
    size_t next_cell;      /* the solver's own count */
    size_t follows_closely; /* its own too: whether every step must be right between its ends */
    size_t is_paused;      /* whether the last call returned before its end */
    size_t tries;          /* counts the steps that all cells tried */
} solver_job;
