"""S-N curves: how many cycles of a range a detail lasts."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from edgeforce.errors import suggest

_EN_CATEGORIES = (160, 140, 125, 112, 100, 90, 80, 71, 63, 56, 50, 45, 40, 36)
# The first slope, then log10 of the intercepts: in air, with cathodic protection, and of the slope 5 below the knee.
_DNV_2016 = {
    "B1": (4, 15.117, 14.917, 17.146),
    "B2": (4, 14.885, 14.685, 16.856),
    "C": (3, 12.592, 12.192, 16.320),
    "C1": (3, 12.449, 12.049, 16.081),
    "C2": (3, 12.301, 11.901, 15.835),
    "D": (3, 12.164, 11.764, 15.606),
    "E": (3, 12.010, 11.610, 15.350),
    "F": (3, 11.855, 11.455, 15.091),
    "F1": (3, 11.699, 11.299, 14.832),
    "F3": (3, 11.546, 11.146, 14.576),
    "G": (3, 11.398, 10.998, 14.330),
    "W1": (3, 11.261, 10.861, 14.101),
    "W2": (3, 11.107, 10.707, 13.845),
    "W3": (3, 10.970, 10.570, 13.617),
}
_REFERENCE_CYCLES = 2e6
"""EN 1993-1-9 names a detail category after the stress range that it survives for this many cycles."""


class CurveKey(NamedTuple):
    """A key of a curve that the user gives, with its limits and its description for the manual."""

    least: float
    most: float
    meaning: str


CURVE_KEYS = {
    "slope": CurveKey(
        1, 30, "The exponent m: the life is proportional to the range to the power -m. Required."
    ),
    "range": CurveKey(1e-9, 1e12, "The range that lasts for `cycles`, in the channel's unit. Required."),
    "cycles": CurveKey(1, 1e15, "The life at `range`, in cycles. Default: 2e6."),
    "knee": CurveKey(1, 1e15, "The number of cycles at which the slope changes to `second_slope`."),
    "second_slope": CurveKey(1, 30, "The exponent beyond the knee. It goes with `knee`."),
    "cutoff": CurveKey(1, 1e15, "A range that would last for more cycles than this does no damage."),
}


@dataclass(frozen=True)
class SnCurve:
    """The number of cycles N that a range r lasts:

    N = cycles * (range / r) ** slope                 above knee_range
    N = knee * (second_range / r) ** second_slope     from cutoff_range to knee_range
    N is infinite                                     below cutoff_range
    """

    title: str
    is_in_megapascals: bool
    slope: float
    range: float
    cycles: float
    knee: float = 1.0
    knee_range: float = 0.0
    second_slope: float = 1.0
    second_range: float = 1.0
    cutoff_range: float = 0.0


def _joined(title: str, is_standard: bool, keys: dict[str, float]) -> SnCurve:
    """Straight lines that meet at the knee. `knee` and `cutoff` are numbers of cycles."""
    slope, size, cycles = keys["slope"], keys["range"], keys.get("cycles", _REFERENCE_CYCLES)
    knee, cutoff = keys.get("knee"), keys.get("cutoff", math.inf)
    if knee is None:
        return SnCurve(
            title, is_standard, slope, size, cycles, cutoff_range=size * (cycles / cutoff) ** (1 / slope)
        )
    at_knee, second = size * (cycles / knee) ** (1 / slope), keys["second_slope"]
    at_cutoff = at_knee * (knee / cutoff) ** (1 / second)
    return SnCurve(title, is_standard, slope, size, cycles, knee, at_knee, second, at_knee, at_cutoff)


def _dnv(name: str, is_cathodic: bool) -> SnCurve:
    slope, in_air, protected, second = _DNV_2016[name]
    first, knee, place = (
        (protected, 1e6, "with cathodic protection") if is_cathodic else (in_air, 1e7, "in air")
    )
    size, at_knee = ((10**first / cycles) ** (1 / slope) for cycles in (_REFERENCE_CYCLES, knee))
    title = f"DNV-RP-C203 (April 2016) curve {name}, {place}"
    return SnCurve(
        title, True, slope, size, _REFERENCE_CYCLES, knee, at_knee, 5, (10**second / knee) ** (1 / 5)
    )


STANDARD_CURVES = {
    **{
        f"EN1993:{category}": _joined(
            f"EN 1993-1-9:2005 detail category {category}",
            True,
            {"slope": 3, "range": category, "knee": 5e6, "second_slope": 5, "cutoff": 1e8},
        )
        for category in _EN_CATEGORIES
    },
    **{f"DNV:{name}": _dnv(name, False) for name in _DNV_2016},
    **{f"DNV:{name}:cathodic": _dnv(name, True) for name in _DNV_2016},
}


def sn_curve(given: Any) -> SnCurve:
    """From a rig's `curve`: a name or a table. Raises `ValueError` with the remedy."""
    if isinstance(given, str):
        if given not in STANDARD_CURVES:
            family = [
                name for name in STANDARD_CURVES if name[:2] == given[:2].upper() and "cathodic" not in name
            ]
            raise ValueError(f"there is no such curve; use one of: {', '.join(family or STANDARD_CURVES)}")
        return STANDARD_CURVES[given]
    if not isinstance(given, dict):
        raise ValueError(
            'give a name such as "EN1993:71" or "DNV:D", or { slope = 3, range = 71.0, cycles = 2e6 }'
        )
    for key, value in given.items():
        if key not in CURVE_KEYS:
            raise ValueError(f"unknown key {key!r}; {suggest(key, CURVE_KEYS)}")
        low, high, _ = CURVE_KEYS[key]
        if type(value) not in (int, float) or not low <= value <= high:
            raise ValueError(f"{key} must be a number from {low:g} to {high:g}")
    if not {"slope", "range"} <= set(given) or ("knee" in given) != ("second_slope" in given):
        raise ValueError("a curve needs `slope` and `range`; `knee` and `second_slope` go together")
    if given.get("cutoff", math.inf) <= given.get("knee", 0):
        raise ValueError("`cutoff` must be more cycles than `knee`")
    keys = {"cycles": _REFERENCE_CYCLES} | given
    return _joined(", ".join(f"{key} {keys[key]:g}" for key in CURVE_KEYS if key in keys), False, keys)
