"""A simulator with signals -> data set. Run number i has the same history whatever the budget."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.shapes import Shapes, has_fields, state_names_of
from data_gen.sets.dataset import LONGER, Header, Histories, write_dataset
from data_gen.signals.draws import Draws, Pace
from data_gen.simulators.calls import Call
from data_gen.simulators.generate import RunMaker
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.store import Summary

RECIPE = 1  # among what decides the runs: raised when the same settings would draw other histories
LONGER_EVERY, LONGER_FACTOR = 64, 4  # the last of so many runs is so many times as long, and only tested on
VAL_SHARE, TEST_SHARE = 1 / 8, 1 / 16


class HistoryRunMaker(RunMaker):
    def __init__(
        self,
        problem: Simulator,
        runs: int | None,
        method: str,
        seed: int,
        pools: bool,
        pace: Pace,
        data_dir: Path,
        checks: bool = True,
    ) -> None:
        self.draws = Draws(problem, pace)
        super().__init__(problem, runs, method, seed, pools, data_dir, checks)

    def _deciding(self) -> list[Any]:
        return [*super()._deciding(), RECIPE, asdict(self.draws.pace)]

    def _call(self, number: int, inputs: np.ndarray) -> Call:
        rng = np.random.default_rng([self.seed, number])
        history = self.draws.longer_history(rng, LONGER_FACTOR) if _is_longer(number) else self.draws.history(rng)
        return self.problem.call(inputs, *history)

    def _write(self, file: Path, origin: dict[str, Any], summaries: list[Summary], shapes: Shapes, pools: bool) -> None:
        lengths = {number: len(one.times) for number, one in enumerate(summaries) if not one.failure}  # type: ignore[arg-type]
        usual = [number for number in lengths if not _is_longer(number)]
        n_val, n_test = (0 if pools else math.ceil(share * len(usual)) for share in (VAL_SHARE, TEST_SHARE))
        if len(usual) < n_val + n_test + 2:
            raise InputError(f"only {len(usual)} runs of {self.problem.name} succeeded. Raise data.runs.")
        train, val, test = np.split(usual, [len(usual) - n_val - n_test, len(usual) - n_test])
        splits = {"train": train, "val": val, "test": test}
        blocks = {split: self._padded(numbers, len(self.problem.times), shapes) for split, numbers in splits.items()}
        if longer := [number for number, length in lengths.items() if length > len(self.problem.times)]:
            blocks[LONGER] = self._padded(np.array(longer), max(lengths.values()), shapes)
        header = Header.with_signals(self.problem, state_names_of(shapes), origin)
        failed = [one.inputs.tolist() for one in summaries if one.failure and one.inputs.size]
        write_dataset(file, replace(header, shapes=shapes if has_fields(shapes) else {}, failed=failed), blocks)

    def _block(self, numbers: np.ndarray, length: int, shapes: Shapes) -> Histories:
        block = super()._block(numbers, length, shapes)
        signals = np.full((*block.times.shape, len(self.problem.signals)), np.nan)
        signals[block.present] = np.vstack([self.store.signals(number) for number in numbers])
        return Histories(**vars(block), signals=signals)


def _is_longer(number: int) -> bool:
    return number % LONGER_EVERY == LONGER_EVERY - 1
