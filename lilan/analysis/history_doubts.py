"""The cautions about histories on which a surrogate extrapolates, or whose starting state it does not know."""

import numpy as np

from data_gen.base.errors import listing
from lilan.analysis.forward import SurrogateModel
from lilan.analysis.histories import GivenHistories
from lilan.analysis.observables import Observables, Values
from lilan.surrogate.surrogate import flagged_rows

MAX_FLAGGED = 0.1  # A history is doubted if the surrogate flags it for more than this fraction of the sampled inputs.
MAX_CAUTIONS = 3  # GivenHistories that are flagged for different reasons get at most so many cautions, for legibility.


def history_doubts(observables: Observables, unknowns: Values, effect: str) -> list[str]:
    """Caution against the histories that a surrogate flags at these unknowns, up to the last time that is read.

    The caution has the surrogate's own reasons and remedies, and then the sentence `effect`.
    """
    model, (conditions, experiments) = observables.model, observables.experiments
    if not (isinstance(model, SurrogateModel) and (histories := model.histories)):
        return []
    flagged: dict[str, list[str]] = {}
    for experiment, known in enumerate(conditions):
        position, inputs = int(known[-1]), observables.filled(known[None], unknowns)[:, :-1]
        drive, _ = histories.drives[position].through(observables.reading_times[experiments == experiment])
        rows, message = flagged_rows(model.surrogate, *drive.for_rows(inputs))
        if len(rows) > MAX_FLAGGED * len(inputs):  # The message first counts these rows, which are not the user's.
            flagged.setdefault(message.partition(": ")[2], []).append(histories.name(position))
    return _unknown_start(model, histories, observables) + [
        f"The surrogate is out of distribution along {listing(dict.fromkeys(names))}: {reasons}. {effect}"
        for reasons, names in list(flagged.items())[:MAX_CAUTIONS]
    ]


def _unknown_start(model: SurrogateModel, histories: GivenHistories, observables: Observables) -> list[str]:
    """Caution against times at which the surrogate of a measured record still depends on its guess of the start."""
    burn_in, starts = model.metadata.scaling.driven.burn_in, np.array([drive.times[0] for drive in histories.drives])
    ages = observables.times - starts[observables.inputs[:, -1].astype(int)]
    if not (burn_in and (count := int(np.sum(ages[np.unique(observables.rows)] < burn_in)))):
        return []
    return [
        f"The surrogate learnt from a measured record, so it guesses the starting state, and {count} of the "
        f"{len(ages)} times lie within the {burn_in:.3g} in which that guess fades. Leave those out, or start the "
        "history earlier."
    ]
