"""Every library that the project imports is declared in pyproject.toml, and does not merely come with another."""

import ast
import re
import sys
import tomllib

import pytest
from helpers import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
# These distributions are imported under another name than their own.
MODULES = {"hydra-core": "hydra", "pillow": "pil", "pyyaml": "yaml", "scikit-learn": "sklearn"}
MODULES |= {"scikit-sundae": "sksundae"}


def modules_of(requirements):
    names = (re.match(r"[\w.-]+", requirement)[0].lower() for requirement in requirements)
    return {MODULES.get(name, name.replace("-", "_")) for name in names}


def imported_in(folder):
    """Return the top-level names that the folder's files import, apart from Python's and the project's own."""
    files, found = list((ROOT / folder).rglob("*.py")), set()
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_bytes()))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            found.add(node.module)
    own = {"lilan", "data_gen"}
    if folder not in own:  # Scripts import their neighbours by name.
        own |= {name for file in files for name in (file.stem, file.parent.name)}
    return {name.lower() for name in {name.partition(".")[0] for name in found} - own - sys.stdlib_module_names}


@pytest.mark.parametrize("folder", ["lilan", "data_gen", "examples", "scripts"])
def test_every_imported_library_is_declared(folder):
    extras = [line for name, lines in EXTRAS.items() if name != "dev" or folder == "scripts" for line in lines]
    imported = imported_in(folder)
    assert "numpy" in imported
    assert imported - modules_of([*PROJECT["dependencies"], *extras]) == set()
