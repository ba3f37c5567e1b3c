"""Opening a mechanism with Cantera, which is an optional dependency."""

import functools
import io
import logging
import os
import re
import tempfile
import threading
import warnings
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError, listing

MAX_BYTES = 50_000_000
File = str | os.PathLike[str]


def cantera() -> Any:
    try:
        import cantera
    except ImportError:
        raise InputError(
            "mechanisms need Cantera, which is not installed. Run `pip install '.[chemistry]'` in lilan's checkout."
        ) from None
    return cantera


def read_mechanism(file: File, phase: str | None, thermo: File | None, transport: File | None) -> str:
    """One gas phase as YAML that refers to no other file, so that this text decides every solve."""
    path = _find(file)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        if path.suffix.lower() not in (".yaml", ".yml"):
            path = _convert(path, thermo and _find(thermo), transport and _find(transport), Path(scratch))
        elif thermo or transport:
            raise InputError(f"thermo and transport go with a Chemkin file, and {file} is YAML. Leave them out.")
        try:
            gas = _gas_phase(path, phase)
            text = gas.write_yaml(precision=17, header=False)
        except (cantera().CanteraError, UnicodeError) as error:
            raise InputError(f"Cantera cannot read {file} ({reason(error)}). Correct the file.") from None
    if gas.phase_of_matter not in ("gas", "supercritical", "unspecified") or gas.n_reactions == 0:
        raise InputError(f"the phase '{gas.name}' of {file} is no reacting gas. Name another phase, or another file.")
    if clash := {"T", "p"} & set(gas.species_names):
        raise InputError(f"a species is called {listing(clash)}, as is a column of the state. Rename it in {file}.")
    return text[text.index("\nphases:") :]  # what comes before holds the date


def solution(text: str) -> Any:
    """Cantera's object for a text from `read_mechanism`. It has a state, so each thread gets its own."""
    return _solution(text, threading.get_ident())


@functools.lru_cache(maxsize=8)
def _solution(text: str, thread: int) -> Any:
    return new_solution(text)


def new_solution(text: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return cantera().Solution(yaml=text)


def reason(error: BaseException | str) -> str:
    """Cantera's boxed message, without its frame and its excerpt of the file."""
    lines = [line.strip() for line in str(error).splitlines()]
    words = [line for line in lines if line and not re.match(r"[*|>]|\^|\w+ thrown by ", line)]
    return " ".join(words)[:240].rstrip(".")


def _find(file: File) -> Path:
    """The file itself, or else the one of that name that Cantera knows."""
    path = Path(file).expanduser()
    found = next((p for folder in cantera().get_data_directories() if (p := Path(folder, path)).is_file()), None)
    if found is None:
        raise InputError(f"there is no mechanism file {file}, here or among Cantera's own. Check the path.")
    if found.stat().st_size > MAX_BYTES:
        raise InputError(f"{file} is larger than the {MAX_BYTES:,} bytes that a mechanism may have. Check the path.")
    return found.resolve()


def _gas_phase(path: Path, phase: str | None) -> Any:
    """Without a name, the first phase that is an ideal gas, or else the first."""
    if phase is None:
        listed = re.search(r"^phases:(.*?)(?=^\w|\Z)", path.read_text(errors="replace"), re.M | re.S)
        entries = re.split(r"^ {0,2}- ", listed[1], flags=re.M) if listed else []
        ideal = (re.search(r"\bname:\s*['\"]?([^'\"\n,#]+)", entry) for entry in entries if "ideal-gas" in entry)
        phase = next((match[1].strip() for match in ideal if match), "")
    return cantera().Solution(path, phase)


def _convert(path: Path, thermo: Any, transport: Any, folder: Path) -> Path:
    cantera()
    from cantera import ck2yaml

    target, said = folder / "mechanism.yaml", io.StringIO()
    listener, logger = logging.StreamHandler(said), ck2yaml.logger
    handlers, logger.handlers = logger.handlers, [listener]
    try:
        files = [file and str(file) for file in (path, thermo, transport)]
        ck2yaml.convert(*files, out_name=str(target), quiet=True, permissive=True)
        if not target.exists():
            raise ValueError("nothing was converted")
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Cantera's converter cannot read {path.name} as a Chemkin file ({reason(said.getvalue() or error)}). "
            "Correct it, and name its thermo and transport files if they are apart."
        ) from None
    finally:
        logger.handlers = handlers
    return target
