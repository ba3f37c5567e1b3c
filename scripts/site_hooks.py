"""MkDocs hooks that make the README the site's first page, and turn links that leave docs/ into plain text."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]  # the checkout


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown: str, page: Any, config: Any, files: Files) -> str:
    docs = ROOT / "docs"

    def within_the_site(link: re.Match[str]) -> str:
        target = ((docs / page.file.src_uri).parent / link["path"]).resolve()
        return link[0] if target.is_relative_to(docs) or not target.exists() else link["text"]

    return re.sub(r"\[(?P<text>[^\]]*)\]\((?P<path>\.\./[^)#]*)\)", within_the_site, markdown)
