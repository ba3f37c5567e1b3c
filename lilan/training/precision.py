"""Keep float32 arithmetic at its full precision, whatever the calling program has asked of torch."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def full_float32_precision() -> Iterator[None]:
    """Turn off TF32 on CUDA and bfloat16 on the CPU, and restore the caller's settings afterwards.

    Both formats round more coarsely than a surrogate's error. Torch has an older setting for all matrix products and
    one for all of cuDNN, beside a newer one for each kind of operator. It raises when an older one is read that
    disagrees with the newer ones. Lightning and torch.compile read the older ones, so all are set here.
    """
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    rnn = getattr(type(cudnn), "rnn", cudnn.rnn)  # In older torch, a submodule hides it once a GRU has run on CUDA.
    operators = [backends.cuda.matmul, cudnn.conv, rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]
    earlier = [operator.fp32_precision for operator in operators]

    def set_operators_to_ieee() -> None:
        for operator in operators:
            operator.fp32_precision = "ieee"

    set_operators_to_ieee()
    earlier_matmul = torch.get_float32_matmul_precision()
    try:
        cudnn_allowed_tf32 = cudnn.allow_tf32
    except RuntimeError:  # It disagrees with "ieee", so it is True.
        cudnn_allowed_tf32 = True
    torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False
    set_operators_to_ieee()  # Setting the older ones has overwritten some of these.
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(earlier_matmul)
        cudnn.allow_tf32 = cudnn_allowed_tf32
        for operator, precision in zip(operators, earlier, strict=True):
            operator.fp32_precision = "none"  # An operator that inherited its backend's setting goes on inheriting it.
            if operator.fp32_precision != precision:
                operator.fp32_precision = precision
