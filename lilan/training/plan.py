"""What few_runs/ decides for training. It travels in the header of the data that it prepares."""

from pydantic import NonNegativeFloat

from data_gen.base.record import Record
from lilan.scaling.spec import Scaling

KEY = "plan"  # in that header's origin


class Plan(Record):
    scaling: Scaling
    has_fronts: bool
    weights: list[NonNegativeFloat]  # of the states in the loss, with a mean of 1
    coefficients: list[bool]  # which states are those of fields, whose unit is the field's own spread
    penalties: list[NonNegativeFloat] = []  # on the squares of the weights that read each feature
    digest: str  # of the runs
