"""Compose the config with Hydra. Hydra's objects go no further than this module and `sweeps.launch`."""

import difflib
import json
import logging
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from data_gen.base.errors import InputError, first_line
from lilan.jobs.applicability import check_keys
from lilan.jobs.search_path import SearchPath, is_flag
from lilan.jobs.settings import Settings, Step, flatten, parse_settings

_FILE_KEYS = {"source", "file", "thermo", "transport"}
PATHS = {"run_dir", "data_dir", "data.path", "step.states", "step.start", "baseline.source"}
PATHS |= {f"problem.{key}" for key in _FILE_KEYS}
BUDGET_KEYS = ("hparams.steps", "hparams.epochs")
# An earlier lilan did not have these keys. The values reproduce its behaviour.
IN_EARLIER_RUNS = {
    "hparams.front_clock": False,
    "hparams.front_time_width": 0,
    "hparams.interpolate": False,
    "hparams.corner_share": 0,
    "hparams.momentum": 0.95,
    "hparams.rounds": 0,
    "hparams.oscillating": 0,
    "hparams.linear_paths": False,
    "data.own_times": False,
    "data.folds": None,
    "select": False,
}
_MISSING = object()
_hydra_lock = threading.RLock()  # Hydra keeps its state in singletons, which all threads share.


def _tuned(fallback: Any, *, _node_: Any, _root_: DictConfig) -> Any:
    """Resolve ${tuned:X} to the key's value in the most specific `tuned` section that has it, or else to X."""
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
def hydra_context(path: SearchPath | None = None) -> Iterator[Hydra]:
    """Set Hydra up with our configs, and shorten its errors to one line. Restore the caller's Hydra afterwards."""
    with _hydra_lock:
        register_resolvers()
        callers, (first, *others) = GlobalHydra.instance().hydra, (path or SearchPath()).folders
        GlobalHydra.instance().clear()
        version.setbase("1.3")
        search_path = create_config_search_path(f"file://{first}")
        for folder in reversed(others):
            search_path.append("lilan", f"file://{folder}", anchor=SearchPathQuery(provider="main"))
        try:
            yield Hydra.create_main_hydra2("lilan", search_path)
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise InputError(_explain(error)) from None
        finally:
            GlobalHydra.instance().hydra = callers


def compose_settings(overrides: Sequence[str]) -> Settings:
    path = SearchPath.of(overrides)
    with hydra_context(path) as hydra:
        config = hydra.compose_config(path.name, normalised(overrides), RunMode.RUN, from_shell=False)
        if "hparams" not in config:
            raise InputError(f"{path.name}.yaml lacks lilan's keys. Start it with `defaults: [train, _self_]`.")
        if "hydra.run.dir" in _keys_of(overrides):
            config.run_dir = config.run_dir or config.hydra.run.dir or None
        return to_settings(config, path, _keys_of(overrides))


def show_info(overrides: Sequence[str], topic: str) -> None:
    """Print what Hydra's --info prints about this topic."""
    path, root = SearchPath.of(overrides), logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    with hydra_context(path) as hydra:
        try:
            hydra.show_info(topic, path.name, normalised(overrides))
        finally:
            root.level, root.handlers = level, handlers


def parse_overrides(overrides: Sequence[str]) -> list[Override]:
    with hydra_context(SearchPath.of(overrides)) as hydra:
        lines = [_with_quoted_path(line) for line in overrides if not is_flag(line)]
        return OverridesParser.create(hydra.config_loader).parse_overrides(lines)


def to_settings(config: DictConfig, path: SearchPath, given: frozenset[str] = frozenset()) -> Settings:
    """Turn a composed config into checked settings. `given` holds the keys of the command's own overrides."""
    plain = _plain(config)
    for group in ("problem", "baseline"):
        for key in _FILE_KEYS.intersection(plain[group] if isinstance(plain.get(group), dict) else ()):
            plain[group][key] = _beside_configs(plain[group][key], path)
    tuned = [(group, key) for group in ("data", "hparams") for key in config.get(group, ())]
    plain["defaulted"] = [f"{group}.{key}" for group, key in tuned if OmegaConf.is_interpolation(config[group], key)]
    settings = parse_settings(plain | {"given": given})
    check_keys(settings)
    return settings


def _keys_of(overrides: Sequence[str]) -> frozenset[str]:
    return frozenset(line.partition("=")[0] for line in overrides)


def _plain(config: DictConfig) -> dict[Any, Any]:
    plain: dict[Any, Any] = {key: config[key] for key in config if key != "hydra"}
    for key, value in plain.items():
        if OmegaConf.is_config(value):
            plain[key] = OmegaConf.to_container(value, resolve=True)
        if isinstance(plain[key], dict):
            plain[key].pop("tuned", None)
    return plain


def _beside_configs(named: Any, path: SearchPath) -> Any:
    """Look for a file in the user's folders of configs, if it is not in the working folder."""
    file = str(named).rpartition(":")[0] or str(named)
    found = None if Path(file).exists() else path.find(file)
    return f"{found}{str(named)[len(file) :]}" if found else named


def _for_a_saved_run(path: SearchPath) -> list[str]:
    """Return the overrides that train a saved config anew, with the keys that an earlier lilan did not have."""
    if (saved := path.saved_run()) is None:
        return []
    task = saved.get("task", {}).get("name", "trajectory")
    defaults = compose_settings(["problem=custom", f"task={task}"])
    current = flatten(defaults.model_dump(mode="json", exclude={"problem", "baseline"}))
    missing = {key: value for key, value in current.items() if key not in flatten(saved) and value != {}}
    missing |= {key: off for key, off in IN_EARLIER_RUNS.items() if key in missing}
    added = [f"++{key}={json.dumps(value)}" for key, value in missing.items() if not key.startswith("sweep.")]
    return ["run_dir=null", "resume=false", "overwrite=false", "sweep.name=grid", *added]


def quoted(text: str) -> str:
    """Quote any text as a value in Hydra's grammar."""
    escaped = re.sub(r"(\\*)('|\$\{|\Z)", lambda m: m[1] * 2 + ("\\" + m[2] if m[2] else ""), text)
    return f"'{escaped}'"


def path_override(key: str, path: Any) -> str:
    """Return an override that carries any path as text."""
    return f"{key}={quoted(str(path))}"


def normalised(overrides: Sequence[str]) -> list[str]:
    """Prepare the overrides for Hydra. A budget in steps replaces the preset's budget in epochs, and the reverse."""
    lines = _for_a_saved_run(SearchPath.of(overrides))
    lines += [_with_quoted_path(line) for line in overrides if not is_flag(line)]
    given = _keys_of(overrides)
    if given.intersection(BUDGET_KEYS):
        lines += [f"{key}=null" for key in BUDGET_KEYS if key not in given]
    return lines


def _with_quoted_path(override: str) -> str:
    """Quote a path, since Hydra's grammar refuses spaces and accents, and takes digits alone for a number."""
    key, _, value = override.partition("=")
    as_it_is = re.fullmatch(r"""null|[\w.:-]*/[\w./:-]*|['"].*|.*\$\{.*""", value, re.ASCII)
    return path_override(key, value) if key in PATHS and not as_it_is else override


def _explain(error: Exception) -> str:
    text = first_line(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"there is no {group} '{name}'. Choose from {', '.join(error.options)}."
    if isinstance(error, yaml.YAMLError):
        return f"a config is no valid YAML ({' '.join(str(error).split())[:200]}). Correct it."
    if isinstance(error, OverrideParseException):
        return f"cannot read the override '{error.override}'. Write key=value, with quotes around special characters."
    if "Ambiguous value" in text:
        if mixture := re.search(r"'(problem\.(?:fuel|oxidizer|mixture))=(.*)'", text):
            return f"a mixture with commas needs quotes. Write \"{mixture[1]}='{mixture[2]}'\"."
        return f"{text}: a list of values is a sweep. Add -m."
    if unknown := re.match(r"Could not override '([^']*)'", text):
        key = unknown[1]
        if key.startswith("step."):
            return (
                f"there is no key '{key}' here. With task=step, the step has the keys {', '.join(Step.model_fields)}."
            )
        is_misspelt = difflib.get_close_matches(key, _known_keys(), cutoff=0.85)
        if key.startswith(("trainer.", "callbacks.", "logger.")) and not is_misspelt:
            return f"there is no key '{key}'. To add one for Lightning, write +{key}=VALUE."
        close = difflib.get_close_matches(key, _known_keys(), n=1, cutoff=0.5)
        hint = f"Did you mean {close[0]}? " if close else ""
        return f"there is no key '{key}' for this problem and method. {hint}--cfg job lists the keys."
    return f"{text.rstrip('.')}. Check the overrides."


def _known_keys() -> list[str]:
    config = compose_settings([]).model_dump()
    nested = [f"{group}.{key}" for group, value in config.items() if isinstance(value, dict) for key in value]
    return [key for key in [*config, *nested] if key != "problem.source" and not key.startswith("baseline.")]
