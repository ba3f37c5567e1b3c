"""Keep a trained model from being lost to a failure in its calibration, its test or its report."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from data_gen.base.errors import Stopped, first_line, listing
from lilan.scaling.error_measure import MAX_RELATIVE

log = logging.getLogger("lilan")


@contextmanager
def done_without(part: str) -> Iterator[None]:
    """Log a failure of this part of a job, and go on without it. A signal or a full disk still stops the job."""
    try:
        yield
    except (Stopped, OSError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {first_line(error)}"
        log.warning("%s failed (%s). The surrogate is saved without it.", part, cause)


def finite_metrics(metrics: Mapping[str, float]) -> dict[str, float]:
    """Replace NaN and infinity, which JSON lacks, by the largest error that lilan counts."""
    faulty = [name for name, value in metrics.items() if not math.isfinite(value)]
    if faulty:
        log.warning("these are not finite, and are stored as %g: %s.", MAX_RELATIVE, listing(faulty))
    return dict(metrics) | dict.fromkeys(faulty, MAX_RELATIVE)
