"""The rig's `[[thermometer]]` tables: where the temperatures that its sensors name come from."""

import re
import unicodedata
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from edgeforce.errors import suggest
from edgeforce.rig.section import Name, Positive, Section
from edgeforce.rig.wiring import Wiring

GRATING_CELSIUS = 20.0
"""The temperature at which a free grating has its stated `wavelength`."""
_BARE_FIBRE = 6.5e-6
"""1/K: the relative shift in wavelength of a grating in bare silica fibre, which is about 0.010 nm/K at 1550 nm."""
_TO_CELSIUS = {
    ("c", "celsius", "celcius", "centigrade"): (1.0, 0.0),
    ("f", "fahrenheit"): (5 / 9, -160 / 9),
    ("k", "kelvin"): (1.0, -273.15),
}


def celsius_conversion(unit: str) -> tuple[float, float] | None:
    """The factor, and then the addend, that turn `unit` into degrees Celsius. None unless it is a temperature's."""
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", unit)).casefold()
    scale = re.sub(r"^(?:°|degrees?|deg\.?|grad)?[\s_]*", "", text.strip())
    return next((pair for names, pair in _TO_CELSIUS.items() if scale in names), None)


class SimulatedTemperature(Section):
    """The simulated temperature is `mean + swing * sin(2 pi t / period)`.

    It reaches each sensor through the sensor's `per_kelvin`.
    """

    mean: Annotated[float, Field(ge=-60, le=300)] = 20.0
    """The mean temperature, in °C."""
    swing: Annotated[float, Field(ge=-60, le=60)] = 0.0
    """The amplitude, in K."""
    period: Positive = 86_400.0
    """The period, in s."""


class Thermometer(Wiring):
    """A thermometer on a live source. A recording needs no such table."""

    name: Name
    """The name that a sensor gives as `temperature`."""
    kind: Literal["temperature"] = "temperature"
    """What it measures. It may be left out."""
    unit: str = "degC"
    """`degC`, `degF` or `K`. It applies to a serial line, and to a recording's column that gives no unit."""
    thermocouple: Literal["E", "J", "K", "N", "R", "S", "T"] | None = None
    """NI: the type of a thermocouple. The module must measure its cold junction."""
    wires: Literal[2, 3, 4] | None = None
    """NI: the number of wires of a platinum RTD (IEC 60751)."""
    nm_per_kelvin: Annotated[float, Field(ge=0.001, le=1)] | None = None
    """Grating: its sensitivity, in nm/K. Default: that of bare fibre, about 0.010."""
    simulation: SimulatedTemperature = Field(default_factory=SimulatedTemperature)
    """The temperature that a simulated source or an emulator gives."""

    @property
    def grating_sensitivity(self) -> float:
        """nm for each kelvin."""
        return self.nm_per_kelvin or _BARE_FIBRE * (self.wavelength or 0.0)

    @property
    def to_celsius(self) -> tuple[float, float]:
        conversion = celsius_conversion(self.unit)
        if conversion is None:
            raise ValueError(f"unit = {self.unit!r} is not a unit of temperature; use degC, degF or K")
        return conversion

    @classmethod
    def wiring_keys(cls) -> list[str]:
        return [key for key in cls.model_fields if key != "simulation"]

    @model_validator(mode="before")
    @classmethod
    def _has_no_sensitivity(cls, table: Any) -> Any:
        if isinstance(table, dict) and table.get("sensitivity") is not None:
            raise ValueError("a thermometer has no sensitivity; give thermocouple, wires or nm_per_kelvin")
        return table

    @model_validator(mode="after")
    def _unit_applies(self) -> Self:
        if self.to_celsius != (1.0, 0.0) and (self.thermocouple or self.wires or self.wavelength):
            raise ValueError("a thermocouple, RTD or grating is read in degrees Celsius; remove unit")
        return self


class ThermometerTables(Section):
    """The part of `Rig` that finds the thermometers of its sensors."""

    thermometers: list[Thermometer] = Field(default=[], alias="thermometer", max_length=64)
    """Says where a thermometer is wired."""

    def thermometer(self: Any, name: str) -> Thermometer:
        """Its table, with its source filled in: by default that of the first sensor that names it."""
        table = next((each for each in self.thermometers if each.name == name), None) or Thermometer(
            name=name
        )
        user = next((sensor for sensor in self.sensors if sensor.temperature == name), table)
        return table.model_copy(update={"source": table.source or user.source})

    def thermometers_of(self: Any, source: Any) -> list[Thermometer]:
        tables = map(self.thermometer, self.thermometer_names)
        return [table for table in tables if self.source_of(table) is source]

    def wired_to(self: Any, source: Any) -> list[Wiring]:
        """A source's sensors, its load cells, then its thermometers: the columns of its driver."""
        return [*self.inputs_of(source), *self.thermometers_of(source)]

    @model_validator(mode="after")
    def _thermometers_resolve(self: Any) -> Any:
        names, sources = [each.name for each in self.thermometers], [source.name for source in self.sources]
        for table in self.thermometers:
            where = f"[[thermometer]] {table.name!r}"
            if names.count(table.name) > 1:
                raise ValueError(f"more than one thermometer is called {table.name!r}; rename one")
            if table.name not in self.thermometer_names:
                raise ValueError(f'{where}: no sensor uses it; give a sensor temperature = "{table.name}"')
            if sources and table.source not in (None, *sources):
                raise ValueError(
                    f"{where}: no source is called {table.source!r}; {suggest(table.source, sources)}"
                )
        taken = [wired.name for wired in (*self.sensors, *self.load_cells)]
        for name in self.thermometer_names:
            if name in (*taken, *(force.measured for force in self.forces)):
                raise ValueError(f"temperature = {name!r} is a sensor or load cell; name a thermometer")
        return self
