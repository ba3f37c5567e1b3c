"""The names in `to_xarray`, where a user's names collide with each other or with those of the dimensions."""

from types import SimpleNamespace

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from data_gen.base.shapes import count_states
from lilan.surrogate.labelled import as_dataset

NAMES = st.sampled_from(["T", "T_0", "T_1", "run", "time", "input_T", "signal_T", "axis_T_0", "state_run", "u", "u_0"])
SOME_NAMES = st.lists(NAMES, max_size=4, unique=True)


def labelled(shapes, input_names, signal_names=(), domain=None):
    """Return a Dataset of 2 runs and 3 times, and its states, inputs and signals, in which no number occurs twice."""
    rng = np.random.default_rng(0)
    states, inputs = rng.random((2, 3, count_states(shapes))), rng.random((2, len(input_names)))
    signals = rng.random((2, 3, len(signal_names)))
    scaling = SimpleNamespace(n_parameters=len(input_names), driven=SimpleNamespace(names=list(signal_names)))
    metadata = SimpleNamespace(
        outputs=shapes, input_names=input_names, scaling=scaling, domain=domain, units={}, choices={}
    )
    dataset = as_dataset(metadata, inputs, np.arange(3.0), states, signals if signal_names else None)
    return dataset, states, inputs, signals


@given(st.dictionaries(NAMES, st.sampled_from([(), (4,), (2, 5)]), min_size=1, max_size=4), SOME_NAMES, SOME_NAMES)
@example({"T": (4,), "T_0": ()}, ["T", "input_T", "T_0"], ["T", "signal_T", "time"])
def test_no_name_hides_another(shapes, input_names, signal_names):
    dataset, states, inputs, signals = labelled(shapes, input_names, signal_names)
    found = np.concatenate([variable.values.reshape(2, 3, -1) for variable in dataset.data_vars.values()], axis=2)
    np.testing.assert_array_equal(found, states)
    coordinates = [coordinate.values.tolist() for coordinate in dataset.coords.values()]
    assert coordinates == [[0, 1, 2], *inputs.T.tolist(), *np.moveaxis(signals, 2, 0).tolist()]
    assert set(dataset.dims) & set(dataset.variables) == {"time"}
    assert {*shapes, *input_names, *signal_names} - {"run"} <= set(dataset.variables)


def test_an_axis_gives_way_to_an_input_and_an_input_to_a_state():
    dataset, _, inputs, _ = labelled({"T": (4,), "c": (5,)}, ["T_0", "c"])
    assert (dataset["T"].dims, dataset["c"].dims) == (("run", "time", "axis_T_0"), ("run", "time", "c_0"))
    assert [float(dataset.isel(run=1)[name]) for name in ("T_0", "input_c")] == inputs[1].tolist()


def test_a_pde_keeps_its_grid_beside_an_input_of_that_name():
    dataset, _, inputs, _ = labelled({"u": (5,)}, ["u_0"], domain=(0, 1))
    assert dataset["axis_u_0"].values.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert dataset["u_0"].values.tolist() == inputs[:, 0].tolist()
