"""Join several fitted candidates into one task, which then calibrates, tests and saves them as one surrogate."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lilan.jobs.tasks.surrogate import SurrogateTask
from lilan.models.estimator import FitResult
from lilan.native.basis_model import is_basis_model
from lilan.saved.file import Member, member_prefix

Fit = tuple[SurrogateTask, FitResult]
# The main model alone checks the range of the inputs, so a member's scaling does without these parts.
WITHOUT_RANGE_CHECKS: dict[str, object] = {"in_distribution": [], "constraints": None, "failures": None}


def combined_fit(fits: Sequence[Fit], owners: np.ndarray) -> Fit:
    """Return a copy of a task, with its fit, that predicts each inner state by the fit whose place `owners` gives.

    The main model is the network if one takes part, since only a polynomial or a Gaussian process can be a member.
    """
    main, *others = sorted(set(owners.tolist()), key=lambda place: is_basis_model(fits[place][0].metadata.architecture))
    task, fitted = copy.copy(fits[main][0]), fits[main][1]
    members, weights, origin = [], dict(fitted.weights), dict(task.metadata.origin)
    for index, place in enumerate(others):
        metadata, states = fits[place][0].metadata, np.flatnonzero(owners == place).tolist()
        scaling = metadata.scaling.model_copy(update=WITHOUT_RANGE_CHECKS)
        members.append(Member(architecture=metadata.architecture, scaling=scaling, states=states))
        weights |= {member_prefix(index) + name: array for name, array in fits[place][1].weights.items()}
        origin["method"] += f" + {metadata.origin['method']}"
        origin["parameters"] += metadata.origin["parameters"]
    task.metadata = task.metadata.model_copy(update={"members": members, "origin": origin})
    return task, replace(fitted, weights=weights)
