"""What an analysis shows: its progress, and a page with its remarks, figures and tables."""

import base64
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from jinja2 import Template
from matplotlib.figure import Figure
from tqdm import tqdm

from data_gen.base.files import write_file
from lilan.evaluation.plots import png
from lilan.surrogate.surrogate import Surrogate
from lilan.tables import Rows, cell_text


def progress(title: str, total: int | None, unit: str, shown: bool) -> tqdm:
    return tqdm(desc=title, total=total, unit=unit, mininterval=0.2 if sys.stderr.isatty() else 5, disable=not shown)


def meanings(surrogate: Surrogate) -> dict[str, str]:
    """Of those inputs whose names say little: the equation of each uncertain rate."""
    return dict(surrogate._metadata.origin.get("data", {}).get("input_meanings", {}))


def write_page(
    path: Path, title: str, remarks: Sequence[str], figures: Mapping[str, Figure], tables: Mapping[str, Rows]
) -> None:
    template = Template(Path(__file__).with_name("page.html.jinja").read_text(), autoescape=True)
    pictures = {heading: base64.b64encode(png(figure)).decode() for heading, figure in figures.items()}
    write_file(path, template.render(title=title, remarks=remarks, pictures=pictures, tables=tables, text=cell_text))
