"""Which module may know of which, as docs/architecture.md draws it."""

import ast
import graphlib

from helpers import ROOT

DATA_GEN = "base codegen solvers chemistry lithium problems signals sets importers steps simulators"
LILAN = "console tables scaling figures nets saved training native surrogate evaluation transforms models validation"
LILAN += " analysis benchmark dashboards jobs sweeps studies cli"
DOORS = ("lilan.cli.", "lilan.jobs.tasks.choice", "lilan.jobs.data", "lilan.surrogate.load")  # to the steppers

FILES = [path for package in ("data_gen", "lilan") for path in (ROOT / package).rglob("*.py")]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in FILES
}
del TREES["lilan"]  # which names every public call, and imports none until it is asked for


def imported(tree):
    """Anywhere in it: inside functions and for the type checker too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module


IMPORTS = {name: set(imported(tree)) for name, tree in TREES.items()}
OURS = {name: found & set(TREES) for name, found in IMPORTS.items()}


def level(name):
    top, *parts = name.replace("lilan.steppers.", "lilan.").split(".")
    order = (DATA_GEN if top == "data_gen" else LILAN).split()
    return top == "lilan", order.index(parts[0]) if parts else -1


def test_data_gen_needs_neither_torch_nor_lilan():
    for name, found in IMPORTS.items():
        assert not (name.startswith("data_gen") and {one.partition(".")[0] for one in found} & {"torch", "lilan"}), name


def test_imports_point_back_along_the_flow_of_data():
    assert [(name, other) for name, found in OURS.items() for other in found if level(other) > level(name)] == []


def test_no_modules_import_each_other():
    # NumPy calls a method of the symbols for each of its functions, and those functions make symbols.
    symbols = "data_gen.codegen.traced_values"
    graph = OURS | {symbols: OURS[symbols] - {"data_gen.codegen.traced_numpy"}}
    graphlib.TopologicalSorter(graph).prepare()  # which raises, with the circle


def test_the_main_job_meets_no_stepper():
    wing = ("lilan.steppers", "data_gen.steps")
    visitors = {name for name, found in OURS.items() if any(other.startswith(wing) for other in found)}
    assert "lilan.surrogate.load" in visitors
    assert [name for name in visitors if not name.startswith((*wing, *DOORS))] == []


def private_names(tree):
    """Those that a module defines, and those that it reads off an object other than self."""
    defined, reached = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.ImportFrom):
            reached |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
            reached.add(node.attr)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            defined.add(node.attr)
    return [{name for name in names if name[0] == "_" and name[-1] != "_"} for names in (defined, reached)]


def test_no_module_reaches_into_anothers_private_names():
    found = {name: private_names(tree) for name, tree in TREES.items()}
    ours = set().union(*(defined for defined, _ in found.values()))
    assert {name: foreign for name, (defined, reached) in found.items() if (foreign := reached & ours - defined)} == {}
