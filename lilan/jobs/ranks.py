"""The processes of a run on several devices. Run as a module, this is one of the ranks after the first.

Lightning's own launcher repeats the command line in each rank, which under a sweep starts a second sweep.
"""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from data_gen.base.errors import InputError, Stopped
from data_gen.base.watchdog import CHECKPOINT_SECONDS, end_with
from data_gen.sets.dataset import DataSet
from lilan.jobs.lightning_options import build_lightning_options
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.table import task_for
from lilan.training.checkpoint_callback import Diverged
from lilan.training.cluster import RanksFailed, outside_launcher
from lilan.training.plan import KEY
from lilan.training.trainer import Training

PARTING_SECONDS = 60


@contextmanager
def other_ranks(settings: Settings, data: Path, checkpoint: Path) -> Iterator[Callable[[], None]]:
    """Start this node's other ranks, unless a launcher has. Yields a check that raises if one of them has died."""
    trainer_config, before = settings.trainer, dict(os.environ)
    children: dict[int, subprocess.Popen[bytes]] = {}

    def check() -> None:
        for rank, child in children.items():
            if child.poll():
                raise InputError(f"rank {rank} ended with status {child.returncode}. Look at its output, and resume.")

    try:
        if trainer_config.ranks > 1 and not outside_launcher(trainer_config):
            os.environ["LOCAL_RANK"] = "0"
            if trainer_config.num_nodes == 1:
                os.environ.update(_loopback())
            arguments = [settings.model_dump_json(), str(data), str(checkpoint), str(os.getpid())]
            for rank in range(1, trainer_config.per_node):
                own = {"LOCAL_RANK": str(rank), "PYTHONPATH": os.pathsep.join(sys.path)}
                children[rank] = subprocess.Popen([sys.executable, "-m", __name__, *arguments], env=os.environ | own)
        yield check
        for child in children.values():
            with suppress(subprocess.TimeoutExpired):
                child.wait(PARTING_SECONDS)
    except RuntimeError:  # how torch tells of a lost connection
        if children:
            time.sleep(0.5)  # for the one that died to be seen as dead
        check()
        raise
    finally:
        for child in children.values():
            child.kill()
            child.wait()
        for name in ("LOCAL_RANK", "NODE_RANK", "MASTER_ADDR", "MASTER_PORT", "GLOO_SOCKET_IFNAME"):
            os.environ.pop(name, None)
        os.environ.update(before)


def follow(settings: Settings, data: Path, checkpoint: Path, check: Callable[[], None] = lambda: None) -> None:
    """Train as a rank that writes nothing."""
    dataset, fit_config = DataSet(data), settings.fit_config
    if KEY in dataset.header.origin:
        fit_config = fit_config.for_a_lesson(dataset.header.origin["steps"])
    training = Training(
        dataset, fit_config, settings.trainer, checkpoint, settings.resume, task_for(settings, dataset).lesson_kind
    )
    training.run(lambda progress: None, None, build_lightning_options(settings, checkpoint.parents[1]), check)


def _loopback() -> dict[str, str]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = {"NODE_RANK": "0", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    return address | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})


if __name__ == "__main__":
    settings_json, data_file, checkpoint_file, parent = sys.argv[1:]
    end_with(int(parent), CHECKPOINT_SECONDS)
    try:
        follow(Settings(**json.loads(settings_json)), Path(data_file), Path(checkpoint_file))
    except (Diverged, RanksFailed, Stopped, KeyboardInterrupt):  # the first rank meets these too, and reports them
        sys.exit(1)
    except InputError as error:
        sys.exit(f"error in rank {os.environ['LOCAL_RANK']}: {error}")
