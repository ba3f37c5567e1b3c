"""Conversion of Chemkin files to Cantera's YAML, after repairing the irregularities that published files have."""

import contextlib
import io
import logging
import re
from collections.abc import Callable
from pathlib import Path

from data_gen.base.files import text_encoding

_ELEMENTS = re.compile(r"^[ \t]*ELEM(ENTS?)?\b", re.IGNORECASE | re.MULTILINE)
_END = re.compile(r"^[ \t]*END\b", re.IGNORECASE | re.MULTILINE)


class ConversionError(Exception):
    """The refusal of the files by Cantera's converter, whose output is the message."""


def read_text(path: Path) -> str:
    return path.read_text(text_encoding(path), errors="replace")


def convert(mechanism: Path, thermo: Path | None, transport: Path | None, folder: Path) -> Path:
    """Write Cantera's YAML into `folder`. The repairs keep the line numbers, so the converter's messages stay right."""
    from cantera import ck2yaml

    def mended(role: str, path: Path, mend: Callable[[str], str]) -> str:
        (folder / role).mkdir()
        without_comments = re.sub(r"!.*", "", read_text(path)).replace("\x1a", "")
        (folder / role / path.name).write_text(mend(without_comments), "ascii", errors="replace")
        return str(folder / role / path.name)

    main = mended("mechanism", mechanism, _mechanism)
    thermo_file = mended("thermo", thermo, str) if thermo else None
    transport_file = mended("transport", transport, _table) if transport else None
    target, said = folder / "converted.yaml", io.StringIO()
    logger = ck2yaml.logger
    handlers, propagates = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [logging.StreamHandler(said)], False
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            ck2yaml.convert(main, thermo_file, transport_file, out_name=str(target), quiet=True, permissive=True)
        if not target.exists():
            raise ValueError("nothing was converted")
    except (Exception, SystemExit) as error:
        text = said.getvalue() or str(error)
        raise ConversionError(re.sub(re.escape(str(folder)) + r"/\w+/", "", text)) from None
    finally:
        logger.handlers, logger.propagate = handlers, propagates
    return target


def _mechanism(text: str) -> str:
    """Blank out any title above the elements, and spell out SPECIES, which Chemkin lets a file abbreviate."""
    if elements := _ELEMENTS.search(text):
        text = "\n" * text.count("\n", 0, elements.start()) + text[elements.start() :]
    return re.sub(r"^([ \t]*)SPECIE?\b", r"\1SPECIES", text, flags=re.IGNORECASE | re.MULTILINE)


def _table(text: str) -> str:
    """Cut a transport file at END, after which some files hold fits that only their authors' codes read."""
    return _END.split(text, maxsplit=1)[0]
