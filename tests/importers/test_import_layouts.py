"""Layouts that simulation codes write, and guesses that must not be made in silence."""

import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from test_import import INPUTS, STATES, TIMES, everything, long_table

import lilan
from data_gen.importers import whole
from data_gen.importers.table import Dialect, Table
from data_gen.sets.dataset import DataSet

K = INPUTS[:, 0]
NUMBERS = [1, 2, 3, 4, 5, 6, 7, 8, 10, 20]


def rows_of(values, separator=","):
    return "".join(separator.join(map(repr, row)) + "\n" for row in np.asarray(values).tolist())


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    return path


def table_of(index, header="t,A,B,C\n", separator=","):
    return header + rows_of(np.column_stack([TIMES, STATES[index]]), separator)


def write_runs(name="runs/run{}.csv", text=table_of):
    return sorted(write(name.format(number), text(index)) for index, number in enumerate(NUMBERS))


@pytest.fixture
def imports(cli):
    """Imports, holds the result to the true states and inputs, and returns what was printed."""

    def run(*arguments, inputs=None, names=None, tolerance=0):
        output = cli("import", *arguments, "-o", "out.h5", "--overwrite")
        found, times, states = everything()
        np.testing.assert_allclose(states, STATES, rtol=1e-14, atol=tolerance)
        np.testing.assert_array_equal(times, np.tile(TIMES, (10, 1)))
        np.testing.assert_allclose(
            found, np.reshape(INPUTS[:, 1] if inputs is None else inputs, (10, -1)), atol=tolerance
        )
        assert names is None or DataSet(Path("out.h5")).header.state_names == names
        return output

    return run


@pytest.mark.parametrize("label", ["{}", "{}.0", "run{}", "RUN{}.csv", "elsewhere/run{}.csv", "case_{:03}"])
def test_inputs_are_matched_by_name_or_number(label, imports):
    write("k.csv", "run,k\n" + "".join(f"{label.format(NUMBERS[i])},{K[i]}\n" for i in (3, 9, 0, 1, 8, 2, 7, 4, 6, 5)))
    assert f"'runs/run20.csv': k = {K[9]:g}" in imports(*write_runs(), "--inputs", "k.csv", inputs=K)


def test_inputs_without_names_go_in_natural_order_and_a_pandas_index_is_none(imports, refused):
    files = write_runs()
    imports(*files, "--inputs", write("k.csv", ",k\n" + rows_of(np.column_stack([range(10), K]))), inputs=K)
    write("k.csv", "k\n" + rows_of(np.array(NUMBERS)[::-1, None]))
    assert "--match k" in refused("import", "runs", "--inputs", "k.csv", "-o", "new.h5")
    imports("runs", "--inputs", "k.csv", "--match", "k", inputs=NUMBERS)
    imports("runs", "--inputs", "k.csv", "--match", "order", inputs=NUMBERS[::-1])
    write("k.csv", "run,k\n" + rows_of(np.column_stack([range(10), K])))
    assert "no row for the trajectory 'runs/run10.csv'" in refused(
        "import", "runs", "--inputs", "k.csv", "-o", "new.h5"
    )


def test_rows_of_inputs_are_sorted_to_an_arrays_trajectories(imports):
    np.savez("y.npz", y=STATES, t=TIMES)
    imports(
        "y.npz", "--inputs", write("k.csv", "run,k\n" + rows_of(np.column_stack([range(1, 11), K])[::-1])), inputs=K
    )


def test_a_folder_for_each_run_with_a_parameter_in_its_name(imports, refused):
    write_runs("runs/k=-{}e-1/out.csv")
    imports("runs", "--name-pattern", "k={k}", inputs=np.array(NUMBERS) / -10)
    write_runs("runs/k=-{}e-1/out.csv", lambda i: "t,A\n" + rows_of(np.column_stack([TIMES, STATES[i, :, 0]])))
    write_runs("runs/k=-{}e-1/rest.csv", lambda i: "B,C,t\n" + rows_of(np.column_stack([STATES[i, :, 1:], TIMES])))
    assert "--file" in refused("import", "runs", "-o", "new.h5")
    write("k.csv", "folder,k\n" + "".join(f"k=-{number}e-1,{k}\n" for number, k in zip(NUMBERS, K, strict=True)))
    imports("runs", "--file", "*.csv", "--inputs", "k.csv", inputs=K, names=["A", "B", "C"])


def probes(index):
    rows = "".join(f"  {t}   ({a!r} {b!r} {c!r})\n" for t, (a, b, c) in zip(TIMES, STATES[index].tolist(), strict=True))
    return "# Probe 0 (0.1 0 0)\n#  Probe   0\n#   Time\n" + rows


def two_tables(index, mark):
    first, second = np.column_stack([TIMES, STATES[index, :, :2]]), np.column_stack([TIMES, STATES[index, :, 2]])
    return f"{mark} t A B\n{rows_of(first, ' ')}\n{mark} t C\n{rows_of(second, ' ')}\nEnd of the run\n"


COMSOL = "% Model: m.mph\n% Time (s)               Concentration (mol/m^3), Point: 1 B (K)                    C\n"
TABLES = {
    "OpenFOAM": ("runs/{}/U", probes, ["--file", "U"], ["U_x", "U_y", "U_z"]),
    "COMSOL": (
        "runs/{}.txt",
        lambda i: table_of(i, COMSOL, "  "),
        [],
        ["Concentration (mol/m^3), Point: 1", "B (K)", "C"],
    ),
    "wrapped": ("runs/{}.csv", lambda i: table_of(i, 't,"A\n(K)",B,C\n'), [], ["A (K)", "B", "C"]),
    "two tables": ("runs/{}.out", lambda i: two_tables(i, ""), [], ["A", "B", "C"]),
    "two commented tables": ("runs/{}.out", lambda i: two_tables(i, "#"), [], ["A", "B", "C"]),
    "a range": ("runs/{}.csv", lambda i: table_of(i).replace("\n", ",7\n"), ["--columns", "1-3"], ["A", "B", "C"]),
    "a range by name": ("runs/{}.csv", table_of, ["--columns", "A:C"], ["A", "B", "C"]),
    "a pandas index": (
        "runs/{}.csv",
        lambda i: "Unnamed: 0,t,A,B,C\n" + rows_of(np.column_stack([range(9), TIMES, STATES[i]])),
        [],
        ["A", "B", "C"],
    ),
}


@pytest.mark.parametrize("layout", TABLES)
def test_a_table_for_each_run(layout, imports):
    name, text, options, names = TABLES[layout]
    if layout == "a range":
        write_runs(name, lambda i: text(i).replace("C,7", "C,D"))
    else:
        write_runs(name, text)
    assert "warning" not in imports("runs", *options, names=names)


def test_long_tables_by_their_inputs_melted_and_in_blocks(imports):
    header, *rows = (line.partition(",")[2] for line in long_table().splitlines(keepends=True))
    imports(write("sweep.csv", header + "".join(rows)), "--input-columns", "k,a", inputs=INPUTS)
    melted = [
        f"{i},{t},{name},{STATES[i, j, n]}\n"
        for n, name in enumerate("ABC")
        for i in range(10)
        for j, t in enumerate(TIMES)
    ]
    imports(write("melted.csv", "run,t,species,value\n" + "".join(melted)), names=["A", "B", "C"])
    imports(write("blocks.dat", "\n".join(table_of(i, "# t A B C\n", " ") for i in range(10))), names=["A", "B", "C"])


def test_parquet_and_excel(imports, refused, monkeypatch):
    header, *rows = (line.split(",") for line in long_table().splitlines())
    columns = dict(zip(header, np.array(rows, float).T, strict=True)) | {"__index_level_0__": np.arange(90)}
    pyarrow.parquet.write_table(pyarrow.table(columns), "all.parquet")
    imports("all.parquet", "--input-columns", "k,a", inputs=INPUTS, names=["A", "B", "C"])
    book = openpyxl.Workbook()
    for index in range(10):
        sheet = book.create_sheet(f"run {index}")
        for row in [[], ["Results"], ["Time\n(s)", "A", "B", "C"], *np.column_stack([TIMES, STATES[index]]).tolist()]:
            sheet.append([None, *row])
    book.save("all.xlsx")
    imports("all.xlsx", names=["A", "B", "C"])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "lilan[formats]" in refused("import", "all.xlsx", "-o", "new.h5")


@pytest.mark.parametrize(("unit", "in_a_second"), [("ms", 1000), ("ns", 10**9)])
def test_a_parquet_duration_becomes_seconds(unit, in_a_second, cli):
    seconds, runs = np.tile(np.arange(4), 10), np.repeat(np.arange(10), 4)
    durations = pyarrow.array(seconds * in_a_second, pyarrow.duration(unit))
    pyarrow.parquet.write_table(pyarrow.table({"run": runs, "t": durations, "A": 1.0 + runs + seconds}), "all.parquet")
    cli("import", "all.parquet", "-o", "out.h5")
    assert DataSet(Path("out.h5")).header.times.tolist() == [0, 1, 2, 3]


def test_plain_hdf5_is_not_unpacked_as_netcdf(imports):
    with h5py.File("d.h5", "w") as file:
        file["y"], file["t"] = STATES, TIMES
        file["y"].attrs["scale_factor"] = 7.0
    imports("d.h5", "--states", "y", "--times", "t")


def netcdf(form, dimensions=("species", "time", "run")):
    with netCDF4.Dataset("d.nc", "w", format=form) as file:
        for name, size in zip((*dimensions, "letter"), (3, 9, 10, 1), strict=True):
            file.createDimension(name, size)
        packed = file.createVariable("y", "i2", dimensions, fill_value=-32767)
        packed.scale_factor, packed.add_offset, packed.units = 1e-4, 1.5, "mol"
        packed[:] = STATES.T
        file.createVariable("time", "f8", ("time",))[:] = TIMES
        file["time"].units = "seconds since 2000-01-01"
        file.createVariable(dimensions[0], "S1", (dimensions[0], "letter"))[:] = [[b"A"], [b"B"], [b"C"]]
        file.createVariable("k", "f8", dimensions[2:])[:] = K


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_is_unpacked_and_read_by_its_dimensions(form, imports, cli, refused):
    netcdf(form)
    assert "--inputs k uses it" in imports("d.nc", tolerance=1e-4)
    imports("d.nc", "--inputs", "k", inputs=K, names=["A", "B", "C"], tolerance=1e-4)
    assert DataSet(Path("out.h5")).header.units == {"time": "seconds", "A": "mol", "B": "mol", "C": "mol"}
    with netCDF4.Dataset("d.nc", "a") as file:
        file["y"][:, 6:, 2] = np.ma.masked
    cli("import", "d.nc", "-o", "out.h5", "--overwrite")
    assert np.isfinite(everything()[1]).sum(axis=1).tolist() == [9, 9, 6, *[9] * 7]
    with netCDF4.Dataset("d.nc", "a") as file:
        file["y"][1, 4, 7] = np.ma.masked
    assert "time index 4: 'B' is NaN, infinite or a fill value (trajectory 7)" in refused(
        "import", "d.nc", "-o", "new.h5"
    )
    netcdf(form, ("p", "time", "q"))
    assert "--trajectory-axis" in refused("import", "d.nc", "-o", "new.h5")


def test_an_array_for_each_state_time_or_run(imports):
    np.savez("states.npz", t=TIMES, k=K, a=INPUTS[:, 1], **{name: STATES[..., i] for i, name in enumerate("ABC")})
    imports("states.npz", "--states", "A,B,C", "--inputs", "k,a", inputs=INPUTS, names=["A", "B", "C"])
    np.savez("times.npz", t=TIMES, **{f"u{5 * j}": STATES[:, j] for j in range(9)})
    imports("times.npz", "--states", "u*")
    Path("runs").mkdir()
    for number, states in zip(NUMBERS, STATES, strict=True):
        np.savez(f"runs/{number}.npz", u=states.T, x=[0, 1, 2], t=TIMES)
    imports("runs", "--name-pattern", "{n}.npz", inputs=NUMBERS)
    imports("runs", "--states", "u", "--one-per-file")


def test_guesses_without_evidence_are_refused_or_said(cli, refused):
    def command(*arguments):
        return ["import", *arguments, "-o", "out.h5", "--overwrite"]

    write_runs(text=lambda i: "tres,T,A\n" + rows_of(np.column_stack([TIMES, 900 + TIMES * K[i], STATES[i, :, 0]])))
    assert "--time-column" in refused(*command("runs"))
    write_runs(text=lambda i: rows_of(STATES[i, :, ::-1]))
    assert "warning: the first quantity" in cli(*command("runs"))
    write_runs(text=lambda i: rows_of(np.column_stack([range(9), TIMES, STATES[i]])))
    assert "--time-column" in refused(*command("runs"))
    write_runs(text=lambda i: table_of(i, "% a header that does not fit\n", " "))
    assert "--names" in cli(*command("runs"))
    np.savez("field.npz", u=STATES[..., 0], x=np.arange(10), t=TIMES)
    assert "one trajectory of a field" in refused(*command("field.npz", "--states", "u"))
    np.savez("hot.npz", y=STATES, T=300 + TIMES)
    assert "--times" in refused(*command("hot.npz"))


def test_advice_loses_no_data_and_names_the_trajectory(imports, refused, robertson_run):
    header, *rows = long_table().splitlines(keepends=True)
    write("all.csv", header + "".join([*rows[:40], rows[39], *rows[40:]][::-1]))
    command = ["all.csv", "--input-columns", "k,a"]
    assert "line 3: the time 3.5 comes after 4 (trajectory '9'). If the rows are only" in refused(
        "import", *command, "-o", "a.h5"
    )
    assert "--repeated-times" in refused("import", *command, "--sort-times", "-o", "a.h5")
    imports(*command, "--sort-times", "--repeated-times", "last", inputs=INPUTS)
    write("all.csv", header + "North" + "".join(rows)[1:])
    assert "line 2: this is the only time of its trajectory (trajectory 'North')" in refused(
        "import", *command, "-o", "a.h5"
    )
    write("in.csv", "label,p1,p2,p3\nnorth,,,1e4\nsouth,0.04,3e7,1e4\n")
    assert "line 2, column 'p1'" in refused("predict", robertson_run, "in.csv", "-o", "out.csv")


def test_a_mistaken_option_shows_at_the_first_file_and_a_lack_of_memory_is_called_that(refused, monkeypatch):
    write_runs()
    Path("runs/run2.csv").write_bytes(b"\0")
    assert "no column 'D'" in refused("import", "runs", "--columns", "D", "-o", "out.h5")
    assert "--times gives 2" in refused("import", "runs", "--times", "0,1", "-o", "out.h5")
    with h5py.File("many.h5", "w") as file:
        file.create_dataset("y", (10**8, 2, 1), "f8", chunks=True)
    assert "100,000,000 trajectories" in refused("import", "many.h5", "--times", "0,1", "-o", "out.h5")
    np.save("y.npy", STATES)
    monkeypatch.setattr(np, "load", lambda *arguments, **options: np.empty(2**58))
    assert "out of memory" in refused("import", "y.npy", "--times", "lin:0:4:9", "-o", "out.h5")


CELLS = st.sampled_from(["1", "-2.5e-3", " 7 ", '"3"', "", "nan", "1_0", "1D2", "x", "#1", "0x1p3", "\u0661"])


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.lists(CELLS, min_size=1, max_size=4), max_size=3), st.sampled_from(",;\t"), st.booleans())
def test_the_quick_parser_agrees_with_the_careful_one(rows, separator, labelled):
    lines = [["a", "b", "c"], ["1", "2", "3"], *rows, ["4", "5", "6"]]
    write("t.csv", "".join(separator.join(line) + "\n" for line in lines))

    def read():
        try:
            found = whole.read_whole(Table(Path("t.csv"), Dialect()), Dialect(), [0] * labelled)
        except lilan.InputError as error:
            return str(error)
        return repr((found.values.tolist(), found.lines.tolist(), sorted(found.faults.items()), found.labels))

    quick = read()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(whole, "_clean", lambda *arguments: None)
        assert read() == quick


def test_fit_takes_arrays(quick):
    inputs = {"k": K, "a": INPUTS[:, 1]}
    surrogate = lilan.fit(
        states=STATES, times=TIMES, inputs=inputs, state_names="ABC", overrides=[*quick, "hparams.steps=300"]
    )
    assert (surrogate.input_names, surrogate.state_names) == (["k", "a"], ["A", "B", "C"])
    np.testing.assert_allclose(surrogate.predict(inputs, out_of_range="ignore"), STATES, atol=0.1)
    with pytest.raises(lilan.InputError, match=r"time index 8: 'x1' is NaN.*\(trajectory 0\)\. Check the arrays"):
        lilan.fit(states=np.where(STATES[0, 8, 1] == STATES, np.nan, STATES), times=TIMES, overrides=quick)
    with pytest.raises(lilan.InputError, match="one or the other"):
        lilan.fit("robertson", states=STATES)
