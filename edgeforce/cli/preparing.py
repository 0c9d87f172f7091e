"""What `run` and `estimate` both do between the rig file and the first sample."""

import logging
from pathlib import Path

from edgeforce.api import make_estimator
from edgeforce.estimators.base import Estimator
from edgeforce.numerics.compiled import on_first_compile
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)


def announce_compiling() -> None:
    on_first_compile(
        lambda: log.info("Compiling the numerical kernels; later runs reuse them and start at once.")
    )


def prepare(rig: Rig, recording: Path | None = None) -> tuple[Rig, Estimator]:
    """The rig as it will be used, and its estimator. A live run has no `recording`."""
    announce_compiling()
    return rig, make_estimator(rig)
