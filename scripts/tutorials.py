"""Run tutorials in a real Jupyter kernel, and write their output and pictures back into their pages.

    python scripts/tutorials.py docs/tutorials/*.md

A block of Python is a cell, and so is each command in a block of sh. The tests run them at a small size.
"""

import base64
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient

from data_gen.base.files import write_file

# A block of code, with the output and the picture that follow it.
BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?P<text>\n```text\n.*?^```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<file>[^)]*)\)\n)?",
    re.MULTILINE | re.DOTALL,
)
SHELL = """import subprocess as _subprocess
_done = _subprocess.run({command!r}, shell=True, stdout=_subprocess.PIPE, stderr=_subprocess.STDOUT, text=True)
assert _done.returncode == 0, _done.stdout
print(_done.stdout)"""
LAST_LINES = 9  # A page shows this many last lines of a cell's output, so that progress logs do not crowd it.


def execute(sources: list[str], folder: Path) -> list[list[Any]]:
    """Run cells in a Jupyter kernel, and return the outputs of each. A cell that raises ends the run."""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    client = NotebookClient(notebook, timeout=1800, kernel_name="python3", resources={"metadata": {"path": folder}})
    client.execute(env=os.environ | {"PATH": path})
    return [cell.outputs for cell in notebook.cells]


def run(page: Path, folder: Path, changed: Callable[[str], str] = str) -> list[tuple[re.Match[str], list[Any]]]:
    """Run the blocks of a page, each after `changed` has edited its code, and return them with their outputs."""
    blocks, sources = list(BLOCK.finditer(page.read_text())), []
    for block in blocks:
        code = changed(block["code"])
        sources.append(code if block["language"] == "python" else SHELL.format(command=f"set -e\n{code}"))
    return list(zip(blocks, execute(sources, folder), strict=True))


def text_of(outputs: list[Any]) -> str:
    """Return the text that a cell printed or returned, as it is left on the screen."""
    texts = [output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs]
    text = "".join(text for text, output in zip(texts, outputs, strict=True) if not picture_of([output]))
    return "\n".join(filter(None, (line.rpartition("\r")[2].rstrip() for line in text.split("\n"))))


def picture_of(outputs: list[Any]) -> bytes | None:
    found = [output["data"]["image/png"] for output in outputs if "image/png" in output.get("data", {})]
    return base64.b64decode(found[-1]) if found else None


def refresh(page: Path) -> None:
    """Run a page, and replace its output blocks and pictures with the new ones."""
    with tempfile.TemporaryDirectory() as folder:
        results = run(page, Path(folder))
    text = page.read_text()
    for block, outputs in reversed(results):
        if block["picture"]:
            picture = picture_of(outputs)
            assert picture, f"{page}: nothing draws {block['file']}"
            write_file(page.parent / block["file"], picture)
        if block["text"]:
            lines = text_of(outputs).replace(folder, ".").splitlines()
            # A warning begins with the kernel's file and line, and ends with that line's code.
            lines = [re.sub(r"^\S+\.py:\d+: ", "", line) for line in lines if not line.startswith("  posterior =")]
            # A table of candidates is shown whole.
            first = min([len(lines) - LAST_LINES, *(at for at, line in enumerate(lines) if line.startswith("| cand"))])
            shown = "\n".join(["...", *lines[first:]] if first > 1 else lines)
            text = f"{text[: block.start('text')]}\n```text\n{shown}\n```\n{text[block.end('text') :]}"
    write_file(page, text)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name))
