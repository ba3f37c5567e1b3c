"""The metadata in a stepper's file."""

from typing import Literal, Self

from pydantic import model_validator

from lilan.saved.file import BaseMetadata
from lilan.steppers.scaling import StepScaling


class StepMetadata(BaseMetadata):
    task: Literal["step"] = "step"
    scaling: StepScaling  # holds the valid ranges and a mechanism's constants too

    @property
    def column_names(self) -> list[str]:
        return [*self.state_names, *self.input_names]

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        scaling, architecture = self.scaling, self.architecture
        found = (len(self.input_names), len(self.state_names), architecture.n_features, architecture.n_outputs)
        if found != (scaling.law.n_inputs, scaling.law.n_states, scaling.n_features, scaling.n_outputs):
            raise ValueError("its names, scaling and architecture do not agree")
        return self
