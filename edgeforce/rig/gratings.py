"""The gratings that a rig's sensors name, and the window in which each one's peak is looked for."""

from collections.abc import Sequence
from itertools import pairwise

from edgeforce.rig.wiring import Wiring

DEFAULT_WINDOW = 2.0
"""nm on either side of a grating's wavelength, which is about 1650 microstrain."""

GratingKey = tuple[int, float]
"""Channel and wavelength."""


def gratings_of(wired: Wiring) -> list[GratingKey]:
    """A sensor's grating, then any that compensates it. A channel that is not a number is 0."""
    channel = wired.channel if isinstance(wired.channel, int) else 0
    free = wired.compensation
    return [
        (channel, wired.wavelength or 0.0),
        *([(free.channel or channel, free.wavelength)] if free else []),
    ]


def grating_windows(inputs: Sequence[Wiring]) -> dict[GratingKey, float]:
    """Each grating's window in nm: as stated, or else the default narrowed to keep clear of its neighbours."""
    stated: dict[GratingKey, float | None] = {}
    for wired in inputs:
        windows = (wired.window, wired.compensation.window if wired.compensation else None)
        for key, window in zip(gratings_of(wired), windows, strict=False):
            stated[key] = window or stated.get(key)
    result = {key: window or DEFAULT_WINDOW for key, window in stated.items()}
    for low, high in pairwise(sorted(stated)):
        if low[0] != high[0]:
            continue
        unstated = [key for key in (low, high) if stated[key] is None]
        room = high[1] - low[1] - (stated[low] or 0.0) - (stated[high] or 0.0)
        if room < (0.002 if unstated else -1e-9):
            raise ValueError(
                f"the windows of the gratings at {low[1]:g} and {high[1]:g} nm on channel {low[0]} overlap, "
                "so their peaks could be confused; narrow them"
            )
        for key in unstated:
            result[key] = min(result[key], room / len(unstated))
    return result
