"""Capture a simulator as the caller holds it, so that every run of a job comes from the same code and settings.

A worker is a fresh interpreter that imports the user's modules itself. A trial import shows which module-level
variables then differ from the caller's. Plain data is sent along. For anything else the workers are forked from the
caller, which is exact. Forking is not the default, because threaded libraries and CUDA do not survive it. Where it is
impossible, the objects are pickled, and the job stops if that does not reproduce them.
"""

import hashlib
import logging
import os
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import psutil

from data_gen.base.errors import InputError, first_line, listing
from data_gen.simulators.inspection import Reach, Variable, assigned_globals, digest, is_library_module, is_plain
from data_gen.simulators.module_sources import ModuleSource, read_sources
from data_gen.simulators.program import Program, pickled, value_of
from data_gen.simulators.running import trial_import

BUILD_INSIDE = "Build that object inside a function with @functools.cache, which each worker then calls once."
MAX_CACHED_PROGRAMS = 4  # The trial import is not repeated for this many simulators that are called in turn.
_programs: dict[str, Program] = {}
_needs_fork: set[str] = set()  # A trial import has shown that the pickled functions with these hashes need a fork.


def program_of(function: Callable[..., Any], is_remote: bool, reuse_workers: bool = True) -> Program:
    """Capture `function` for workers on this machine, or with `is_remote` for those of an executor.

    Without `reuse_workers`, no worker of an earlier call is used, since it may have cached a file that has changed.
    """
    if sys.platform == "win32" or not (hasattr(os, "killpg") and hasattr(os, "fork")):
        raise InputError("a Simulator's workers need Unix process groups, which Windows lacks. Run it under WSL.")
    reach = Reach(function)
    sources = _sources_for(reach)
    environment = _set_at_run_time(reach.names)
    program = Program(uuid.uuid4().hex, b"", sources, {}, environment, tuple(map(os.path.abspath, sys.path)))
    forked = replace(program, inherited=function) if sys.platform == "linux" and not is_remote else None
    try:
        content = pickled(function, [], list(reach.digests))
    except Exception as error:  # It holds an open file, say, or an object of a compiled library.
        if forked:
            return forked
        raise InputError(
            f"the simulator cannot be sent to a worker ({first_line(error)[:120]}). {BUILD_INSIDE}"
        ) from None

    forked = forked if _survives_fork() else None
    function_key = hashlib.sha256(content).hexdigest()
    state = digest([reach.digests, sorted((name, source.text) for name, source in sources.items()), dict(os.environ)])
    key = f"{function_key} {state} {os.getcwd()} {os.getpid()} {is_remote}"
    if reuse_workers and forked and function_key in _needs_fork:
        return forked
    if reuse_workers and key in _programs:
        return _programs[key]
    program = _reconciled(replace(program, pickled=content, digests=reach.digests), function, reach, forked, is_remote)
    if program.inherited:
        _needs_fork.add(function_key)
    else:
        _programs[key] = program
        for oldest in list(_programs)[:-MAX_CACHED_PROGRAMS]:
            del _programs[oldest]
    return program


def state_of(function: Callable[..., Any]) -> str:
    """Hash the user's code and values that a function can reach. If this differs, its results may have changed."""
    reach = Reach(function)
    code = sorted((name, source.code) for name, source in _sources_for(reach).items())
    variables = sorted(item for item in reach.digests.items() if not _is_librarys(item[0]))
    environment = [(name, os.environ[name]) for name in sorted(reach.names & os.environ.keys())]
    return digest([sorted(reach.by_value), variables, code, environment])


def _survives_fork() -> bool:
    """Return False if this process holds a runtime that deadlocks or fails in a forked child."""
    torch = sys.modules.get("torch")
    return "jax" not in sys.modules and not (torch and torch.cuda.is_initialized())


def _sources_for(reach: Reach) -> dict[str, ModuleSource]:
    """Read the modules that the function needs. One that only the workers import may use others that the caller has."""
    included: set[str] = set()
    while True:
        sources = read_sources([*reach.modules, *reach.imports])
        new = [sources[name] for name in (reach.imports & sources.keys()) - included if not sources[name].is_imported]
        if not new:
            return sources
        for source in new:
            included.add(source.name)
            reach.add_code(source.code, source.package)


def _set_at_run_time(names: Iterable[str]) -> dict[str, str | None]:
    """Return those environment variables among `names` that differ from when this process started."""
    initial = psutil.Process().environ()
    named = (initial.keys() | os.environ.keys()) & set(names)
    return {name: os.environ.get(name) for name in named if os.environ.get(name) != initial.get(name)}


def _reconciled(
    program: Program, function: Callable[..., Any], reach: Reach, forked: Program | None, is_remote: bool
) -> Program:
    """Return a program whose workers hold the caller's value of every variable that the function can reach."""
    try:
        differing = trial_import(program, keep_worker=not is_remote)
    except InputError:
        if forked:  # A module's file may be half edited, or gone.
            return forked
        raise
    # A library may have another version where an executor runs, so its variables are not compared there.
    digests = {variable: own for variable, own in program.digests.items() if not _is_librarys(variable)}
    if not differing:
        return replace(program, digests=digests)

    skipped = _private_to_each_process(program, differing)
    changed = [variable for variable in differing if variable not in skipped]
    if forked and not all(is_plain(value_of(variable)) and not _is_state(variable) for variable in changed):
        return forked
    if scratch := [one for one in changed if _is_state(one) and (one[1] in reach.assigned or _is_librarys(one))]:
        logging.getLogger("lilan").warning(
            "the simulator has changed %s in this process, and its workers start from the value on import instead.",
            _named(scratch),
        )
    skipped += scratch
    sent = [variable for variable in changed if variable not in scratch]
    # A library's object need not hash alike after pickling, so only plain data and code are compared again.
    skipped += [one for one in sent if not (is_plain(value_of(one)) or hasattr(value_of(one), "__qualname__"))]
    try:
        content = pickled(function, sent, [variable for variable in program.digests if variable not in sent])
    except Exception as error:
        raise InputError(
            f"{_named(sent)} changed after the import, and cannot be sent to a worker ({first_line(error)[:120]}). "
            f"{BUILD_INSIDE}"
        ) from None
    digests = {variable: own for variable, own in digests.items() if variable not in skipped}
    program = replace(program, key=uuid.uuid4().hex, pickled=content, digests=digests)
    if remaining := trial_import(program, keep_worker=not is_remote):
        if forked:
            return forked
        raise InputError(
            f"{_named(remaining)} in this process is not what a worker gets by importing it, so the runs would come "
            "from other code. Reload the module if its file was edited, or make the change in the file."
        )
    return program


def _private_to_each_process(program: Program, differing: dict[Variable, str]) -> list[Variable]:
    """Return the variables that get another name at every import, such as a scratch folder. Workers keep their own."""
    names = [one for one in differing if isinstance(value_of(one), str | PurePath | tempfile.TemporaryDirectory)]
    again = trial_import(program, keep_worker=False) if names else {}
    return [variable for variable in names if again.get(variable) != differing[variable]]


def _is_state(variable: Variable) -> bool:
    """Return whether a variable's own module assigns to it, as to a flag that says that a library is initialised.

    Such a value may be true only of this process, so it is not enough to send it.
    """
    module, name = variable
    loader = getattr(sys.modules[module].__spec__, "loader", None)
    try:
        return name in assigned_globals(loader.get_code(module))  # type: ignore[union-attr]
    except (AttributeError, ImportError, OSError, SyntaxError, TypeError):  # It is compiled, or its file is broken.
        return False


def _is_librarys(variable: Variable) -> bool:
    return is_library_module(sys.modules[variable[0]])


def _named(variables: Iterable[Variable]) -> str:
    return listing(map(".".join, variables), 4)
