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
from edgeforce.workflows.read import Data, feed_of, require_rig
from edgeforce.workflows.teach import teaching_of

log = logging.getLogger(__name__)


def calibrate(
    rig: Rig,
    records: Sequence[Data],
    band: tuple[float, float] | None = None,
    sample_rate: float | None = None,
) -> Rig:
    """Fit the structure, the sensors' noise and the force priors to records with a measured force.

    Parameters
    ----------
    rig : Rig
        The rig, from `load_rig`. Each force's `measured` key names the column that holds that force.
    records : list
        Hammer hits or shaker runs, each in any form that `estimate` takes. Or frequency response functions
        (FRFs), in universal files or in a file with the arrays `frequency` and `frf`. For a moving load: records
        in which the rig's `reference` vehicle crosses. These give influence lines.
    band : (float, float), optional
        The lowest and highest frequency, in Hz, at which the forces must be accurate. Only a moving load needs
        no `band`.
    sample_rate : float, optional
        The sample rate of the new rig, in Hz. By default a "measured" structure gets a rate that suits the band.
        Leave it out for a moving load.

    Returns
    -------
    Rig
        A new rig with the fitted values. `save_rig` writes it to a file.

    Raises
    ------
    InputError
        If `band` is missing or not usable, if a record cannot be read or lacks a force or a sensor, or if the
        model cannot be fitted to the records.

    Examples
    --------
    `edgeforce init` and `edgeforce run rig.toml --seconds 2` write the files of this example.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> fitted = edgeforce.calibrate(rig, ["logs"], band=(5, 100))
    >>> print(f"damping {100 * fitted.structure.damping.ratio:.0f} %")
    damping 1 %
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
    with threadpool_limits(1):
        frfs = frfs_from(rig, records)
        if frfs:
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
