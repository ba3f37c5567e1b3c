"""Building and driving exported C."""

import platform
import subprocess

import numpy as np

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
X86 = platform.machine() == "x86_64"
UNITS = [["-march=native"], ["-march=native", "-mno-avx512f"], []] if X86 else [[]]
SANITIZED = [*UNITS[0], "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include "surrogate.h"
/* n, t, inputs and times in; status and states out. Exact sizes, so that the sanitizer sees any slip. */
int main(void) {
    double size[2];
    while (fread(size, 8, 2, stdin) == 2) {
        size_t n = (size_t)size[0], t = (size_t)size[1];
        double *x = malloc(8 * n * LILAN_N_INPUTS), *times = malloc(8 * t), *y = malloc(8 * n * t * LILAN_N_STATES);
        if (!fread(x, 8 * LILAN_N_INPUTS, n, stdin) || !fread(times, 8, t, stdin)) return 1;
        double status = lilan_predict(x, n, times, t, y);
        fwrite(&status, 8, 1, stdout), fwrite(y, 8, n * t * LILAN_N_STATES, stdout);
        free(x), free(times), free(y);
    }
    return 0;
}
"""


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, **options)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout


def drive(inputs, times, launcher=()):
    request = np.concatenate([[len(inputs), len(times)], np.ravel(inputs), times]).tobytes()
    output = np.frombuffer(run(*launcher, "./driver", input=request))
    return output[0], output[1:].reshape(len(inputs), len(times), -1)
