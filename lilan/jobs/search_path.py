"""The folders in which configs are looked for. They travel among a job's overrides, as --config-dir=DIR."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "train.yaml").exists() else _PACKAGE.with_name("conf")
DIR, NAME = "--config-dir=", "--config-name="


def is_flag(line: str) -> bool:
    return line.startswith((DIR, NAME))


@dataclass(frozen=True)
class SearchPath:
    """The folders of configs, with the user's first, and the name of the primary config."""

    folders: tuple[Path, ...] = (CONF,)
    name: str = "train"

    @classmethod
    def of(cls, lines: Sequence[str]) -> "SearchPath":
        """Read --config-dir and --config-name from a job's overrides."""
        folders = [Path(line.removeprefix(DIR)).expanduser() for line in lines if line.startswith(DIR)]
        name = Path(next((line.removeprefix(NAME) for line in lines if line.startswith(NAME)), "train")).expanduser()
        if name.is_file() and name.suffix == ".yaml" and not folders:
            folders, name = [name.parent], Path(name.name)
        for folder in folders:
            if not folder.is_dir():
                raise InputError(f"there is no folder {folder}. Give --config-dir a folder of configs.")
            if str(folder.resolve()) not in sys.path:  # Its configs may name classes that lie beside them.
                sys.path.append(str(folder.resolve()))
        path = cls((*(folder.resolve() for folder in folders), CONF), str(name).removesuffix(".yaml"))
        if path.find(f"{path.name}.yaml") is None:
            raise InputError(f"there is no config {path.name}.yaml. Give its folder with --config-dir.")
        return path

    def find(self, relative: str) -> Path | None:
        return next((folder / relative for folder in self.folders if (folder / relative).is_file()), None)

    def saved_run(self) -> dict[str, Any] | None:
        """Return the content of the primary config, if a run wrote it."""
        import yaml  # Every command imports this module, and the install for prediction has no PyYAML.

        try:
            file = self.find(f"{self.name}.yaml") or Path()
            content = None if self.name == "train" else yaml.safe_load(file.read_bytes())
        except yaml.YAMLError:
            return None
        return content if isinstance(content, dict) and "defaults" not in content and "hparams" in content else None
