"""Every row under a header is read, or the file is refused with the cause."""

import csv
import itertools
import random
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas
import pytest

import lilan
from data_gen.base.files import text_encoding
from data_gen.chemistry.chemkin import read_text
from data_gen.importers import assemble as assembling
from data_gen.importers.beside import read_times
from data_gen.importers.labels import match_labels
from data_gen.importers.series import Options
from data_gen.importers.sources import read_sources
from data_gen.importers.table import Dialect
from data_gen.sets.dataset import SPLITS, DataSet, write_dataset
from lilan.analysis.columns import read_columns
from lilan.cli.predict_tables import TableReader

LABELS = [
    ["#1", "#2", "#3", "#4", "#10"],
    ["a", "#b", "%c", "!d", "//e", "# f"],
    ["1", "2", "#3", "4", "#1"],
    ["run\u00a01", "run\u00a02", "run 3", "run 1", "run\u00a010"],
    ["1.1", "1.10", "1.2", "1.20", "1.100"],
    ["1", "01", "001", "1.0", "1e0", "+1"],
    ["NA", "nan", "None", "null", "N/A", "inf"],
    [str(10**19 + end) for end in range(3)] + [str(-(10**19) - end) for end in range(2)],
    ["12e345", "13e345", "1d3", "1e3", "1000"],
    ["a,b", "a;b", 'the "best"', "(1)", "-"],
]
NOTES = ["rerun", "check this", "2nd try, 5 K hotter", "see #4", "20 \u00b0C", "?"]


def saved(rng, columns, rows):
    """Write a table in one of the forms that people save, with a column of notes that is filled in a few rows."""
    separator = rng.choice(",,;\t| ")
    is_noted = rng.choice([lambda at: at >= len(rows) // 2, lambda at: at == 0, lambda at: at == len(rows) - 1])
    lines = [dict(zip(columns, row, strict=True)) for row in rows]
    order = [columns[0], *rng.sample(columns[1:], len(columns) - 1)]
    if rng.random() < 0.3:
        rng.shuffle(order)
    if separator != " " and rng.random() < 0.8:
        order.insert(rng.choice([len(order), len(order), 1, 0]), "note")
        for at, line in enumerate(lines):
            line["note"] = rng.choice(NOTES[:2] if is_noted(at) and at % 4 == 0 else NOTES) if is_noted(at) else ""
    mark, end = rng.choice(".,") if separator == ";" else ".", [""] * (separator != " " and rng.random() < 0.2)
    with open("table.csv", "w", newline="", encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])) as file:
        file.write(rng.choice(["", "", "Results\n\n", "# written by a script\n"]))
        writer = csv.writer(file, delimiter=separator, lineterminator=rng.choice(["\n", "\r\n"]))
        writer.writerow(order + end)
        for line in lines:
            file.write(rng.choices(["", "\n", "# restarted here\n"], [30, 1, 1])[0])
            cells = [line[name] for name in order]
            writer.writerow([cell if isinstance(cell, str) else str(cell).replace(".", mark) for cell in cells] + end)
    return Path("table.csv")


def runs_table(seed):
    rng = random.Random(seed)
    labels = rng.sample(LABELS[seed % len(LABELS)], k=rng.randint(4, 5))
    rows = [
        [label, 1.25 + run, step / 2, round(rng.uniform(1, 9), 2)]
        for run, label in enumerate(labels)
        for step in range(rng.randint(2, 8))
    ]
    return saved(rng, ["run", "k", "time", "y"], rows), labels, rows


def reader(signals=(), choices=None):
    names = ["k", *(choices or {})]
    return TableReader(
        SimpleNamespace(input_names=names, signal_names=signals, units={}, choices=choices or {}), Dialect()
    )


def imported(path="out.h5"):
    """Return the rows of a data set, each with its inputs, its time and its states."""
    blocks = [DataSet(Path(path)).read(split) for split in SPLITS]
    return sorted(
        [*inputs, time, *state]
        for block in blocks
        for inputs, times, states in zip(block.inputs, block.times, block.states, strict=True)
        for time, state in zip(times, states, strict=True)
        if np.isfinite(time)
    )


def test_an_import_keeps_every_row_under_its_own_label():
    for seed in range(200):
        path, labels, rows = runs_table(seed)
        options = Options(input_columns=["k"])
        collection = read_sources([path], options)
        assert collection.keys == labels, seed
        assert collection.lengths.tolist() == [sum(row[0] == label for row in rows) for label in labels], seed
        places = [collection.names.index(name) for name in ("k", "time", "y")]
        assert collection.values[:, places].tolist() == [row[1:] for row in rows], seed


def test_a_table_of_signals_keeps_every_row_under_its_own_label():
    for seed in range(200):
        path, labels, rows = runs_table(seed)
        histories, _ = reader(["y"]).histories(path, None, with_inputs=True)
        found = [
            [one.label, *one.inputs, time, *signals]
            for one in histories
            for time, signals in zip(one.times, one.signals, strict=True)
        ]
        assert found == rows and len(histories) == len(labels), seed


def test_tables_of_inputs_and_of_measurements_keep_every_row():
    for seed in range(200):
        rng = random.Random(seed)
        labels, kinds = LABELS[seed % len(LABELS)], rng.choice([("slow", "very fast"), ("#1", "#2"), ("A", "none")])
        rows = [[rng.choice(labels), at + 0.25, rng.choice(kinds)] for at in range(rng.randint(1, 6))]
        found = reader(choices={"kind": kinds}).whole(saved(rng, ["case", "k", "kind"], rows), ["k", "kind"])
        assert found.values.tolist() == [[k, kinds.index(kind)] for _, k, kind in rows], seed

        rows = [[label, "2 * A", k, 0.5, rng.choice([0.1, "5%", "sd"])] for label, k, _ in rows]
        table = read_columns(saved(rng, ["shot", "quantity", "time", "value", "sigma"], rows))
        assert table.texts("shot") == [row[0] for row in rows], seed
        assert table.numbers("time").tolist() == [row[2] for row in rows], seed


@pytest.mark.parametrize("fault", ["", "n/a", "oops", "1O", "(2.5)"])
def test_a_row_with_a_bad_number_is_refused_wherever_it_is(fault):
    for place, gap, count in itertools.product([0, 1, 7], ["", "\n"], [1, 2, 3]):
        rows = [[f"r{at // 2}", str(at // 2 + 1), str(at % 2), "0.5"] for at in range(8)]
        rows[place][-count:] = [fault] * count
        Path("table.csv").write_text(f"run,k,time,y\n{gap}" + "".join(",".join(row) + "\n" for row in rows))
        line = 2 + len(gap) + place
        with pytest.raises(lilan.InputError, match=rf"lines? (1 and )?{line}\b"):
            reader(["y"]).histories(Path("table.csv"), None, with_inputs=True)
        with pytest.raises(lilan.InputError, match=rf"lines? (1 and )?{line}\b"):
            options = Options(input_columns=["k"], columns=["y"])
            assembling.assemble(read_sources([Path("table.csv")], options), options)


@pytest.mark.parametrize(
    ("text", "pairs"),
    [
        ("k [1/min],kind\n120,slow\n", []),
        ("k,kind\n[1/min],-\n120,slow\n", []),
        ("kind;K\n;min-1\nslow;120\n", []),
        ("# k kind\n# (1/min) -\n120 slow\n", []),
        ("rate (1/min),kind\n120,slow\n", ["k=rate (1/min)"]),
        ("k_per_min,kind\n120,slow\n", []),
        ("rate_per_min,kind\n120,slow\n", ["k=rate_per_min"]),
        ("rate (our own),kind\n2,slow\n", ["k=rate (our own)"]),
    ],
)
def test_the_units_of_a_table_of_inputs_are_converted(text, pairs):
    Path("in.csv").write_text(text)
    metadata = SimpleNamespace(
        input_names=["k", "kind"], signal_names=[], units={"k": "1/s"}, choices={"kind": ["slow"]}
    )
    found = TableReader.with_columns(metadata, Dialect(), pairs).whole(Path("in.csv"), ["k", "kind"])
    np.testing.assert_allclose(found.values, [[2, 0]])


def test_a_parquet_duration_is_converted_into_the_surrogates_unit():
    pandas.DataFrame({"t": pandas.to_timedelta([0, 90], unit="s"), "u": [1, 2]}).to_parquet("in.parquet")
    metadata = SimpleNamespace(input_names=[], signal_names=["u"], units={"time": "min"}, choices={})
    (history,), _ = TableReader(metadata, Dialect()).histories(Path("in.parquet"), None, with_inputs=True)
    np.testing.assert_allclose(history.times, [0, 1.5])


@pytest.mark.parametrize("text", ["time [min]\n0\n1.5\n", "t_min\n0\n1.5\n", ",t\n-,[min]\n0,0\n1,1.5\n", "t\n0\n90\n"])
def test_a_file_of_times_is_converted_too(text):
    Path("times.csv").write_text(text)
    assert read_times("times.csv", Dialect(), "s").tolist() == [0, 90]


def test_a_table_of_choices_alone_needs_no_number():
    Path("in.csv").write_text("kind,note\nslow,\n\nvery fast,\n#3,odd\nslow,\n")
    found = reader(choices={"kind": ("slow", "very fast", "#3")}).whole(Path("in.csv"), ["kind"])
    assert found.values.ravel().tolist() == [0, 1, 2, 0]


def test_ditto_marks_in_notes_join_no_rows():
    Path("in.csv").write_text('k,note\n1,new cell\n2,"\n3,"\n4,"two\nlines"\n5,\n')
    assert reader().whole(Path("in.csv"), ["k"]).values.ravel().tolist() == [1, 2, 3, 4, 5]


def test_a_commented_out_row_of_numbers_is_skipped_with_a_warning(caplog):
    Path("in.csv").write_text("k,other\n#1,7\n2,7\n# 3,7\n4,7\n")
    assert reader().whole(Path("in.csv"), ["k"]).values.ravel().tolist() == [2, 4]
    assert "line 2 looks like a row" in caplog.text and "line 4 looks like a row" in caplog.text


def test_a_label_that_is_respelt_along_a_trajectory_stays_one(cli):
    rows = [[run + 1, time, run * time] for run in range(4) for time in range(4)]
    lines = [f"{k if time < 2 else float(k)},{k},{time},{y}\n" for k, time, y in rows]
    Path("all.csv").write_text("run,k,t,y\n" + "".join(lines))
    assert "'1' and '1.0' are read as one" in cli("import", "all.csv", "--input-columns", "k", "-o", "out.h5")
    assert imported() == rows


def test_notes_in_only_some_files_and_in_the_table_of_inputs_are_left_out(cli):
    Path("runs").mkdir()
    labels = ["1.1", "1.10", "#2", "a\u00a0b", "NA"]
    for run, label in enumerate(labels):
        Path(f"runs/{label}.csv").write_text(f"t,y,note\n0,1,\n1,{run},{'rerun' * (run == 4)}\n")
    lines = [f"{label},{run},{'odd' * (run == 0)}\n".replace("\u00a0", " ") for run, label in enumerate(labels)]
    Path("k.csv").write_text("run,k,note\n" + "".join(lines[::-1]) + "lost,9,\n")
    assert "the rows lost of k.csv name no trajectory" in cli("import", "runs", "--inputs", "k.csv", "-o", "out.h5")
    assert imported() == [row for run in range(5) for row in ([run, 0, 1], [run, 1, run])]


@pytest.mark.parametrize(
    ("keys", "labels", "rows"),
    [
        (["1.1", "1.10"], ["1.10", "1.1"], [1, 0]),
        (["runs/1.1.csv", "runs/1.10.csv"], ["1.10", "1.1"], [1, 0]),
        (["01", "1"], ["1", "2"], [None, 0]),
        (["1.5", "2.5"], ["1.25", "2.25"], [None, None]),
        ([f"run{10**19}", f"run{10**19 + 1}"], [str(10**19 + 1), str(10**19)], [1, 0]),
        ([str(10**19 + 1), "5"], [str(10**19), "5"], [None, 1]),
    ],
)
def test_labels_match_only_their_own_rows(keys, labels, rows):
    assert match_labels(keys, labels) == rows


def test_an_import_keeps_its_units_and_refuses_files_that_differ_in_them(cli, refused):
    Path("runs").mkdir()
    for run in range(4):
        Path(f"runs/{run}.csv").write_text(f"t,y,note\n[min],[mV],\n0,{run},\n1,2,x\n")
    cli("import", "runs", "-o", "out.h5")
    assert DataSet(Path("out.h5")).header.units == {"time": "min", "y": "mV"}
    Path("runs/3.csv").write_text("t,y,note\n[s],[mV],\n0,3,\n60,2,x\n")
    assert "3.csv gives t in s, but runs/0.csv gives it in min" in refused("import", "runs", "-o", "new.h5")


def test_units_in_the_headers_of_an_import_are_kept_and_converted_into(cli):
    rows = "".join(f"{run},{run + 1},{time},{time * run}\n" for run in range(4) for time in range(2))
    Path("all.csv").write_text("run,k [1/s],time [s],CH2(S)\n" + rows)
    cli("import", "all.csv", "--trajectory-column", "run", "--input-columns", "k", "-o", "out.h5")
    header = DataSet(Path("out.h5")).header
    assert (header.input_names, header.units) == (["k [1/s]"], {"k [1/s]": "1/s", "time": "s"})
    for text in ("k [1/min]\n120\n", "k\n2\n", "k [1/s]\n2\n"):
        Path("in.csv").write_text(text)
        np.testing.assert_allclose(TableReader(header, Dialect()).whole(Path("in.csv"), ["k [1/s]"]).values, [[2]])


def test_an_import_pads_only_one_block_at_a_time(monkeypatch):
    monkeypatch.setattr(assembling, "BLOCK_VALUES", 200)
    rows = [[run, time, run + time] for run in range(30) for time in range(100 if run == 7 else 3)]
    Path("all.csv").write_text("k,t,y\n" + "".join(f"{k},{time},{y}\n" for k, time, y in rows))
    options = Options(input_columns=["k"])
    header, splits, _ = assembling.assemble(read_sources([Path("all.csv")], options), options)
    blocks = {name: list(own) for name, own in splits.items()}
    assert max(block.states.size for own in blocks.values() for block in own) == 200
    write_dataset(Path("out.h5"), header, blocks)
    assert imported() == rows


def test_files_of_arrays_keep_their_own_times(cli):
    Path("runs").mkdir()
    for run in range(4):
        times = np.arange(3.0 + 2 * run)
        np.savez(f"runs/{run}.npz", t=times, y=run + times[:, None])
    cli("import", "runs", "--states", "y", "--one-per-file", "-o", "out.h5")
    assert imported() == [[run, time, run + time] for run in range(4) for time in range(3 + 2 * run)]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1"]
)
def test_short_files_are_decoded_to_the_text_that_was_saved(encoding):
    words = ["\u00b0C", "\u00b5m", "\u00b5", "caf\u00e9\u00a0b", "\u00b1", "m\u00b2", "M\u00fcller"]
    forms = ["T [{}]\n20\n", "# {}\nt,y\n0,1\n", "t\tnote\n0\t{}\n\x1a", "! {}\nELEMENTS H O END\n"]
    for word, form in itertools.product(words, forms):
        Path("file").write_bytes(form.format(word).encode(encoding))
        assert read_text(Path("file")) == form.format(word), text_encoding(Path("file"))


def test_another_code_page_opens_and_can_be_named(monkeypatch):
    name = "\u043e\u043f\u044b\u0442"
    Path("in.csv").write_text(f"quantity,value,sigma,{name}\nA,1,2,3\n", "cp1251")
    assert len(read_columns("in.csv")) == 1
    assert read_columns("in.csv", Dialect("cp1251")).texts(name) == ["3"]
    monkeypatch.setattr("data_gen.base.files.ENCODING_SAMPLE_BYTES", 20)
    assert read_columns("in.csv").texts("sigma") == ["2"]
