"""Compile the fused C, and pass tensors to it."""

import ctypes
import functools
import logging
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor

from data_gen.codegen.compiler import VECTOR_LIBRARY, NativeUnavailable, load_library
from lilan.nets.architecture import OSCILLATION_LIBRARY, RELAX_LIBRARY

HERE = Path(__file__).parent
FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-strict-aliasing")
# A layer or an optimiser state has at most this many entries along a side, since the kernels keep blocks of them on the
# stack.
MAX_SIDE = 512
_POINTER, _INT, _LONG, _REAL = ctypes.c_void_p, ctypes.c_int, ctypes.c_long, ctypes.c_double


@functools.cache
def library() -> ctypes.CDLL | None:
    """Compile and load the fused C once. Without a compiler, warn and return None."""
    ours = [HERE / f"{name}.c" for name in ("matrices", "perceptron", "soap", "loss", "recurrence")]
    files = [VECTOR_LIBRARY, RELAX_LIBRARY, OSCILLATION_LIBRARY, *ours]
    headers = [f"#include <{name}.h>" for name in ("math", "stddef", "stdint", "string")]
    source = "\n".join([*headers, *(file.read_text() for file in files)])
    try:
        compiled = load_library(source, lambda: source, FLAGS)
    except NativeUnavailable as reason:
        logging.getLogger("lilan").warning("%s, so training is some times slower.", reason)
        return None
    compiled.perceptron_forward.argtypes = (*[_POINTER] * 3, _INT, _LONG, _POINTER, _POINTER)
    compiled.perceptron_backward.argtypes = (*[_POINTER] * 4, _LONG, *[_POINTER] * 3)
    compiled.soap_update.argtypes = (_POINTER, _INT, *[_POINTER] * 3)
    compiled.mixed_loss.argtypes = (_INT, _POINTER, _POINTER, _LONG, _LONG, *[_POINTER] * 7)
    compiled.mixed_loss.restype = _REAL
    compiled.recurrence_floats.argtypes, compiled.recurrence_floats.restype = (_POINTER,), _LONG
    compiled.recurrence_forward.argtypes = compiled.recurrence_backward.argtypes = (_POINTER,) * 7
    return compiled


def suits(tensor: Tensor) -> bool:
    return tensor.dtype is torch.float32 and tensor.is_cpu and not torch.compiler.is_compiling()


def address(tensor: Tensor, dtype: torch.dtype = torch.float32) -> int:
    if tensor.dtype is not dtype or not tensor.is_cpu or not tensor.is_contiguous():
        raise TypeError(f"the fused C takes contiguous {dtype} on the CPU, not {tensor.dtype} on {tensor.device}")
    return tensor.data_ptr()


def addresses(tensors: Iterable[Tensor]) -> ctypes.Array[ctypes.c_void_p]:
    """Return the tensors' addresses, after checking that the C will not read or write past any of them."""
    found = [address(tensor) for tensor in tensors]
    return (_POINTER * len(found))(*found)
