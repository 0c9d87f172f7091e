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
"""The usual photoelastic constant of silica fibre."""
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
    """A grating with no strain that has the same temperature as the sensor."""

    wavelength: Wavelength
    """Its wavelength, in nm, at the temperature at which the sensor has its `wavelength`."""
    channel: Annotated[int, Field(ge=1)] | None = None
    """The interrogator's connector. Default: the sensor's."""
    window: Window | None = None
    """The peak is searched within this distance of `wavelength`, in nm. Default: as for a sensor."""
    ratio: Annotated[float, Field(gt=0, le=100)] = 1.0
    """The sensor's relative shift per kelvin, divided by this grating's. 1 removes only the fibre's own
    response to temperature."""
    column: Name | None = None
    """Its column in a recording. It is needed only if the wavelength does not identify the column."""


class Wiring(Section):
    """These keys connect a `[[sensor]]`, a `[[load_cell]]` or a `[[thermometer]]` to a source.

    An instrument refuses a key that has no meaning for it.
    """

    name: Name
    kind: str
    unit: str
    source: Name | None = None
    """The name of its `[[source]]`. It is needed if the rig has several. A thermometer defaults to the source
    of the first sensor that names it."""
    channel: Name | int | None = None
    """Its column in a recording, or its input on a device. NI: a name such as `"cDAQ1Mod1/ai0"`. MCC 172: 0
    or 1. Interrogator: the connector, from 1. Serial: the position in the line, from 1, by default in the
    rig's order."""
    range: Positive | None = None
    """NI and serial: the largest magnitude that the input can read, in `unit`. A reading at the limit is
    flagged as clipped. NI widens it to a range that the device has. NI's default: 5 V, 2000 microstrain, 5
    mV/V or 150 °C."""

    wavelength: Wavelength | None = None
    """Grating: its wavelength with no strain, in nm. For a thermometer, the wavelength at 20 °C. 0.001 nm is
    about 0.8 microstrain, so give every digit or use `tare`."""
    window: Window | None = None
    """Grating: the peak is searched within this distance of `wavelength`, in nm. Default: 2 nm, which is
    about 1650 microstrain, or less if another grating of the rig is near."""
    Pe: Annotated[float, Field(ge=0, le=0.9)] | None = None
    """Grating: the photoelastic constant. Default: 0.22."""
    compensation: Compensation | None = None
    """Grating: a second grating with no strain, at the same temperature. Several sensors may share one."""

    sensitivity: Annotated[str, BeforeValidator(_with_unit)] | None = None
    """NI and MCC 172: the output with its unit, such as `"100 mV/g"` or `"2.25 mV/N"`. For a bridge, write
    `"2 mV/V at 500 N"`. Its unit need not be the sensor's `unit`."""
    excitation: Annotated[float, Field(ge=0, le=15)] | None = None
    """The current in A for an IEPE sensor or an RTD, or the voltage in V for a bridge. **Write 0 for a sensor
    with its own supply.** Default for acceleration and force: 0.002 A on NI, and 0.004 A on an MCC 172.
    Default for a bridge: 2.5 V. For an RTD: 0.001 A. Otherwise 0."""
    coupling: Literal["ac", "dc"] | None = None
    """The input's coupling. Default on NI: `"ac"` for an IEPE sensor, and `"dc"` for a voltage. An MCC 172 is
    always AC-coupled."""
    bridge: Bridge | None = None
    """NI strain gauge: the bridge configuration, with NI's numbering. A gauge needs it."""
    gauge_factor: Annotated[float, Field(ge=0.1, le=500)] | None = None
    """NI strain gauge: the gauge factor. Default: 2.0."""
    resistance: Annotated[float, Field(ge=1, le=1e5)] | None = None
    """NI: the resistance of a gauge or a bridge, or of an RTD at 0 °C, in ohms. Default: 350, or 100 for an RTD."""
    poisson_ratio: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """NI strain gauge: Poisson's ratio of the material, for bridges with a transverse gauge. Default: 0.3."""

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
        rated = _RATED_OUTPUT.fullmatch(self.sensitivity or "")
        plain = _PER_UNIT.fullmatch(self.sensitivity or "")
        if rated:
            output, amount, unit = 1e-3 * float(rated[1]), float(rated[2]), rated[3]
        elif plain:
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
