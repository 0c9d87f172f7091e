"""Each force's contribution to each virtual channel, from a recording of the estimated forces."""

from pathlib import Path

import numpy as np

from edgeforce.analysis.calibration.paths import contributions, draw_paths, shares_of
from edgeforce.errors import InputError
from edgeforce.files import replacing
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.opening import open_selection
from edgeforce.rig.schema import Rig

_MOST_VALUES = 8_000_000  # of all contributions together, which bounds the memory
_FEWEST_ROWS = 256  # fewer give no useful spectrum


def plot_paths(rig: Rig, estimates: Path, output: Path) -> Array:
    """Draw the paths in the first rows of what `estimate` or `run` wrote. Returns `shares_of` them."""
    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{output} is not a picture format; end its name in .png, .svg or .pdf")
    recording, columns = open_selection(estimates, [force.name for force in rig.forces], None)
    if len(columns) != len(rig.forces) or abs((recording.rate or 0.0) / rig.sample_rate - 1) > 1e-3:
        raise InputError(
            f"{estimates} is not this rig's estimate; give a file that `edgeforce estimate` wrote with this rig"
        )
    most = _MOST_VALUES // (len(rig.forces) * max(len(rig.virtuals), 1))
    blocks: list[Array] = [np.empty((0, len(columns)))]
    for block in recording.blocks(columns):
        blocks.append(block)
        if sum(map(len, blocks)) >= most:
            break
    forces = np.concatenate(blocks)[:most]
    if np.isfinite(forces).all(axis=1).sum() < _FEWEST_ROWS:
        raise InputError(f"{estimates} is too short for a spectrum; give at least {_FEWEST_ROWS} rows")
    parts = contributions(rig, forces)
    with replacing(output, [estimates]) as draft:
        draw_paths(rig, parts, draft)
    return shares_of(parts)
