"""What a report opens with."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import metrics

import lilan
from data_gen.sets.dataset import DataSet
from lilan.evaluation.case_plots import case_figure
from lilan.evaluation.report import score
from lilan.evaluation.verdict import of_trajectories
from lilan.tables import percent


@pytest.mark.parametrize(
    ("share", "text"),
    [(0, "0 %"), (1.3e-5, "0.0013 %"), (0.0249, "2.5 %"), (0.9556, "95.6 %"), (1, "100 %"), (123.4, "12,340 %")],
)
def test_a_share_reads_as_a_percentage(share, text):
    assert percent(share) == text


@pytest.mark.parametrize(
    ("error", "caution", "judgement"),
    [
        (0.002, None, "This run is good."),
        (0.002, "OH is far off.", "This run is good only for its large states."),
        (0.02, None, "This run is rough."),
        (0.2, None, "This run is poor."),
        (float("nan"), None, "This run is poor."),
    ],
)
def test_the_verdict_follows_the_error(error, caution, judgement):
    found = {"test/relative_error": error, "test/relative_error_max": 0.3, "test/spread_error_max": 0.1}
    verdict = of_trajectories(found, "test", caution)
    assert verdict.judgement == judgement
    assert not caution or caution in verdict.reason


@pytest.mark.parametrize("run", ["robertson_run", "hydrogen_run"])
def test_a_report_opens_with_a_verdict_its_main_figures_and_a_picture(run, request):
    folder = request.getfixturevalue(run)
    opening = (folder / "report.html").read_text().partition("<h2>")[0]
    figures = re.findall(r"<dd>(.*?)</dd>", opening)
    assert len(figures) in (3, 4)
    assert figures[0] == percent(metrics(folder)["test/relative_error"])
    assert opening.index('class="verdict"') < opening.index("<dd>") < opening.index("<img")
    assert "<table>" not in opening


def test_the_tile_of_the_worst_state_is_the_top_of_the_curves_below_it(robertson_run, quick, cli):
    cli("generate", "problem=robertson", *quick, "data.path=data.h5")
    scores = score(lilan.load(robertson_run), DataSet(Path("data.h5")), "test")
    figures = [case_figure(case, "", scores.metadata) for case in scores.evaluation.cases.values()]
    curves = [line for figure in figures for line in figure.axes[1].lines]
    top = max(np.nanmax(line.get_ydata()) for line in curves)
    (tile,) = [value for label, value in scores.page().verdict.figures.items() if "one state" in label]
    assert tile == percent(top)
