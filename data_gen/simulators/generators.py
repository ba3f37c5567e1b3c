"""The reseeding of random generators that outlive a run, so that the copies in several workers give different noise."""

import gc
import hashlib
import pickle
import random
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from data_gen.simulators.calls import Call, Outcome, outcome_of


class SeededCaller:
    """The caller of a simulator in one worker, which reseeds the generators that its runs draw from.

    A generator is only reseeded once a run has drawn from it, unless the simulator is known to be random. The first run
    may be building a model from a seeded generator, and that model must be the same in every worker.
    """

    def __init__(self, simulate: Callable[..., Any]) -> None:
        self.simulate, self.count = simulate, 0
        self.generators: list[Any] = []
        self.used: set[int] = set()  # These are the ids of the generators that a run has drawn from.

    def __call__(self, call: Call) -> Outcome:
        """Make one run. Its outcome tells the state of any generator that it drew from without a new seed."""
        if self.count < 2:  # The first run may have created more, and kept them in a cache.
            self.generators = _generators()
        # Without a seed, the worker's count of runs makes a repeat differ, which is how noise is found.
        entropy = [int(call.point, 16), self.count] if call.seed is None else call.seed
        seeds = np.random.SeedSequence(entropy).generate_state(len(self.generators), np.uint64).tolist()
        before = {}
        for generator, seed in zip(self.generators, seeds, strict=True):
            if call.is_random or id(generator) in self.used:
                _reseed(generator, seed)
            else:
                before[id(generator)] = _state(generator)
        outcome, self.count = outcome_of(self.simulate, call), self.count + 1
        drawn = [id(one) for one in self.generators if id(one) in before and _state(one) != before[id(one)]]
        self.used.update(drawn)
        states = b"".join(sorted(before[key] for key in drawn))
        return replace(outcome, random_state=hashlib.sha256(states).hexdigest()[:16]) if drawn else outcome


def _generators() -> list[Any]:
    """Return the global generators of NumPy, Python and PyTorch, and then all others that this process holds."""
    found: list[Any] = [np.random.mtrand.get_bit_generator(), getattr(random.random, "__self__", None)]
    found += [torch.default_generator] if (torch := sys.modules.get("torch")) else []
    others = (item for item in gc.get_objects() if issubclass(type(item), np.random.BitGenerator | random.Random))
    usual = (item for item in others if type(item).__module__.partition(".")[0] in ("numpy", "random"))
    found += [item for item in usual if not isinstance(item, random.SystemRandom)]
    # The temporary names of two workers must differ even in runs with one seed.
    of_names = getattr(vars(sys.modules.get("tempfile", sys)).get("_name_sequence"), "rng", None)
    return list({id(item): item for item in found if item is not of_names}.values())


def _state(generator: Any) -> bytes:
    if isinstance(generator, np.random.BitGenerator):
        return pickle.dumps(generator.state)
    return pickle.dumps(generator.getstate() if isinstance(generator, random.Random) else generator.get_state().numpy())


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)
