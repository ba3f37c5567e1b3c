"""A surrogate as an ONNX model with free batch and time axes."""

import json
import logging
import warnings
from typing import Any

import numpy as np
import onnxruntime
import torch

from data_gen.base.errors import InputError
from lilan.native.basis_model import is_basis_model
from lilan.scaling.fields import example_inputs
from lilan.surrogate.surrogate import Surrogate, metadata_of, weights_of
from lilan.surrogate.torch_backend import users_module

# ONNX Runtime may differ from PyTorch by this fraction of each state's largest value. That allows for rounding in
# float32, but not for a wrong graph.
MAX_DIFFERENCE = 1e-3


def onnx_model(surrogate: Surrogate) -> bytes:
    """Export a surrogate to ONNX, and check the result against PyTorch.

    The model takes `inputs` (batch, n_in) and `times` (time), and returns `states`, all in float64.
    """
    metadata = metadata_of(surrogate)
    if metadata.architecture.method == "node":
        raise InputError("a neural ODE iterates until it converges, which ONNX cannot hold. Call it from Python.")
    if metadata.signal_names:
        raise InputError("a surrogate of signals loops over its steps, and has no ONNX form. Use --format c.")
    row, span = example_inputs(metadata.scaling), metadata.scaling.time
    example = (torch.tensor(row.repeat(3, axis=0)), torch.linspace(span.start, span.end, 5, dtype=torch.float64))
    weights = weights_of(surrogate)
    if not is_basis_model(metadata.architecture):  # A polynomial or a Gaussian process needs its float64.
        weights = {name: array.astype(np.float32) for name, array in weights.items()}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program: Any = torch.onnx.export(
            users_module(metadata, weights),
            example,  # It has several rows and times, because an axis of length one would be frozen.
            input_names=["inputs", "times"],
            output_names=["states"],
            dynamic_shapes=({0: "batch"}, {0: "time"}),
            dynamo=True,
            optimize=False,  # The optimiser treats constants below 1e-8 as zero.
            verbose=False,
        )
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # These are stack traces, which hold local paths.
    for key in ("input_names", "state_names"):
        model.metadata_props.add(key=key, value=json.dumps(getattr(surrogate, key)))
    content = model.SerializeToString()

    expected = surrogate.predict(row, backend="torch", out_of_range="ignore")
    found = open_session(content, 1).run(None, {"inputs": row, "times": surrogate.times})[0]
    sizes = np.nanmax(np.abs(expected), axis=(0, 1))
    if not np.allclose(found, expected, rtol=0, atol=MAX_DIFFERENCE * sizes + 1e-5 * sizes.max(), equal_nan=True):
        raise InputError("ONNX Runtime does not reproduce this surrogate. Use --format c.")
    return content


def open_session(model: bytes, threads: int) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
