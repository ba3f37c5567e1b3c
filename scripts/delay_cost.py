"""Time one ignition delay by a surrogate of methane's uncertain rates, and by the solver at equal error.

python scripts/delay_cost.py RUN
"""

import sys
from functools import partial

import numpy as np

import lilan
from data_gen.problems.base import Probes
from data_gen.problems.methane import problem as methane
from data_gen.solvers.control import Control
from lilan.benchmark.timing import medians

COUNT = 1024  # This many delays are computed in a call, so that the call's overhead does not count.
RTOLS = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3)  # The solver tries each pair of these tolerances, from loose to tight.
ATOLS = (1e-10, 1e-12, 1e-14, 1e-16)  # These apply to the mass fractions, and span the sizes of early radicals.


def main() -> None:
    """Time the surrogate, and the solver at its quickest tolerances that are at least as accurate."""
    surrogate = lilan.load(sys.argv[1])
    problem = methane.within(uncertain=dict.fromkeys(surrogate.input_names[3:], 2))
    inputs = problem.sample(Probes(COUNT), "test")
    truth = problem.delays(inputs)

    def error(delays: np.ndarray) -> float:
        return float(np.abs(delays / truth - 1).mean())

    ours = partial(surrogate.front_time, inputs, threads=1)
    settings = [Control(rtol, atol) for rtol in RTOLS for atol in ATOLS]
    calls = [partial(problem.delays, inputs, control, threads=1) for control in settings]
    as_close = [call for call in calls if error(call()) <= error(ours())]
    own, *theirs = (1e6 * seconds / COUNT for seconds in medians([ours, *as_close], rounds=3))
    print(f"front_time: {own:.2f} us, {error(ours()):.2%} off. The solver at no more error: {min(theirs):.0f} us.")


if __name__ == "__main__":
    main()
