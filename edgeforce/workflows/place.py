"""Moving a rig's sensors to where its forces and virtual channels come out best."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from edgeforce.analysis.placement.candidates import SIDE_KEYS, PlacementLimits, candidates_for, keys_of
from edgeforce.analysis.placement.scoring import Layout, Scorer
from edgeforce.analysis.placement.search import Search
from edgeforce.errors import InputError
from edgeforce.estimators.problem import require_levels
from edgeforce.rig.imported import Measured
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.rig.rewrite import merge
from edgeforce.rig.schema import Rig
from edgeforce.structures.building import assemble
from edgeforce.workflows.read import require_rig

MAX_SENSORS = 32  # bounds the time of the search
_MORE_SHOWN = 2  # layouts with up to this many more sensors are shown, for comparison
_COPIED = {"kind", "unit", "noise", "highpass", "source"}


@dataclass(frozen=True)
class Placement:
    """Errors are in percent: with every sensor, and after the worst loss of one."""

    moves: dict[str, dict[str, Any]]
    """For each sensor of the new rig, the keys that are new."""
    before: tuple[float, float]
    by_count: dict[int, tuple[float, float]]
    candidates: int

    def apply(self, document: Any) -> None:
        """Edit a plain or a tomlkit document."""
        document.pop("fit", None)  # it judged the old layout
        tables = document["sensor"]
        for index in reversed(range(len(tables))):
            if tables[index]["name"] not in self.moves:
                del tables[index]
        known = {table["name"]: table for table in tables}
        for name, keys in self.moves.items():
            if name not in known:
                tables.append({"name": name} | keys)
            elif keys:
                for key in set(SIDE_KEYS) - keys.keys():
                    known[name].pop(key, None)
                merge(known[name], keys)


def place(
    rig: Rig,
    *,
    sensors: int | None = None,
    within: Sequence[str] = (),
    avoid: Sequence[str] = (),
    keep: Sequence[str] = (),
    spacing: float | None = None,
) -> Rig:
    """Move the sensors to the positions that give the smallest predicted error.

    The search also considers the loss of one sensor. It finds a good layout, which may not be the best one.

    Parameters
    ----------
    rig : Rig
        The rig, from `load_rig`. It must give each force's `rms` and `bandwidth` and each sensor's `noise`.
    sensors : int, optional
        The number of sensors in the new rig, at most 32. By default as many as now.
    within : list of str, optional
        The regions where sensors may go. On a beam, "2:10" is from 2 m to 10 m. On a mesh, give a box
        "X0:X1,Y0:Y1,Z0:Z1" in m. On other structures, give numbers ("2:5") or places ("3y,4y"). A sensor's name
        or kind in front applies the region to those sensors only: "acceleration=0:6".
    avoid : list of str, optional
        The regions where no sensor may go, written in the same way.
    keep : list of str, optional
        The names of the sensors that must not move.
    spacing : float, optional
        The smallest distance between sensors of the same kind and direction, in m. By default 2 % of the
        structure's size.

    Returns
    -------
    Rig
        A new rig with the sensors moved, and without the `[fit]` of the old layout.

    Raises
    ------
    InputError
        If a region or a name is not valid, if the limits leave no room for the sensors, or if the structure is
        of the kind "measured".

    Examples
    --------
    `edgeforce init` writes the rig.toml of this example: a simulated cantilever.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> placed = edgeforce.place(rig, within=["0:0.3"], keep=["accelerometer", "root"])
    >>> [sensor.at for sensor in placed.sensors[:2]], placed.sensors[2].at <= 0.3
    ([0.2, 0.03], True)
    """
    lists = [[texts] if isinstance(texts, str) else texts for texts in (within, avoid, keep)]
    placement = placement_of(rig, PlacementLimits(lists[0], lists[1], lists[2], spacing), sensors)
    document = rig_document(rig)
    placement.apply(document)
    return parse_rig(document)


def placement_of(rig: Rig, limits: PlacementLimits, count: int | None = None) -> Placement:
    require_rig(rig)
    count = len(rig.sensors) if count is None else count
    _review(rig, limits, count)
    with threadpool_limits(1):
        candidates = candidates_for(rig, assemble(rig.structure, math.pi * rig.sample_rate), limits)
        search = Search(candidates, Scorer(rig, candidates))
        present = [(index, index) for index in range(len(rig.sensors))]
        layout = search.best(present)
        layouts = _nested_layouts(search, layout, max(count, len(layout)) + _MORE_SHOWN)
        if count not in layouts:
            raise InputError(
                f"these limits allow {min(layouts)} to {max(layouts)} sensors; change their number, or the limits"
            )
        if count != len(layout):
            layout = search.best(layouts[count])
            with_present_count = layouts[len(rig.sensors)]
            layouts |= _nested_layouts(search, layout, count + _MORE_SHOWN)
            layouts[len(rig.sensors)] = with_present_count

        def errors(of: Layout) -> tuple[float, float]:
            return search.error(of), max(search.without_each(of))

        moves: dict[str, dict[str, Any]] = {}
        taken = {sensor.name for sensor in rig.sensors} | {cell.name for cell in rig.load_cells}
        for index, candidate in layout:
            sensor, keys = rig.sensors[index], keys_of(candidates.responses[candidate][1])
            if sensor.name not in moves:
                moves[sensor.name] = {} if candidate == index else keys
            else:
                names = (f"{sensor.kind} {number}" for number in itertools.count(len(moves) + 1))
                name = next(name for name in names if name not in taken and name not in moves)
                moves[name] = sensor.model_dump(include=_COPIED, exclude_unset=True) | keys
        before = errors(present)
        by_count = {size: errors(layouts[size]) for size in sorted(layouts)}
    return Placement(moves, before, by_count, len(candidates.responses))


def _nested_layouts(search: Search, layout: Layout, most: int) -> dict[int, Layout]:
    """By their number of sensors: layouts made from this one by taking away or adding one at a time."""
    layouts = {len(layout): layout}
    while fewer := search.with_one_fewer(layouts[min(layouts)]):
        layouts[len(fewer)] = fewer
    while max(layouts) < most and (more := search.with_one_more(layouts[max(layouts)])):
        layouts[len(more)] = more
    return layouts


def _review(rig: Rig, limits: PlacementLimits, count: int) -> None:
    if isinstance(rig.structure, Measured):
        raise InputError(
            'a "measured" structure is known only where its sensors are; describe it as a beam or a mesh'
        )
    require_levels(rig)
    fewest = max(1, sum(force.is_located for force in rig.forces))
    if not fewest <= count <= MAX_SENSORS or len(rig.sensors) > MAX_SENSORS:
        raise InputError(
            f"this rig can be laid out with {fewest} to {MAX_SENSORS} sensors; change their number"
        )
    if limits.spacing is not None and not 0 <= limits.spacing < math.inf:
        raise InputError(f"spacing = {limits.spacing:g} is not a distance; give metres, 0 or more")
