"""A run's folder: choosing it, holding it, and deciding what may happen to what is already there."""

import itertools
import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from data_gen.base.errors import InputError, first_line
from data_gen.base.files import make_folder, remove_leftovers, write_file
from data_gen.base.locks import Busy, locked
from lilan.jobs.config import BUDGET_KEYS, PATHS
from lilan.jobs.earlier_runs import NEWEST_KEY, with_earlier_defaults
from lilan.jobs.settings import Settings, flatten
from lilan.nets.architecture import GAUSSIAN_PROCESS, POLYNOMIAL
from lilan.saved.file import FILE_NAME, BaseMetadata, read_surrogate

log = logging.getLogger("lilan")
RUNS = Path("runs")
BEGUN_EARLIER = "# An earlier lilan began this run, which keeps that lilan's defaults.\n"
# A resumed run may change the UNLISTED keys silently, and the HARMLESS ones and its BUDGET with a remark. Files may
# move, since the data itself is compared by content.
UNLISTED = ("run_dir", "resume", "overwrite", "test", "variant.chosen", "sweep.")
SOURCES = tuple(PATHS - {"run_dir", "data_dir"})
HARMLESS = ("data_dir", "data.audit", *SOURCES, "logger.", "callbacks.", "trainer.", "hparams.validations")
BUDGET = (*BUDGET_KEYS, "hparams.target_minutes", "hparams.smooth_factor")
# Studies name their folders by the deciding values. These came later, so they must not rename the finished runs.
LATER_DEFAULTS = (("scaling.pca", True), ("baseline.closed_form", False), ("select", False))


class RunFolder:
    """The folder of one run, which names its files and guards them against being lost or mixed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config, self.checkpoint = path / "config.yaml", path / "checkpoints" / "last.ckpt"
        self.surrogate, self.report, self.history = path / FILE_NAME, path / "report.html", path / "history.csv"
        self.error_over_time, self.failure = path / "error_over_time.csv", path / "failure.txt"
        self.scratch = path / "folds"  # It holds the fold networks of a cross-validation.
        self.metrics = path / "metrics.json"  # It is written last, so it marks a finished run.
        self.files = [self.metrics, self.surrogate, self.report, self.error_over_time, self.checkpoint, self.history]

    def attempt(self, steps: int, number: int) -> Path:
        """Return the checkpoint of one attempt at a target error. Another budget may give it other steps."""
        return self.path / f"attempt-{number}-{steps}" / self.checkpoint.name

    @classmethod
    def choose(cls, settings: Settings) -> "RunFolder":
        """Return `run_dir` or a new numbered folder. A resume takes the latest one that fits the command best."""
        if settings.run_dir is not None:
            return cls(Path(settings.run_dir).expanduser())
        stem = f"{settings.label}-seed{settings.seed}-"
        numbers = sorted(int(p.name[len(stem) :]) for p in RUNS.glob(f"{stem}*") if p.name[len(stem) :].isdigit())
        if settings.resume:
            runs = [cls(RUNS / f"{stem}{number}") for number in numbers]
            earlier = [run for run in runs if run.config.exists()]
            same = [run for run in earlier if all(_is_harmless(key) for key in run._changes(run.as_begun(settings)))]
            if earlier:
                return (same or earlier)[-1]
        make_folder(RUNS, "run_dir=DIR")
        for number in itertools.count(max(numbers, default=0) + 1):
            with suppress(FileExistsError):  # Another job may have taken this number first.
                (RUNS / f"{stem}{number}").mkdir()
                break
        return cls(RUNS / f"{stem}{number}")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Lock the folder against other jobs, and remove the temporary files that a killed job left."""
        make_folder(self.path, "run_dir=DIR")
        with ExitStack() as stack:
            try:
                # A killed sweep's jobs take a moment to save.
                stack.enter_context(locked(self.path / ".lock", timeout=8))
            except Busy as holder:
                raise InputError(
                    f"another job is running in {self.path} ({holder}). Wait for it, or choose another run_dir."
                ) from None
            for file in (*self.files, self.config):
                remove_leftovers(file)
            yield

    def admit(self, settings: Settings) -> bool:
        """Refuse what would lose or mix results, and return whether the requested run is already finished."""
        found = [file for file in self.files if file.exists()]
        if settings.overwrite:
            return False
        if not found:
            if self.config.exists() and "hparams.name" not in self._stored():
                raise InputError(f"{self.config} is not lilan's and would be overwritten. Choose another run_dir.")
            self.write_config(settings)
            return False
        if not settings.resume:
            state = "a finished run" if self.metrics.exists() else "an unfinished run, which resume=true continues"
            raise InputError(
                f"{self.path} holds {state}. Choose another run_dir, or pass overwrite=true to replace it."
            )

        changes = self._changes(settings)
        if refused := [text for key, text in changes.items() if not _is_harmless(key) and key not in BUDGET]:
            raise InputError(
                f"cannot resume {self.path} with a changed config ({'; '.join(refused)}). "
                "Undo the change, or start again in another run_dir."
            )
        if changes:
            log.info("Resuming with a changed config: %s", "; ".join(changes.values()))
        finished = self._has_result(settings.test) and not any(key in BUDGET for key in changes)
        if self.metrics.exists() and not finished and not (self.checkpoint.exists() or settings.hparams.target_error):
            method = read_surrogate(self.surrogate, BaseMetadata)[0].architecture.method
            if not (settings.baseline.is_fitted_directly or method in (GAUSSIAN_PROCESS, POLYNOMIAL)):  # Those refit.
                raise InputError(f"{self.path} has no checkpoint to go on from. Choose another run_dir.")
        return finished

    def _has_result(self, with_test: bool) -> bool:
        metrics = self.read_metrics() if self.metrics.exists() else {}
        return bool(metrics) and not metrics.get("out_of_time") and (not with_test or "test/relative_error" in metrics)

    def begin(self, settings: Settings) -> None:
        """Delete the outdated results. A job calls this once it is valid, so a mistyped command deletes nothing."""
        outdated = self.files if settings.overwrite else [self.metrics]
        for file in (*outdated, self.failure):
            file.unlink(missing_ok=True)
        if settings.overwrite:
            attempts = [found.parent.name for found in self.path.glob(f"attempt-*/{self.checkpoint.name}")]
            for name in ("tensorboard", "wandb", "lightning", *attempts):
                shutil.rmtree(self.path / name, ignore_errors=True)
        self.write_config(settings)

    def write_config(self, settings: Settings) -> None:
        note = BEGUN_EARLIER if settings.resume and self._was_begun_earlier() else ""
        write_file(self.config, note + yaml.safe_dump(settings.model_dump(mode="json"), sort_keys=False))

    def as_begun(self, settings: Settings) -> Settings:
        """Return the settings with the folds, the PCA and the defaults that a resumed run was begun with."""
        if not (settings.resume and any(file.exists() for file in self.files)):
            return settings
        stored = self._stored()
        switched_off = {"data.folds": None, "scaling.pca": False, "select": False}
        settings = settings.changed({key: off for key, off in switched_off.items() if stored.get(key) is off})
        return with_earlier_defaults(settings, stored) if self._was_begun_earlier() else settings

    def _was_begun_earlier(self) -> bool:
        has_begun = self.config.exists() and any(file.exists() for file in self.files)
        return has_begun and (NEWEST_KEY not in self._stored() or self.config.read_text().startswith(BEGUN_EARLIER))

    def read_metrics(self) -> dict[str, float]:
        try:
            return json.loads(self.metrics.read_text())
        except ValueError as error:
            raise InputError(
                f"{self.metrics} is corrupt ({first_line(error)}). Delete it and resume the run."
            ) from None

    def _stored(self) -> dict[str, Any]:
        try:
            stored = flatten(yaml.safe_load(self.config.read_text()))
        except (OSError, ValueError, AttributeError, yaml.YAMLError):
            raise InputError(f"{self.config} is missing or corrupt. Restore it, or pass overwrite=true.") from None
        if "scaling.pca" not in stored and self._has_signals():  # An earlier lilan used neither of these under signals.
            stored |= {"scaling.pca": False, "data.folds": None}
        return {"select": False} | stored  # An earlier lilan did not select among models.

    def _has_signals(self) -> bool:
        from lilan.training.checkpoint import load_checkpoint  # It imports torch, which a launcher does not need.

        with suppress(InputError):  # A damaged file is reported when the job opens it.
            if self.surrogate.exists():
                return read_surrogate(self.surrogate, BaseMetadata)[0].architecture.n_signals > 0
            return any(load_checkpoint(file).architecture.get("n_signals") for file in self.path.glob("*/last.ckpt"))
        return False

    def _changes(self, settings: Settings) -> dict[str, str]:
        before, now = self._stored(), settings.flat()
        changed = [key for key in now if key in before and before[key] != now[key] and not key.startswith(UNLISTED)]
        return {key: f"{key}: {before[key]} -> {now[key]}" for key in changed}


def deciding_values(settings: Settings) -> dict[str, Any]:
    """Return the settings that decide a run's result."""
    flat = {key: value for key, value in settings.flat().items() if (key, value) not in LATER_DEFAULTS}
    kept = (*SOURCES, "data.audit", "callbacks.", "trainer.max_time")
    return {
        key: flat[key] for key in flat if key.startswith(kept) or not (key.startswith(UNLISTED) or _is_harmless(key))
    }


def _is_harmless(key: str) -> bool:
    return key.startswith(HARMLESS) and not key.startswith(("trainer.precision", "trainer.gradient_clip"))
