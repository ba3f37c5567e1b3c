"""Opening a mechanism with Cantera, which is an optional dependency."""

import contextlib
import functools
import io
import os
import re
import tempfile
import textwrap
import threading
import warnings
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError, listing
from data_gen.base.files import text_encoding
from data_gen.chemistry.chemkin import ConversionError, convert, read_text
from data_gen.chemistry.gas import MAX_REACTIONS, MAX_SPECIES, check_counts

MAX_BYTES = 50_000_000  # A larger file is taken for a wrong path, since detailed mechanisms are far smaller.
# A text of this many characters or more is passed to Cantera as a file, because its time to parse a string grows with
# the square of the length.
LONG_TEXT = 200_000
OLD_FORMATS = {".cti": "cti2yaml", ".xml": "ctml2yaml", ".ctml": "ctml2yaml"}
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
    """Return one gas phase as self-contained YAML, so that this text alone determines every solution."""
    path = _find(file)
    if path.suffix.lower() in OLD_FORMATS:
        converter = OLD_FORMATS[path.suffix.lower()]
        raise InputError(f"{file} is in an old format of Cantera's. Convert it: python -m cantera.{converter} {file}")
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        if not _is_yaml(path):
            readable = _converted(path, thermo, transport, Path(scratch))
        elif thermo or transport:
            raise InputError(f"thermo and transport go with a Chemkin file, and {file} is YAML. Leave them out.")
        else:
            readable = _in_utf8(path, Path(scratch))
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                gas = _gas_phase(readable, phase)
            text = gas.write_yaml(precision=17, header=False, skip_user_defined=True) + _own_elements(gas)
        except (cantera().CanteraError, UnicodeError) as error:
            cause = reason(error).replace(str(readable), path.name)
            if not _is_yaml(path):  # The line numbers would refer to the converted file.
                cause = re.sub(r"Error on lines? [\d and]+of [^:]*: ?", "", cause)
            raise InputError(f"Cantera cannot read {file} ({cause}). Correct the file.") from None
    if gas.phase_of_matter not in ("gas", "supercritical", "unspecified") or gas.n_reactions == 0:
        raise InputError(f"the phase '{gas.name}' of {file} is no reacting gas. Name another phase, or another file.")
    if clash := {"T", "p"} & set(gas.species_names):
        raise InputError(f"a species is called {listing(clash)}, as is a column of the state. Rename it in {file}.")
    return text[text.index("\nphases:") :]  # The part before this holds the date, which would change the hash.


def solution(text: str) -> Any:
    """Return Cantera's Solution for a text from `read_mechanism`. It is mutable, so each thread caches its own."""
    return _solution(text, threading.get_ident())


@functools.lru_cache(maxsize=8)
def _solution(text: str, thread: int) -> Any:
    return new_solution(text)


def new_solution(text: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        if len(text) < LONG_TEXT:
            return cantera().Solution(yaml=text)
        with tempfile.TemporaryDirectory() as scratch:
            file = Path(scratch, "mechanism.yaml")
            file.write_text(text, "utf-8")
            return cantera().Solution(file)


def reason(error: BaseException | str) -> str:
    """Return Cantera's boxed error message as one line, without its frame and its excerpt of the file."""
    lines = [line.strip() for line in str(error).splitlines()]
    words = [line for line in lines if line and not re.match(r"[*|>]|\^|\w+ thrown by ", line)]
    return textwrap.shorten(" ".join(words), 320, placeholder=" ...").rstrip(".")


def _find(file: File) -> Path:
    """Return the path of the file itself, or else of the file of that name in Cantera's data directories."""
    path = Path(file).expanduser()
    places = [path, *(Path(folder, path) for folder in cantera().get_data_directories())]
    found = next((place for place in places if place.is_file()), None)
    if found is None:
        raise InputError(f"there is no mechanism file {file}, here or among Cantera's own. Check the path.")
    if found.stat().st_size > MAX_BYTES:
        raise InputError(f"{file} is larger than the {MAX_BYTES:,} bytes that a mechanism may have. Check the path.")
    return found.resolve()


def _gas_phase(path: Path, phase: str | None) -> Any:
    """Load the named phase. Without a name, load the first phase that is an ideal gas, or else the file's first."""
    if phase is None:
        listed = re.search(r"^phases:(.*?)(?=^\w|\Z)", path.read_text(errors="replace"), re.M | re.S)
        entries = re.split(r"^ {0,2}- ", listed[1], flags=re.M) if listed else []
        ideal = (re.search(r"\bname:\s*['\"]?([^'\"\n,#]+)", entry) for entry in entries if "ideal-gas" in entry)
        phase = next((match[1].strip() for match in ideal if match), "")
    return cantera().Solution(path, phase)


def check_size(file: File) -> None:
    """Refuse a mechanism that is plainly too large for generated rates, without the minutes that loading can take."""
    path = _find(file)
    text = re.sub(r"[!#].*", "", read_text(path))
    if _is_yaml(path):  # The file may hold several phases, so only its reactions are counted.
        n_species, n_reactions = 0, len(re.findall(r"\bequation:", text))
    else:
        species = re.search(r"^\s*SPEC\w*(.*?)(\bEND\b|^\s*(THER|REAC))", text, re.I | re.M | re.S)
        n_species = len(species[1].split()) if species else 0
        n_reactions = len(re.findall(r"^[^=\n]+=", text, re.M))
    if n_species > MAX_SPECIES or n_reactions > MAX_REACTIONS:
        check_counts(n_species or len(re.findall(r"\bcomposition:", text)), n_reactions)


def _is_yaml(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def _in_utf8(path: Path, folder: Path) -> Path:
    """Return the file, or a UTF-8 copy of it. For a copy, add the original's folder to those that Cantera searches."""
    if text_encoding(path) == "utf-8" and path.suffix.islower():
        return path
    cantera().add_directory(str(path.parent))
    copy = folder / f"{path.stem}.yaml"
    copy.write_text(read_text(path), "utf-8")
    return copy


def _own_elements(gas: Any) -> str:
    """Return a YAML section of the atomic weights, which a file may have changed and Cantera does not write."""
    entries = [f"- {{symbol: '{name}', atomic-weight: {gas.atomic_weight(name):.17g}}}\n" for name in gas.element_names]
    return "\nelements:\n" + "".join(entries)


def _converted(path: Path, thermo: File | None, transport: File | None, folder: Path) -> Path:
    try:
        return convert(path, _find(thermo) if thermo else None, _find(transport) if transport else None, folder)
    except ConversionError as error:
        remedy = "Correct it" if thermo else "Correct it, and name its thermo and transport files if they are apart"
        raise InputError(
            f"Cantera's converter cannot read {path.name} as a Chemkin file ({reason(error)}). {remedy}."
        ) from None
