"""What a step's error estimate is made from."""

import torch
from torch import Tensor

from lilan.nets.error_network import ErrorFeatures
from lilan.scaling.error_measure import FLOOR
from lilan.steppers.nets.model import Proposal, StepRules
from lilan.steppers.scaling import CLUE_CENTRE, CLUE_GAIN, LEAST_CLUE


def step_clues(rules: StepRules, cells: Tensor, proposal: Proposal) -> ErrorFeatures:
    """A step is less sure the more its estimates differ, and the more the network adds, beside each amount's size."""
    amounts, start = rules.law.amounts, proposal.start
    size = (cells[:, amounts] + proposal.change).abs() + FLOOR * rules.size[amounts]
    terms = torch.cat([start.scales, (proposal.change - start.estimate)[:, None]], dim=1)
    clues = (terms.abs() / size[:, None]).amax(dim=2) + LEAST_CLUE
    features = torch.cat([proposal.features, CLUE_GAIN * (clues.log() - CLUE_CENTRE)], dim=1)
    return ErrorFeatures(features, proposal.times, clues.sum(dim=1, keepdim=True))
