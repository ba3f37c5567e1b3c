"""The parsing of column names and their units, also from the comments that NumPy, COMSOL and OpenFOAM write."""

import re

from data_gen.base.units import is_unit
from data_gen.importers.text import BLANKS, is_number, split, trimmed

VECTOR = re.compile(r"\(\s*[-+.\d][^()\s,]*(?:\s+[-+.\d][^()\s,]*)+\s*\)")
COMPONENTS = {3: "x y z", 6: "xx xy xz yy yz zz", 9: "xx xy xz yx yy yz zx zy zz"}
COMSOL_PITCH = 25  # COMSOL pads each name to this many characters, and follows a longer name with one space only.
_UNIT = re.compile(r"(?P<name>.*?)[\s_]*(?:[\[(](?P<bracketed>[^\])]*)[\])]|/\s*(?P<slashed>.+))")
_PER = re.compile(r"(.+)[\s_]per[\s_]([^\s_]+)")
_NAME_ENDS = re.compile(r"(?:\)|Point: \d+) (?=[A-Za-z_])")


def name_and_unit(header: str) -> tuple[str, str]:
    """Split `I [A]`, `I (A)`, `I/A` or `k_per_min` into a name and a unit. Any other header has an empty unit."""
    parts = _UNIT.fullmatch(header)
    if not parts and (rate := _PER.fullmatch(header)):
        return rate[1], f"1/{rate[2]}"
    return (parts["name"], parts["bracketed"] or parts["slashed"] or "") if parts else (header, "")


def stated_unit(name: str) -> tuple[str, str]:
    """Split a name such as `k [1/s]`, which an import keeps whole, into `k` and its unit. Any other has no unit.

    The space is required, since `u[1]` is a value of a field and `CH2(S)` is a species.
    """
    bare, unit = name_and_unit(name)
    is_stated = name.startswith((f"{bare} [", f"{bare} (")) and not unit.isdigit() and is_unit(unit)
    return (bare, unit) if is_stated else (name, "")


def commented_names(line: str, separator: str | None, width: int) -> list[str] | None:
    text = line.strip(BLANKS).lstrip("#%!/").strip()
    spaced = re.split(r"\s{2,}|\t", text)
    for cells in (trimmed(split(text, separator)), spaced, split(text, ","), _long_names(spaced)):
        if width > 1 and len(cells) == width and not any(map(is_number, cells)):
            return cells
    return None


def _long_names(pieces: list[str]) -> list[str]:
    names = []
    for piece in pieces:
        while end := _NAME_ENDS.search(piece, COMSOL_PITCH - 2 - len("Point: 1")):
            if end.end() < COMSOL_PITCH:
                break
            names.append(piece[: end.end() - 1])
            piece = piece[end.end() :]
        names.append(piece)
    return names


def probe_names(comments: list[str], first_row: str, field: str) -> list[str] | None:
    """Name the columns of an OpenFOAM probe file: the time, then a number or a bracket of components for each probe."""
    if not comments or not re.match(r"\s*#\s*Probe\s+\d+\s*\(", comments[0]):
        return None
    probes = re.findall(r"\([^()]*\)|\S+", first_row)[1:]
    names = ["Time"]
    for index, probe in enumerate(probes):
        stem = field if len(probes) == 1 else f"{field}{index}"
        count = len(probe.strip("()").split())
        parts = COMPONENTS[count].split() if count in COMPONENTS else range(count)
        names += [stem] if count == 1 else [f"{stem}_{part}" for part in parts]
    return names
