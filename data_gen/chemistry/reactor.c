/* An ideal gas at constant pressure, for rosenbrock.c. y is T and then each species in kmol / kg; p[0] is the pressure.
 * The text before this defines N, the tables, rate_constants and net_rates. */
#define N_SPECIES (N - 1)

/* Each species' enthalpy and heat capacity, over the gas constant. */
static void thermo(double T, double *restrict h, double *restrict cp) {
    const double per = 1 / T, log_T = log(T);
    for (int i = 0; i < N_SPECIES; i++) {
        int piece = FIRST_PIECE[i];
        while (piece + 1 < FIRST_PIECE[i + 1] && T > PIECE_START[piece + 1]) piece++;
        const double *a = NASA + 9 * piece;
        cp[i] = (a[0] * per + a[1]) * per + a[2] + T * (a[3] + T * (a[4] + T * (a[5] + T * a[6])));
        h[i] = a[7] - a[0] * per + a[1] * log_T + T * (a[2] + T * (a[3] * 0.5 + T * (a[4] * (1.0 / 3) + T * (a[5] * 0.25 + T * a[6] * 0.2))));
    }
}

static inline double dot(const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < N_SPECIES; i++) sum += a[i] * b[i];
    return sum;
}

static double mole_fractions(const double *y, double *restrict x) {
    double moles = 0;
    for (int i = 0; i < N_SPECIES; i++) moles += y[1 + i];
    for (int i = 0; i < N_SPECIES; i++) x[i] = y[1 + i] / moles;
    return moles;
}

static __attribute__((noinline)) void rhs(double t, const double *y, const double *p, double *restrict f) {
    double x[N_SPECIES], k[N_PATHS], h[N_SPECIES], cp[N_SPECIES];
    const double moles = mole_fractions(y, x);
    rate_constants(y[0], p[0], x, 1, 0, k);
    net_rates(k, x, f + 1);
    for (int i = 0; i < N_SPECIES; i++) f[1 + i] *= moles;
    thermo(y[0], h, cp);
    f[0] = -dot(h, f + 1) / dot(cp, y + 1);
}

static void rhs_by_time(double t, const double *y, const double *p, double *f) { memset(f, 0, N * sizeof *f); }

/* Exact in the reactants. The third bodies' part and the temperature's are differences. */
static void jacobian(double t, const double *y, const double *p, double *flat) {
    double (*jac)[N] = (double (*)[N])flat;
    double x[N_SPECIES], k[N_PATHS], crowded[N_PATHS], h[N_SPECIES], cp[N_SPECIES], f[N], warmer[N], moved[N];
    const double moles = mole_fractions(y, x), nudge = 1e-7;
    rate_constants(y[0], p[0], x, 1, 0, k);
    rate_constants(y[0], p[0], x, 1 + nudge, 0, crowded);
    net_rates(k, x, f + 1);
    memset(flat, 0, N * N * sizeof *flat);
    for (int r = 0; r < N_PATHS; r++) {
        const int first = FIRST_REACTANT[r], last = FIRST_REACTANT[r + 1];
        double product = 1;
        for (int a = first; a < last; a++) {
            double slope = k[r];
            for (int b = first; b < last; b++)
                if (b != a) slope *= x[REACTANT[b]];
            for (int c = FIRST_CHANGE[r]; c < FIRST_CHANGE[r + 1]; c++) jac[1 + CHANGED[c]][1 + REACTANT[a]] += CHANGE[c] * slope;
            product *= x[REACTANT[a]];
        }
        if (BODIES[r] < 0) continue;
        const double *efficiency = EFFICIENCY + BODIES[r] * N_SPECIES;
        const double slope = product * (crowded[r] - k[r]) / (nudge * dot(efficiency, x) + 1e-300);
        for (int c = FIRST_CHANGE[r]; c < FIRST_CHANGE[r + 1]; c++)
            for (int j = 0; j < N_SPECIES; j++) jac[1 + CHANGED[c]][1 + j] += CHANGE[c] * slope * efficiency[j];
    }
    thermo(y[0], h, cp);
    const double heat = dot(cp, y + 1);
    for (int i = 1; i < N; i++) {
        const double dilution = f[i] - dot(jac[i] + 1, x); /* more of any species lowers every mole fraction */
        for (int j = 1; j < N; j++) jac[i][j] += dilution, jac[0][j] -= h[i - 1] / heat * jac[i][j];
        f[i] *= moles;
    }
    f[0] = -dot(h, f + 1) / heat;
    for (int j = 1; j < N; j++) jac[0][j] -= f[0] * cp[j - 1] / heat;
    memcpy(moved, y, sizeof moved);
    moved[0] *= 1 + nudge;
    rhs(t, moved, p, warmer);
    for (int i = 0; i < N; i++) jac[i][0] = (warmer[i] - f[i]) / (nudge * y[0]);
}
