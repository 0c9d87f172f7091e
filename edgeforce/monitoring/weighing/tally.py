"""Any number of vehicles, counted in fixed memory for a report."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

NOT_FOR_TRADE = "These weights are estimates for monitoring the structure. They are not for legal weighing."
_FIRST_WIDTH = 10e3  # N: about a tonne
_MOST_BINS = 64  # enough for a chart; the bins double in width until the heaviest vehicle fits


def is_vehicle(event: Mapping[str, Any]) -> bool:
    return "gross" in event


class VehicleTally:
    """The weights are of the vehicles with no flag. The others are only counted."""

    def __init__(self) -> None:
        self.count = self._flagged = 0
        self._flags = Counter[str]()
        self._width, self._bins = _FIRST_WIDTH, Counter[int]()
        self._classes: dict[int, dict[str, float]] = defaultdict(lambda: defaultdict(float))

    def add(self, vehicle: Mapping[str, Any]) -> None:
        self.count += 1
        if vehicle["flags"]:
            self._flagged += 1
            self._flags.update(vehicle["flags"])
            return
        gross, sums = vehicle["gross"], self._classes[len(vehicle["axles"])]
        sums["from_left" if vehicle["speed"] > 0 else "from_right"] += 1
        sums["gross"] += gross
        sums["speed"] += abs(vehicle["speed"])
        sums["heaviest"] = max(sums["heaviest"], gross)
        while gross >= _MOST_BINS * self._width:
            wider = Counter[int]()
            for number, count in self._bins.items():
                wider[number // 2] += count
            self._width, self._bins = 2 * self._width, wider
        self._bins[int(gross // self._width)] += 1

    def figures(self) -> dict[str, Any]:
        """Plain data; docs/reference/report-json.md describes it."""
        counts = [self._bins[number] for number in range(max(self._bins, default=-1) + 1)]
        return {
            "count": self.count,
            "flagged": self._flagged,
            "flags": dict(self._flags),
            "histogram": {"width": self._width, "counts": counts},
            "by_axles": [_class(axles, sums) for axles, sums in sorted(self._classes.items())],
            "note": NOT_FOR_TRADE,
        }


def _class(axles: int, sums: Mapping[str, float]) -> dict[str, Any]:
    directions = {key: int(sums.get(key, 0)) for key in ("from_left", "from_right")}
    count = sum(directions.values())
    means = {"mean_gross": round(sums["gross"] / count), "mean_speed": round(sums["speed"] / count, 2)}
    return {"axles": axles, **directions, **means, "heaviest": sums["heaviest"]}
