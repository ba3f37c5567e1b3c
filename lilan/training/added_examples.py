"""The examples that adaptive sampling adds during training."""

from collections.abc import Callable
from pathlib import Path

from data_gen.base.files import read_arrays, write_arrays
from data_gen.sets.dataset import Trajectories
from lilan.training.batches import Batches

LAST_ROUND = 0.6  # The last examples come at this fraction of the run, while the rate is high enough to learn them.
Explore = Callable[[int], Trajectories]  # It takes the step that training has reached.


class AddedExamples:
    """The `steps` at which examples are added, and their files, from which a resumed run and other ranks read them."""

    def __init__(self, folder: Path, rounds: int, total_steps: int, data: Batches) -> None:
        self.folder, self.data = folder, data
        self.steps = {max(1, round(LAST_ROUND * total_steps * (index + 1) / rounds)) for index in range(rounds)}

    def restore(self, step: int, tidy: bool) -> None:
        """Add what was found up to `step`. With `tidy`, delete what a killed or replaced run found later."""
        for found in sorted(int(file.stem.partition("-")[2]) for file in self.folder.glob("added-[0-9]*.npz")):
            if found <= step:
                self.load(found)
            elif tidy:
                self._file(found).unlink()

    def save(self, step: int, examples: Trajectories) -> None:
        self.folder.mkdir(exist_ok=True)
        write_arrays(self._file(step), vars(examples))

    def load(self, step: int) -> None:
        examples = Trajectories(**read_arrays(self._file(step), "Restore it, or start again with overwrite=true."))
        if len(examples):
            self.data.add(examples, step)

    def _file(self, step: int) -> Path:
        return self.folder / f"added-{step}.npz"
