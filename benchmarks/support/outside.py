"""Rigs for two structures of other people's: the NREL 5 MW tower as OpenFAST simulates it, and a real railway bridge.

Each folder has a `records.npz`, with the keys `rate` and `RECORD/CHANNEL`.
docs/explanation/accuracy-monitoring.md says whose they are.
"""

import numpy as np

from edgeforce.rig.loading import parse_rig

_HEIGHTS = {0: 0.0, 7: 6.57, 24: 24.09, 33: 32.85, 42: 41.61, 50: 50.37, 77: 76.65, 85: 85.41}
_STRAIN = {"kind": "strain", "unit": "microstrain"}
AT_THE_TOP = [{"name": "thrust", "at": 87.6}, {"name": "tilt", "kind": "moment", "at": 87.6}]


def columns_of(folder, *records):
    """These records, one after another."""
    with np.load(folder / "records.npz") as archive:
        names = [key.split("/")[1] for key in archive.files if key.startswith(f"{records[0]}/")]
        return {
            name: np.concatenate([archive[f"{r}/{name}"] for r in records]).astype(float) for name in names
        }


def halves(columns):
    return [{name: np.array_split(values, 2)[half] for name, values in columns.items()} for half in (0, 1)]


def turbine(axis, gauges, wanted, forces=({"name": "wind", "kind": "ambient"},)):
    """`axis` is "x" for fore and aft. Places are the whole metres in the channels' names."""
    sensors = [_STRAIN | {"name": f"g{axis}{at}", "at": _HEIGHTS[at]} for at in gauges]
    sensors += [
        {"name": f"a{axis}{at}", "kind": "acceleration", "unit": "m/s^2", "at": _HEIGHTS[at]}
        for at in (42, 85)
    ]
    structure = {
        "kind": "beam",
        "length": 87.6,
        "youngs_modulus": 210e9,
        "density": 8500.0,
        "supports": ["clamped", "free"],
        "damping": {"ratio": 0.01},
        "section": {"shape": "tube", "diameter": 6.0, "wall": 0.0351},
        "taper_to": {"shape": "tube", "diameter": 3.87, "wall": 0.0247},
        "mass": [{"at": 87.6, "mass": 350e3, "inertia": 4e6}],
    }
    return _rig(50.0, structure, list(forces), sensors, _STRAIN | {"at": _HEIGHTS[wanted]}, 0.4)


def railway(panels=1, **virtual):
    """The stringer's section is not known, so this one is a guess."""
    structure = {
        "kind": "beam",
        "length": 4.17 * panels,
        "youngs_modulus": 210e9,
        "density": 7850.0,
        "added_mass": 300.0,
        "supports": ["pinned", "pinned"],
        "support": [{"at": 4.17 * panel} for panel in range(1, panels)],
        "damping": {"ratio": 0.02},
        "section": {"shape": "box", "height": 0.45, "width": 0.2, "wall": 0.012},
    }
    below = _STRAIN | {"face": "bottom"}
    sensors = [below | {"name": "tro", "at": 1.085}, below | {"name": "hei", "at": 3.085}]
    forces = [{"name": "train", "kind": "ambient"}]
    return _rig(1024.0, structure, forces, sensors, below | {"at": 2.085} | virtual, 0.1)


def _rig(rate, structure, forces, sensors, virtual, delay):
    tables = {"force": forces, "sensor": sensors, "virtual": [virtual | {"name": "spot"}]}
    return parse_rig({"sample_rate": rate, "structure": structure, "estimator": {"delay": delay}} | tables)
