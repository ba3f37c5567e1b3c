"""What a notebook shows, and the tutorials at a small size, in a real Jupyter kernel."""

import re
import runpy
from pathlib import Path

import pytest
from helpers import ROOT

tutorials = runpy.run_path(str(ROOT / "scripts" / "tutorials.py"))
execute, picture_of, text_of = (tutorials[name] for name in ("execute", "picture_of", "text_of"))
CELLS = {
    "problem": """
import numpy as np, lilan
problem = lilan.ODEProblem(
    lambda t, y, p: [-p["k"] * y[0], p["k"] * y[0]], lambda p: [p["a"], 0], {"k": (1, 2), "a": (1, 3)},
    np.linspace(0, 4, 17), state_names=["A", "<b>B"], units={"k": "1/s"},
)
problem""",
    "surrogate": """
overrides = {"hparams": "smoke", "hparams.steps": 200, "logger": "csv", "logger.report": False}
surrogate = lilan.fit(problem, overrides=overrides)
surrogate""",
    "plot": "surrogate.plot([1.5, 2])",
    "dataset": "surrogate.to_xarray([1.5, 2], 1.0)",
    "sensitivity": "found = lilan.sensitivity(surrogate, 'A', times=[1, 2]); found",
    "indices": "found.plot()",
    "posterior": """
table = {"quantity": "A", "time": [1, 2], "value": [0.45, 0.09], "sigma": 0.01, "a": 2}
posterior = lilan.infer(lilan.Solver(problem), table, effective_samples=100)
posterior""",
    "corner": "posterior.plot()",
    "frames": "print(list(posterior.to_frame()), found.to_frame().shape, lilan.__version__)",
}


def html_of(outputs):
    return outputs[-1]["data"]["text/html"]


def test_a_notebook_shows_problems_surrogates_and_analyses():
    shown = dict(zip(CELLS, execute(list(CELLS.values()), Path.cwd()), strict=True))
    for name in ("problem", "surrogate"):
        assert "<td>k</td><td>1 to 2</td><td>1/s</td>" in html_of(shown[name])
        assert "&lt;b&gt;B" in html_of(shown[name])
    assert re.search(r"relative error, mean</td><td>[\d.]+ %", html_of(shown["surrogate"]))
    assert re.search(r"Training: 100%.*200/200", text_of(shown["surrogate"]))
    assert re.search(r"^Training custom", text_of(shown["surrogate"]), re.MULTILINE)  # and not after the bar
    assert "step 200 of" not in text_of(shown["surrogate"])
    assert all(picture_of(shown[name]).startswith(b"\x89PNG") for name in ("plot", "indices", "corner"))
    assert "xarray.Dataset" in html_of(shown["dataset"])
    assert "What A depends on" in html_of(shown["sensitivity"]) and "<td>k</td><td>1.5" in html_of(shown["posterior"])
    assert text_of(shown["frames"]) == "['k'] (4, 8) 0.5.0"


def small(code):
    code = re.sub(r'"hparams.steps": \d+', '"hparams.steps": 300, "hparams": "smoke", "logger": "csv"', code)
    code = re.sub(r'"data.runs": \d+', '"data.runs": 24', code)
    code = code.replace("show_progress=False)\nprint", "effective_samples=100)\nprint")
    return re.sub(
        r"^(lilan train .*?)( hparams.steps=\d+)?$", r"\1 hparams=smoke hparams.steps=100 logger=csv", code, flags=re.M
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lithium", "equation", "battery", "calibration"])
def test_a_tutorial_runs_and_gives_what_its_page_shows(name):
    if name == "battery":
        pytest.importorskip("pybamm")
    results = tutorials["run"](ROOT / "docs" / "tutorials" / f"{name}.md", Path.cwd(), small)
    assert any(block["picture"] for block, _ in results)
    for block, outputs in results:
        assert bool(block["picture"]) == bool(picture_of(outputs)), block["code"]
        assert not block["text"] or text_of(outputs), block["code"]
