"""The distributions that a user gives the inputs of a sensitivity analysis, which are written as priors are."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.names import matching
from data_gen.base.precision import interval_text
from lilan.analysis.box import Box
from lilan.analysis.forward import ForwardModel
from lilan.analysis.priors import Prior, parse_prior, within_range

NOUN = "distribution"
MIN_MENTIONED_CUT = 1e-3  # Cutting this fraction off a normal distribution's tails lowers its variance by about 1 %.


@dataclass(frozen=True)
class VariedInputs:
    """The inputs that vary. Each has its `given` distribution, or else the one that it has in the `box`."""

    box: Box
    given: dict[str, Prior]
    descriptions: list[str]
    cautions: list[str]

    def at(self, fractions: np.ndarray) -> dict[str, np.ndarray]:
        """Turn cumulative probabilities (sample, input) into each input's values."""
        values = dict(zip(self.box.names, self.box.values(fractions).T, strict=True))
        return values | {name: own.values(fractions[:, self.box.names.index(name)]) for name, own in self.given.items()}


def varied_inputs(distributions: Any, model: ForwardModel, box: Box) -> VariedInputs:
    """Check the user's distributions of the inputs in the `box`, and truncate each to its input's range."""
    if not isinstance(distributions, Mapping | None):
        kind = type(distributions).__name__
        raise InputError(f"distributions is a {kind}. Give a dict, such as {{'k': 'normal(200, 15)'}}.")
    varied = VariedInputs(box, {}, [], [])
    for key, text in (distributions or {}).items():
        name = matching(key, model.input_names)
        if name is None:
            raise InputError(f"'{key}' has a distribution, but is no input. Choose from {listing(box.names, 24)}.")
        if name in varied.given:
            raise InputError(f"{name} has two distributions. Give one.")
        if name not in box.names:
            raise InputError(f"{name} has a distribution, but is fixed or has no range. Leave out one of the two.")
        if name in model.choices:
            raise InputError(f"{name} is a choice, whose options are equally likely. Leave it out, or fix it.")
        whole = parse_prior(name, text, NOUN)
        varied.given[name] = own = within_range(whole, name, model, varied.cautions, NOUN)
        is_cut = whole.fraction_within(own.low, own.high) < 1 - MIN_MENTIONED_CUT
        varied.descriptions.append(
            f"{name} as {whole.describe()}" + f" within {interval_text(own.low, own.high, 4)}" * is_cut
        )
    return varied
