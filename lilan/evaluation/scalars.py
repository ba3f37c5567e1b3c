"""The parts of a report for outputs that are not time series, which are drawn as predictions against the truth."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from matplotlib.figure import Figure

from data_gen.base.arrays import divide_up
from data_gen.base.coordinates import Coordinates
from data_gen.base.shapes import places_of
from data_gen.sets.dataset import DataSet
from lilan.evaluation.mesh_plots import draw_on_nodes
from lilan.evaluation.metrics import Case, Predict
from lilan.evaluation.page import Page
from lilan.figures import plain, with_unit
from lilan.saved.file import Metadata

MAX_PANELS, COLUMNS = 12, 4  # A parity plot has at most this many panels, in this many columns, to fit a page.
MAX_DOTS = 2000  # A panel has at most this many dots, since more would hide each other.
MAX_VALUES = 4_000_000  # The runs of a parity plot are read at once, so they have at most this many values (32 MB).
LOG_RATIO = 100  # A positive output that spans this factor is drawn on logarithmic axes, which show its small values.
HEADING = "Predicted against true"


@dataclass(frozen=True)
class Parity:
    """The true and the predicted values of some outputs without times, as a pair of flat arrays for each name."""

    pairs: dict[str, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, predict: Predict, metadata: Metadata, data: DataSet, split: str) -> Self | None:
        """Predict the first runs of a split, or return None if all of the surrogate's outputs are time series."""
        if not metadata.timeless_outputs:
            return None
        runs = data.read(split, slice(int(np.clip(MAX_VALUES // np.prod(data.shapes[split][1:]), 1, MAX_DOTS))))
        predicted = predict(runs.inputs, np.full((len(runs), 1), metadata.times[0]))
        places, rng, pairs = places_of(metadata.outputs), np.random.default_rng(0), {}
        for name in metadata.timeless_outputs[:MAX_PANELS]:
            truth, found = (states[:, 0, places[name]].ravel() for states in (runs.states, predicted))
            shown = rng.permutation(len(truth))[:MAX_DOTS]
            pairs[name] = truth[shown], found[shown]
        return cls(pairs)

    def figure(self, metadata: Metadata) -> Figure:
        """Draw a panel for each output, with a dot for each run, or for each of a sample of a field's values."""
        columns, rows = min(COLUMNS, len(self.pairs)), divide_up(len(self.pairs), COLUMNS)
        figure = Figure(figsize=(11, 0.3 + (2.8 if columns > 2 else 3.8) * rows), layout="constrained")
        for place, (name, (truth, predicted)) in enumerate(self.pairs.items(), start=1):
            axes = figure.add_subplot(rows, columns, place)
            ends = [min(truth.min(), predicted.min()), max(truth.max(), predicted.max())]
            axes.plot(ends, ends, color="0.7", linewidth=1)
            axes.plot(truth, predicted, ".", markersize=4)
            scale = "log" if ends[0] > 0 and ends[1] > LOG_RATIO * ends[0] else "linear"
            axes.set(xscale=scale, yscale=scale, xlabel="true", ylabel="predicted")
            axes.set_title(plain(with_unit(name, metadata.units.get(name))), fontsize="medium")
        return figure


def with_parity(page: Page, parity: Parity | None, metadata: Metadata) -> Page:
    """Add the parity plot to a report. A steady surrogate's report begins with it, and speaks of runs."""
    if parity is None:
        return page
    figure = {HEADING: parity.figure(metadata)}
    if not metadata.is_steady:
        return replace(page, figures=page.figures | figure)
    verdict = replace(
        page.verdict,
        judgement=page.verdict.judgement.replace("This run", "This surrogate").replace("states", "outputs"),
        reason=_of_runs(page.verdict.reason),
        figures={_of_runs(label): value for label, value in page.verdict.figures.items()},
    )
    labels = {key: _of_runs(label) for key, label in page.labels.items()}
    captions = {heading: text for heading, text in page.captions.items() if heading in page.figures}
    return replace(page, verdict=verdict, labels=labels, captions=captions, figures=figure | page.figures)


def steady_case_figures(cases: dict[str, Case], metadata: Metadata, nodes: Coordinates | None) -> dict[str, Figure]:
    """Draw each case's fields on the nodes of their meshes. Without such fields, there is no figure."""
    figures, places = {}, places_of(metadata.outputs)
    for heading, case in cases.items() if nodes else ():
        figures[heading] = figure = Figure(figsize=(11, 3.1 * len(nodes or {})), layout="constrained")
        rows = figure.subfigures(len(nodes or {}), 1, squeeze=False).ravel()
        for row, (name, own) in zip(rows, (nodes or {}).items(), strict=True):
            label = plain(with_unit(name, metadata.units.get(name)))
            draw_on_nodes(row, own, None, case.truth[:, places[name]], case.predicted[:, places[name]], label)
    return figures


def _of_runs(text: str) -> str:
    """Reword a text about trajectories and states for steady runs and their outputs."""
    text = re.sub(r"\btrajector(y|ies)\b", lambda found: "run" if found[1] == "y" else "runs", text)
    return re.sub(r"\bstate(?=s?\b)", "output", text).replace("Train for longer or on more data", "Give it more runs")
