"""A count's figures in words, the same wherever they are shown."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from edgeforce.monitoring.counts import YEAR, Definition, differences
from edgeforce.numerics.rounding import significant

_MUCH_BLIND = 0.02  # of the time; about as large a share of the damage is missing
_LEAST_BLIND_SECONDS = 1.0  # every start has a moment in which the method settles
_MUCH_FLAGGED = 0.05  # of the damage; less than that is well inside any interval
_MUCH_DISPUTED = 0.1  # of the time; if all its damage were missing, a gauge's interval would just hold that
_LEAST_DISPUTED_SECONDS = 10.0  # about one passage
_SHORT_RECORD = 7 * 86400  # traffic and work repeat by the week, so less than one is no fair sample
_LONGEST_LIFE = 1e4  # years; a longer life is only shown as longer than this


def duration_text(seconds: float, digits: int = 3) -> str:
    units = (("years", YEAR, 2), ("days", 86400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 1))
    unit, length = next(
        ((unit, length) for unit, length, least in units if seconds >= least * length), ("ms", 1e-3)
    )
    return f"{significant(seconds / length, digits):g} {unit}"


def damage_text(count: Mapping[str, Any]) -> str:
    """`count` is from `fatigue_figures`, here and below."""
    interval = f" ({count['damage_low']:.2g} to {count['damage_high']:.2g})" if count["damage_high"] else ""
    return f"{count['damage']:.3g}{interval}"


def life_text(count: Mapping[str, Any]) -> str:
    """The life that is left, to two digits; from a short record to one."""
    years, is_short = count["remaining_years"], count["seconds"] < _SHORT_RECORD
    record = f"{'only ' if is_short else ''}{duration_text(count['seconds'])} of record"
    if years == 0:
        return "no life left"
    if years is None:
        return f"no damage in {record}"
    if years > _LONGEST_LIFE:
        return f"over 10 000 years of life left at this rate, from {record}"
    return (
        f"about {duration_text(years * YEAR, 1 if is_short else 2)} of life left at this rate, from {record}"
    )


def is_much_blind(share: float, seconds: float) -> bool:
    """Whether missing that share of so long a time deserves a caution."""
    return share > _MUCH_BLIND and share * seconds > _LEAST_BLIND_SECONDS


def fatigue_cautions(counts: Iterable[Mapping[str, Any]]) -> list[str]:
    """What a reader must know before trusting these figures. Empty when there is nothing to say."""
    return [f"Fatigue {count['name']!r}: {caution}." for count in counts for caution in _cautions(count)]


def _cautions(count: Mapping[str, Any]) -> Iterator[str]:
    blind, whole = count["blind_seconds"], count["blind_seconds"] + count["seconds"]
    disputed = count["disputed_seconds"]
    if count["clipped_seconds"]:
        yield (
            f"a sensor was clipped at the end of its range for {duration_text(count['clipped_seconds'])}, "
            "so the damage is only a lower bound, and the life an upper bound"
        )
    if whole and is_much_blind((blind - count["clipped_seconds"]) / whole, whole):
        yield (
            f"{count['channel']!r} was blind for {duration_text(blind)} (it had no valid value), which is "
            f"{100 * blind / whole:.0f} % of the time. The damage of that time is missing. "
            "The life is computed from the remaining time"
        )
    if count["flagged_share"] > _MUCH_FLAGGED:
        yield (
            f"{100 * count['flagged_share']:.0f} % of the damage comes from flagged samples, "
            "so the true damage may be outside its interval"
        )
    elif disputed > max(_MUCH_DISPUTED * whole, _LEAST_DISPUTED_SECONDS):
        # A gauge that has come loose shows no cycles, so its share of the damage cannot tell of it.
        yield (
            f"the sensors disagreed for {duration_text(disputed)}, which is {100 * disputed / whole:.0f} % of the "
            "time, and little damage was counted then. If a sensor reads too low, the real life is shorter"
        )


def new_count_caution(new: Definition, old: Definition, damage: float) -> str | None:
    """Why `new` does not continue `old`, which has that `damage`. None if they have nothing to do with each other."""
    changed = differences(new, old)
    if not changed or (new["name"] != old["name"] and new["channel"] != old["channel"]):
        return None
    what = {"place": "channel's place or kind", "slope": "curve", "reference_range": "curve"}.get(
        changed[0], changed[0]
    )
    return (
        f"Fatigue {new['name']!r}: its {what} has changed, so a new count starts from zero. "
        f"The earlier count of {old['name']!r}, with a damage of {damage:.3g}, is kept separately."
    )
