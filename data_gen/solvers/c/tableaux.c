/* Two L-stable and stiffly accurate Rosenbrock methods, in the form of Hairer and Wanner. Stage s solves
 *
 *     (M / (gamma h) - J) k_s = f(t + node_s h, y + sum a_sr k_r) + M sum c_sr k_r / h + h by_time_s df/dt,
 *
 * where M is 1 for a differential variable and 0 for an algebraic one. The step ends at the last stage's state plus its
 * k, and that k is the estimate of the error. */
typedef struct {
    int order, stages;
    double gamma;
    double node[6], by_time[6];
    double a[6][5], c[6][5];
    double dense[2][5]; /* The weights of the stages k in the quadratic and the cubic term of the dense output. */
} tableau;

/* RODAS3 is the method of order 3(2) of Sandu et al. (1997). Its second stage reuses the first one's slope. */
static const tableau RODAS3 = {
    .order = 3,
    .stages = 4,
    .gamma = 0.5,
    .node = {0, 0, 1, 1},
    .by_time = {0.5, 1.5, 0, 0},
    .a = {{0}, {0}, {2, 0}, {2, 0, 1}},
    .c = {{0}, {4}, {1, -1}, {1, -1, -8.0 / 3}},
    .dense = {{0}},
};

/* RODAS4 is Hairer and Wanner's RODAS, of order 4(3). */
static const tableau RODAS4 = {
    .order = 4,
    .stages = 6,
    .gamma = 0.25,
    .node = {0, 0.386, 0.21, 0.63, 1, 1},
    .by_time = {0.25, -0.1043, 0.1035, -0.0362, 0, 0},
    .a = {
        {0},
        {1.544},
        {0.9466785280815826, 0.2557011698983284},
        {3.314825187068521, 2.896124015972201, 0.9986419139977817},
        {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950},
        {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1},
    },
    .c = {
        {0},
        {-5.6688},
        {-2.430093356833875, -0.2063599157091915},
        {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
        {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160},
        {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054},
    },
    .dense = {
        {10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662},
        {-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872},
    },
};
