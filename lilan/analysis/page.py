"""The page of an analysis, with its remarks, figures and tables."""

import base64
from collections.abc import Mapping
from pathlib import Path

from jinja2 import Template
from markupsafe import Markup
from matplotlib.figure import Figure

from data_gen.base.display import View
from data_gen.base.files import write_file
from lilan.figures import png
from lilan.tables import Rows


def write_page(path: Path, view: View, figures: Mapping[str, Figure], further_tables: Mapping[str, Rows]) -> None:
    template = Template(Path(__file__).with_name("page.html.jinja").read_text(), autoescape=True)
    pictures = {heading: base64.b64encode(png(figure)).decode() for heading, figure in figures.items()}
    opening, ending = Markup(view.html(with_title=False)), Markup(View("", further_tables).html(with_title=False))
    write_file(path, template.render(title=view.title, opening=opening, pictures=pictures, ending=ending))
