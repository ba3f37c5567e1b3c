"""Safe access to HDF5 files that may be damaged, huge or linked to other files, on disks that may fill."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_gen.base.errors import InputError, check_is_file, first_line

if TYPE_CHECKING:  # The functions import it, since the install for prediction imports this module and has no h5py.
    import h5py

MAX_VALUES = 2_000_000_000  # An array of more values, which would take over 16 GB, is refused before it is read.
SIGNATURE = b"\x89HDF\r\n\x1a\n"


def check_size(shape: tuple[int, ...], source: str, limit: int = MAX_VALUES) -> None:
    if math.prod(shape) > limit:
        raise InputError(
            f"{source} declares {math.prod(shape):,} values (shape {shape}); the limit is {limit:,}. "
            "Use fewer trajectories or times."
        )


def is_hdf5(path: Path) -> bool:
    """Return whether a file has HDF5's signature, which is at its start or after a user block of 512 * 2^k bytes."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        for offset in (0, *(1 << power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(len(SIGNATURE)) == SIGNATURE:
                return True
    return False


@contextmanager
def open_hdf5(path: Path, remedy: str = "Restore it or make it again.") -> Iterator["h5py.File"]:
    """Open a file for reading. No lock is taken, since locks fail on network disks and finished files never change."""
    import h5py

    check_is_file(path)
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        if "allocat" in str(error) and "memory" in str(error):
            raise MemoryError from None
        raise InputError(
            f"{path} is corrupt, truncated or not an HDF5 data set ({first_line(error)}). {remedy}"
        ) from None


class _Sink(io.FileIO):
    """A file that holds a write error back from HDF5, which cannot close a file after one and may crash."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = error
        return size or 0


@contextmanager
def create_hdf5(path: Path) -> Iterator["h5py.File"]:
    """Open a new file for writing. A full disk is a plain OSError when the block ends."""
    import h5py

    with _Sink(path, "w+") as sink:
        try:
            with h5py.File(sink, "w", libver="v110") as file:
                yield file
        finally:
            if sink.failure:
                raise sink.failure from None


def local_arrays(file: "h5py.File") -> dict[str, "h5py.Dataset"]:
    """Return every array of the file by its path, without reading it. A file that links to other files is refused."""
    import h5py

    links: dict[str, object] = {}
    file.visititems_links(links.__setitem__)
    outside = [name for name, link in links.items() if isinstance(link, h5py.ExternalLink)]
    arrays = {}
    if not outside:
        items = {name: file.get(name) for name in links}
        arrays = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        outside = [name for name, array in arrays.items() if array.is_virtual or array.external]
    if outside:
        raise InputError(
            f"{file.filename} links '{outside[0]}' to another file, and links are not followed. "
            "Copy the data into one file."
        )
    return arrays
