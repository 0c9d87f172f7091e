"""Fitting a rig to records in which the forces were measured."""

import logging
import os
from collections.abc import Sequence

from threadpoolctl import threadpool_limits

from edgeforce.analysis.calibration import procedure
from edgeforce.analysis.calibration.frf_files import frfs_from
from edgeforce.analysis.calibration.records import load_records
from edgeforce.errors import InputError
from edgeforce.rig.imported import Measured
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.workflows.influence import calibrate_influence
from edgeforce.workflows.preparing import announce_compiling
from edgeforce.workflows.read import Data, feed_of, require_rig
from edgeforce.workflows.teach import teaching_of

log = logging.getLogger(__name__)


def calibrate(
    rig: Rig,
    records: Sequence[Data],
    band: tuple[float, float] | None = None,
    sample_rate: float | None = None,
) -> Rig:
    """`rig` with its structure, noise and priors fitted. `band` is in Hz: where the forces are to be right.

    `records` are time records with the forces, or FRFs: universal files, or one with `frequency` and `frf`.
    A moving load takes no `band`: its records hold passages of its `reference` vehicle, and give influence lines.
    """
    require_rig(rig)
    if rig.weighs_vehicles:
        return calibrate_influence(rig, records, band, sample_rate)
    if isinstance(rig.structure, Measured) and rig.structure.model:
        document = rig_document(rig)
        del document["structure"]["model"]
        rig = parse_rig(document)
    if band is None or isinstance(band, str | os.PathLike) or not hasattr(band, "__len__") or len(band) != 2:
        raise InputError(f"band = {band!r} is not a band; give (lowest, highest) in Hz")
    records = records if isinstance(records, list | tuple) else [records]
    if not records:
        raise InputError("there are no records; give at least one in which the force was measured")
    low, high = map(float, band)
    return with_changes(rig, calibration_of(rig, records, (low, high), sample_rate).changes)


def calibration_of(
    rig: Rig,
    records: Sequence[Data],
    band: tuple[float, float],
    sample_rate: float | None,
    progress: procedure.Progress = lambda _: None,
) -> procedure.Calibration:
    """A measured `rig` must have no model yet."""
    procedure.check_request(rig, band, sample_rate)
    announce_compiling()
    with threadpool_limits(1):
        if frfs := frfs_from(rig, records):
            return procedure.calibrate_from_frfs(rig, frfs, band, sample_rate, progress)
        feeds = [feed_of(rig, data, own_rate=True) for data in records]
        found = procedure.calibrate(
            rig, load_records(rig, feeds, rig.gives_rate), band, sample_rate, progress
        )
    teaching = teaching_of(rig, found.changes, records)
    found.changes.update(teaching.changes)
    for note in teaching.notes:
        log.warning("%s", note)
    return found
