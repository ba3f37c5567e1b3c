"""Choose the scaling and the network's sizes for trajectories, from the settings and the training data."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch

from data_gen.base.errors import InputError
from data_gen.problems.base import Grid
from lilan.nets.architecture import Architecture, Variant
from lilan.nets.build import count_parameters
from lilan.nets.model import Model
from lilan.scaling.choose import ScalingChoices, choose_scaling, choose_time_scale
from lilan.scaling.fronts import front_of_data, has_moving_fronts, share_a_span, unresolved
from lilan.scaling.spec import Scaling
from lilan.training.settings import Baseline, FitConfig, Hparams, Symmetry
from lilan.training.sizes import design_architecture
from lilan.training.trajectories.selection import Selection

Shift = Literal["none", "augment", "phase", "patches"]
LILAN = Baseline(name="none", network="lilan")


@dataclass(frozen=True)
class SymmetryUse:
    """The ways in which a training uses the problem's symmetries."""

    shift: Shift = "none"
    patch: int = 1
    mirror: bool = False
    sign: bool = False


def symmetry_uses(wanted: Symmetry, grid: Grid | None, baseline: Baseline) -> SymmetryUse:
    """Decide how the model uses the declared symmetries, and refuse those that the problem or the model lacks."""
    declared = grid.symmetries if grid else ()
    for name in ("shift", "mirror", "sign"):
        if getattr(wanted, name) not in ("auto", "none", False) and name not in declared:
            raise InputError(
                f"symmetry.{name}={getattr(wanted, name)}: this problem has no {name} symmetry. Remove it."
            )
    if baseline.is_fitted_directly:  # Such a model draws no batches, and sees whole fields.
        return SymmetryUse(shift="phase" if "shift" in declared and wanted.shift != "none" else "none")
    whole_fields = baseline.network == "node"
    if wanted.shift == "patches" and whole_fields:
        raise InputError(
            "symmetry.shift=patches means nothing for a neural ODE of the whole field. Use augment or phase."
        )
    shift: Shift
    if "shift" not in declared:
        shift = "none"
    elif wanted.shift == "auto":
        shift = "augment" if whole_fields else "patches"
    else:
        shift = wanted.shift
    return SymmetryUse(
        shift=shift,
        patch=wanted.patch,
        mirror="mirror" in declared and wanted.mirror is not False,
        sign="sign" in declared and wanted.sign is not False,
    )


def design(
    selection: Selection, config: FitConfig, scaling: Scaling | None = None, has_fronts: bool = False
) -> tuple[Architecture, Scaling]:
    """Choose the architecture, and also the scaling and the front's clock unless the transforms have chosen them."""
    hparams, grid = config.hparams, selection.header.grid
    uses = symmetry_uses(config.symmetry, grid, config.baseline)
    if hparams.parameters is None and uses != symmetry_uses(config.symmetry, grid, LILAN):
        # A baseline of whole fields matches the LiLaN that it competes with, which sees patches.
        reference, _ = design(selection, replace(config, baseline=LILAN))
        hparams = hparams.model_copy(update={"parameters": count_parameters(reference)})
    if scaling is None:
        has_fronts = follows_fronts(selection, config)
        scaling = usual_scaling(selection, config.scaling, uses, has_fronts)
    trajectories, times = len(selection.rows["train"]), selection.sample.times.shape[1]
    architecture = trajectory_architecture(scaling, hparams, config.variant, config.baseline, trajectories, times)
    if has_fronts:
        sizes = hparams.model_dump(include={"front_marks", "front_width", "front_time_width"})
        architecture = architecture.model_copy(update=sizes | {"front_peaks": True})
    if has_fronts and hparams.front_time_width:
        scaling = scaling.model_copy(update={"front": front_of_data(selection.header, selection.sample)})
    return architecture, scaling


def follows_fronts(selection: Selection, config: FitConfig) -> bool:
    """Decide whether the network's clock follows each trajectory's front."""
    wanted, sample = config.hparams.front_clock, selection.sample
    covers_the_span = (sample.times[0, 0], sample.filled_times[0, -1]) == _span(selection)
    possible = selection.header.grid is None and share_a_span(sample) and covers_the_span
    if wanted == "auto":
        # Where the times jump over a front, its arc is unknown, and the clock does harm.
        possible = possible and not unresolved(sample, selection.header.state_names)
        front = selection.header.front
        # A predicted trajectory is too rough to give such a front's time.
        if possible and front and front.kind != "level":
            return True
        return possible and has_moving_fronts(sample, choose_time_scale(sample, _span(selection), config.scaling))
    if wanted and not possible:
        raise InputError(
            "hparams.front_clock is for ODEs whose trajectories all start and end at the same times. Leave it out."
        )
    return wanted


def _span(selection: Selection) -> tuple[float, float]:
    sample = selection.sample
    times = np.append(selection.header.times[selection.hparams.skip_times :], sample.times[sample.present])
    return times.min(), times.max()


def trajectory_architecture(
    scaling: Scaling, hparams: Hparams, variant: Variant, baseline: Baseline, trajectories: int, times: int
) -> Architecture:
    """Return the architecture of LiLaN or of a baseline, with the options that a neural ODE needs."""
    n_features = scaling.n_features
    # A neural ODE fits its initial state with a polynomial, which has about (features + 1)^degree terms.
    degree = int(np.clip(np.log(trajectories) // np.log(n_features + 1), 1, 3))
    to_integrate = {
        "solver": baseline.solver,
        "solver_steps": baseline.solver_steps or times - 1,
        "tolerance": baseline.tolerance,
        "sees_inputs": scaling.field is None or scaling.n_inputs > len(scaling.states),
        "initial_degree": 1 if scaling.field else degree,
        "time_span": scaling.time.span,
    }
    return design_architecture(
        n_features, scaling.n_outputs, len(scaling.states), hparams, variant, baseline, **to_integrate
    )


def usual_scaling(selection: Selection, choices: ScalingChoices, uses: SymmetryUse, has_fronts: bool) -> Scaling:
    inputs, sample = selection.data.inputs("train")[selection.rows["train"]], selection.sample
    shift = "none" if uses.shift == "augment" else uses.shift
    return choose_scaling(selection.header, inputs, sample, _span(selection), choices, shift, uses.patch, has_fronts)


@torch.no_grad()
def fit_initial_state(model: Model, inputs: torch.Tensor, times: torch.Tensor, states: torch.Tensor) -> None:
    """Give a network that integrates its starting point. `times` and reduced `states` are the first two of each."""
    if not hasattr(model.network, "fit_initial"):
        return
    scaler = model.states
    ramp = model.time(times)[1].to(model.dtype)[:, 1:]
    # A state that starts at zero is a ramp times something smooth, which is read off at the second time.
    start = torch.where(scaler.order > 0, states[:, 1] / ramp**scaler.order, states[:, 0])
    outputs = torch.where(scaler.spread != 0, (scaler.flatten(start) - scaler.mean) / scaler.spread, 0)
    features, angles = model.features(inputs)
    if model.frames:
        outputs = model.frames.disassemble(outputs, angles)
    model.network.fit_initial(features[:, 0], outputs)  # type: ignore[operator]
