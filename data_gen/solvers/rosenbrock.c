/* RODAS4 (Hairer and Wanner): an L-stable Rosenbrock method of order 4, with step control and dense output.
 * The text before this defines N, rhs, jacobian (row-major) and rhs_by_time. */

static const double GAMMA = 0.25;
static const double NODE[6] = {0, 0.386, 0.21, 0.63, 1, 1};
static const double DRIFT[6] = {0.25, -0.1043, 0.1035, -0.0362, 0, 0};
static const double A[6][5] = {
    {0},
    {1.544},
    {0.9466785280815826, 0.2557011698983284},
    {3.314825187068521, 2.896124015972201, 0.9986419139977817},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1},
};
static const double C[6][5] = {
    {0},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054},
};
static const double DENSE[2][5] = {
    {10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662},
    {-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872},
};

/* LU with partial pivoting, of a matrix stored by columns. The diagonal keeps its reciprocals. */
static inline void factor(double (*restrict m)[N], int *restrict pivot) {
    for (int k = 0; k < N; k++) {
        int best = k;
        for (int i = k + 1; i < N; i++)
            if (fabs(m[k][i]) > fabs(m[k][best])) best = i;
        pivot[k] = best;
        if (best != k)
            for (int j = k; j < N; j++) {
                const double kept = m[j][k];
                m[j][k] = m[j][best], m[j][best] = kept;
            }
        const double inverse = m[k][k] = 1 / m[k][k];
        for (int i = k + 1; i < N; i++) m[k][i] *= inverse;
        for (int j = k + 1; j < N; j++) {
            const double above = m[j][k], *restrict source = m[k];
            double *restrict target = m[j];
            if (above != 0)
                for (int i = k + 1; i < N; i++) target[i] -= above * source[i];
        }
    }
}

static inline void substitute(double (*restrict m)[N], const int *restrict pivot, double *restrict b) {
    for (int k = 0; k < N; k++) {
        const double value = b[pivot[k]];
        b[pivot[k]] = b[k], b[k] = value;
        for (int i = k + 1; i < N; i++) b[i] -= value * m[k][i];
    }
    for (int k = N - 1; k >= 0; k--) {
        const double value = b[k] *= m[k][k];
        for (int i = 0; i < k; i++) b[i] -= value * m[k][i];
    }
}

/* Times count from `start`. No step passes one of the `stops`, which increase, or is longer than `max_step`. */
typedef struct {
    double start, rtol, max_step;
    const double *atol, *stops;
    size_t n_stops, max_steps;
    double *steps; /* NULL, or room for max_steps times, to which the end of each accepted step is written */
} options;

/* Returns the number of accepted steps, or -1 on failure. A first step `h` of zero is chosen from the slope. */
static long integrate(const double *p, const double *initial, const double *times, size_t n_times, double h,
                      const options *with, double *states) {
    double y[N], next[N], slope[N], by_time[N], k[6][N], jac[N][N], m[N][N], t = 0;
    const double start = with->start, rtol = with->rtol, *atol = with->atol, end = times[n_times - 1];
    int pivot[N], accepted = 1;
    size_t done = 0, stop = 0;
    long taken = 0;
    memcpy(y, initial, sizeof y);
    for (; done < n_times && times[done] <= t; done++) memcpy(states + done * N, y, sizeof y);
    for (size_t steps = 0; done < n_times; steps++) {
        if (accepted) rhs(start + t, y, p, slope), jacobian(start + t, y, p, jac[0]), rhs_by_time(start + t, y, p, by_time);
        if (steps == 0 && h == 0) {
            double speed = 1e3 / end; /* in tolerances */
            for (int i = 0; i < N; i++) speed = fmax(speed, fabs(slope[i]) / (atol[i] + rtol * fabs(y[i])));
            h = fmax(1 / speed, 1e-8 * times[done]);
        }
        while (stop < with->n_stops && with->stops[stop] <= t) stop++;
        const double limit = stop < with->n_stops && with->stops[stop] < end ? with->stops[stop] : end;
        const double wished = h = h < with->max_step ? h : with->max_step;
        const int arrives = t + h >= limit, last = arrives && limit == end;
        if (arrives) h = limit - t;
        if (steps == with->max_steps || !(t + h > t)) return -1;
        const double per_h = 1 / h;
        for (int j = 0; j < N; j++) {
            for (int i = 0; i < N; i++) m[j][i] = -jac[i][j];
            m[j][j] += per_h / GAMMA;
        }
        factor(m, pivot);
#pragma GCC unroll 6
        for (int s = 0; s < 6; s++) {
            memcpy(next, y, sizeof y);
            for (int r = 0; r < s; r++)
                for (int i = 0; i < N; i++) next[i] += A[s][r] * k[r][i];
            if (s) rhs(start + t + NODE[s] * h, next, p, k[s]);
            else memcpy(k[0], slope, sizeof y);
            for (int i = 0; i < N; i++) k[s][i] += h * DRIFT[s] * by_time[i];
            for (int r = 0; r < s; r++)
                for (int i = 0; i < N; i++) k[s][i] += C[s][r] * per_h * k[r][i];
            substitute(m, pivot, k[s]);
        }
        double error = 0;
        for (int i = 0; i < N; i++) {
            next[i] += k[5][i];
            const double size = fabs(y[i]) > fabs(next[i]) ? fabs(y[i]) : fabs(next[i]);
            const double scaled = k[5][i] / (atol[i] + rtol * size);
            error += scaled * scaled / N;
        }
        const double growth = 0.9 / sqrt(sqrt(sqrt(error))), most = accepted ? 10 : 1;
        if ((accepted = error <= 1)) {
            if (last || times[done] <= t + h) {
                double bend[N] = {0}, twist[N] = {0};
                for (int r = 0; r < 5; r++)
                    for (int i = 0; i < N; i++) bend[i] += DENSE[0][r] * k[r][i], twist[i] += DENSE[1][r] * k[r][i];
                for (; done < n_times && (last || times[done] <= t + h); done++) {
                    const double s = (times[done] - t) * per_h;
                    for (int i = 0; i < N; i++)
                        states[done * N + i] = (1 - s) * y[i] + s * (next[i] + (1 - s) * (bend[i] + s * twist[i]));
                }
            }
            t = arrives ? limit : t + h;
            if (with->steps) with->steps[taken] = t;
            taken++;
            memcpy(y, next, sizeof y);
        }
        h *= growth > most ? most : growth > 0.2 ? growth : 0.2;
        if (accepted && arrives && growth > 1 && h < wished) h = wished;
    }
    return taken;
}

/* Row i has the times at times + i * time_stride, and first tries the share `first` of its span, unless that is zero.
 * NaN marks a failure. Returns what `integrate` gives for the last row. */
long solve_batch(const double *p, size_t n_parameters, const double *initial, size_t n, const double *times, size_t n_times,
                 size_t time_stride, double first, const options *with, double *states) {
    long taken = 0;
    for (size_t i = 0; i < n; i++, times += time_stride, states += n_times * N) {
        taken = integrate(p + i * n_parameters, initial + i * N, times, n_times, first * times[n_times - 1], with, states);
        for (size_t j = 0; taken < 0 && j < n_times * N; j++) states[j] = NAN;
    }
    return taken;
}

/* For SciPy's solvers. The buffer holds t and then y. */
void call_rhs(const double *buffer, const double *p, double *f) { rhs(buffer[0], buffer + 1, p, f); }
void call_jacobian(const double *buffer, const double *p, double *j) { jacobian(buffer[0], buffer + 1, p, j); }
