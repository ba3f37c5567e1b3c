"""A handle on an array in a file, whose size is checked before it is read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from data_gen.base.errors import InputError
from data_gen.importers.series import MAX_IMPORT_VALUES
from data_gen.sets.hdf5 import check_size


@dataclass(frozen=True)
class Stored:
    """The description of an array in a file, and the function that reads it."""

    source: str
    shape: tuple[int, ...]
    numeric: bool
    reader: Callable[[], np.ndarray]
    dimensions: tuple[str, ...] | None = None  # the names of its axes, where the file has them
    unit: str | None = None

    def read(self) -> np.ndarray:
        """Return the values as float64, and refuse an array that is too large or does not hold real numbers."""
        if not self.numeric:
            raise InputError(
                f"{self.source} is not an array of real numbers; objects would need a pickle, which is never loaded. "
                "Save plain numbers, or a text table for each trajectory if their lengths differ."
            )
        check_size(self.shape, self.source, MAX_IMPORT_VALUES)
        values = self.reader()
        if values.dtype.kind not in "fiu":
            raise InputError(f"{self.source} holds {values.dtype}. Save real numbers.")
        return np.asarray(values, float)
