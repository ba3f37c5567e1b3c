"""Tolerances, formats and float32 checks for ranges that are narrow relative to their offset, such as time stamps."""

import math
import warnings
from typing import Any

ROUNDING_SLACK = 1e-6  # A range is widened by this fraction of an end's size, to admit that end rounded to float32.
MAX_SLACK = 1e-3  # The widening never exceeds this fraction of the range's width, however large its offset is.
FLOAT32_STEP = 2.0**-23  # Neighbouring float32 numbers differ by up to this fraction of their size.


def slack(size: float, width: float, relative: float = ROUNDING_SLACK) -> float:
    """Return how far beyond an end of this `size` a value still counts as inside a range of this `width`."""
    return min(relative * abs(size), MAX_SLACK * width) if width > 0 else relative * abs(size)


def is_lost_in_float32(low: float, high: float) -> bool:
    """Tell whether rounding to float32 moves the values of a range by more than the range's greatest slack."""
    return 0 < MAX_SLACK * (high - low) < FLOAT32_STEP / 2 * max(abs(low), abs(high))


def number_format(low: float, high: float, digits: int) -> str:
    """Return a format of at least `digits` significant digits, with more where the range has a large offset."""
    size, width = max(abs(low), abs(high)), high - low
    needed = math.ceil(math.log10(size / width)) + 3 if 0 < width < size else 0
    return f".{min(max(digits, needed), 17)}g"


def interval_text(low: float, high: float, digits: int = 5) -> str:
    """Write a range as [low, high], with enough digits to tell its ends apart."""
    form = number_format(low, high, digits)
    return f"[{low:{form}}, {high:{form}}]"


def span_text(low: float, high: float, digits: int = 4) -> str:
    """Write a range as "low to high", with enough digits to tell its ends apart."""
    form = number_format(low, high, digits)
    return f"{low:{form}} to {high:{form}}"


def outside_text(name: str, value: float, low: float, high: float, digits: int = 5, scope: str = "") -> str:
    """Say that a value lies outside a range, which `scope` may name."""
    limits = (f"the {scope} " if scope else "") + interval_text(low, high, digits)
    return f"{name} = {value:{number_format(low, high, 6)}} is outside {limits}"


def warn_of_single_precision(lost: list[str], **arrays: Any) -> None:
    """Warn if one of the `lost` arrays, NumPy's or torch's, comes in a floating-point type of under 64 bits."""
    for name in lost:
        dtype = str(getattr(arrays.get(name), "dtype", "")).removeprefix("torch.")
        if dtype in ("float32", "float16", "bfloat16"):
            warnings.warn(
                f"the {name} came as {dtype}, which cannot resolve a range with so large an offset. Give float64.",
                stacklevel=4,
            )
