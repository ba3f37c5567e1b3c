from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import CHAIN, finish, python, start, wait_for
from hypothesis import given
from hypothesis import strategies as st
from toys import chain, chain_solution

import lilan
from data_gen.problems import builtin_problem, load_problem
from data_gen.sets.dataset import SPLITS, DataSet
from data_gen.sets.generate import EquationSource
from data_gen.sets.sampling import Sampling


def generate(problem, workers=1, counts=(40, 4, 4), folder="data", solver=None):
    return EquationSource(problem, Sampling(*counts), solver, Path(folder)).generate(workers)


def assert_same(one, other):
    for split in SPLITS:
        np.testing.assert_array_equal(one.read(split).inputs, other.read(split).inputs)
        np.testing.assert_array_equal(one.read(split).states, other.read(split).states)


def decay(rhs):
    return lilan.ODEProblem(rhs=rhs, initial_state=[1], inputs={"k": (1, 2)}, times=[0, 1, 2])


def test_the_file_has_the_documented_layout_and_the_true_solution(cli):
    cli("generate", *CHAIN, "hparams=smoke", "data.path=my data.h5")
    with h5py.File("my data.h5") as file:
        assert (file.attrs["format_version"], list(file.attrs["input_names"])) == (1, ["k", "a"])
        for split, count in zip(SPLITS, (64, 16, 16), strict=True):
            assert file[split]["states"].shape == (count, 17, 3)
            exact = chain_solution(file[split]["inputs"][:], file["times"][:])
            np.testing.assert_allclose(file[split]["states"], exact, atol=1e-7)


@given(st.sampled_from(["grid", "sobol", "random"]), st.integers(2, 6), st.integers(1, 4), st.integers(0, 1000))
def test_splits_stay_in_the_box_and_share_nothing(method, side, dimensions, seed):
    low, high = np.array([-1, 5, 1e14, 0.0])[:dimensions], np.array([1, 95, 1e15, 1e-3])[:dimensions]
    sampling = Sampling(side**dimensions, 4**dimensions, 2**dimensions, method, seed)
    rows = np.concatenate([sampling.box(split, low, high) for split in SPLITS])
    assert np.all((rows >= low) & (rows <= high))
    assert len(np.unique(rows, axis=0)) == len(rows)


def test_workers_and_shards_make_the_same_data(cli, monkeypatch):
    monkeypatch.setattr("data_gen.sets.generate.COMPILED_CHUNK", 16)
    whole = generate(chain, workers=2)
    counts = ["data.train=40", "data.val=4", "data.test=4", "data_dir=sharded"]
    for shard in range(3):
        cli("generate", *CHAIN, *counts, f"data.shard={shard}/3")
    assert len(list(Path("sharded").glob("*/*.npz"))) == 5
    assert not list(Path("sharded").glob("*.h5"))
    cli("generate", *CHAIN, *counts)
    assert_same(whole, DataSet(next(Path("sharded").glob("*.h5"))))


def test_cr_shares_the_solves_of_cr_full(monkeypatch):
    ions = generate(builtin_problem("cr"), counts=(2, 1, 1))
    monkeypatch.setattr("data_gen.sets.generate._solve_chunk", None)
    full = generate(builtin_problem("cr_full"), counts=(2, 1, 1))
    np.testing.assert_allclose(ions.read("test").states[..., 1], full.read("test").states[..., 31:62].sum(axis=2))


@pytest.mark.slow
def test_a_killed_generation_goes_on_where_it_stopped():
    arguments = ["generate", "problem=robertson", "data.train=400", "data.val=4", "data.test=4", "data_dir=killed"]
    arguments.append("data.solver=lsoda")  # slow enough to be killed on the way
    process = start(*arguments)
    wait_for(lambda: len(list(Path("killed").glob("*/*.npz"))) >= 3, process)
    process.kill()
    finish(process, -9)
    assert not list(Path("killed").glob("*.h5"))
    done = 16 * len(list(Path("killed").glob("*/*.npz")))
    outputs = [finish(process) for process in [start(*arguments), start(*arguments)]]
    solving = [output for output in outputs if "Solving" in output]
    assert len(solving) == 1  # jobs that start together generate once
    assert f" {done}/408" in solving[0]
    assert " 0/408" not in solving[0]
    assert_same(
        DataSet(next(Path("killed").glob("*.h5"))),
        generate(builtin_problem("robertson"), counts=(400, 4, 4), solver="lsoda"),
    )


def test_a_failed_solve_names_its_inputs_and_stores_nothing():
    with pytest.raises(lilan.InputError, match=r"with inputs k=1\.\d+ failed"):
        generate(decay(lambda t, y, p: -y if p["k"] < 1.7 or p["k"] == 2 else y * np.nan))
    assert not list(Path("data").glob("*.h5"))


def test_a_users_exception_arrives_whole_from_a_worker():
    class Homemade(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def rhs(t, y, p):
        if p["k"] > 1.9:
            raise Homemade("too", "fast")
        return -y

    with pytest.raises(Homemade, match="too and fast") as caught:
        generate(decay(rhs), workers=2)
    assert "k=2.0" in caught.value.__notes__[0]
    assert caught.traceback[-1].name == "rhs"


def test_editing_the_equation_changes_the_key_and_a_comment_does_not():
    model = (
        "import lilan\nLATE = 1\ndef late(t):\n    return LATE if t > 1 else 0\n"
        "def make(c):\n    return lambda t, y, p: -y * (p['k'] + c * t + late(t))\n"
        "problem = lilan.ODEProblem(rhs=make(2), initial_state=[1], inputs={'k': (1, 2)}, times=[0, 2])\n"
    )
    edits = [
        ("LATE = 1", "LATE = 3"),
        ("t > 1", "t > 1.5"),
        ("make(2)", "make(4)"),
        ("[0, 2]", "[0, 3]"),
        ("(1, 2)", "(0, 3)"),
    ]
    keys = []
    for old, new in [("", ""), ("import lilan", "# a note\nimport lilan"), *edits]:
        Path("model.py").write_text(model.replace(old, new))
        keys.append(load_problem("model.py:problem").fingerprint())
    assert keys[0] == keys[1]
    assert len(set(keys)) == 1 + len(edits)


def test_keys_are_the_same_in_another_process_and_data_gen_imports_no_torch():
    code = (
        "import sys, data_gen.sets.generate, data_gen.importers.sources\n"
        "from data_gen.problems import builtin_problem\n"
        "print(builtin_problem('cr').fingerprint(), {'torch', 'lilan'} & set(sys.modules))"
    )
    assert python(code).stdout.split() == [builtin_problem("cr").fingerprint(), "set()"]


def test_damaged_and_newer_data_sets_are_refused(refused, quick):
    content = generate(chain).path.read_bytes()
    train = ["train", "problem=data", "data.path=bad.h5", *quick]
    middle = len(content) // 2
    for damaged in (content[:middle], b"", content[:middle] + b"\x01" * 4000 + content[middle + 4000 :]):
        Path("bad.h5").write_bytes(damaged)
        assert "corrupt" in refused(*train)
    Path("bad.h5").write_bytes(content)
    with h5py.File("bad.h5", "r+") as file:
        file.attrs["format_version"] = 8
    assert "Upgrade lilan" in refused(*train)
