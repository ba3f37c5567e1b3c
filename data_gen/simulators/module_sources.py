"""The source text of the user's modules, read once when a job starts and then imported by every worker.

A file that is saved while the job runs therefore does not reach the workers that start later.
"""

import functools
import importlib.util
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from data_gen.simulators.inspection import imported_names, is_library


@dataclass(frozen=True)
class ModuleSource:
    """The text of one of the user's modules, and whether the caller had imported that module."""

    name: str
    file: str
    text: bytes
    is_imported: bool

    @property
    def is_package(self) -> bool:
        return Path(self.file).stem == "__init__"

    @property
    def package(self) -> str:
        return self.name if self.is_package else self.name.rpartition(".")[0]

    @property
    def code(self) -> CodeType:
        return _compiled(self.text, self.file)[0]


@functools.lru_cache(maxsize=2048)  # Every call with tolerance= reads the sources again.
def _compiled(text: bytes, file: str, package: str = "") -> tuple[CodeType, frozenset[str]]:
    """Return a module's code, and the names that it imports. A syntax error is left for the import to report."""
    try:
        code = compile(text, file, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        code = compile("", file, "exec")
    return code, frozenset(imported_names(code, package))


def read_sources(names: Iterable[str]) -> dict[str, ModuleSource]:
    """Read the user's modules among `names`, and all of the user's modules that those import. None is executed."""
    sources, pending, tried = {}, list(names), {"", "__main__"}
    while pending:
        if (name := pending.pop()) in tried:
            continue
        tried.add(name)
        pending.append(name.rpartition(".")[0])
        spec = _users_spec(name)
        if spec and spec.origin and spec.origin.endswith(".py") and Path(spec.origin).is_file():
            source = sources[name] = ModuleSource(
                name, spec.origin, Path(spec.origin).read_bytes(), name in sys.modules
            )
            pending += _compiled(source.text, source.file, source.package)[1]
    return sources


def _users_spec(name: str) -> ModuleSpec | None:
    """Locate a module of the user's without importing its packages, as importlib.util.find_spec would."""
    package, _, last = name.rpartition(".")
    if name in sys.modules:
        spec = getattr(sys.modules[name], "__spec__", None)
    elif not all(part.isidentifier() for part in name.split(".")):
        return None
    elif package:
        parent = _users_spec(package)
        folders = list(parent.submodule_search_locations or ()) if parent else []
        spec = PathFinder.find_spec(last, folders) if folders else None
    else:
        spec = importlib.util.find_spec(name)
    return None if spec is None or is_library(name, spec.origin if spec.has_location else None) else spec


class SourceFinder:
    """An import hook that executes the given text of a module in the place of its file's present content."""

    def __init__(self, sources: Mapping[str, ModuleSource]) -> None:
        self.sources = sources

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """Return a spec that loads the captured text, or None to leave the module to the usual import."""
        source = self.sources.get(name)
        if source is None or target is not None:  # An explicit reload asks for the file.
            return None
        found = PathFinder.find_spec(name, path)
        file = found.origin if found and found.origin else source.file
        if file != source.file and not source.is_imported:  # The simulator has put another folder on its path.
            return None
        if Path(source.file).exists():  # Otherwise this is another machine, whose data files lie beside its own copy.
            file = source.file
        folders = [str(Path(file).parent)] if source.is_package else None
        loader = _TextLoader(name, file, source.text)
        return importlib.util.spec_from_file_location(name, file, loader=loader, submodule_search_locations=folders)


class _TextLoader(SourceFileLoader):
    def __init__(self, name: str, file: str, text: bytes) -> None:
        super().__init__(name, file)
        self.text = text

    def get_code(self, fullname: str | None) -> CodeType:
        return compile(self.text, self.path, "exec", dont_inherit=True)
