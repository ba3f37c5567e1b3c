import csv
import json
import os
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import REPORT, metrics
from toys import chain_solution

import lilan
from data_gen.sets.dataset import SPLITS, DataSet

TIMES = np.linspace(0, 4, 9)
INPUTS = np.column_stack([np.linspace(1, 2, 10), np.linspace(3, 1, 10)])
STATES = chain_solution(INPUTS, TIMES)


def everything(path="out.h5"):
    """Inputs, times and states of all splits, in the order of STATES."""
    blocks = [DataSet(Path(path)).read(split) for split in SPLITS]
    arrays = [np.concatenate([getattr(block, name) for block in blocks]) for name in ("inputs", "times", "states")]
    return [array[np.argsort(-arrays[2][:, 0, 0])] for array in arrays]


def long_table():
    rows = [[i, *INPUTS[i], t, *STATES[i, j]] for i in range(10) for j, t in enumerate(TIMES)]
    return "run,k,a,time,A,B,C\n" + "".join(
        f"{row[0]}," + ",".join(f"{v:.15e}" for v in row[1:]) + "\n" for row in rows
    )


def write_folder(lengths=(9,) * 10):
    Path("folder").mkdir()
    for i, length in enumerate(lengths):
        np.savetxt(f"folder/case_{i}.dat", np.column_stack([TIMES, STATES[i]])[:length], header="t A B C")


def test_array_files(cli):
    np.save("states.npy", STATES.transpose(1, 2, 0))
    np.save("inputs.npy", INPUTS)
    np.savetxt("times.txt", TIMES)
    np.savez("all.npz", y=STATES, t=TIMES, params=INPUTS)
    scipy.io.savemat("all.mat", {"y": STATES.transpose(0, 2, 1), "tt": TIMES, "q": INPUTS.T})
    with h5py.File("all.hdf5", "w") as file:
        file["run/y"], file["run/other"], file["clock"], file["q"] = STATES, STATES * 2, TIMES, INPUTS
    for arguments in (
        ["states.npy", "--times", "times.txt", "--inputs", "inputs.npy", "--trajectory-axis", "2"],
        ["all.npz"],
        ["all.mat", "--times", "tt", "--inputs", "q"],
        ["all.hdf5", "--states", "/run/y", "--times", "lin:0:4:9", "--inputs", "all.npz:params"],
    ):
        assert "8 train, 1 val, 1 test" in cli("import", *arguments, "-o", "out.h5", "--overwrite")
        for found, expected in zip(everything(), (INPUTS, np.tile(TIMES, (10, 1)), STATES), strict=True):
            np.testing.assert_array_equal(found, expected)


def test_a_folder_of_tables_with_inputs_matched_by_file_name(cli):
    write_folder()
    Path("folder/inputs.csv").write_text(
        "file,k\n" + "".join(f"case_{i},{INPUTS[i, 0]}\n" for i in reversed(range(10)))
    )
    cli("import", "folder", "--inputs", "folder/inputs.csv", "--initial-inputs", "--columns", "a,c", "-o", "out.h5")
    header = DataSet(Path("out.h5")).header
    assert (header.input_names, header.state_names) == (["k", "A"], ["A", "C"])
    np.testing.assert_allclose(everything()[0], INPUTS)
    np.testing.assert_allclose(everything()[2], STATES[..., [0, 2]])


def test_trajectories_of_their_own_lengths_train_and_evaluate(cli, quick):
    write_folder(lengths=(9, 5, 7, 9, 3, 9, 8, 9, 6, 4))
    assert "inputs (1): A" in cli("import", "folder", "-o", "out.h5")
    assert np.isfinite(everything()[1]).sum(axis=1).tolist() == [9, 5, 7, 9, 3, 9, 8, 9, 6, 4]
    lilan.fit("out.h5", [*quick, "hparams.steps=300", "run_dir=run"])
    cli("evaluate", "run", "out.h5", "-o", "scored")
    assert metrics("scored")["test/relative_error"] == pytest.approx(metrics("run")["test/relative_error"])
    assert metrics("run")["test/relative_error"] < 0.05


def test_a_codes_file_trains_directly_with_its_splits_reversed(cli, quick):
    with h5py.File("codes.hdf5", "w") as file:
        for name, rows in (("train", slice(6)), ("test", slice(6, 7)), ("val", slice(7, 10))):
            file[name], file[f"{name}_params"] = STATES[rows], INPUTS[rows, :1]
        file.attrs["labels"] = ["A", "B", "C"]
    cli("import", "codes.hdf5", "-o", "out.h5")
    data = DataSet(Path("out.h5"))
    np.testing.assert_array_equal(data.read("test").states, STATES[7:])
    np.testing.assert_array_equal(data.header.times, np.linspace(0, 1, 9))
    assert lilan.fit("codes.hdf5", quick).input_names == ["p1", "A"]


SAVED_AS = {
    "clean": lambda text: text.encode(),
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda text: ("# 20 \u00b0C\n" + text).encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": lambda text: "".join(
        f'"{line}"\n' for line in text.replace(",", '";"').replace(".", ",").replace(";", ",").split()
    ).encode(),
    "aligned": lambda text: ("Results of a run\n\n" + text.replace(",", "    ")).encode(),
    "title and empty rows": lambda text: ("Results,,,,,,\n" + text.replace("\n3,", "\n,,,,,,\n\n3,")).encode(),
    "capitals and Fortran": lambda text: (
        text.upper().replace("E+", "D+").replace("E-", "d-").replace("K,A", "K,A0").encode()
    ),
    "remarks": lambda text: text.replace("\n", ",as planned\n").encode(),
    "trailing separators": lambda text: text.replace("\n", ",\r").encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_long_table_reads_the_same_however_it_was_saved(form, cli):
    Path("long.csv").write_bytes(SAVED_AS[form](long_table()))
    cli("import", "long.csv", "--input-columns", "k,2", "-o", "out.h5")
    np.testing.assert_allclose(everything()[0], INPUTS, rtol=1e-14)
    np.testing.assert_allclose(everything()[2], STATES, rtol=1e-14)


@pytest.mark.parametrize(
    ("line", "cell", "value", "message"),
    [
        (5, 4, "NaN", "line 5, column 'A': 'NaN'"),
        (2, 6, "", "line 2, column 'C': ''"),
        (2, 4, "n/a", "line 2, column 'A'"),
        (5, 3, "0.25", "line 5: the time 0.25 comes after 1"),
        (5, 3, "1", "line 5: the time 1 is repeated"),
        (7, 6, "1,2", "line 7 has 8 values"),
        (5, 1, "9", "line 5: the input 'k' changes"),
        (1, 6, "A", "two states are called 'A'"),
    ],
)
def test_faults_are_reported_by_file_and_row(line, cell, value, message, refused):
    rows = [row.split(",") for row in long_table().splitlines()]
    rows[line - 1][cell] = value
    Path("long.csv").write_text("\n".join(map(",".join, rows)), encoding="cp1252")
    assert message in refused("import", "long.csv", "--input-columns", "k,a", "-o", "out.h5")
    assert not Path("out.h5").exists()


def test_tables_with_other_columns_are_refused(refused):
    write_folder()
    np.savetxt("folder/case_4.dat", np.column_stack([TIMES, STATES[4]]), header="t A B D")
    assert "case_4.dat has no column 'C'" in refused("import", "folder", "-o", "out.h5")


def test_pickles_links_and_huge_files_are_refused(refused):
    class Payload:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    np.save("objects.npy", np.full((4, 4, 4), Payload()), allow_pickle=True)
    Path("pickle.npy").write_bytes(pickle.dumps(Payload()))
    with h5py.File("real.h5", "w") as file:
        file["y"] = STATES
    with h5py.File("link.h5", "w") as file:
        file["group/y"] = h5py.ExternalLink("real.h5", "y")
    with h5py.File("raw.h5", "w") as file:
        file.create_dataset("y", (4, 4, 4), "f8", external="real.h5")
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("y", (10**6, 10**4, 100), "f8", chunks=(1, 100, 100))
    with open("huge.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**4, 100)}
        )
    expected = {
        "objects.npy": "pickle",
        "pickle.npy": "corrupt",
        "link.h5": "links",
        "raw.h5": "links",
        "huge.h5": "limit",
        "huge.npy": "limit",
    }
    for name, message in expected.items():
        assert message in refused("import", name, "--times", "lin:0:1:4", "-o", "out.h5")
    assert not Path("unpickled").exists()
    assert "exists" in refused("import", "real.h5", "--times", "lin:0:4:9", "-o", "real.h5", "--overwrite")


def test_names_stay_text_in_the_report_and_in_csv(cli, quick):
    names = ["<script>alert(1)</script>", "=1+1", r"$\bad{$"]
    Path("long.csv").write_text(long_table().replace("A,B,C", ",".join(names)))
    cli("import", "long.csv", "--input-columns", "k,a", "-o", "out.h5")
    lilan.fit("out.h5", [*quick, REPORT, "run_dir=run"])
    report = Path("run/report.html").read_text()
    assert "<script>" not in report
    assert "&lt;script&gt;" in report
    Path("inputs.csv").write_text("k,a\n1.5,2\n")
    cli("predict", "run", "inputs.csv", "-o", "states.csv")
    assert next(csv.reader(Path("states.csv").read_text().splitlines()))[2:] == [names[0], "'=1+1", names[2]]


def test_the_shared_samples_import_with_one_command_each(shared, cli):
    samples, rober = shared / "samples", shared / "samples" / "robertson_npy"
    names = list(json.loads((samples / "ammonia_npz" / "normalization_params.json").read_text())["mins"])
    commands = {
        (500, 100, 6): [samples / "codes_hdf5"],
        (80, 50, 32): [samples / "ammonia_npz", "--names", ",".join(names)],
        (80, 600, 5): [samples / "ignition_txt", "--transpose"],
        (410, 50, 3): [
            rober / "validation_sol_data.npy",
            "--inputs",
            rober / "validation_rates_data.npy",
            "--times",
            "log:1e-5:1e5:50",
        ],
    }
    for shape, arguments in commands.items():
        cli("import", *arguments, "-o", "out.h5", "--overwrite")
        assert DataSet(Path("out.h5")).shapes["train"] == shape
