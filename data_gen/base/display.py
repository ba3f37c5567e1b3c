"""HTML summaries of objects, which are shown in a notebook or at the top of a report."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

MAX_ROWS = 40  # A notebook shows this many rows of a table, about one screenful, and counts the rest.
Rows = Sequence[Mapping[str, Any]]
CAUTION_STYLE = "border-left: 4px solid #d9822b; padding-left: .6em"


@dataclass(frozen=True)
class View:
    """A summary of an object, made of a title, warnings, remarks and tables."""

    title: str
    tables: Mapping[str, Rows]  # Each table is keyed by its caption.
    remarks: Sequence[str] = ()
    cautions: Sequence[str] = ()

    def html(self, with_title: bool = True, max_rows: int | None = None) -> str:
        parts = [f"<p><strong>{escape(self.title)}</strong></p>"] if with_title else []
        parts += [f'<p style="{CAUTION_STYLE}">{escape(caution)}</p>' for caution in self.cautions]
        parts += [f"<p>{escape(remark)}</p>" for remark in self.remarks]
        parts += [_table(caption, rows, max_rows) for caption, rows in self.tables.items() if rows]
        return "\n".join(parts)


class Displayed(ABC):
    """An object that Jupyter displays as the HTML of its `View`."""

    @abstractmethod
    def _view(self) -> View: ...

    def _repr_html_(self) -> str:
        return f"<div>{self._view().html(max_rows=MAX_ROWS)}</div>"


def view_of(thing: Displayed) -> View:
    return thing._view()


def columns_of(rows: Rows) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def cell_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else " ".join(str(cell).split())
    if 100 <= abs(cell) < 1e9:
        return f"{cell:,.0f}"
    return f"{cell:.3g}" if abs(cell) >= 0.1 or cell == 0 else f"{cell:.2e}"


def _table(caption: str, rows: Rows, max_rows: int | None) -> str:
    columns, shown = columns_of(rows), rows[:max_rows]
    lines = ["".join(f"<th>{escape(column)}</th>" for column in columns)]
    lines += ["".join(f"<td>{escape(cell_text(row.get(column)))}</td>" for column in columns) for row in shown]
    if len(shown) < len(rows):
        lines.append(f'<td colspan="{len(columns)}">and {len(rows) - len(shown)} more</td>')
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>\n<caption>{escape(caption)}</caption>\n{body}\n</table>"
