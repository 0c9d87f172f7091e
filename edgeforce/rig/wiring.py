"""The keys that wire a sensor or load cell to a source."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from edgeforce.rig.kinds import quantity_of
from edgeforce.rig.section import Name, Positive, Section
from edgeforce.rig.units import unit_of

Wavelength = Annotated[float, Field(ge=1410, le=1690)]
Window = Annotated[float, Field(ge=0.001, le=50)]
Bridge = Literal["quarter-1", "quarter-2", "half-1", "half-2", "full-1", "full-2", "full-3"]

_SILICA_PE = 0.22
_NUMBER = r"(\d+\.?\d*(?:[eE][-+]?\d)?|\.\d+)"
_PER_UNIT = re.compile(rf"{_NUMBER} *(mV|V) */ *\(?([^()]+)\)?")
_RATED_OUTPUT = re.compile(rf"{_NUMBER} *mV */ *V +at +{_NUMBER} *(.+)")
_SENSITIVITY_FORMS = 'write it with its unit, as "100 mV/g", or for a bridge as "2 mV/V at 500 N"'


def _with_unit(value: Any) -> Any:
    # A bare 100 could be per g or per m/s^2, and the wrong guess is a plausible force.
    if not isinstance(value, str) or len(value) > 64:
        raise ValueError(_SENSITIVITY_FORMS)
    return value


class Compensation(Section):
    """An unstrained grating at a sensor's temperature."""

    wavelength: Wavelength
    channel: Annotated[int, Field(ge=1)] | None = None
    """By default the sensor's."""
    window: Window | None = None
    ratio: Annotated[float, Field(gt=0, le=100)] = 1.0
    """The sensor's relative shift per kelvin over this grating's."""
    column: Name | None = None
    """In a recording, where its wavelength alone does not tell."""


class Wiring(Section):
    """Where a sensor or load cell comes from. A key that is left out takes its source's default."""

    name: Name
    kind: str
    unit: str
    source: Name | None = None
    channel: Name | int | None = None
    range: Positive | None = None
    """The largest magnitude that the input can read, in `unit`."""

    wavelength: Wavelength | None = None
    window: Window | None = None
    """nm either side of `wavelength`."""
    Pe: Annotated[float, Field(ge=0, le=0.9)] | None = None
    compensation: Compensation | None = None

    sensitivity: Annotated[str, BeforeValidator(_with_unit)] | None = None
    excitation: Annotated[float, Field(ge=0, le=15)] | None = None
    """Amperes for an IEPE sensor, volts for a bridge, 0 for a sensor with its own supply."""
    coupling: Literal["ac", "dc"] | None = None
    bridge: Bridge | None = None
    gauge_factor: Annotated[float, Field(ge=0.1, le=500)] | None = None
    resistance: Annotated[float, Field(ge=1, le=1e5)] | None = None
    poisson_ratio: Annotated[float, Field(ge=0, le=0.5)] | None = None

    @property
    def column(self) -> str:
        """The column to look for first in a recording."""
        return self.channel if isinstance(self.channel, str) else self.name

    @property
    def quantity(self) -> str:
        """What `unit` measures."""
        return quantity_of(self.kind, self.unit)

    @property
    def photoelastic(self) -> float:
        return _SILICA_PE if self.Pe is None else self.Pe

    @property
    def circuit(self) -> Literal["gauge", "bridge", "iepe", "voltage"]:
        """What an analogue input has to drive and read."""
        if self.sensitivity is None and self.kind == "strain":
            return "gauge"
        if _RATED_OUTPUT.fullmatch(self.sensitivity or ""):
            return "bridge"
        powered = self.kind in ("acceleration", "force") if self.excitation is None else self.excitation > 0
        return "iepe" if powered else "voltage"

    @property
    def output_per_unit(self) -> float:
        """Volts for one `unit`; for a bridge, volts per volt."""
        if rated := _RATED_OUTPUT.fullmatch(self.sensitivity or ""):
            output, amount, unit = 1e-3 * float(rated[1]), float(rated[2]), rated[3]
        elif plain := _PER_UNIT.fullmatch(self.sensitivity or ""):
            output, amount, unit = float(plain[1]) * (1e-3 if plain[2] == "mV" else 1.0), 1.0, plain[3]
        else:
            raise ValueError(_SENSITIVITY_FORMS)
        if unit == "V" or output == 0 or amount == 0:
            raise ValueError(_SENSITIVITY_FORMS)
        return output / amount * unit_of(self.unit, self.quantity).to_si / unit_of(unit, self.quantity).to_si

    @model_validator(mode="after")
    def _sensitivity_fits_kind(self) -> Self:
        if self.sensitivity is not None:
            unit_of(self.unit, self.quantity)
            try:
                _ = self.output_per_unit
            except ValueError as error:
                raise ValueError(f"sensitivity = {self.sensitivity!r}: {error}") from None
        return self

    @classmethod
    def wiring_keys(cls) -> list[str]:
        return list(Wiring.model_fields)

    def check_keys(self, needed: tuple[str, ...], allowed: tuple[str, ...], what: str) -> None:
        """Refuse a missing key, and one that `what` would ignore in silence."""
        for key in needed:
            if getattr(self, key) is None:
                raise ValueError(f"{self.name!r} is {what} and needs {key}; {_HINTS[key]}")
        for key in self.wiring_keys():
            if (
                key not in ("name", "kind", "unit", "source", *needed, *allowed)
                and getattr(self, key) is not None
            ):
                raise ValueError(f"{self.name!r} is {what}, where {key} has no meaning; remove it")


_HINTS = {
    "channel": "add the input that it is connected to",
    "wavelength": "add its unstrained wavelength in nm",
    "sensitivity": _SENSITIVITY_FORMS,
    "wires": 'add wires = 2, 3 or 4 for an RTD, or a type such as thermocouple = "K"',
    "bridge": 'add its configuration, such as bridge = "quarter-1"',
}
