"""The model of a short measured record: an ensemble of small networks, which is trained on all its samples."""

import time
from dataclasses import replace
from functools import partial

from data_gen.base.files import make_folder, read_arrays
from data_gen.base.fingerprint import fingerprint
from data_gen.base.locks import locked
from data_gen.base.processes import available_cores
from data_gen.sets.parts import Part, complete
from lilan.models.estimator import FitContext
from lilan.models.folds import MIN_STEPS_PER_WORKER, train_network
from lilan.models.network import NetworkEstimator
from lilan.nets.architecture import DRIVEN
from lilan.saved.file import Weights
from lilan.training.trainer import Training
from lilan.transforms.record_data import RecordData

# The ensemble has as many members as fit into a latent of this size, which keeps its step about as quick as that of a
# default network. A smoke test has at most the second number.
ENSEMBLE_LATENT, SMOKE_MEMBERS = 64, 2


class ShortRecordEstimator(NetworkEstimator):
    """An ensemble of which Lightning trains the first member. `others` holds the weights of the rest.

    No sample is held out of it. So `held_out` holds the members of a second ensemble, which saw only the `early` part
    of the record, and which is tested and calibrated on the rest in the first one's place.
    """

    def __init__(self, data: RecordData, early: RecordData, context: FitContext) -> None:
        super().__init__(data.setup(context.config), context)
        self.data, self.early = data, early
        self.others: list[Weights] = []
        self.held_out: list[Weights] = []

    def prepare(self) -> Training:
        """Build the first member, and train all others. Each is stored, so a resumed job or another rank reuses it."""
        training, started, context = super().prepare(), time.monotonic(), self.context
        size, scaling, config = self.model.architecture, self.model.scaling.model_dump(), context.config
        most = SMOKE_MEMBERS if config.hparams.name == "smoke" else ENSEMBLE_LATENT // size.latent
        count = max(1, most) if size.method == DRIVEN and size.n_outputs <= size.width else 1
        key, parts = fingerprint(self.data.digest, scaling, repr(config), context.trainer.precision)[:16], []
        for index, data in enumerate([self.data] * (count - 1) + [self.early] * count, 1):
            setup = data.setup(replace(config, seed=config.seed + 1000 * index))
            work = partial(train_network, setup, size, scaling, context.trainer, False)
            parts.append(Part(context.scratch / f"member-{key}-{index}.npz", work))
        steps = len(parts) * training.total_steps
        workers = min(context.trainer.threads or available_cores(), 1 + steps // (2 * MIN_STEPS_PER_WORKER))
        with locked(make_folder(context.scratch, "run_dir=DIR") / ".lock"):
            complete(parts, workers, "Training the ensembles" if steps >= MIN_STEPS_PER_WORKER else None)
        members = [dict(read_arrays(part.file, "Delete that file and run again.")) for part in parts]
        names = self.model.network.state_dict()
        members = [{name: one[name] for name in names} for one in members]
        self.others, self.held_out = members[: count - 1], members[count - 1 :]
        self.preparation_seconds = time.monotonic() - started
        return training

    def describe(self) -> list[str]:
        return [
            f"short record: the mean of {len(self.held_out)} network(s) learns all of it, so the validation error in "
            "training is no test. As many others leave out its end, and are tested there"
        ]
