/* Heat flows from a hot edge into a slab of lithium plasma, and is spent on ionising it. Every cell has its own history
 * of the temperature, and the surrogate gives its 94 levels at each step.
 *
 *   python train.py problem=cr_driven run_dir=runs/lithium
 *   lilan export runs/lithium -o exported
 *   cc -O2 -march=native -Iexported examples/transport.c exported/surrogate.c -lm -o transport && ./transport
 */
#include <math.h>
#include <stdio.h>

#include "surrogate.h"

enum { CELLS = 64, STEPS = 4000, CHARGES = 4 };
static const int first_level[CHARGES + 1] = {0, 31, 62, 93, LILAN_N_STATES}; /* of each ion */
static const double ionisation_energy[CHARGES] = {0, 5.39, 81.03, 203.48};   /* eV, from the neutral atom */
static const double dt = 1e-6, width = 1.0 / CELLS, diffusivity = 100;       /* s, m, m^2/s */
static const double wall = 5, coupling = 0.02; /* eV; and the share of lithium among the particles that carry the heat */

static double inputs[CELLS][LILAN_N_INPUTS], latents[CELLS][LILAN_N_LATENTS], levels[CELLS][LILAN_N_STATES];
static double temperature[CELLS], stored[CELLS];

static double ion_share(int cell, int charge) {
    double sum = 0;
    for (int level = first_level[charge]; level < first_level[charge + 1]; level++) sum += levels[cell][level];
    return sum / inputs[cell][0];
}

/* The edge is heated in bursts. */
static double edge(double time) { return fmod(time, 1e-3) < 6e-4 ? 90 : 30; }

static void conduct(double time) {
    double left = edge(time);
    for (int cell = 0; cell < CELLS; cell++) {
        const double own = temperature[cell], right = cell + 1 < CELLS ? temperature[cell + 1] : wall;
        temperature[cell] += dt * diffusivity * (left - 2 * own + right) / (width * width);
        left = own;
    }
}

static void pay_for_ionisation(void) {
    for (int cell = 0; cell < CELLS; cell++) {
        double energy = 0;
        for (int charge = 0; charge < CHARGES; charge++) energy += ionisation_energy[charge] * ion_share(cell, charge);
        temperature[cell] = fmax(wall, temperature[cell] - coupling * (energy - stored[cell]));
        stored[cell] = energy;
    }
}

int main(void) {
    for (int cell = 0; cell < CELLS; cell++) {
        inputs[cell][0] = 2e14 + 6e14 * cell / CELLS; /* n_A, in cm^-3 */
        inputs[cell][1] = 1.5e-3;                     /* n_per */
        temperature[cell] = wall;
    }
    int status = lilan_start(inputs[0], CELLS, latents[0]);
    for (int step = 0; step < STEPS; step++) {
        conduct(step * dt);
        status |= lilan_advance(latents[0], CELLS, &dt, 1, temperature, levels[0]);
        if (status & (LILAN_BAD_DT | LILAN_NOT_FINITE)) {
            fprintf(stderr, "step %d was refused: status %d\n", step, status);
            return 1;
        }
        pay_for_ionisation();
    }
    if (status) printf("# some cells left the trained range: status %d\n", status);
    printf("# x (m)  T_e (eV)       Li0      Li1+      Li2+      Li3+  mean charge\n");
    for (int cell = 0; cell < CELLS; cell += 7) {
        double mean = 0;
        printf("%7.3f %9.2f", (cell + 0.5) * width, temperature[cell]);
        for (int charge = 0; charge < CHARGES; charge++) {
            printf(" %9.2e", ion_share(cell, charge));
            mean += charge * ion_share(cell, charge);
        }
        printf(" %12.3f\n", mean);
    }
    return 0;
}
