"""The design of the inputs of imported runs, and the cautions that follow from it."""

import itertools

import numpy as np
import pytest
from scipy import stats

import lilan
from data_gen.sets.dataset import Header, Trajectories
from lilan.evaluation.input_survey import survey_inputs

TIMES = np.linspace(0, 4, 21)
FAMILIES = {
    (False, False): stats.uniform(1, 39),
    (True, False): stats.loguniform(1, 40),
    (False, True): stats.norm(0, 3),
    (True, True): stats.lognorm(1),
}


def smooth(inputs):
    return (inputs[:, :1] * TIMES + inputs[:, -1:] ** 2)[..., None]


def ringing(inputs):
    return (2 + inputs[:, -1:] * np.cos(4 * inputs[:, :1] * TIMES))[..., None]


def grid(*counts):
    return np.array(list(itertools.product(*(np.linspace(1, 1.9, count) for count in counts))))


def surveyed(inputs, response=smooth, test=None):
    header = Header(TIMES, list("abcdefgh"[: inputs.shape[1]]), ["y"])
    return survey_inputs(header, inputs, test, Trajectories(inputs, np.tile(TIMES, (len(inputs), 1)), response(inputs)))


def test_independent_inputs_of_a_known_family_raise_no_caution():
    for family, shape, seed in itertools.product(FAMILIES.values(), ((8, 2), (30, 6), (300, 3)), range(4)):
        inputs, test = family.rvs((2, *shape), random_state=seed)
        design = surveyed(inputs, test=test)
        assert not design.cautions() and not design.correlated
        assert all(one.fits and not one.levels for one in design.distributions.values())


@pytest.mark.parametrize(("kind", "family"), FAMILIES.items())
def test_the_family_of_the_runs_is_found(kind, family):
    found = surveyed(family.rvs((500, 1), random_state=0)).distributions["a"]
    assert (found.log, found.width is not None) == kind
    probabilities = np.linspace(0.05, 0.95, 19)
    np.testing.assert_allclose(family.cdf(found.values(probabilities)), probabilities, atol=0.06)


def test_the_scale_of_a_grid_is_that_of_its_levels():
    found = surveyed(np.array(list(itertools.product([1, 20.5, 40], [1, 10, 100])))).distributions
    assert [(one.log, one.fits) for one in found.values()] == [(False, True), (True, True)]


def test_runs_of_no_known_family_and_correlated_runs_are_noticed():
    rng = np.random.default_rng(0)
    two_peaks, first = rng.choice([0, 10], 200) + rng.normal(size=200), rng.normal(size=200)
    design = surveyed(np.column_stack([two_peaks, first, first + 1.5 * rng.normal(size=200)]))
    assert [one.fits for one in design.distributions.values()] == [False, True, True]
    assert design.correlated == [("b", "c")]


def test_levels_are_too_few_if_there_are_three_or_if_they_do_not_resolve_the_states():
    assert surveyed(grid(3, 2, 20)).untested == ["a", "b"]
    assert surveyed(grid(3, 3) + np.random.default_rng(0).normal(0, 1e-3, (9, 2))).untested == ["a", "b"]
    assert surveyed(grid(5, 5)).untested == []
    assert surveyed(grid(5, 8), ringing).untested == ["a"]


def test_a_flag_a_count_and_levels_that_were_tested_between_raise_no_caution():
    rng = np.random.default_rng(0)
    design = surveyed(np.column_stack([rng.random(60), rng.integers(2, size=60), rng.integers(1, 4, 60)]))
    assert not design.cautions()
    assert set(design.distributions["c"].values(rng.random(100))) == {1, 2, 3}
    assert not surveyed(grid(3, 3), test=rng.uniform(1, 1.9, (10, 2))).cautions()


def test_a_given_test_split_that_repeats_training_runs_is_noticed():
    inputs = np.random.default_rng(0).random((60, 3))
    assert "100% of the test runs repeat" in surveyed(inputs, test=inputs[:20] + 1e-4).cautions()[0]


def test_cross_validation_does_not_see_a_run_through_its_near_duplicates(quick, capsys):
    """Each design point has a random amplitude, so only a leak could predict it."""
    rng, owners = np.random.default_rng(0), np.tile(np.arange(12), 4)
    inputs = rng.uniform(1, 2, (12, 3))[owners] + rng.normal(0, 1e-4, (48, 3))
    states = rng.uniform(1, 3, 12)[owners, None] * (1 + TIMES)
    surrogate = lilan.fit(states=states, times=TIMES, inputs=inputs, overrides=[*quick, "baseline=gaussian_process"])
    assert surrogate.metrics["test/relative_error"] > 0.1
    assert "12 trajectories were left to calibrate" in capsys.readouterr().err


def test_a_coarse_grid_is_named_in_training_in_the_estimate_and_in_an_analysis(quick, capsys):
    inputs = grid(3, 3, 3)
    surrogate = lilan.fit(states=smooth(inputs), times=TIMES, inputs=inputs, overrides=quick)
    assert "only a few levels of p1 (1, 1.45, 1.9)" in capsys.readouterr().err
    assert surrogate.metrics["untested_inputs"] == 3
    with pytest.warns(UserWarning, match=r"levels of p2 \(1, 1.45, 1.9\), and nothing between") as caught:
        surrogate.error(inputs)
        surrogate.error([1, 1.2, 1.9])
    assert len(caught) == 1
    with pytest.warns(UserWarning) as caught:
        lilan.sensitivity(surrogate, "x0", times=[4], fixed={"p1": 1}, max_samples=1024, show_progress=False)
    assert any("levels of p2" in str(warning.message) for warning in caught)


def test_the_levels_of_a_grid_are_judged_by_a_field_too(quick):
    inputs = grid(5, 6)
    states = {"u": ringing(inputs) * np.linspace(1, 2, 20)}
    surrogate = lilan.fit(states=states, times=TIMES, inputs=inputs, overrides=[*quick, "baseline=gaussian_process"])
    assert surrogate.metrics["untested_inputs"] == 1
