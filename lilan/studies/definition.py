"""What a file in conf/study holds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from omegaconf import OmegaConf
from pydantic import PositiveFloat, ValidationError

from data_gen.errors import InputError
from data_gen.record import Record, explain

FOLDER = Path(__file__).parents[1] / "conf" / "study"


class Series(Record):
    """One curve. In its overrides, {x} is the study's value and {parameters} the default network's count."""

    overrides: list[str] = []
    rates: list[PositiveFloat] = []  # learning rates to choose from, by short runs
    pilot: PositiveFloat = 0.1  # the share of the steps that such a run takes
    needs_symmetry: bool = False


class Study(Record):
    title: str
    method: str  # in words, for the page
    finding: str | None = None  # the published one
    problems: list[str]
    overrides: list[str] = []
    series: dict[str, Series]
    x: str | None = None  # what `values` are
    values: list[int] = []
    values_by_problem: dict[str, list[int]] = {}
    equal_time: bool = False  # each series takes as many steps as fit in the time of the first
    figure: Literal["over_time", "over_time_and_loss", "against_x", "band"]
    published: dict[str, dict[str, Any]] = {}  # by problem and series: R2, or R2 by value


def load_study(name: str, overrides: Sequence[str]) -> Study:
    """`overrides` are study.KEY=VALUE."""
    names = sorted(file.stem for file in FOLDER.glob("*.yaml"))
    if name not in names:
        raise InputError(f"there is no study '{name}'. Choose from {', '.join(names)}.")
    lines = [override.removeprefix("study.") for override in overrides]
    try:
        content: Any = OmegaConf.to_container(
            OmegaConf.merge(OmegaConf.load(FOLDER / f"{name}.yaml"), OmegaConf.from_dotlist(lines))
        )
        if any(line.startswith("values=") for line in lines):
            content["values_by_problem"] = {}
        return Study(**content)
    except ValidationError as error:
        raise InputError(f"study.{explain(error)}.") from None
    except Exception:
        raise InputError(
            f"cannot read {' '.join(overrides)}. Write study.KEY=VALUE, as in study.values=[1,2]."
        ) from None
