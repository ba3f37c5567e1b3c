"""Composing the config with Hydra. Hydra's objects go no further than this module and `launch`."""

import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from data_gen.errors import InputError, first_line
from lilan.jobs.settings import Settings, Step, parse_settings

PATHS = {"run_dir", "data_dir", "data.path", "step.states", "step.start"}
PATHS |= {f"problem.{key}" for key in ("source", "file", "thermo", "transport")}
_MISSING = object()


def _tuned(fallback: Any, *, _node_: Any, _root_: DictConfig) -> Any:
    """${tuned:X}: this key's value in the most specific `tuned` section that has it, or else X."""
    key, preset = _node_._get_full_key(None), _root_.hparams.name
    sections = [("problem", preset), ("problem", "any")]
    if _root_.task.name == "step":
        sections = [("problem", f"step/{preset}"), ("task", preset), ("problem", "step")]
    elif key != "variant.name":
        method = _root_.variant.name if _root_.baseline.name == "none" else _root_.baseline.name
        sections = [("problem", f"{preset}/{method}"), ("baseline", preset), *sections]
    for group, section in sections:
        value = OmegaConf.select(_root_, f"{group}.tuned.{section}.{key}", default=_MISSING)
        if value is not _MISSING:
            return value
    return fallback


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("tuned", _tuned, replace=True)


@contextmanager
def hydra_context() -> Iterator[None]:
    """Hydra, set to our configs, with its errors as one line. A caller's own Hydra is put back afterwards."""
    register_resolvers()
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_module("lilan.conf", version_base="1.3"):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error)) from None
    finally:
        GlobalHydra.instance().hydra = callers


def compose_settings(overrides: Sequence[str]) -> Settings:
    with hydra_context():
        config = compose("train", normalised(overrides), return_hydra_config=True)
        config.run_dir = config.run_dir or config.hydra.run.dir or None
        settings = to_settings(config)
    for key in (override.partition("=")[0] for override in overrides):
        if reason := settings.ignores(key):
            raise InputError(f"{key} means nothing here, since {reason}. Leave it out.")
    return settings


def parse_overrides(overrides: Sequence[str]) -> list[Override]:
    with hydra_context():
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        return parser.parse_overrides([*map(_quoted, overrides)])


def to_settings(config: DictConfig) -> Settings:
    plain: dict[Any, Any] = {key: config[key] for key in config if key != "hydra"}
    for key, value in plain.items():
        if isinstance(value, DictConfig):
            plain[key] = OmegaConf.to_container(value, resolve=True)
            plain[key].pop("tuned", None)
    return parse_settings(plain)


def path_override(key: str, path: Any) -> str:
    """An override that carries any path as text."""
    text = re.sub(r"(\\*)('|\$\{|\Z)", lambda m: m[1] * 2 + ("\\" + m[2] if m[2] else ""), str(path))
    return f"{key}='{text}'"


def normalised(overrides: Sequence[str]) -> list[str]:
    """The overrides as Hydra should get them. A budget in steps or in epochs replaces the preset's other one."""
    budgets = {"hparams.steps", "hparams.epochs"}
    others = budgets - {override.partition("=")[0] for override in overrides}
    return [*map(_quoted, overrides), *(f"{key}=null" for key in others if others != budgets)]


def _quoted(override: str) -> str:
    """Paths may hold spaces, accents or digits alone, which Hydra's grammar would refuse or take for a number."""
    key, _, value = override.partition("=")
    is_path = key in PATHS
    as_it_is = re.fullmatch(r"""null|[\w.:-]*/[\w./:-]*|['"].*|.*\$\{.*""", value, re.ASCII)
    return path_override(key, value) if is_path and not as_it_is else override


def _explain(error: Exception) -> str:
    text = first_line(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"there is no {group} '{name}'. Choose from {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return f"cannot read the override '{error.override}'. Write key=value, with quotes around special characters."
    if "Ambiguous value" in text:
        return f"{text}: a list of values is a sweep. Add -m."
    if unknown := re.match(r"Could not override '([^']*)'", text):
        if unknown[1].startswith("step."):
            keys = ", ".join(Step.model_fields)
            return f"there is no key '{unknown[1]}' here. With task=step, the step has the keys {keys}."
        close = difflib.get_close_matches(unknown[1], _keys(), n=1, cutoff=0.5)
        hint = f"Did you mean {close[0]}? " if close else ""
        return f"there is no key '{unknown[1]}' for this problem and method. {hint}--cfg job lists the keys."
    return f"{text.rstrip('.')}. Check the overrides."


def _keys() -> list[str]:
    config = compose_settings([]).model_dump()
    nested = [f"{group}.{key}" for group, value in config.items() if isinstance(value, dict) for key in value]
    return [key for key in [*config, *nested] if key != "problem.source" and not key.startswith("baseline.")]
