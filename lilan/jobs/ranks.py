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
from dataclasses import asdict
from pathlib import Path

from data_gen.base.errors import InputError, Stopped
from data_gen.base.watchdog import CHECKPOINT_SECONDS, end_with
from data_gen.sets.dataset import DataSet
from lilan.jobs.definition import Job
from lilan.jobs.folder import RunFolder
from lilan.jobs.kind import JobKind
from lilan.jobs.lightning_options import build_lightning_options
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.choice import build_task
from lilan.training.checkpoint_callback import Diverged
from lilan.training.cluster import RanksFailed, outside_launcher

PARTING_SECONDS = 60  # The first rank waits this long for the others to exit by themselves, and then kills them.


@contextmanager
def other_ranks(job: Job, data: DataSet, folder: RunFolder) -> Iterator[Callable[[], None]]:
    """Start this node's other ranks unless a launcher has, and yield a check that raises if one of them has died."""
    config, before = job.settings.trainer, dict(os.environ)
    children: dict[int, subprocess.Popen[bytes]] = {}

    def check() -> None:
        for rank, child in children.items():
            if child.poll():
                raise InputError(f"rank {rank} ended with status {child.returncode}. Look at its output, and resume.")

    try:
        if config.ranks > 1 and not outside_launcher(config):
            os.environ["LOCAL_RANK"] = "0"
            if config.num_nodes == 1:
                os.environ.update(_loopback())
            arguments = [job.settings.model_dump_json(), json.dumps(asdict(job.kind))]
            arguments += map(str, (data.path, folder.path, os.getpid()))
            for rank in range(1, config.per_node):
                own = {"LOCAL_RANK": str(rank), "PYTHONPATH": os.pathsep.join(sys.path)}
                children[rank] = subprocess.Popen([sys.executable, "-m", __name__, *arguments], env=os.environ | own)
        yield check
        for child in children.values():
            with suppress(subprocess.TimeoutExpired):
                child.wait(PARTING_SECONDS)
    except RuntimeError:  # This is how torch reports a lost connection.
        if children:
            time.sleep(0.5)  # The rank that died needs a moment to be seen as dead.
        check()
        raise
    finally:
        for child in children.values():
            child.kill()
            child.wait()
        for name in ("LOCAL_RANK", "NODE_RANK", "MASTER_ADDR", "MASTER_PORT", "GLOO_SOCKET_IFNAME"):
            os.environ.pop(name, None)
        os.environ.update(before)


def follow(job: Job, data: DataSet, folder: RunFolder, check: Callable[[], None] = lambda: None) -> None:
    """Train as a rank that writes no result. Whichever rank comes first trains the folds, and the others find them."""
    options = build_lightning_options(job.settings, folder.path)
    task = build_task(job, data, folder.checkpoint, folder.scratch)
    task.estimator.fit(lambda training: training.run(lambda progress: None, None, options, check))


def _loopback() -> dict[str, str]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = {"NODE_RANK": "0", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    return address | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})


if __name__ == "__main__":
    settings_json, kind_json, data_file, run_dir, parent = sys.argv[1:]
    end_with(int(parent), CHECKPOINT_SECONDS)
    try:
        own_job = Job(Settings(**json.loads(settings_json)), None, JobKind(**json.loads(kind_json)))
        follow(own_job, DataSet(Path(data_file)), RunFolder(Path(run_dir)))
    except (Diverged, RanksFailed, Stopped, KeyboardInterrupt):  # The first rank meets these too, and reports them.
        sys.exit(1)
    except InputError as error:
        sys.exit(f"error in rank {os.environ['LOCAL_RANK']}: {error}")
