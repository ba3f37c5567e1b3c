"""Importing this gives torch the device "xgpu". After `in_place_of_cuda`, lilan trains on it where it would use CUDA.

XGPU_FULL=1 makes device 1 answer as a GPU does that another user has filled.
"""

import contextlib
import os
import time
import types

import torch
import torch.distributed as distributed
from build import library
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from lilan.training import devices, trainer
from lilan.training.settings import TrainerConfig

COUNT = 2

torch.ops.load_library(library())
torch.utils.rename_privateuse1_backend("xgpu")
_module = types.ModuleType("xgpu")
vars(_module).update(
    is_available=lambda: True,
    is_initialized=lambda: True,
    device_count=lambda: COUNT,
    get_device_name=lambda _: "a simulated GPU",
    current_device=torch.ops.xgpu.current_device,
    device=lambda _: contextlib.nullcontext(),
    manual_seed_all=lambda seed: None,
    get_rng_state=lambda *_: torch.zeros(1, dtype=torch.uint8),
    set_rng_state=lambda *_: None,
    get_amp_supported_dtype=lambda: [torch.float16],
    _is_in_bad_fork=lambda: False,
)
torch._register_device_module("xgpu", _module)
torch.utils.generate_methods_for_privateuse1_backend(for_storage=True)


def gru_cell(input_gates, hidden_gates, hidden, input_bias=None, hidden_bias=None):
    """Torch has this operator for GPUs only, so the CPU cannot stand in for it."""
    reset, update, new = (input_gates + input_bias).chunk(3, dim=1)
    hidden_reset, hidden_update, hidden_new = (hidden_gates + hidden_bias).chunk(3, dim=1)
    candidate = torch.tanh(new + torch.sigmoid(reset + hidden_reset) * hidden_new)
    return torch.lerp(candidate, hidden, torch.sigmoid(update + hidden_update)), candidate


def refuse_gradient(gradient):
    raise RuntimeError("cudnn RNN backward can only be called in training mode")


def like_cudnn(layer, *arguments, forward=torch.nn.GRU.forward):
    """cuDNN keeps what a backward pass needs only in training mode."""
    outputs, last = forward(layer, *arguments)
    if outputs.device.type == "xgpu" and outputs.requires_grad and not layer.training:
        outputs.register_hook(refuse_gradient)
    return outputs, last


torch.nn.GRU.forward = like_cudnn
_operators = torch.library.Library("aten", "IMPL")
_operators.impl("_thnn_fused_gru_cell", gru_cell, "AutogradPrivateUse1")


class LikeNCCL(distributed.ProcessGroup):
    """Gloo underneath. It refuses tensors that are not on this rank's own device, and waits for a peer that is dead."""

    device = None  # which Lightning sets up

    def __init__(self, store, rank, size, timeout):
        super().__init__(rank, size)
        self.timeout, self.gloo = timeout, distributed.ProcessGroupGloo(store, rank, size, timeout)

    def allreduce(self, tensors, opts=None):
        plain, is_mean = distributed.AllreduceOptions(), opts is not None and opts.reduceOp == distributed.ReduceOp.AVG
        if opts is not None and not is_mean:
            plain.reduceOp = opts.reduceOp
        done = self._finished(self.gloo.allreduce(self._on_host(tensors), plain), tensors)
        if is_mean:
            tensors[0].div_(self.size())
        return done

    def broadcast(self, tensors, opts):
        return self._finished(self.gloo.broadcast(self._on_host(tensors), opts), tensors)

    def allgather(self, outputs, tensors, opts=None):
        return self._finished(self.gloo.allgather(list(map(self._on_host, outputs)), self._on_host(tensors)), outputs)

    def barrier(self, opts=None):
        assert self.device is not None, "a barrier before set_device"
        return self._finished(self.gloo.barrier(), [])

    def getBackendName(self):
        return "likenccl"

    def _on_host(self, tensors):
        for tensor in tensors:
            if tensor.device != self.device:
                raise RuntimeError(f"NCCL would refuse a tensor on {tensor.device} in the rank of {self.device}")
        return [torch.ops.xgpu.host(tensor.detach()) for tensor in tensors]

    def _finished(self, work, result):
        try:
            work.wait()
        except RuntimeError:  # NCCL does not notice a dead peer on its own host (NVIDIA/nccl issue 279)
            time.sleep(self.timeout.total_seconds())
            raise
        future = torch.futures.Future()
        future.set_result(result)
        return torch._C._distributed_c10d._create_work_from_future(future)


class XGPU(Accelerator):
    def setup_device(self, device):
        torch.ops.xgpu.set_device(device.index)
        LikeNCCL.device = device
        print(f"[xgpu] trains on {device}", flush=True)

    def teardown(self):
        pass

    @staticmethod
    def parse_devices(given):
        return list(range(given)) if isinstance(given, int) else given

    @staticmethod
    def get_parallel_devices(indices):
        return [torch.device("xgpu", index) for index in indices]

    @staticmethod
    def auto_device_count():
        return COUNT

    @staticmethod
    def is_available():
        return True

    @staticmethod
    def name():
        return "xgpu"


def in_place_of_cuda():
    """lilan's own choice of devices, and its probe of them, still run."""
    real_trainer, real_group = trainer.Trainer, distributed.init_process_group

    def new_trainer(**arguments):
        if arguments["accelerator"] == "cuda":
            arguments["accelerator"] = XGPU()
            if arguments["strategy"] == "auto":
                (device,) = XGPU.get_parallel_devices(XGPU.parse_devices(arguments["devices"]))
                arguments["strategy"] = SingleDeviceStrategy(device)
        return real_trainer(**arguments)

    def ones(count, device):
        if device.removeprefix("cuda:") in os.environ.get("XGPU_FULL", "").split(","):
            raise RuntimeError("CUDA error: out of memory")
        return torch.ones(count, device=device.replace("cuda", "xgpu"))

    def new_group(backend, **options):
        real_group("likenccl" if backend == "nccl" else backend, **options)

    def device_of_objects(group=None):
        """Torch sends objects through the current device of a group that has only NCCL."""
        return "xgpu" if distributed.get_backend() == "likenccl" else "cpu"

    trainer.Trainer, distributed.init_process_group = new_trainer, new_group
    devices.torch = types.SimpleNamespace(ones=ones)
    TrainerConfig.gpu_count = property(lambda trainer_config: 0 if trainer_config.accelerator == "cpu" else COUNT)
    torch.cuda.Stream, torch.cuda.stream = lambda: None, lambda _: contextlib.nullcontext()
    distributed.Backend.register_backend("likenccl", LikeNCCL, devices=["xgpu"])
    distributed.distributed_c10d._get_object_coll_device = device_of_objects
