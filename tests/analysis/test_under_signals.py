"""Inference and sensitivity under signals, against exact posteriors and indices."""

from pathlib import Path

import numpy as np
import pytest
from helpers import table
from scipy.optimize import least_squares
from scipy.signal import lfilter
from toy_cell import cell, cycle, voltages
from toy_signals import exchange, exchange_solution

import lilan
from data_gen.base.errors import InputError
from lilan.analysis.driven_runs import DrivenRuns
from lilan.analysis.formulas import parse_formula
from lilan.analysis.forward import forward_model
from lilan.analysis.histories import Drive, GivenHistories
from lilan.analysis.observables import Observables

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
QUIET = {"show_progress": False}
FEW = {"effective_samples": 400, **QUIET}
TRUTH, SIGMA = (0.05, 1.4), 5e-4
STEPS = {"time": [1.0, 2, 2.5, 4], "u": [1.0, -2, 3, 0]}

# y is a times the integral of u, plus b times the history's age. So its posterior is normal, and its indices are known.
ramp = lilan.ODEProblem(
    lambda t, y, p: [p["a"] * p["u"] + p["b"]],
    [0],
    {"a": (0, 2), "b": (-1, 3)},
    np.linspace(0, 4, 9),
    signals={"u": (-3, 3)},
    state_names=["y"],
    units={"time": "s", "u": "V"},
)
bare = lilan.ODEProblem(
    lambda t, y, p: [p["u"]], [0], {}, np.linspace(0, 4, 9), signals={"u": (-3, 3)}, state_names=["y"]
)


def ramp_terms(history, at):
    times, u = np.array(history["time"]), np.array(history["u"])
    return np.column_stack([np.interp(at, times, np.append(0, np.cumsum(u[:-1] * np.diff(times)))), at - times[0]])


def joined(tables):
    """Return tables one after another, with the labels c0, c1 and so on."""
    labels = [f"c{index}" for index, one in enumerate(tables) for _ in one["time"]]
    return {key: np.concatenate([one[key] for one in tables]) for key in tables[0]} | {"trajectory": labels}


def assert_posterior(found, mean, deviation, shift=0.3, width=0.2):
    assert np.abs((found.samples.mean(axis=0) - mean) / deviation).max() < shift
    np.testing.assert_allclose(found.samples.std(axis=0), deviation, rtol=width)


def test_the_solver_gives_the_exact_posterior_from_files_with_units_and_two_histories(cli):
    histories, rng = [STEPS, {"time": [0.0, 3], "u": [-1.0, -1]}], np.random.default_rng(0)
    times = [np.array([1.3, 2, 2.2, 3.1, 4]), np.array([0.4, 2.9])]
    terms = np.vstack([ramp_terms(*pair) for pair in zip(histories, times, strict=True)])
    values = terms @ [1.2, 0.7] + 0.05 * rng.standard_normal(len(terms))
    rows = zip(*joined(histories).values(), strict=True)
    lines = [f"{1000 * t:g};{1000 * u:g};{label}" for t, u, label in rows]
    Path("h.csv").write_text("\n".join(["t [ms];u [mV];trajectory", *lines]))
    rows = zip(*joined([{"time": own} for own in times]).values(), values, strict=True)
    lines = [f"y,{t},{label},{value},0.05" for t, label, value in rows]
    Path("m.csv").write_text("\n".join(["quantity,time,trajectory,value,sigma", *reversed(lines)]))

    printed = cli("infer", "--solver", f"{__file__}:ramp", "m.csv", "--signals", "h.csv", "-o", "out")
    assert "u from mV to V" in printed and "warning" not in printed
    samples = np.array([[row["a"], row["b"]] for row in table("out/samples.csv")], float)
    deviation = 0.05 * np.sqrt(np.diag(np.linalg.inv(terms.T @ terms)))
    assert np.abs((samples.mean(axis=0) - np.linalg.lstsq(terms, values)[0]) / deviation).max() < 0.15
    np.testing.assert_allclose(samples.std(axis=0), deviation, rtol=0.1)
    assert [row["trajectory"] for row in table("out/fit.csv")] == ["c1"] * 2 + ["c0"] * 5


def test_the_solver_gives_the_analytic_indices(cli):
    at = np.array([1.5, 2.25, 3.7])
    variances = ramp_terms(STEPS, at) ** 2 * [2**2, 4**2]
    found = lilan.sensitivity(lilan.Solver(ramp), "y", signals=STEPS, times=at, **QUIET)
    np.testing.assert_allclose(found.first.T, variances / variances.sum(axis=1, keepdims=True), atol=0.01)
    np.testing.assert_allclose(found.total, found.first, atol=0.01)
    assert lilan.sensitivity(lilan.Solver(ramp), "y", signals=STEPS, **QUIET).times.tolist() == STEPS["time"]
    Path("h.csv").write_text("time,u\n0,1\n2,0\n")
    cli("sensitivity", "--solver", f"{__file__}:ramp", "y", "--signals", "h.csv", "--times", "1", "-o", "out")
    assert Path("out").is_dir() and not found.cautions


def test_states_between_a_historys_times_are_exact():
    model = forward_model(lilan.Solver(exchange), "infer", {"time": [0, 1, 1, 3], "u": [2, 9, 0.5, 0]})
    found = model.states(np.array([[1.5, 1.2, 0]]), np.array([2.5, 0.25, 1]))
    expected = exchange_solution([[1.5, 1.2]], np.array([0, 0.25, 1, 2.5]), [2, 2, 0.5, 0.5])
    np.testing.assert_allclose(found, expected[:, [3, 1, 2]], rtol=1e-4)


@pytest.mark.parametrize(("same_row", "expected"), [(False, [1, 1, 1, 2, 2]), (True, [1, 1, 2, 2, 3])])
def test_a_formula_sees_the_signals_that_the_states_do(same_row, expected):
    histories = GivenHistories("", [Drive(np.array([0, 0.3, 1]), np.array([[1.0], [2], [3]]))], [], same_row)
    times = np.array([0, 0.1, 0.1 + 0.2, 0.5, 1])  # The third is 0.3 but for rounding.
    assert histories.signals_at(np.zeros((5, 1)), times)[:, 0].tolist() == expected


def test_a_model_without_inputs_infers_only_the_unknowns_of_a_formula():
    at, seen = np.array([1.5, 2, 2.2, 3]), np.array([1, 1, -2, 3])
    measured = {"time": at, "value": ramp_terms(STEPS, at)[:, 0] + 0.4 * seen, "sigma": 0.1, "quantity": "y + r * u"}
    found = lilan.infer(lilan.Solver(bare), measured, signals=STEPS, priors={"r": (0, 1)}, **FEW)
    assert_posterior(found, 0.4, 0.1 / np.linalg.norm(seen))
    with pytest.raises(InputError, match=r"nothing to infer, since .* no constant inputs"):
        lilan.infer(lilan.Solver(bare), measured | {"quantity": "y"}, signals=STEPS)
    with pytest.raises(InputError, match=r"nothing to rank, since .* no constant inputs"):
        lilan.sensitivity(lilan.Solver(bare), "y", signals=STEPS)


@pytest.mark.parametrize(
    ("signals", "changes", "message"),
    [
        (None, {}, "infer needs the history of u"),
        ([1, 2], {}, "signals is a list"),
        ({"u": [1, 2]}, {}, "no column 'time'"),
        ({"time": [1, 2], "v": [1, 2]}, {}, "no column 'u'"),
        (STEPS | {"u": np.ones((2, 4))}, {}, "has 2 axes in 'u'"),
        (STEPS | {"u": [1, np.nan, 1, 1]}, {}, "signals row 1"),
        (STEPS | {"time": [1, 3, 2, 4]}, {}, "the time 2 comes after 3"),
        ({"time": [2], "u": [1]}, {}, "the one time 2"),
        (STEPS, {"time": [0.5]}, "time = 0.5 is outside the history, from 1 to 4"),
        (STEPS, {"quantity": "front_time"}, "no front_time under signals"),
        (STEPS, {"trajectory": ["a", "b"]}, "names 2 trajectories"),
        (joined([STEPS, STEPS]), {}, "has 2 histories, and measurements has no column 'trajectory'"),
        (joined([STEPS, STEPS]), {"trajectory": "d"}, "no history 'd'"),
        (joined([STEPS, cycle(0, 3) | {"u": [1] * 3}]), {"trajectory": "c1"}, "outside the history 'c1'"),
    ],
)
def test_a_history_that_does_not_fit_is_refused(signals, changes, message):
    measured = {"quantity": "y", "time": [2], "value": 1, "sigma": 0.1} | changes
    with pytest.raises(InputError, match=message):
        lilan.infer(lilan.Solver(ramp), measured, signals=signals)


def test_sensitivity_refuses_what_it_cannot_use_and_names_what_it_ignores():
    solver = lilan.Solver(ramp)
    for options, message in [
        ({"signals": joined([STEPS, STEPS])}, "the indices belong to one"),
        ({"signals": STEPS, "times": [5]}, "in the history's span"),
        ({"signals": STEPS, "fixed": {"u": 1}}, "u is fixed, but is a signal"),
    ]:
        with pytest.raises(InputError, match=message):
            lilan.sensitivity(solver, "y", **options)
    with pytest.raises(InputError, match="the problem has none"):
        lilan.sensitivity(lilan.Solver("robertson"), "front_time", signals=STEPS)
    assert "a column for b, which is ignored" in lilan.sensitivity(solver, "y", signals=STEPS | {"b": 1}).cautions[0]


@pytest.mark.parametrize(
    ("times", "at", "n_steps"),
    [
        ([0, 1, 2, 3], [1, 2], 8),
        ([0, 1, 3, 4], [0.125, 3.5], 32),
        ([0, 1, 2, 3], [0, 0.03, 1, 1.001, 1.6180, 2.99], 96),
        ([0, 1, 2.01, 3.1416], [0.5, 3], None),
    ],
)
def test_a_simulator_with_even_times_gets_even_steps_or_a_caution(times, at, n_steps):
    times, at, current = np.array(times, float), np.array(at, float), np.array([1, -0.5, 1.5, 0])
    model = forward_model(lilan.Solver(ramp), "infer", {"time": times, "u": current})
    formulas = [parse_formula("y", ["y"])] * len(at)
    runs = DrivenRuns(cell, Observables(model, formulas, at, np.zeros((len(at), 3)), {}))
    ((drive, rows, weights),) = runs.plans
    states = voltages(*TRUTH, drive.times, drive.signals[:, 0], drive.times)
    np.testing.assert_allclose(np.sum(weights * states[rows], axis=1), voltages(*TRUTH, times, current, at), atol=5e-5)
    assert (bool(runs.cautions), bool(runs.remarks)) == (n_steps is None, n_steps == 96)
    assert n_steps is None or np.allclose(drive.times, np.linspace(0, drive.times[-1], n_steps + 1))


@pytest.fixture(scope="module")
def surrogate(tmp_path_factory, quick):
    sizes = ["hparams.steps=900", "hparams.layers=2", "hparams.latent=10", "hparams.batch_size=24", "data.runs=256"]
    return lilan.fit(cell, [*quick, *sizes, "data.folds=null", f"run_dir={tmp_path_factory.mktemp('cell')}"])


@pytest.fixture(scope="module")
def experiments():
    """Two drive cycles of different lengths, voltages between their times, and the exact mean and deviation."""
    rng, cycles = np.random.default_rng(1), [cycle(1), cycle(2, 29)]
    times = [np.sort(rng.uniform(0, one["time"][-1], 30)) for one in cycles]

    def exact(point):
        return np.concatenate([voltages(*point, *one.values(), at) for one, at in zip(cycles, times, strict=True)])

    values = exact(TRUTH) + SIGMA * rng.standard_normal(60)
    best = least_squares(lambda point: (exact(point) - values) / SIGMA, TRUTH)  # The posterior is close to normal.
    measured = joined([{"time": at} for at in times]) | {"quantity": "V", "value": values, "sigma": SIGMA}
    return measured, joined(cycles), best.x, np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))


def test_the_surrogate_alone_is_wide_but_honest(surrogate, experiments):
    measured, histories, _, deviation = experiments
    found = lilan.infer(surrogate, measured, signals=histories, **FEW)
    widths = found.samples.std(axis=0)
    assert np.all((1.3 * deviation < widths) & (widths < 15 * deviation)) and not found.checked
    assert np.abs((found.samples.mean(axis=0) - TRUTH) / widths).max() < 3
    assert not any("out of distribution" in caution for caution in found.cautions)


def test_two_histories_share_a_budget_whose_runs_are_stored(surrogate, experiments):
    measured, histories, mean, deviation = experiments
    first, again = (lilan.infer(surrogate, measured, signals=histories, problem=cell, runs=24, **FEW) for _ in range(2))
    assert_posterior(first, mean, deviation)
    assert first.checked and first.fits and 0 < first.runs <= 24 and first.runs % 2 == 0
    assert again.runs == 0 and np.array_equal(again.samples, first.samples)
    assert [line.get_text() for line in first.plot("fit").axes[0].get_legend().get_texts()] == ["c0", "c1"]


def test_the_surrogate_gives_the_indices_of_an_additive_response(surrogate):
    history, at, fractions = cycle(1), np.array([1.1, 4.4, 9]), (np.arange(400) + 0.5) / 400
    points = [(0.02 + 0.08 * fractions, 1.0), (0.05, 0.5 + 2.5 * fractions)]
    variances = np.array([voltages(*point, *history.values(), at).var(axis=0) for point in points])
    found = lilan.sensitivity(surrogate, "V", signals=history, times=at, **QUIET)
    np.testing.assert_allclose(found.first, variances / variances.sum(axis=0), atol=0.06)
    assert not found.cautions


def test_a_history_out_of_distribution_gives_a_caution(surrogate):
    usual = cycle(1)
    harsh = usual | {"current": np.where(np.arange(41) == 30, 2.5, usual["current"])}
    at = usual["time"][4::4]
    parts = [{"time": at, "value": voltages(*TRUTH, *one.values(), at)} for one in (usual, harsh)]
    with pytest.warns(UserWarning, match=r"out of distribution along the history 'c1': signal current = 2\.5"):
        lilan.infer(surrogate, joined(parts) | {"quantity": "V", "sigma": 0.01}, signals=joined([usual, harsh]), **FEW)
    with pytest.warns(UserWarning, match="out of distribution along the history: signal current"):
        lilan.sensitivity(surrogate, "V", signals=harsh, times=[9], **QUIET)
    assert not lilan.sensitivity(surrogate, "V", signals=harsh, times=[4.4], **QUIET).cautions


def test_a_records_surrogate_keeps_its_timing_and_cautions_against_its_unknown_start(quick):
    rng, times = np.random.default_rng(0), 0.5 * np.arange(2000)
    u = rng.uniform(-1, 1, 500).repeat(4)
    y = lfilter([0, 0.3], [1, -0.7], u) + u  # The output responds to the signal in its own row.
    sizes = ["hparams.steps=200", "hparams.width=12", "hparams.latent=8", "hparams.layers=2", "hparams.batch_size=4"]
    logged = lilan.fit(states=y[None], times=times, signals={"u": u[None]}, overrides=[*quick, *sizes])
    quantity, history = f"{logged.state_names[0]} + r * u", {"time": times[:200], "u": u[:200]}
    for rows, is_early in [(np.arange(100, 200, 4), False), (np.arange(0, 200, 4), True)]:  # The signal jumps at each.
        measured = {"quantity": quantity, "time": times[rows], "value": y[rows] + 0.4 * u[rows], "sigma": 0.02}
        found = lilan.infer(logged, measured, signals=history, priors={"r": (-2, 2)}, **FEW)
        assert abs(found.samples.mean() - 0.4) < 0.1
        assert any("guesses the starting state" in caution for caution in found.cautions) == is_early
