"""What can be asked of a summary's records and state where they have no checksum, as in the first release."""

import math
from typing import Any

_BODY_KEYS = {
    "statistics": {"time", "interval", "first", "end", "seconds", "samples", "flags", "channels", "fatigue"},
    "event": {"name", "time", "start", "duration", "peak", "flags"},
}
_CHANNEL_KEYS = {"min", "max", "mean", "rms", "samples", "unit"}
_COUNT_KEYS = {"name", "channel", "unit", "curve", "factor", "gate", "slope", "reference_range"}
_COUNT_KEYS |= {"reference_cycles", "histogram", "total"}
_HISTOGRAM_CELLS = 64 * 32  # bins of range times bins of mean, as the rainflow count stores them
_TOTAL_KEYS = {"damage", "cycles", "power_sum", "seconds"}


def _is_whole_total(total: Any) -> bool:
    return (
        isinstance(total, dict)
        and total.keys() >= _TOTAL_KEYS
        and all(isinstance(value, float | int) and math.isfinite(value) for value in total.values())
    )


def is_well_formed(kind: str, body: Any) -> bool:
    """Whether a record's body has all that a report reads."""
    try:
        if not body.keys() >= _BODY_KEYS[kind]:
            return False
        return kind == "event" or (
            all(figures.keys() >= _CHANNEL_KEYS for figures in body["channels"].values())
            and all(
                count.keys() >= _COUNT_KEYS | _TOTAL_KEYS
                and count["histogram"].keys() >= {"widths", "bins", "halves"}
                and len(count["histogram"]["widths"]) == 2
                and min(count["histogram"]["widths"]) > 0
                and all(place in range(_HISTOGRAM_CELLS) for place in count["histogram"]["bins"])
                and len(count["histogram"]["bins"]) == len(count["histogram"]["halves"])
                and _is_whole_total(count["total"])
                for count in body["fatigue"]
            )
        )
    except (AttributeError, KeyError, TypeError):
        return False


def is_usable(key: str, value: Any) -> bool:
    """Whether a value of `state` that has no checksum has the right shape."""
    try:
        if key == "unfinished":
            return all(r.keys() == {"kind", "body"} and is_well_formed(r["kind"], r["body"]) for r in value)
        if key == "fatigue":
            return all(
                count.keys() >= {"reversals", "extreme", "direction"}
                and count["definition"].keys() >= _COUNT_KEYS - {"histogram", "total"}
                and _is_whole_total(count["total"])
                for count in value
            )
    except (AttributeError, KeyError, TypeError):
        return False
    return key != "sequences" or value.keys() == _BODY_KEYS.keys()
