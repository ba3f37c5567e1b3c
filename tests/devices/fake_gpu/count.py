"""Counts the kernels and the waits of a training step on the make-believe GPU, between two validations.

    PYTHONPATH=tests/devices/fake_gpu python tests/devices/fake_gpu/count.py problem=cr variant=independent

A kernel is a call of an operator with a tensor on the device, unless it only allocates or views. A wait is a read of a
value, or a copy to or from the host that blocks.
"""

import json
import sys
import tempfile
from collections import Counter

import lightning
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lilan.jobs.config import compose_settings
from lilan.jobs.job import run_job

FIRST, STEPS = 5, 200
NO_KERNELS = ("empty", "new_empty", "_unsafe_view", "resize_", "set_", "is_pinned", "_reshape_alias")
HIDDEN_WAITS = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors", "_linalg_eigh")


class Counting(TorchDispatchMode):
    kernels, waits = Counter(), Counter()

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        result, name = operator(*arguments, **(options or {})), operator.overloadpacket.__name__
        tensors = [one for one in tree_leaves((arguments, options, result)) if isinstance(one, torch.Tensor)]
        kinds = {tensor.device.type for tensor in tensors if tensor.numel()}
        if "xgpu" in kinds and not operator.is_view and not name.startswith(NO_KERNELS):
            self.kernels[name] += 1
            is_unblocked = (options or {}).get("non_blocking") or arguments[-1] is True
            if name in HIDDEN_WAITS or (name in ("_to_copy", "copy_") and "cpu" in kinds and not is_unblocked):
                self.waits[name] += 1
        return result


class Count(lightning.Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == FIRST:
            self.mode = Counting().__enter__()
        if trainer.global_step == FIRST + STEPS:
            self.mode.__exit__(None, None, None)


def count(overrides):
    with tempfile.TemporaryDirectory() as folder:
        budget = [f"hparams.steps={2 * FIRST + STEPS}", "hparams.validations=1", "trainer.checkpoint_seconds=1e6"]
        quiet = ["trainer.accelerator=cuda", "test=false", "logger=csv", f"run_dir={folder}"]
        run_job(compose_settings([*budget, *quiet, f"+callbacks.count._target_={__name__}.Count", *overrides]))
    figures = {"kernels": Counting.kernels.total() / STEPS, "waits": Counting.waits.total() / STEPS}
    return figures | {"by_operator": {name: calls / STEPS for name, calls in Counting.kernels.most_common()}}


if __name__ == "__main__":
    print(json.dumps(count(sys.argv[1:])))
