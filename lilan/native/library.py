"""Compile a surrogate's library, cache it, and divide its work into calls."""

import ctypes
import hashlib
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.codegen.compiler import VECTOR_LIBRARY, load_library
from lilan.native.basis_model import basis_model, is_basis_model, work_of
from lilan.native.emitter import LANES
from lilan.nets.architecture import OSCILLATION_LIBRARY, RELAX_LIBRARY
from lilan.saved.file import BaseMetadata, Metadata, Weights, count_weights, digest, member_prefix, members_of

THREAD_WORK = 30_000_000  # With fewer multiply-adds, about a millisecond's worth, a thread costs more than it saves.
CHUNK_WORK = 300_000_000  # A call of a kernel does about this many multiply-adds at most, so that Python hears Ctrl-C.
NOT_FINITE = 4  # This flag of a kernel's status reports a NaN or an infinity.
# These are the arrays that each loaded library of a basis model reads, by its handle and the model's prefix in C.
_attached: WeakValueDictionary[tuple[int, str], np.ndarray] = WeakValueDictionary()
_attaching = threading.Lock()


def cached_library(
    metadata: BaseMetadata, weights: Weights, source: Callable[[], str], further: Sequence[Path] = ()
) -> ctypes.CDLL:
    """Load a kernel, and compile it again if the network or any file that its source is made from has changed.

    Those files are the ones that every kernel uses, and any `further` ones.
    """
    native, codegen = Path(__file__).parent, VECTOR_LIBRARY.parent
    folders = (native, native.with_name("scaling"), codegen, codegen.with_name("chemistry"))
    files = [file for folder in folders for file in folder.rglob("*") if file.suffix in (".py", ".c", ".jinja")]
    files += [RELAX_LIBRARY, OSCILLATION_LIBRARY, *further]
    generator = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()
    fields = {"architecture", "scaling", "error_estimate", "knots", "layout", "members"}
    return load_library(generator + metadata.model_dump_json(include=fields) + digest(weights), source)


class CompiledSurrogate:
    """The compiled library of a surrogate, with the PCA bases that each call passes to it."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        def source() -> str:
            from lilan.native.generate import generate_source  # A cached kernel does not need to import Jinja.

            return generate_source(metadata, weights).text

        self.library = cached_library(metadata, weights, source)
        self.bases = metadata.layout.tiled_bases(weights, LANES) if metadata.layout else np.empty(0, np.float32)
        self.bases_address = self.bases.ctypes.data
        # The work counts multiply-adds, for each trajectory and for each of its times.
        if is_basis_model(metadata.architecture):
            self.arrays = _attach_arrays(self.library, metadata, weights)
            self.row_work, self.point_work = work_of(metadata)
        else:
            patches = metadata.scaling.field.patches if metadata.scaling.field else 1
            self.row_work, self.point_work = 0, patches * count_weights(weights)
        self.point_work += self.bases.size + (metadata.layout.mesh_work if metadata.layout else 0)
        self.member_arrays = []
        for index, (own, arrays, _) in enumerate(members_of(metadata, weights)):
            self.member_arrays.append(_attach_arrays(self.library, own, arrays, member_prefix(index)))
            for_row, for_time = work_of(own)
            self.row_work, self.point_work = self.row_work + for_row, self.point_work + for_time


def _attach_arrays(library: ctypes.CDLL, metadata: Metadata, weights: Weights, prefix: str = "") -> np.ndarray:
    """Give a basis model's library its arrays, and return them. The caller must keep them for as long as it predicts.

    All copies of one surrogate share one loaded library, so they share its arrays too, until the last copy is gone.
    """
    with _attaching:
        arrays = _attached.get((library._handle, prefix))
        if arrays is None:
            arrays = _attached[library._handle, prefix] = basis_model(metadata, weights).packed()
            library[f"{prefix}lilan_attach"](ctypes.c_void_p(arrays.ctypes.data))
        return arrays


def chunk_rows(count: int, workers: int, most: int) -> int:
    """Return the rows for one call of a kernel: one thread's part of `count`, at most `most`, in full vectors."""
    vectors = min(divide_up(divide_up(count, workers), LANES), most // LANES)
    return LANES * max(1, vectors)
