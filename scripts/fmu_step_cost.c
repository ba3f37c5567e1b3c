/* Times a step of an FMU against one call of the bare kernel. fmu_step_cost.py builds this file, and defines KIND,
 * the sizes, the start values and the step in settings.h. It prints both times in nanoseconds. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "settings.h"

#define TRIALS 15
#define TRIAL_SECONDS 0.02

static void *library, *instance;
static double outputs[N_OUTPUTS];
static unsigned references[N_SIGNALS + N_OUTPUTS];

#define CALL(name, ...) ((int (*)())dlsym(library, name))(__VA_ARGS__)

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* Each of the two functions simulates one run, and returns the time that its steps took. */
static double run_kernel(void) {
#if KIND == WITH_SIGNALS
    double latent[LILAN_N_LATENTS];
    lilan_start(values, 1, latent);
#elif KIND == SOLVER
    memcpy(outputs, first_states, sizeof first_states);
#endif
    const double step = STEP, started = now();
    for (int i = 1; i <= N_STEPS; i++) {
#if KIND == WITH_SIGNALS
        lilan_advance(latent, 1, &step, 1, values + N_PARAMETERS, outputs);
#elif KIND == SOLVER
        lilan_solve(outputs, values, 1, &step, 1, TOLERANCE, NULL);
#elif KIND == STEADY
        lilan_predict(values, 1, outputs);
#else
        const double time = START + i * step;
        lilan_predict(values, 1, &time, 1, outputs);
#endif
    }
    return now() - started;
}

/* A step of the FMU sets all inputs, advances, and gets all outputs. */
static double run_fmu(void) {
    int (*set)(void *, const unsigned *, size_t, const double *) = dlsym(library, "fmi2SetReal");
    int (*advance)(void *, double, double, int) = dlsym(library, "fmi2DoStep");
    int (*get)(void *, const unsigned *, size_t, double *) = dlsym(library, "fmi2GetReal");
    CALL("fmi2Reset", instance);
    CALL("fmi2EnterInitializationMode", instance);
    CALL("fmi2ExitInitializationMode", instance);
    const double started = now();
    for (int i = 0; i < N_STEPS; i++) {
        set(instance, references, N_SIGNALS, values + N_PARAMETERS);
        if (advance(instance, START + i * STEP, STEP, 1) > 1) exit(1);
        get(instance, references + N_SIGNALS, N_OUTPUTS, outputs);
    }
    return now() - started;
}

static double mean_time(double (*run)(void)) {
    double total = 0;
    int runs = 0;
    for (; total < TRIAL_SECONDS; runs++) total += run();
    return 1e9 * total / runs / N_STEPS;
}

int main(void) {
    library = dlopen(BINARY, RTLD_NOW);
    instance = ((void *(*)())dlsym(library, "fmi2Instantiate"))("timed", 1, TOKEN, "", NULL, 0, 0);
    for (int i = 0; i < N_SIGNALS + N_OUTPUTS; i++) references[i] = 1 + N_PARAMETERS + i;
    double kernel = 1e300, fmu = 1e300;
    for (int trial = 0; trial < TRIALS; trial++) {
        const double of_kernel = mean_time(run_kernel), of_fmu = mean_time(run_fmu);
        if (of_kernel < kernel) kernel = of_kernel;
        if (of_fmu < fmu) fmu = of_fmu;
    }
    printf("%.0f %.0f\n", kernel, fmu);
    return 0;
}
