"""Guards of the headline results: the accuracy, the gain from the teacher, and the calibration of the error estimate.

Every surrogate is scored on new inputs, against a solution that lilan's solver did not make. The error measures are
written out here from the glossary's definitions, so a fault in lilan's own metrics cannot hide a fault elsewhere.

Rounding differs between processors, and training amplifies it, so another processor acts like another seed. Each
docstring therefore gives two measurements on one thread: first with the seed that the test uses, and then with seed 1.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import metrics
from scipy.integrate import solve_ivp
from toy_signals import exchange, exchange_solution, histories

import lilan
from data_gen.lithium.kinetics import Kinetics, initial_fractions
from data_gen.lithium.levels import CHARGE
from lilan.cli.main import main

pytestmark = pytest.mark.slow

SEED = 0  # It seeds both the training runs and the weights.
NEW_INPUTS_SEED = 41  # It seeds the inputs on which the surrogates are scored.

# The estimate aims at a coverage of 95 %. For each job, these are the lowest and the highest coverage that pass, and
# the largest ratio of the median estimate to the median error. The test of the estimate gives the measured values.
CALIBRATION_LIMITS = {"lithium": (0.93, 0.99, 4), "signals": (0.90, 0.99, 6), "distilled": (0.85, 0.998, 14)}

CHAIN_TIMES = np.linspace(0, 4, 33)
CHAIN_INPUTS = {
    "rate_a": (0.1, 0.4),
    "rate_b": (0.5, 1.2),
    "rate_c": (1.5, 4),
    "yield_b": (0.5, 1),
    "yield_c": (0.5, 1),
    "a": (1, 2),
    "b": (0.2, 1),
    "c": (0.2, 1),
}


@dataclass(frozen=True)
class Predictions:
    """A surrogate's states and the true ones, both (run, time, state), with its error estimates (run, time)."""

    predicted: np.ndarray
    true: np.ndarray
    estimates: np.ndarray

    @property
    def relative_error(self) -> float:
        """The paper's error measure, which is the mean relative error in the Euclidean norm over the states."""
        return np.mean(np.linalg.norm(self.predicted - self.true, axis=2) / np.linalg.norm(self.true, axis=2))

    @property
    def errors(self) -> np.ndarray:
        """The error of each prediction, as the estimate defines it, but with the floors taken from the new runs."""
        floors = 1e-3 * np.abs(self.true).max(axis=(0, 1))
        return np.max(np.abs(self.predicted - self.true) / (np.abs(self.true) + floors), axis=2)


def assert_calibrated(predictions, lowest_coverage, highest_coverage, largest_ratio):
    coverage = np.mean(predictions.errors <= predictions.estimates)
    ratio = np.median(predictions.estimates) / np.median(predictions.errors)
    found = f"it covers {coverage:.1%} of the errors, and its median is {ratio:.1f} times theirs"
    assert coverage >= lowest_coverage, f"the estimate is too small: {found}"
    assert coverage <= highest_coverage, f"the estimate is inflated: {found}"
    assert ratio <= largest_ratio, f"the estimate is inflated: {found}"


def new_inputs(ranges, count):
    return np.random.default_rng(NEW_INPUTS_SEED).uniform(*np.transpose(list(ranges)), (count, len(ranges)))


def charge_states(inputs, times):
    """Solve lithium's 94 levels with SciPy, and sum them into the densities of the four charge states."""
    temperature, density, seed_fraction = inputs
    kinetics, start = Kinetics(temperature, density), initial_fractions(seed_fraction)
    levels = solve_ivp(
        kinetics.rhs, (0, times[-1]), start, "LSODA", times, jac=kinetics.jacobian, rtol=1e-7, atol=1e-16
    )
    assert levels.success, levels.message
    return density * levels.y.T @ (CHARGE[:, None] == np.arange(4))


def decay_chain(p, times):
    """Return the exact amounts of three species, each of which decays partly into the next."""
    matrix = np.diag([-p["rate_a"], -p["rate_b"], -p["rate_c"]])
    matrix += np.diag([p["yield_b"] * p["rate_a"], p["yield_c"] * p["rate_b"]], -1)
    eigenvalues, modes = np.linalg.eig(matrix)
    return (np.exp(np.outer(times, eigenvalues)) * np.linalg.solve(modes, [p["a"], p["b"], p["c"]])) @ modes.T


def common_overrides(folder):
    """Return the keys that fix the seeds and the device, and that keep a job's files in `folder`."""
    seeds, files = [f"seed={SEED}", f"data.seed={SEED}"], [f"data_dir={folder / 'data'}", f"run_dir={folder / 'run'}"]
    return [*seeds, *files, "trainer.accelerator=cpu", "logger=csv", "logger.report=false"]


def learn_decay_chain(folder, *overrides):
    """Train on 32 runs of the decay chain, for 2000 of the usual 7000 steps, and predict 512 new runs."""
    simulator = lilan.Simulator(decay_chain, CHAIN_INPUTS, CHAIN_TIMES)
    surrogate = lilan.fit(
        simulator, [*common_overrides(folder), "data.runs=32", "hparams.steps=2000", "select=false", *overrides]
    )
    assert metrics(folder / "run")["folds"] == 4
    inputs = new_inputs(CHAIN_INPUTS.values(), 512)
    true = np.array([decay_chain(dict(zip(CHAIN_INPUTS, row, strict=True)), CHAIN_TIMES) for row in inputs])
    return Predictions(surrogate.predict(inputs), true, surrogate.error(inputs))


@pytest.fixture(scope="module")
def lithium_run(tmp_path_factory):
    """The folder of the README's main command, which is run at its full size."""
    folder = tmp_path_factory.mktemp("lithium")
    assert main(["train", "problem=cr", "variant=independent", *common_overrides(folder)]) == 0
    return folder / "run"


@pytest.fixture(scope="module")
def lithium(lithium_run):
    """The main command's predictions of 192 new trajectories."""
    surrogate = lilan.load(lithium_run)
    inputs = new_inputs([(5, 95), (1e14, 1e15), (1e-3, 2e-3)], 192)
    true = np.array([charge_states(row, surrogate.times) for row in inputs])
    return Predictions(surrogate.predict(inputs), true, surrogate.error(inputs))


@pytest.fixture(scope="module")
def signals(tmp_path_factory):
    """A small network's predictions of 256 new histories of a reversible reaction, whose rate is a signal."""
    sizes = ["hparams.steps=3000", "hparams.layers=3", "hparams.latent=10", "hparams.width=32", "hparams.batch_size=32"]
    surrogate = lilan.fit(exchange, [*common_overrides(tmp_path_factory.mktemp("signals")), *sizes])
    inputs, times, u = histories(256, seed=NEW_INPUTS_SEED)
    predicted = surrogate.predict(inputs, times, signals={"u": u})
    return Predictions(predicted, exchange_solution(inputs, times, u), surrogate.error(inputs, times, signals={"u": u}))


@pytest.fixture(scope="module")
def distilled(tmp_path_factory):
    """The predictions of a cross-validated simulator's surrogate, which by default is distilled from a teacher."""
    return learn_decay_chain(tmp_path_factory.mktemp("distilled"))


def test_the_main_command_is_accurate(lithium_run, lithium):
    """The relative error is below 4e-4, which is twice the largest that was measured.

    It was 2.0e-4 and 1.4e-4 on the test split, and 1.7e-4 and 1.3e-4 on the new trajectories.
    """
    assert metrics(lithium_run)["test/relative_error"] < 4e-4
    assert lithium.relative_error < 4e-4


def test_a_surrogate_of_signals_is_accurate(signals):
    """The relative error is below 1e-3, which is over twice the measured 4.2e-4 and 4.4e-4."""
    assert signals.relative_error < 1e-3


def test_the_teacher_helps_where_runs_are_few_for_their_inputs(distilled, tmp_path):
    """The teacher divides the relative error of 32 runs with 8 inputs by at least 1.5.

    The measured factors were 2.9 (6.2e-3 against 1.8e-2) and 1.8 (9.1e-3 against 1.6e-2). The short training does not
    cause the gain, since the factor is 4.0 at the usual 7000 steps.

    This guards the teacher's Gaussian process and the distillation. It does not guard the teacher's ensemble, whose
    blend weight is 0 here. The teacher does not always help: on 32 runs of logistic growth with 4 inputs, it followed
    its ensemble, and the error was twice as large as without a teacher.
    """
    # Without a teacher, the folds' networks do not affect the surrogate's weights, so they need hardly be trained.
    plain = learn_decay_chain(tmp_path, "hparams.teacher=false", "hparams.fold_share=0.01")
    assert 1.5 * distilled.relative_error < plain.relative_error


@pytest.mark.parametrize("job", CALIBRATION_LIMITS)
def test_the_error_estimate_is_neither_inflated_nor_too_small(job, request):
    """The estimate's coverage, and the ratio of its median to the median error, are within `CALIBRATION_LIMITS`.

    | job       | measured coverage | limits       | measured ratio | limit |
    | lithium   | 96.0 %, seed 0    | 93 to 99 %   | 2.5, seed 0    | 4     |
    | signals   | 96.0 and 97.2 %   | 90 to 99 %   | 3.7 and 4.3    | 6     |
    | distilled | 99.0 and 89.9 %   | 85 to 99.8 % | 9.7 and 2.7    | 14    |

    The simulator's limits are the widest, because it has only 32 runs.
    """
    assert_calibrated(request.getfixturevalue(job), *CALIBRATION_LIMITS[job])


@pytest.mark.parametrize("job", CALIBRATION_LIMITS)
@pytest.mark.parametrize(("factor", "verdict"), [(5, "inflated"), (1 / 5, "too small")])
def test_the_limits_catch_an_estimate_that_is_off_by_a_factor_of_five(job, factor, verdict, request):
    predictions = request.getfixturevalue(job)
    with pytest.raises(AssertionError, match=f"the estimate is {verdict}"):
        assert_calibrated(replace(predictions, estimates=factor * predictions.estimates), *CALIBRATION_LIMITS[job])
