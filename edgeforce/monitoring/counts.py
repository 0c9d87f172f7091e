"""A fatigue count as plain data: what makes two counts the same, how totals add up, and what they imply."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

YEAR = 365.25 * 86400  # s
CYCLE_SUMS = (
    "damage",
    "cycles",
    "power_sum",
    "flagged_damage",
    "banded_damage",
    "lower_damage",
    "upper_damage",
)
"""`banded_damage` is from the cycles whose error is known; `lower_damage` and `upper_damage` are its interval."""
TIMES = ("seconds", "blind_seconds", "clipped_seconds", "disputed_seconds")
"""The time in which the channel had a value; had none; depended on a clipped sensor; had a value while the sensors
disagreed."""
TOTALS = (*CYCLE_SUMS, *TIMES)
"""Each adds up over intervals and runs. One that a stored count lacks is 0."""
_IDENTITY = ("channel", "unit", "curve", "factor", "gate", "slope", "reference_range", "reference_cycles")
DEFINITION = ("name", *_IDENTITY, "place", "used")
"""`place` says where and what the channel is. A count of an earlier release lacks the last two."""
_ROUND_A_SECTION = ("table", "angle")  # only a count at one of a table's `angles` has these
_NO_DAMAGE = 1e-200  # dividing by a smaller damage could overflow
_ROUNDING = 1e-9  # relative error of a sum from which residues have been subtracted

Definition = Mapping[str, Any]


def definition_of(entry: Mapping[str, Any]) -> dict[str, Any]:
    """From a record's fatigue entry."""
    return {key: entry[key] for key in (*DEFINITION, *_ROUND_A_SECTION) if key in entry}


def added_totals(*totals: Mapping[str, Any]) -> dict[str, float]:
    """Each may be a total, or a record's fatigue entry, which holds what its interval added."""
    return {key: sum((total.get(key, 0.0) for total in totals), 0.0) for key in TOTALS}


def differences(one: Definition, other: Definition) -> list[str]:
    """The keys that forbid adding two counts. The name and `used` never do."""
    keys = (*_IDENTITY, "place") if "place" in one and "place" in other else _IDENTITY
    return [key for key in keys if one[key] != other[key]]


def carried_on(present: Sequence[Definition], earlier: Sequence[Definition]) -> list[int | None]:
    """For each of one rig's counts, the index of the earlier count that it continues, or None if it is new.

    A count continues the earlier one with the same name, if it can. Otherwise it continues one that differs only in
    its name.
    """
    found: list[int | None] = [None] * len(present)
    for needs_name in (True, False):
        for at, count in enumerate(present):
            for index, old in enumerate(earlier):
                is_free = found[at] is None and index not in found
                if (
                    is_free
                    and (old["name"] == count["name"] or not needs_name)
                    and not differences(count, old)
                ):
                    found[at] = index
    return found


def _interval(damage: float, total: Mapping[str, float]) -> tuple[float | None, float | None]:
    """The 95 % interval. Damage with no error band, such as an earlier release's, counts as equally uncertain."""
    scale = 1.0
    if damage - total["banded_damage"] > _ROUNDING * damage:
        if total["banded_damage"] <= _ROUNDING * damage:
            return None, None
        scale = damage / total["banded_damage"]
    return min(max(scale * total["lower_damage"], 0.0), damage), max(scale * total["upper_damage"], damage)


def fatigue_figures(
    definition: Definition, total: Mapping[str, Any], elsewhere: float = 0.0
) -> dict[str, Any]:
    """What an engineer reads from the totals. Ranges are in the channel's unit.

        life             = seconds / damage
        remaining life   = (1 - used - elsewhere - damage) life
        equivalent range = reference_range (power_sum / n)^(1 / slope)

    The equivalent range does the same damage in n cycles, on the curve's first slope. `elsewhere` is the count's
    damage outside the period of `total`, which has also used up life.
    """
    total = added_totals(total)
    damage, seconds, used = max(total["damage"], 0.0), total["seconds"], definition.get("used", 0.0)
    life = seconds / damage / YEAR if damage > _NO_DAMAGE else None
    low, high = _interval(damage, total)
    left = 1 - used - elsewhere - damage

    def equivalent(cycles: float) -> float | None:
        mean = max(total["power_sum"], 0.0) / cycles if cycles else None
        return None if mean is None else definition["reference_range"] * mean ** (1 / definition["slope"])

    return {
        **{key: definition[key] for key in ("name", "channel", "unit", "curve", "factor")},
        **{key: definition[key] for key in _ROUND_A_SECTION if key in definition},
        "damage": damage,
        "cycles": total["cycles"],
        "seconds": seconds,
        "life_years": life,
        "equivalent_range": equivalent(definition["reference_cycles"]),
        "equivalent_cycles": definition["reference_cycles"],
        "equivalent_range_1hz": equivalent(seconds),
        "damage_low": low,
        "damage_high": high,
        "flagged_share": min(max(total["flagged_damage"] / damage, 0.0), 1.0) if damage > _NO_DAMAGE else 0.0,
        "used": used,
        "remaining_years": 0.0 if left <= 0 else None if life is None else left * life,
        "blind_seconds": total["blind_seconds"],
        "clipped_seconds": total["clipped_seconds"],
        "disputed_seconds": total["disputed_seconds"],
    }


def worst_of_sections(figures: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """From `fatigue_figures`: a table that counts round a section gives one entry, that of its worst `angle`.

    It has the table's `name`, the count's own name as `worst`, and each angle's damage under `around`.
    """
    groups: dict[Any, list[dict[str, Any]]] = {}
    seen = Counter[tuple[str, float]]()  # after a table has changed, each of its angles has a second count
    for index, own in enumerate(figures):
        if "table" in own:
            seen[own["table"], own["angle"]] += 1
        key = (own["table"], seen[own["table"], own["angle"]]) if "table" in own else index
        groups.setdefault(key, []).append(own)
    return [_worst(group) if "table" in group[0] else group[0] for group in groups.values()]


def _worst(group: Sequence[dict[str, Any]]) -> dict[str, Any]:
    group = sorted(group, key=lambda own: own["angle"])
    # Bending does the same damage on opposite sides, so rounding must not choose between them.
    most = (1 - _ROUNDING) * max(own["damage"] for own in group)
    worst = dict(next(own for own in group if own["damage"] >= most))
    # Another angle may have less life left, from damage that it took in another period.
    lives = [own["remaining_years"] for own in group if own["remaining_years"] is not None]
    worst["remaining_years"] = min(lives, default=None)
    around = [{key: own[key] for key in ("angle", "damage", "damage_low", "damage_high")} for own in group]
    return worst | {"worst": worst["name"], "name": worst.pop("table"), "around": around}
