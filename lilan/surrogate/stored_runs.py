"""The connection of a surrogate to its simulator's stored runs, which later calls look up and add to."""

from contextlib import suppress
from pathlib import Path

import yaml

from data_gen.signals.draws import Pace
from data_gen.simulators.catalogue import folder_prefix
from data_gen.simulators.generate import SimulatorSource
from data_gen.simulators.simulator import Simulator
from lilan.saved.file import Metadata

DEFAULT_DATA_DIR = Path("data")


def source_for(metadata: Metadata, problem: Simulator, run_dir: Path | None) -> SimulatorSource:
    """Return the source that trained a surrogate, for a problem that has the surrogate's inputs and outputs."""
    data = metadata.origin.get("settings", {}).get("data", {})
    pace = Pace(data.get("own_times") is not False, data.get("shortest_step"), data.get("longest_step"))
    method, seed, checks = data.get("sampling", "sobol"), data.get("seed", 0), data.get("audit", 1) > 0
    return SimulatorSource(problem, None, method, seed, True, _data_dir(problem, run_dir), checks, pace)


def _data_dir(problem: Simulator, run_dir: Path | None) -> Path:
    """Return the training run's data_dir if it holds runs of this simulator, or else the default one.

    A surrogate's file records no path, so the run's config is read. A relative path in it began at the folder where
    training started, which is looked for above the run and then taken to be the present one.
    """
    if run_dir is None:
        return DEFAULT_DATA_DIR
    with suppress(OSError, yaml.YAMLError, KeyError, TypeError):
        given = Path(yaml.safe_load((run_dir / "config.yaml").read_text())["data_dir"]).expanduser()
        for start in (*run_dir.absolute().parents, Path.cwd()):
            if any((start / given).glob(f"{folder_prefix(problem)}-*.runs")):
                return start / given
    return DEFAULT_DATA_DIR
