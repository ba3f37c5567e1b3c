"""The detection of a text table's separator, header and units from its first lines.

Once the header is found, the only lines under it that are not rows are comments, rules and one row of units.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from data_gen.base.errors import InputError
from data_gen.base.units import is_unit
from data_gen.importers.headers import commented_names
from data_gen.importers.labels import LABEL_NAMES, named_like
from data_gen.importers.text import BLANKS, is_number, split, trimmed

SEPARATORS = ("\t", ";", "|", ",", None)  # None stands for runs of spaces.
SAMPLE_ROWS = 20  # The separator and the kinds of the columns are judged by this many rows, which outvote a bad one.
SAMPLE_COLUMNS = 1000  # Only this many cells of a row are judged, so that a wide field opens quickly.
_MARK = re.compile(r"(?:[#%!]|//|sep=)+")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#+[,;\t])")
_MISSING = re.compile(r"|\?|-+|n/?a|null|none|missing|#.*", re.IGNORECASE)
_WITH_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_BRACKETED = re.compile(r"\[.*\]|\((?!.*\)[^()]*\().*\)")
_RULE = re.compile(r"[-=:+]*")

Line = tuple[int, str]  # the number of a line in its file, and its text


class NoRows(InputError):
    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} holds no rows of numbers. Check the file, and save it as CSV.")


@dataclass(frozen=True)
class Expected:
    """The knowledge that a caller has of a table's columns before the table is opened."""

    is_value: Callable[[str], bool] | None = None  # Whether a header names a column of values that the caller reads.
    labels: Sequence[str] = ()  # These columns hold labels. Each is given by its name, or by its position from 0.

    def is_label(self, name: str, column: int) -> bool:
        """Return whether the caller, or else a name such as `run`, says that a column holds labels."""
        if {name.casefold(), str(column)} & {label.casefold() for label in self.labels}:
            return True
        return named_like([name], LABEL_NAMES) is not None and not (self.is_value and self.is_value(name))


@dataclass(frozen=True)
class Layout:
    """The arrangement of a table's cells, and where its rows begin."""

    separator: str | None
    names: list[str] | None
    width: int
    header_line: int  # This is the last line before the rows, if there is no header.
    numeric: frozenset[int]  # the columns that hold numbers in most of the first rows
    starts_with_label: bool = False  # If so, a row may begin with a character that otherwise marks a comment.
    units: dict[str, str] = field(default_factory=dict)  # from a row of units, by the column's name
    first_line: int = 0

    def fits(self, cells: list[str]) -> bool:
        return len(trimmed(cells)) <= self.width <= len(cells)

    def is_comment(self, line: str) -> bool:
        """Return whether a line is a comment, as opposed to a row whose label starts with a character such as #."""
        if not is_marked(line):
            return False
        cells = split(line, self.separator)
        if not self.starts_with_label or (self.separator is None and not unmarked(cells[0])):
            return True
        is_prose, marks = " " in cells[0], list(map(is_number, cells[1:]))
        if not self.fits(cells):  # A row of the wrong length is refused, so it must not pass for a comment.
            return is_prose or not any(marks) or (self.separator is None and not all(marks))
        values = [cells[column] for column in self.numeric if 0 < column < len(cells)]
        if not values:
            return is_prose and not any(cells[1:])
        return not any(map(is_number, values)) and (is_prose or not all(map(_is_missing, values)))

    def is_heading(self, cells: list[str]) -> bool:
        """Return whether a line is text, such as another table's header, and no row whose numbers are missing."""
        if any(map(is_number, cells)):
            return False
        return not self.fits(cells) or not all(_is_missing(cells[column]) for column in self.numeric)


def is_marked(line: str) -> bool:
    """Return whether a line starts as comments do."""
    text = line.lstrip(BLANKS)
    return bool(_MARK.match(text)) and not _SPREADSHEET_ERROR.match(text)


def is_rule(line: str) -> bool:
    """Return whether a line is only drawn, with dashes or equals signs, to set off a header or the end of a table."""
    return ("---" in line or "===" in line) and not line.strip(BLANKS + "-=:+,;|")


def unmarked(line: str) -> str:
    text = line.lstrip(BLANKS)
    return text[mark.end() :].lstrip(" ") if (mark := _MARK.match(text)) else text


def find_layout(path: Path, head: list[Line], expected: Expected) -> Layout:
    """Work out the layout of the table that the lines `head` begin."""
    plain = [line for line in head if not is_marked(line[1])]
    # If every label starts with a character such as #, the rows are among the lines that look like comments.
    marked = [line for line in head if not is_marked(line[1]) or _may_be_row(line[1])]
    for body in map(_first_table, (plain, marked)):
        layout = _by_names(body, expected) or _by_numbers(path, body, head, expected)
        if layout:
            return _with_start(path, layout, [line for line in head if line[0] > layout.header_line], expected)
    raise NoRows(path)


def row_of_units(names: Sequence[str], cells: Sequence[str]) -> dict[str, str]:
    """Return the units in a row by the column's name, without their brackets. A dash is no unit."""
    units = (cell[1:-1].strip() if _BRACKETED.fullmatch(cell) else cell for cell in cells)
    return {name: unit for name, unit in zip(names, units, strict=False) if not _RULE.fullmatch(unit)}


def is_bracketed_units(cells: Sequence[str]) -> bool:
    """Return whether each cell is empty, a dash or a unit in brackets. An accountant's (1.5) is no unit."""
    return all(
        _RULE.fullmatch(cell) or (_BRACKETED.fullmatch(cell) and (cell[1:-1] == "1" or not is_number(cell[1:-1])))
        for cell in cells
    )


def _by_names(body: list[Line], expected: Expected) -> Layout | None:
    """Take the line that names most of the expected columns for the header. Such a table need hold no numbers."""
    if expected.is_value is None:
        return None
    best, best_score = None, (0, 0, 0)
    for index, (at, line) in enumerate(body):
        for separator in SEPARATORS:
            names = trimmed(split(line, separator))
            if any(map(is_number, names)) or not (count := sum(map(expected.is_value, names))):
                continue
            rows = [split(later, separator) for _, later in body[index + 1 :][:SAMPLE_ROWS]]
            layout = Layout(separator, names, len(names), at, frozenset())
            fitting = list(filter(layout.fits, rows))
            if 2 * len(fitting) > len(rows) and (score := (count, len(fitting) // len(rows), len(names))) > best_score:
                best, best_score = replace(layout, numeric=_numeric_columns(fitting)), score
        if best and any(map(is_number, split(line, best.separator))):
            break
    return best


def _by_numbers(path: Path, body: list[Line], head: list[Line], expected: Expected) -> Layout | None:
    """Find a line that is certain to be a row of numbers, and look for the header above it."""
    separator = _separator([line for _, line in body], [line for _, line in head]) if body else ","
    rows = [split(line, separator) for _, line in body]
    with_numbers = [row for row in rows if any(map(is_number, row[:SAMPLE_COLUMNS]))][-SAMPLE_ROWS:]
    if not with_numbers:
        return None
    numeric = _numeric_columns([row for row in with_numbers if len(row) == len(with_numbers[-1])])
    anchor = next(index for index, row in enumerate(rows) if _is_data(row, with_numbers[-1], numeric))
    alike = [row for row in rows[anchor:] if len(row) == len(rows[anchor])]
    layout = Layout(separator, None, max(len(trimmed(row)) for row in alike), body[anchor][0] - 1, numeric)
    widths = range(len(trimmed(rows[anchor])), len(rows[anchor]) + 1)  # The last cells of a row may be empty.
    if (header := _header_index(path, body[: anchor + 1], rows[: anchor + 1], layout, widths)) is not None:
        names = trimmed(rows[header])
        names[0] = (unmarked(names[0]) or names[0]) if is_marked(body[header][1]) else names[0]
        return replace(layout, names=names, width=len(names), header_line=body[header][0])
    while anchor and layout.fits(rows[anchor - 1]) and not _is_title(rows[anchor - 1], layout):
        anchor -= 1
    # Without a header, a line of nothing but numbers is a row even if it is too short, so that it is refused.
    anchor = next((index for index, row in enumerate(rows[:anchor]) if all(map(is_number, trimmed(row)))), anchor)
    return _with_commented_header(layout, [line for line in head if line[0] < body[anchor][0]], widths, expected)


def _with_commented_header(layout: Layout, above: list[Line], widths: range, expected: Expected) -> Layout:
    """Take the names from the comment above the rows, if it holds them. Rows that start like comments may intervene."""
    layout, as_rows = replace(layout, header_line=above[-1][0] if above else 0), replace(layout, starts_with_label=True)
    for at, line in reversed(above):
        cells = split(unmarked(line), layout.separator)
        if any(cells) and is_bracketed_units(cells):
            continue
        for width in widths:
            if (names := commented_names(line, layout.separator, width)) and names[-1]:
                return replace(layout, names=names, width=width, header_line=at)
        if not is_marked(line) or as_rows.is_comment(line):
            break
        if _starts_with_label(layout, expected) and " " not in split(line, layout.separator)[0]:
            layout = replace(layout, header_line=at - 1)
    return layout


def _header_index(path: Path, body: list[Line], rows: list[list[str]], layout: Layout, widths: range) -> int | None:
    """Return the position of the header among some lines, of which the last is a row of numbers."""
    above = [
        (index, trimmed(row))
        for index, row in enumerate(rows[:-1])
        if (len(trimmed(row)) > 1 or widths[0] == 1) and not is_bracketed_units(row)
    ]
    # A line with gaps or a slip among its numbers is a row, as long as a better header is left above it.
    headings = [(index, row) for index, row in above if _names_columns(row, layout.numeric)]
    wordy = [(index, row) for index, row in headings if not any(map(is_number, row)) and len(set(row)) == len(row)]
    if any(len(row) in widths for _, row in wordy):
        headings = wordy
    headings = headings or [(index, row) for index, row in above[:1] if not any(map(is_number, row))]
    fitting = [index for index, row in headings if len(row) in widths and (len(row) > 1 or len(rows[-1]) <= 2)]
    if len(fitting) > 1 and layout.separator is not None and widths[0] > 1:
        upper, lower = (body[index][0] for index in fitting[-2:])
        if lower == upper + 1:
            raise InputError(
                f"{path} lines {upper} and {lower} could each be the header. "
                "Join them into one, or put a row of units in brackets."
            )
    if fitting:
        return fitting[-1]
    if headings and layout.separator is not None:
        index, names = headings[-1]
        raise InputError(
            f"{path} line {body[index][0]} names {len(names)} columns, but line {body[-1][0]} has {widths[0]} values. "
            "Give every column a name, or start that line with # if it is a title and no header."
        )
    return None


def _with_start(path: Path, layout: Layout, below: list[Line], expected: Expected) -> Layout:
    """Complete a layout with the units under the header, and with the line at which the rows begin."""
    layout = replace(layout, numeric=frozenset(column for column in layout.numeric if column < layout.width))
    layout = replace(layout, starts_with_label=_starts_with_label(layout, expected))
    units: dict[str, str] = {}
    for at, line in below:
        is_comment = layout.is_comment(line)
        cells = split(unmarked(line) if is_comment else line, layout.separator)
        if is_rule(line) or (layout.numeric and all(map(_RULE.fullmatch, cells))):
            continue
        if layout.names and not units and _is_units(cells, layout, expected.is_value is not None and not is_comment):
            units = row_of_units(layout.names, cells)
        elif is_comment and not (layout.fits(cells) and any(map(is_number, cells))):
            continue
        elif layout.separator is not None or not layout.numeric or layout.fits(cells) or any(map(is_number, cells)):
            return replace(layout, units=units, first_line=at)
    raise NoRows(path)


def _is_units(cells: list[str], layout: Layout, may_be_bare: bool) -> bool:
    """Return whether a line under the header holds units. They need no brackets if the header is certain."""
    if len(trimmed(cells)) > layout.width or (layout.separator is None and len(cells) != layout.width):
        return False
    if is_bracketed_units(cells):
        over_numbers = any(cells[column] for column in layout.numeric if column < len(cells))
        return over_numbers or all(cell in ("", "[-]") for cell in cells)
    if not may_be_bare or not layout.fits(cells):
        return False
    bare = {column: cell for column, cell in enumerate(cells) if not is_bracketed_units([cell])}
    units = [cell for column, cell in bare.items() if column in layout.numeric and cell != "1"]
    others = [cell for column, cell in bare.items() if column not in layout.numeric]
    if any(is_number(cell) or _is_missing(cell) for cell in units):
        return False
    return all(cell.casefold() in ("unit", "units") or is_unit(cell) for cell in others) and any(map(is_unit, units))


def _starts_with_label(layout: Layout, expected: Expected) -> bool:
    name = layout.names[0] if layout.names else ""
    if expected.is_label(name, 0):
        return True
    return not expected.is_value(name) if expected.is_value and layout.names else 0 not in layout.numeric


def _separator(lines: list[str], head: list[str]) -> str | None:
    """Return the separator that splits the header and the rows alike, or else the one that yields most numbers."""
    sample = lines[-SAMPLE_ROWS:]
    for separator in SEPARATORS[:-1]:
        if separator and separator in sample[-1] and _splits_evenly(sample, head, separator):
            return separator

    def score(separator: str | None) -> float:
        rows = [[cell for cell in split(line[:5000], separator) if cell] for line in sample]
        return sum(sum(map(is_number, row)) / max(1, len(row)) for row in rows if len(row) > 1)

    if all(";" in line for line in [*lines[:1], *sample]):
        return ";"
    best = max(SEPARATORS, key=score)
    if score(best) == 0:
        return ","
    # In a single column with a single name, a comma is a decimal comma.
    one_name = not any(mark in lines[0] for mark in ",;\t") and not is_number(lines[0].strip())
    if best == "," and one_name and all(_WITH_COMMA.fullmatch(line.strip()) for line in lines[1:]):
        return ";"
    # Cells that are split by tabs may be padded with more tabs.
    if best == "\t" and any("\t\t" in line.strip() for line in sample):
        return None if len({len(split(line, None)) for line in sample if "\t" in line}) == 1 else best
    return best


def _splits_evenly(sample: list[str], head: list[str], separator: str) -> bool:
    """Return whether a separator gives the rows as many cells as a header, so that labels may hold spaces."""
    last = split(sample[-1], separator)
    words = (split(cell, None) for cell in last[:SAMPLE_COLUMNS])
    is_packed = any(sum(map(is_number, own)) > 1 for own in words)
    if is_packed or len(trimmed(last)) < 2 or not any(map(is_number, last)):
        return False
    rows = [split(line, separator) for line in sample if separator in line]
    if 2 * sum(len(row) == len(last) for row in rows) <= len(rows):
        return False
    if separator != "," and all(last) and len(rows) == len(sample):
        return True
    lines = (trimmed(split(line, separator)) for line in head if separator in line)
    headers = itertools.takewhile(lambda cells: not _is_data(cells, last, _numeric_columns([last])), lines)
    return any(
        len(trimmed(last)) <= len(names) <= len(last) and all(names[1:]) and not any(map(is_number, names))
        for names in headers
    )


def _numeric_columns(rows: list[list[str]]) -> frozenset[int]:
    """Return the columns in which at least half of the filled cells are numbers."""
    votes: dict[int, list[bool]] = {}
    for row in rows:
        for column, cell in enumerate(row[:SAMPLE_COLUMNS]):
            if not _is_missing(cell):
                votes.setdefault(column, []).append(is_number(cell))
    return frozenset(column for column, own in votes.items() if 2 * sum(own) >= len(own))


def _is_data(row: list[str], last: list[str], numeric: frozenset[int]) -> bool:
    """Return whether a line is certain to be a row: it is mostly numbers, or has them wherever the rows do."""
    marks = [is_number(cell) for cell in trimmed(row)[:SAMPLE_COLUMNS]]
    if not any(marks):
        return False
    if row is last or (len(trimmed(row)) == len(trimmed(last)) and 2 * sum(marks) >= len(marks)):
        return True
    if all(marks) and len(marks) > 1:
        return True
    return len(row) == len(last) and all(column < len(marks) and marks[column] for column in numeric)


def _names_columns(cells: list[str], numeric: frozenset[int]) -> bool:
    """Return whether a line has words above at least half of the columns of numbers that it fills."""
    marks = [is_number(cell) for column, cell in enumerate(cells) if column in numeric and not _is_missing(cell)]
    return bool(marks) and 2 * sum(marks) <= len(marks)


def _is_title(cells: list[str], layout: Layout) -> bool:
    return not any(map(is_number, cells)) and (len(trimmed(cells)) == 1 or layout.is_heading(cells))


def _is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def _may_be_row(line: str) -> bool:
    """Return whether a line that starts as a comment has text directly after its mark, or numbers in later cells."""
    text = line.lstrip(BLANKS)
    if text.startswith("sep="):
        return False
    return bool(re.match(r"[#%!/]+[^\s#%!/]", text)) or any(map(is_number, re.split(r"[,;|\t]", text)[1:]))


def _first_table(body: list[Line]) -> list[Line]:
    """Return the lines up to one of words that follows rows of numbers, after a gap or as a header again."""
    for index in range(2, len(body)):
        (before, earlier), (at, line) = body[index - 1], body[index]
        if at > before + 1 or line.split()[:1] == body[0][1].split()[:1]:
            cells = [re.split(r"[\s,;|]+", text.strip()[:2000]) for text in (earlier, line)]
            if sum(map(is_number, cells[0])) > max(1, len(cells[0]) / 2) and not any(map(is_number, cells[1])):
                return body[:index]
    return body
