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
from lilan.saved.file import MEMBER, Weights
from lilan.scaling.fields import example_inputs
from lilan.surrogate.scalar_modules import ModuleOfBoth, SteadyModule
from lilan.surrogate.surrogate import Surrogate, metadata_of, weights_of
from lilan.surrogate.torch_backend import users_module

# ONNX Runtime may differ from PyTorch by this fraction of each state's largest value. That allows for rounding in
# float32, but not for a wrong graph.
MAX_DIFFERENCE = 1e-3


def onnx_model(surrogate: Surrogate) -> bytes:
    """Export a surrogate without signals to ONNX, and check the result against PyTorch.

    The model takes `inputs` (batch, n_in) and `times` (time), and returns `states`, all in float64. Per-run numbers
    are a second result, `scalars`. A steady model takes only `inputs`, and returns `outputs` (batch, n_out).
    """
    metadata = metadata_of(surrogate)
    if metadata.architecture.method == "node":
        raise InputError("a neural ODE iterates until it converges, which ONNX cannot hold. Call it from Python.")
    row, span = example_inputs(metadata.scaling), metadata.scaling.time
    example = (torch.tensor(row.repeat(3, axis=0)), torch.linspace(span.start, span.end, 5, dtype=torch.float64))
    module: Any = users_module
    arguments, results = {"inputs": row, "times": surrogate.times}, ["states"]
    if metadata.is_steady:
        module, arguments, results = SteadyModule, {"inputs": row}, ["outputs"]
    elif metadata.scalars:
        module, results = ModuleOfBoth, ["states", "scalars"]
    # The example has several rows and times, because an axis of length one would be frozen.
    axes = dict(zip(arguments, ("batch", "time"), strict=False))
    content = exported(module(metadata, weights_for_onnx(surrogate)), example[: len(axes)], axes, results, surrogate)
    expected = surrogate.predict(row, backend="torch", out_of_range="ignore")
    check_reproduced(open_session(content, 1).run(None, arguments)[0], expected)
    return content


def weights_for_onnx(surrogate: Surrogate) -> Weights:
    """Return the weights with those of networks in float32. A polynomial or a Gaussian process needs its float64."""
    weights = weights_of(surrogate)
    if is_basis_model(metadata_of(surrogate).architecture):
        return weights
    return {name: one if name.startswith(MEMBER) else one.astype(np.float32) for name, one in weights.items()}


def exported(
    module: torch.nn.Module,
    example: tuple[torch.Tensor, ...],
    axes: dict[str, str],
    results: list[str],
    surrogate: Surrogate,
) -> bytes:
    """Trace a module to ONNX. `axes` names each of its arguments, and that argument's first axis, which stays free."""
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program: Any = torch.onnx.export(
            module.eval(),
            example,
            input_names=list(axes),
            output_names=results,
            dynamic_shapes=tuple({0: axis} for axis in axes.values()),
            dynamo=True,
            optimize=False,  # The optimiser treats constants below 1e-8 as zero.
            verbose=False,
        )
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # These are stack traces, which hold local paths.
    for key in ("input_names", "state_names"):
        model.metadata_props.add(key=key, value=json.dumps(getattr(surrogate, key)))
    for key, names in (("scalar_names", metadata_of(surrogate).scalars), ("signal_names", surrogate.signal_names)):
        if names:
            model.metadata_props.add(key=key, value=json.dumps(names))
    return model.SerializeToString()


def check_reproduced(found: np.ndarray, expected: np.ndarray) -> None:
    """Refuse the export unless ONNX Runtime's values match PyTorch's. Their last axis holds the states."""
    sizes = np.nanmax(np.abs(expected).reshape(-1, expected.shape[-1]), axis=0)
    if not np.allclose(found, expected, rtol=0, atol=MAX_DIFFERENCE * sizes + 1e-5 * sizes.max(), equal_nan=True):
        raise InputError("ONNX Runtime does not reproduce this surrogate. Use --format c.")


def open_session(model: bytes, threads: int) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
