"""Column names: their units, and the comments above a table in which NumPy, COMSOL and OpenFOAM write them."""

import re

from data_gen.importers.text import BLANKS, is_number, split, trimmed

VECTOR = re.compile(r"\(\s*[-+.\d][^()\s,]*(?:\s+[-+.\d][^()\s,]*)+\s*\)")
COMPONENTS = {3: "x y z", 6: "xx xy xz yy yz zz", 9: "xx xy xz yx yy yz zx zy zz"}
COMSOL_PITCH = 25  # characters in a column; a longer name is followed by one space only
_UNIT = re.compile(r"(?P<name>.*?)[\s_]*(?:[\[(](?P<bracketed>[^\])]*)[\])]|/\s*(?P<slashed>.+))")
_NAME_ENDS = re.compile(r"(?:\)|Point: \d+) (?=[A-Za-z_])")


def name_and_unit(header: str) -> tuple[str, str]:
    """Of `current [A]`, `current (A)` or `current/A`. Any other header is a name with an empty unit."""
    parts = _UNIT.fullmatch(header)
    return (parts["name"], parts["bracketed"] or parts["slashed"] or "") if parts else (header, "")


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
    """OpenFOAM's probes: the time, and then a number or a bracket of components for each probe."""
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
