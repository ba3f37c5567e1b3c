"""Every library that the project imports is declared in pyproject.toml, and does not merely come with another."""

import ast
import re
import sys
import tomllib

import pytest
from helpers import ROOT

from data_gen.base.installation import LEFT_OUT

FULL, SMALL = (tomllib.loads((ROOT / folder / "pyproject.toml").read_text()) for folder in (".", "install/predict"))
PROJECT = FULL["project"]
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


def test_the_install_for_prediction_is_the_same_project_with_fewer_dependencies():
    small, wheels = SMALL["project"], [file["tool"]["hatch"]["build"]["targets"]["wheel"] for file in (FULL, SMALL)]
    assert all(small[key] == PROJECT[key] for key in ("name", "requires-python", "scripts"))
    assert SMALL["build-system"] == FULL["build-system"]
    places = {f"../../{name}": wheels[0]["sources"].get(name, name) for name in wheels[0]["only-include"]}
    assert wheels[1]["force-include"] == places
    assert set(small["dependencies"]) < set(PROJECT["dependencies"])  # The ranges of versions are the same too.


def test_every_library_that_the_install_for_prediction_lacks_has_a_message():
    lacking = modules_of(PROJECT["dependencies"]) - modules_of(SMALL["project"]["dependencies"])
    plugins = {"hydra_joblib_launcher", "hydra_submitit_launcher"}  # Only Hydra imports these.
    assert {name.lower() for name in LEFT_OUT} == lacking - plugins
