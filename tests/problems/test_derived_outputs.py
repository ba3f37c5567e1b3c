"""The derived outputs of an ODE, against the closed form of a first-order decay."""

import math
import pickle
import warnings

import numpy as np
import pytest
from toy_scalars import TIMES, decay, driven_reaction, reaction

import lilan
from lilan.surrogate.surrogate import metadata_of

K = np.linspace(0.12, 0.58, 9)[:, None]


def exact(k, times=TIMES):
    left = np.exp(-k * times)
    return np.stack([left, 1 - left, k * left, 1 - left], axis=2)


def with_outputs(outputs, inputs=None):
    return lilan.ODEProblem(decay, [1, 0], inputs or {"k": (0.1, 0.6)}, TIMES, outputs=outputs)


def test_the_solver_appends_them_at_any_times():
    solver = lilan.Solver(pickle.loads(pickle.dumps(reaction)))
    assert isinstance(reaction, lilan.ODEProblem)
    assert (solver.state_names, solver.predicted_names) == (["A", "B"], ["A", "B", "rate", "product"])
    np.testing.assert_allclose(solver.predict(K), exact(K), atol=1e-6)
    own = np.random.default_rng(0).uniform(0, 10, (len(K), 4))
    np.testing.assert_allclose(solver.predict(K, own, rtol=1e-8), exact(K, own), atol=1e-6)
    np.testing.assert_allclose(
        solver.step([[1, 0]], 1.0, inputs=[0.5]), exact(K[:1] * 0 + 0.5, 1.0)[:, 0, :2], rtol=1e-4
    )


def test_branches_choices_untraceable_code_and_edits_give_the_functions_own_values():
    factor = [2.0]

    def branching(t, y, p):
        return {"z": factor[0] * t if y[0] > 0.5 else {"a": 1, "b": -1}[p["kind"]] * math.exp(y[1])}

    solver = lilan.Solver(with_outputs(branching, {"k": (0.1, 0.6), "kind": lilan.Choice("a", "b")}))
    left, right = np.moveaxis(exact(K)[:, :, :2], 2, 0)
    for factor[0] in (2.0, 3.0):
        found = solver.predict({"k": K[:, 0], "kind": "b"})[:, :, 2]
        np.testing.assert_allclose(found, np.where(left > 0.5, factor[0] * TIMES, -np.exp(right)), atol=1e-5)
    by_text = with_outputs(lambda t, y, p: {"z": float(f"{y[0]:.9e}")})
    np.testing.assert_allclose(lilan.Solver(by_text).predict(K)[:, :, 2], left, atol=1e-6)


def test_under_signals_they_see_the_step_that_has_just_ended():
    k = np.random.default_rng(0).uniform(0.1, 0.6, (5, len(TIMES)))
    left = np.exp(-np.pad(np.cumsum(k[:, :-1] * np.diff(TIMES), axis=1), ((0, 0), (1, 0))))
    found = lilan.Solver(driven_reaction).predict(signals={"k": k})
    before = np.column_stack([k[:, 0], k[:, :-1]])
    np.testing.assert_allclose(found, np.stack([left, 1 - left, before * left, 1 - left], axis=2), atol=1e-6)


def test_they_are_learnt_and_solved_again_but_enter_no_conserved_sum(quick):
    surrogate = lilan.fit(reaction, [*quick, "baseline=polynomial", "data.train=32"])
    assert surrogate.state_names == ["A", "B", "rate", "product"]
    assert [one.weights for one in metadata_of(surrogate).scaling.invariants] == [[1, 1, 0, 0]]
    np.testing.assert_allclose(surrogate.predict(K), exact(K), atol=1e-4)
    solved = surrogate.predict(K * 3, tolerance=1e-9, problem=reaction)
    np.testing.assert_allclose(solved, exact(K * 3), atol=1e-6)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"z": 1}, "outputs is a dict"),
        (lambda t, y, p: y[0], "Return a dict"),
        (lambda t, y, p: {"z": y}, "for 'z'"),
        (lambda t, y, p: {"y1": y[0]}, "names a state"),
    ],
)
def test_a_faulty_function_is_refused(outputs, message):
    with pytest.raises(lilan.InputError, match=message):
        with_outputs(outputs)


def test_training_refuses_an_infinite_output_and_a_stepper(quick):
    with pytest.raises(Exception, match="the output 'ratio' is inf at t = 0, with inputs k="):
        lilan.fit(with_outputs(lambda t, y, p: {"ratio": y[0] / y[1]}), quick)
    with pytest.raises(lilan.InputError, match="has derived outputs"):
        lilan.fit_stepper(reaction, dt=0.1, overrides=quick)


def test_an_edited_problem_is_noticed_when_it_is_to_answer_rows(quick):
    trained = with_outputs(lambda t, y, p: {"z": y[0] ** 2})
    surrogate = lilan.fit(trained, [*quick, "baseline=polynomial"])
    with warnings.catch_warnings(action="error"):
        surrogate.predict(K, tolerance=1e-3, problem=trained)
    with pytest.warns(RuntimeWarning, match="gives another z than the surrogate has learnt"):
        surrogate.predict(K, tolerance=1e-3, problem=with_outputs(lambda t, y, p: {"z": 2 * y[0] ** 2}))
