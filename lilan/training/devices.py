"""Which kind of device a run trains on."""

import os
import warnings

import torch

from data_gen.base.errors import InputError, first_line
from lilan.training.settings import Hardware


def accelerator(hardware: Hardware) -> tuple[str, str | None]:
    """CUDA where it works, and a note if it is there but does not. Apple's MPS has no float64, which scaling needs."""
    with warnings.catch_warnings(action="ignore"):
        found = 0 if hardware.accelerator == "cpu" else torch.cuda.device_count()
        fault = _cuda_fault() if found else None
    if hardware.accelerator == "cpu" or (hardware.accelerator == "auto" and (found == 0 or fault)):
        return "cpu", fault and f"this torch cannot use the GPU ({fault}), so training runs on the CPU."
    if fault:
        raise InputError(
            f"this torch cannot use the GPU ({fault}). Install one that can, or set trainer.accelerator=cpu."
        )
    if found < hardware.devices:
        raise InputError(
            f"trainer.devices={hardware.devices} on CUDA, but there are {found} such devices. "
            "Lower it, or set trainer.accelerator=cpu."
        )
    return "cuda", None


def _cuda_fault() -> str | None:
    """Devices are counted even with a driver that is too old, or a GPU that this torch has no kernels for."""
    own = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0) % torch.cuda.device_count()
    try:
        torch.ones(2, device=f"cuda:{own}").exp().sum().item()
    except Exception as error:
        return first_line(error)[:160]
    return None
