"""The README and the manual: their examples run, and their links and names exist."""

import dataclasses
import inspect
import re
import runpy
from pathlib import Path

import pytest
from helpers import ROOT

import lilan
from lilan.analysis.posterior import Posterior
from lilan.analysis.sensitivity import Sensitivity

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def programs(page):
    """A Python example that starts with an import stands alone. Any other continues the one before it."""
    found = []
    for language, code in FENCED.findall(page.read_text()):
        if language == "python" and code.startswith(("import ", "from ")):
            found.append(code)
        elif language == "python":
            found[-1] += code
    return found


EXAMPLES = {f"{page.stem}-{number}": code for page in PAGES for number, code in enumerate(programs(page), start=1)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One for all examples, so that they share their generated data."""
    return tmp_path_factory.mktemp("examples")


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    script = Path(f"{name.replace('-', '_')}.py")
    script.write_text(EXAMPLES[name])
    assert runpy.run_path(str(script), run_name="__main__")["lilan"] is lilan


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_python_stands_outside_the_examples_that_run(page):
    prose = FENCED.sub("", page.read_text())
    assert not re.findall(r"^    .*(?:import lilan|lilan\.\w+\().*", prose, re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def public_words(thing):
    """The arguments of a call, and of a class also its own methods and properties, with their arguments."""
    if isinstance(thing, type) and issubclass(thing, Exception):
        return set()
    words = set()
    if dataclasses.is_dataclass(thing):
        words |= {field.name for field in dataclasses.fields(thing)}
    elif thing not in (lilan.Surrogate, lilan.Stepper, lilan.Stream):  # which users do not make themselves
        words |= set(inspect.signature(thing).parameters)
    if thing in (lilan.Surrogate, lilan.Stepper, lilan.Stream, lilan.Solver, Posterior, Sensitivity):
        for name, member in vars(thing).items():
            words.add(name)
            if inspect.isfunction(member) and not name.startswith("_"):
                words |= set(inspect.signature(member).parameters) - {"self"}
    return {word for word in words if not word.startswith("_")}


def test_the_reference_has_every_public_name_and_argument():
    sections = (ROOT / "docs" / "reference.md").read_text().split("\n## ")
    things = {name: [getattr(lilan, name)] for name in lilan.__all__}
    things["infer"].append(Posterior)
    things["sensitivity"].append(Sensitivity)
    for name, described in things.items():
        (section,) = [text for text in sections if f"`{name}`" in text.partition("\n")[0]]
        in_code = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", section))))
        for thing in described:
            assert public_words(thing) - in_code == set(), name


def test_the_way_in_names_functions_that_exist():
    steps = re.findall(r"`([\w/]+\.py)`: ((?:`[\w.]+`(?:, )?)+)", (ROOT / "docs" / "architecture.md").read_text())
    assert len(steps) > 10
    for path, names in steps:
        for name in re.findall(r"\w+", names):
            assert re.search(rf"(def|class) {name}\b", (ROOT / path).read_text()), f"{path}: {name}"
