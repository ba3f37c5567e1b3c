"""The README and the manual: their examples run, and their links and names exist."""

import ast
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
    """Return a page's Python examples. A block that does not start with an import continues the one before it."""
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
    """Return one folder for all examples, so that they share their generated data."""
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
    """Yield each public function, class and method, with the names of its arguments."""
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
    """Return the names that one section of a NumPy-style docstring describes."""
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
def test_prose_uses_the_standard_terms(page):
    prose = re.sub(r"`[^`]*`|\]\([^)]*\)", "", FENCED.sub("", page.read_text()))
    assert not re.findall(r"\b(?:R2|[Tt]he bound|(?:un)?familiar|totals|peers?|raced?|rooms?|lessons?)\b", prose)


def source_texts():
    """Yield every string literal of the two packages, with `...` for each part that is filled in when it is printed."""
    for path in (path for package in ("data_gen", "lilan") for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.JoinedStr):
                yield "".join(part.value if isinstance(part, ast.Constant) else "..." for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield re.sub(r"%[sd]", "...", node.value)


def test_troubleshooting_quotes_messages_that_the_source_has():
    quoted = re.findall(r"^\| `([^`]+)` \|", (ROOT / "docs" / "troubleshooting.md").read_text(), re.MULTILINE)
    source = re.sub(r"\.\.\.(?: \.\.\.)+", "...", "\n".join(source_texts()))
    assert len(quoted) > 20
    assert [message for message in quoted if message not in source] == []


def test_the_architecture_names_functions_that_exist():
    steps = re.findall(r"`([\w/]+\.py)`: ((?:`[\w.]+`(?:, )?)+)", (ROOT / "docs" / "architecture.md").read_text())
    assert len(steps) > 10
    for path, names in steps:
        for name in re.findall(r"\w+", names):
            assert re.search(rf"(def|class) {name}\b", (ROOT / path).read_text()), f"{path}: {name}"
