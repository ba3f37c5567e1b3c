"""Drawing signals, solving under them, and storing and importing their histories."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from toy_signals import exchange, exchange_rhs, exchange_solution, histories, tank, tank_level

import lilan
from data_gen.sets.dataset import LONGER, DataSet
from data_gen.sets.generate import EquationSource
from data_gen.sets.sampling import Sampling
from data_gen.signals.draws import HistorySampler, Pace
from data_gen.signals.settling import longest_pause
from data_gen.simulators.generate import SimulatorSource


def drawn(problem, pace, count=300):
    draws = HistorySampler(problem, pace)
    return map(np.array, zip(*(draws.history(np.random.default_rng(seed)) for seed in range(count)), strict=True))


def test_draws_hold_every_time_scale_and_stay_in_range():
    times, signals = drawn(exchange, Pace())
    steps, u = np.diff(times), signals[:, :, 0]
    assert (u.min(), u.max(), times.min(), times.max()) == (0, 2, 0, 6)
    assert steps.min() < 0.25 / 16 and steps.max() > 0.5 and np.all(times == exchange.times, axis=1).mean() > 0.15
    changes = (np.diff(u) != 0).sum(axis=1)
    assert {0, 1, 24} <= set(changes) and np.abs(np.diff(u)).max() > 1.8
    assert np.any(np.sum(u == 0, axis=1) > 12)  # a long rest
    assert np.all(next(drawn(exchange, Pace(varies=False))) == exchange.times)
    assert 50 < np.diff(next(drawn(exchange, Pace(longest=100)))).max() <= 100


def with_draws(function):
    return lilan.ODEProblem(exchange_rhs, [1, 0], {"k": 1}, [0, 1, 2], signals={"u": (0, 2)}, random_signals=function)


def test_a_users_own_draws_are_used_and_checked():
    times, signals = drawn(with_draws(lambda times, rng: {"u": times * rng.random()}), Pace(), 5)
    np.testing.assert_allclose(signals[:, 1, 0] * times[:, 2], signals[:, 2, 0] * times[:, 1])
    for returned, words in [
        ({"u": 3}, "outside its range"),
        ({"u": [1, 1]}, "one number for each"),
        ({"v": 1}, "dict of u"),
    ]:
        with pytest.raises(lilan.InputError, match=words):
            list(drawn(with_draws(lambda times, rng, returned=returned: returned), Pace(), 1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"signals": {"k": (0, 1)}}, "both an input and a signal"),
        ({"signals": {"u": 1}}, "has no range"),
        ({"signals": ["u"]}, "must be a dict"),
        ({"random_signals": print}, "needs the ranges"),
        ({"signals": {"u": (0, 1)}, "initial_state": lambda p: [p["u"], 0]}, "depends on the signal"),
    ],
)
def test_impossible_signals_are_refused(options, words):
    with pytest.raises(lilan.InputError, match=words):
        lilan.ODEProblem(
            **{"rhs": exchange_rhs, "initial_state": [1, 0], "inputs": {"k": 1}, "times": [0, 1]} | options
        )


def test_the_solver_follows_the_exact_solution():
    inputs, times, u = histories(9)
    times[:, 5] = times[:, 4]
    solver = lilan.Solver(exchange)
    assert (solver.input_names, solver.signal_names) == (["k", "total"], ["u"])
    found = solver.predict(inputs, times, signals={"u": u})
    np.testing.assert_allclose(found, exchange_solution(inputs, times, u), atol=1e-6)
    with pytest.raises(lilan.InputError, match="signals are missing"):
        solver.predict(inputs, times)


@pytest.mark.filterwarnings("ignore:custom is solved by SciPy")
@pytest.mark.parametrize("sine", [np.sin, lambda t: np.sin(float(t))], ids=["compiled", "scipy"])
def test_an_equation_may_read_the_time_too(sine):
    problem = lilan.ODEProblem(lambda t, y, p: [p["u"] * sine(t) - y[0]], [1], None, [1, 2, 4], signals={"u": (0, 2)})
    times, u = np.array([[1, 1.5, 2.7, 4], [1, 2, 3, 3.5]]), np.array([2, 0.5, 1, 0])
    for own, found in zip(times, lilan.Solver(problem).predict(None, times, signals={"u": u}), strict=True):
        y = [1.0]
        for k in range(3):
            y += [solve_ivp(lambda t, y, k=k: u[k] * np.sin(t) - y, own[k : k + 2], y[-1:], rtol=1e-10).y[0, -1]]
        np.testing.assert_allclose(found[:, 0], y, atol=1e-5)
    assert longest_pause(problem) is None


def test_a_row_that_blows_up_is_nan_from_then_on_and_gets_no_pauses():
    problem = lilan.ODEProblem(lambda t, y, p: [p["u"] * y[0] ** 2], [1], None, [0, 0.1, 0.2], signals={"u": (0, 2)})
    solver = lilan.Solver(problem)
    with pytest.warns(RuntimeWarning):
        found = solver.predict(None, [0, 0.25, 1, 1.1], signals={"u": [[0.5] * 4, [2] * 4]})[:, :, 0]
    np.testing.assert_allclose(found, [[1, 8 / 7, 2, 1 / 0.45], [1, 2, np.nan, np.nan]], rtol=1e-5)
    assert (solver.unsolved.tolist(), longest_pause(problem), longest_pause(exchange)) == ([1], None, 48)


def test_a_generated_set_is_exact_and_shards_give_the_same():
    def source(folder):
        return EquationSource(exchange, Sampling(40, 4, 16), None, Path(folder), audit=2)

    data = source("whole").generate(1)
    assert (data.header.input_names, data.header.signal_names) == (["k", "total"], ["u"])
    assert data.shapes[LONGER] == (1, 16 * 24 + 1, 2) and data.header.origin["audit"]["difference"] < 1e-5
    for runs in map(data.histories, data.shapes):
        np.testing.assert_allclose(
            runs.states, exchange_solution(runs.inputs, runs.times, runs.signals[..., 0]), atol=1e-6
        )
    source("shards").generate_shard(1, 2, 1)
    assert np.array_equal(source("shards").generate(1).read("train").states, data.read("train").states)
    with h5py.File(data.path) as file:
        assert file.attrs["format_version"] == 5


def test_a_simulators_runs_end_early_and_a_larger_budget_keeps_them():
    small, large = (SimulatorSource(tank, runs, "sobol", 0, False, Path()).generate(1) for runs in (12, 64))
    assert sum(map(large.count, large.shapes)) == 64 and large.count(LONGER) == 1
    runs = large.histories("train")
    assert not runs.present.all() and np.nanmin(runs.states[..., 0]) >= 0.5
    np.testing.assert_allclose(runs.states[..., 0], tank_level(runs.times, runs.signals[..., 0]))
    np.testing.assert_array_equal(small.histories("train").signals, runs.signals[: small.count("train")])


def doubled(p, times, signals):
    if p["k"] > 0.8:
        raise RuntimeError("diverged")
    return {"y": 2 * p["k"] * signals["u"]}


@pytest.mark.parametrize("is_cross_validated", [True, False])
def test_a_simulator_under_signals_stores_its_failures_and_may_hold_no_runs_out(is_cross_validated):
    problem = lilan.Simulator(doubled, {"k": (0, 1)}, np.linspace(0, 1, 9), signals={"u": (0, 1)})
    source = SimulatorSource(problem, 16, "sobol", 0, is_cross_validated, Path(), checks=False)
    data = source.generate(1, Path("copy.h5"))
    failed = np.array(data.header.failed)
    assert failed.shape[1] == 1 and failed.min() > 0.8 and sum(map(data.count, data.shapes)) + len(failed) == 16
    assert [len(data.histories(split)) == 0 for split in ("val", "test")] == [is_cross_validated] * 2
    with h5py.File(data.path) as file:
        assert file.attrs["format_version"] == 7


def stored(path):
    """The runs of every split, in the order of their first signals."""
    data = DataSet(Path(path))
    blocks = [data.histories(split) for split in data.shapes]
    order = np.concatenate([block.signals[:, 0, 0] for block in blocks]).argsort()
    return data.header, {key: np.concatenate([vars(one)[key] for one in blocks])[order] for key in vars(blocks[0])}


@pytest.mark.parametrize("form", ["table", "arrays", "turned"])
def test_signals_are_imported(form, cli):
    inputs, times, u = (array[np.argsort(histories(12)[2][:, 0])] for array in histories(12))
    states = exchange_solution(inputs, times, u)
    if form == "table":
        columns = [
            np.arange(12).repeat(25),
            times.ravel(),
            u.ravel(),
            *inputs.repeat(25, 0).T,
            *states.reshape(-1, 2).T,
        ]
        np.savetxt("runs.csv", np.transpose(columns), delimiter=",", header="run,time,u,k,total,A,B", comments="")
        cli("import", "runs.csv", "--signals", "u", "--input-columns", "k,total", "-o", "data.h5")
    else:
        np.savez("runs.npz", y=states, t=times, u=u.T if form == "turned" else u, inputs=inputs)
        cli("import", "runs.npz", "--signals", "u", "--names", "A,B", "-o", "data.h5")
    header, arrays = stored("data.h5")
    assert (header.state_names, header.signal_names) == (["A", "B"], ["u"])
    for name, array in {"inputs": inputs, "times": times, "states": states, "signals": u[:, :, None]}.items():
        np.testing.assert_allclose(arrays[name], array)


def test_a_first_state_is_an_input_only_if_the_first_signals_do_not_explain_it(cli, refused):
    _, times, u = histories(20)
    voltage, charge = 4 - 0.1 * np.arcsinh(u), np.linspace(0.3, 0.9, 20)[:, None] - 0.01 * times
    np.savez("runs.npz", y=np.dstack([voltage, charge]), t=times, u=u, bad=u[:, 1:])
    cli("import", "runs.npz", "--signals", "u", "--names", "V,charge", "-o", "data.h5")
    assert stored("data.h5")[0].input_names == ["charge"]
    assert "Give a signal as" in refused("import", "runs.npz", "--signals", "bad", "-o", "other.h5")
    assert "no column 'w'" in refused("import", "runs.npz", "--signals", "w", "-o", "other.h5")
