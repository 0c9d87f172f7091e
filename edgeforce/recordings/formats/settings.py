"""What the small variables of a file say of its arrays: their rate, unit and name."""

import logging
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.recordings.headings import TIME_UNITS, clean_unit, fold
from edgeforce.recordings.recording import Channel, Request
from edgeforce.recordings.timing.time_axis import rate_of_interval, round_rate
from edgeforce.rig.units import find_unit

log = logging.getLogger(__name__)

_RATE = re.compile(
    r"f ?s|sr|s ?rate|sfreq|odr|f ?samp\w*|.*(sampl\w*|scan|data|acq\w*) ?(rate|freq\w*).*|fs k?hz"
)
_INTERVAL = re.compile(
    r"dt|ts|delta ?t|tinterval|(wf |x ?)?inc(rement)?|time ?step|.*sampl\w* ?(interval|period|time).*"
)
_STEP = re.compile(r"dx|dt|(x ?)?(delta|step|inc(rement)?)( ?[xt])?")
_X_UNIT = re.compile(r"(x|t|time) ?units?")
_DOUBTFUL_RATE = re.compile(r"rate( hz)?")
"""It may be a shaft's."""
_SI_UNITS = {
    "acceleration": "m/s^2",
    "velocity": "m/s",
    "displacement": "m",
    "strain": "strain",
    "force": "N",
}


def leaf_of(name: str) -> str:
    return fold(name.rpartition(".")[2])


def _shared_depth(one: str, other: str) -> int:
    pairs = zip(one.split("."), other.split(".")[:-1], strict=False)
    return next((depth for depth, (a, b) in enumerate([*pairs, (0, 1)]) if a != b), 0)


class Settings:
    def __init__(self, path: Path, variables: Mapping[str, Any], request: Request) -> None:
        self._path, self._request = path, request
        self._texts = {name: value for name, value in variables.items() if isinstance(value, str)}
        self._numbers = {
            name: np.ravel(value)[0]
            for name, value in variables.items()
            if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "fiu"
        }
        self._rates = {
            name: rate for name, value in self._numbers.items() if (rate := self._rate_in(name, value))
        }
        self._said: set[str] = set()

    def _rate_in(self, name: str, value: Any) -> float | None:
        """A step along the x axis is in the unit that stands beside it, if one does."""
        owner, leaf = name.rpartition(".")[0], leaf_of(name)
        if _STEP.fullmatch(leaf):
            for key, text in self._texts.items():
                if key.rpartition(".")[0] == owner and _X_UNIT.fullmatch(leaf_of(key)) and clean_unit(text):
                    seconds = TIME_UNITS.get(fold(clean_unit(text) or ""))
                    return _rate("dt", float(value) * seconds) if seconds else None
        return _rate(leaf, value)

    def rate_of(self, array: str) -> float | None:
        """The rate that is stated nearest to it, in the file's tree."""
        own = f"{array}_"
        rates = self._rates | {
            name: rate
            for name, value in self._numbers.items()
            if name.startswith(own) and (rate := _rate(fold(name.removeprefix(own)), value))
        }

        def closeness(name: str) -> tuple[bool, bool, int]:
            return (
                name.startswith(own),
                not _DOUBTFUL_RATE.fullmatch(leaf_of(name)),
                _shared_depth(array, name),
            )

        if not rates:
            return None
        best = max(map(closeness, rates))
        nearest = {name: rate for name, rate in rates.items() if closeness(name) == best}
        rivals = {name: rate for name, rate in rates.items() if closeness(name)[::2] == best[::2]}
        if len({f"{rate:.5g}" for rate in rivals.values()}) == 1:
            return max(nearest.values())
        listed = ", ".join(f"{name} ({rate:g} Hz)" for name, rate in list(rivals.items())[:8])
        chosen = self._request.rate or max(nearest.values())
        if not self._request.rate and len({f"{rate:.5g}" for rate in nearest.values()}) > 1:
            chosen = self._request.rig_rate or 0.0
            if not any(math.isclose(chosen, rate, rel_tol=1e-4) for rate in nearest.values()):
                raise InputError(
                    f"{self._path} states several rates: {listed}; choose with --rate, or save only one"
                )
        self.say(f"it states several rates: {listed}; {chosen:g} Hz is used")
        return chosen

    def report_unused(self) -> None:
        """For a file that gives no rate."""
        names = [name for name in self._numbers if re.search("rate|freq|hz|interval", leaf_of(name))]
        if names:
            self.say(f"{', '.join(names[:8])} may give its rate, but is not used; if it does, give --rate")

    def is_spectrum(self, array: str) -> bool:
        kind = self._texts.get(f"{array.removesuffix('.y_values.values')}.function_record.type", "time")
        return "time" not in kind.casefold()

    def channel(self, array: str) -> Channel:
        signal = array.removesuffix(".y_values.values")
        if signal != array:
            return self._testlab_channel(signal)
        aliases = (array.rpartition(".")[2], array.replace(".", "/"))
        return Channel(array, next(filter(None, map(clean_unit, self._units_of(array))), None), aliases)

    def _units_of(self, array: str) -> Iterator[str]:
        parent, _, leaf = array.rpartition(".")
        owners = [f"{array}.", f"{array}_"]
        if fold(leaf) in ("data", "values", "value", "y", "signal"):
            owners.append(f"{parent}.".lstrip("."))
        for name, text in self._texts.items():
            if any(
                name.startswith(owner) and re.fullmatch(r"(y ?)?units?( string)?", fold(name[len(owner) :]))
                for owner in owners
            ):
                yield text

    def report_units(self, channels: list[Channel]) -> None:
        used = {channel.unit for channel in channels}
        for name, text in self._texts.items():
            if (
                re.fullmatch(r"units?", leaf_of(name))
                and None in used
                and clean_unit(text) not in {*used, "s"}
            ):
                self.say(
                    f"it is not clear which channel {name} = {text[:40]!r} is for, so that unit is not used"
                )

    def _testlab_channel(self, signal: str) -> Channel:
        """Testlab stores SI values, with the factor that leads from them to the unit of their label."""
        label = clean_unit(self._texts.get(f"{signal}.y_values.quantity.label", ""))
        factor = self._numbers.get(f"{signal}.y_values.quantity.unit_transformation.factor", 1.0)
        name, unit = self._texts.get(f"{signal}.function_record.name", signal), find_unit(label or "")
        if (
            unit
            and abs(factor - 1) > 1e-3
            and abs(factor * unit.to_si - 1) < 1e-3
            and unit.quantity in _SI_UNITS
        ):
            self.say(f"{name!r} is labelled {label}, but stored in {_SI_UNITS[unit.quantity]}")
            label = _SI_UNITS[unit.quantity]
        return Channel(name, label, (signal,))

    def say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.warning("%s: %s", self._path, message)


def _rate(leaf: str, value: Any) -> float | None:
    if not 1e-9 <= value <= 1e9:
        return None
    if _RATE.fullmatch(leaf) or _DOUBTFUL_RATE.fullmatch(leaf):
        return round_rate(
            float(value) * (1e3 if leaf.endswith("khz") else 1), 1e-7 * (value.dtype == np.float32)
        )
    if _INTERVAL.fullmatch(leaf):
        return rate_of_interval(
            float(value) * {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}.get(leaf.split()[-1], 1.0)
        )
    return None
