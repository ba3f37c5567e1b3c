"""The README and the manual: their examples run, and their links and names exist."""

import dataclasses
import inspect
import re
import runpy
from pathlib import Path

import pytest
from helpers import ROOT

import lilan
from lilan.analysis.indices import Sensitivity
from lilan.analysis.posterior import Posterior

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


EXAMPLES = {
    f"{page.stem}-{number}": code
    for page in PAGES
    if page.parent.name != "tutorials"  # which run in a kernel
    for number, code in enumerate(programs(page), start=1)
}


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


def public_calls():
    """Each with its docstring and its arguments."""
    made_by_lilan = (lilan.Surrogate, lilan.Stepper, lilan.Stream, Posterior, Sensitivity)
    for thing in [*(getattr(lilan, name) for name in lilan.__all__), Posterior, Sensitivity]:
        if isinstance(thing, type) and issubclass(thing, Exception):
            continue
        if thing not in made_by_lilan:
            yield thing, set(inspect.signature(thing).parameters)
        if thing in (*made_by_lilan, lilan.Solver):
            for name, member in vars(thing).items():
                if inspect.isfunction(member) and not name.startswith("_"):
                    yield member, set(inspect.signature(member).parameters) - {"self"}


def described(thing, section):
    """The names under one of NumPy's sections."""
    text = re.split(r"\n\w+\n-+\n", (inspect.getdoc(thing) or "").partition(f"{section}\n{'-' * len(section)}\n")[2])[0]
    return {name.strip(" *") for line in re.findall(r"^\S[^:\n]*", text, re.MULTILINE) for name in line.split(",")}


def test_the_reference_has_every_public_name_and_its_docstring_every_argument():
    entries = re.findall(r"^::: \S*?(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    assert sorted(entries) == sorted([*lilan.__all__, "Posterior", "Sensitivity"])
    for call, arguments in public_calls():
        assert inspect.getdoc(call) and described(call, "Parameters") == arguments, call
    for result in (Posterior, Sensitivity):
        fields = {field.name for field in dataclasses.fields(result) if not field.name.startswith("_")}
        assert described(result, "Attributes") == fields


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_prose_has_the_fields_words(page):
    prose = re.sub(r"`[^`]*`|\]\([^)]*\)", "", FENCED.sub("", page.read_text()))
    ours = re.findall(r"\b(?:R2|[Tt]he bound|(?:un)?familiar|totals|peers?|raced?|rooms?)\b", prose)
    assert not ours or page.stem == "glossary"


def test_the_way_in_names_functions_that_exist():
    steps = re.findall(r"`([\w/]+\.py)`: ((?:`[\w.]+`(?:, )?)+)", (ROOT / "docs" / "architecture.md").read_text())
    assert len(steps) > 10
    for path, names in steps:
        for name in re.findall(r"\w+", names):
            assert re.search(rf"(def|class) {name}\b", (ROOT / path).read_text()), f"{path}: {name}"
