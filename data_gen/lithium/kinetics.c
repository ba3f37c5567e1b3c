/* Kinetics of kinetics.py, for the compiled solvers. The text before this defines N, PAIRS and the tables
 * FIRST, SECOND and CHARGE. p is Kinetics.pair_rates: for each power of the mean charge, forwards and then backwards. */

static inline double mean_charge(const double *y) {
    double z = 0;
    for (int i = 0; i < N; i++) z += CHARGE[i] * y[i];
    return z;
}

static inline void rates_at(double z, const double *restrict p, double *restrict rate) {
    for (int k = 0; k < 2 * PAIRS; k++) rate[k] = p[k] + z * (p[2 * PAIRS + k] + z * p[4 * PAIRS + k]);
}

static inline void net_fluxes(const double *restrict rate, const double *restrict y, double *restrict out) {
    memset(out, 0, N * sizeof *out);
    for (int k = 0; k < PAIRS;) {
        const int i = FIRST[k];
        double lost = 0;
        for (; k < PAIRS && FIRST[k] == i; k++) {
            const double net = rate[k] * y[i] - rate[PAIRS + k] * y[SECOND[k]];
            out[SECOND[k]] += net, lost += net;
        }
        out[i] -= lost;
    }
}

static void rhs(double t, const double *restrict y, const double *restrict p, double *restrict out) {
    double rate[2 * PAIRS];
    rates_at(mean_charge(y), p, rate);
    net_fluxes(rate, y, out);
}

static void jacobian(double t, const double *restrict y, const double *restrict p, double *restrict out) {
    const double z = mean_charge(y);
    double rate[2 * PAIRS], by_charge[N];
    for (int k = 0; k < 2 * PAIRS; k++) rate[k] = p[2 * PAIRS + k] + 2 * z * p[4 * PAIRS + k];
    net_fluxes(rate, y, by_charge);
    for (int i = 0; i < N; i++)
        for (int j = 0; j < N; j++) out[i * N + j] = by_charge[i] * CHARGE[j];
    rates_at(z, p, rate);
    for (int k = 0; k < PAIRS; k++) {
        const int i = FIRST[k], j = SECOND[k];
        out[j * N + i] += rate[k], out[i * N + i] -= rate[k];
        out[i * N + j] += rate[PAIRS + k], out[j * N + j] -= rate[PAIRS + k];
    }
}

static void rhs_by_time(double t, const double *y, const double *p, double *out) { memset(out, 0, N * sizeof *out); }
