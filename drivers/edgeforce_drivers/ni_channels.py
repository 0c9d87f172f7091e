"""The kinds of NI analogue input, and how each is added to a task."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

_NOT_SUPPORTED = (-200452, -200197)  # NI-DAQmx error codes: the device has no such property
_COLDEST = -50.0  # degrees C: the lower end of a thermometer's range, below most outdoor weather


@dataclass(frozen=True)
class NiChannel(ABC):
    physical: str
    """Such as cDAQ1Mod1/ai0."""
    span: float
    """The largest magnitude expected, in the unit that DAQmx delivers."""
    gain: float
    """From that unit to the caller's."""

    @abstractmethod
    def add_to(self, channels: Any) -> Any:
        """Add this to a task's `ai_channels`, and return DAQmx's channel."""


@dataclass(frozen=True)
class VoltageChannel(NiChannel):
    """Delivers volts."""

    ac: bool = False

    def add_to(self, channels: Any) -> Any:
        return _couple(
            channels.add_ai_voltage_chan(self.physical, min_val=-self.span, max_val=self.span), self.ac
        )


@dataclass(frozen=True)
class IepeChannel(NiChannel):
    """Delivers newtons if `force`, else g. Any other IEPE sensor passes for an accelerometer."""

    millivolts_per_unit: float
    current: float = 0.002
    ac: bool = True
    force: bool = False

    def add_to(self, channels: Any) -> Any:
        add = channels.add_ai_force_iepe_chan if self.force else channels.add_ai_accel_chan
        channel = add(
            self.physical,
            min_val=-self.span,
            max_val=self.span,
            sensitivity=self.millivolts_per_unit,
            current_excit_val=self.current,
        )
        return _couple(channel, self.ac)


@dataclass(frozen=True)
class BridgeChannel(NiChannel):
    """A full-bridge transducer, such as a load cell. Delivers volts per volt."""

    excitation: float = 2.5
    resistance: float = 350.0

    def add_to(self, channels: Any) -> Any:
        return channels.add_ai_bridge_chan(
            self.physical, **self._bridge_keys(), nominal_bridge_resistance=self.resistance
        )

    def _bridge_keys(self) -> dict[str, float]:
        return {"min_val": -self.span, "max_val": self.span, "voltage_excit_val": self.excitation}


@dataclass(frozen=True)
class GaugeChannel(BridgeChannel):
    """Delivers strain."""

    bridge: str = "quarter-1"
    """NI's configuration: quarter, half or full, and its type."""
    gauge_factor: float = 2.0
    poisson_ratio: float = 0.3

    @property
    def configuration(self) -> str:
        """DAQmx's name for `bridge`."""
        arms, variant = self.bridge.split("-")
        return f"{arms.upper()}_BRIDGE_{'I' * int(variant)}"

    def add_to(self, channels: Any) -> Any:
        from nidaqmx.constants import StrainGageBridgeType

        return channels.add_ai_strain_gage_chan(
            self.physical,
            **self._bridge_keys(),
            strain_config=StrainGageBridgeType[self.configuration],
            gage_factor=self.gauge_factor,
            nominal_gage_resistance=self.resistance,
            poisson_ratio=self.poisson_ratio,
        )


@dataclass(frozen=True)
class ThermometerChannel(NiChannel):
    """Delivers degrees Celsius. Beside faster modules, a slow one repeats its latest conversion."""

    def _range(self) -> dict[str, float]:
        return {"min_val": _COLDEST, "max_val": self.span}


@dataclass(frozen=True)
class ThermocoupleChannel(ThermometerChannel):
    letter: str

    def add_to(self, channels: Any) -> Any:
        from nidaqmx.constants import CJCSource, ThermocoupleType

        # By default DAQmx takes the cold junction to be at 25 degrees, and so follows the module's own warming.
        return channels.add_ai_thrmcpl_chan(
            self.physical,
            **self._range(),
            thermocouple_type=ThermocoupleType[self.letter],
            cjc_source=CJCSource.BUILT_IN,
        )


@dataclass(frozen=True)
class RtdChannel(ThermometerChannel):
    """Platinum, on the curve of IEC 60751, which is not DAQmx's default."""

    wires: int
    resistance: float = 100.0
    excitation: float = 0.001

    def add_to(self, channels: Any) -> Any:
        from nidaqmx.constants import ExcitationSource, ResistanceConfiguration, RTDType

        return channels.add_ai_rtd_chan(
            self.physical,
            **self._range(),
            rtd_type=RTDType.PT_3851,
            resistance_config=ResistanceConfiguration(self.wires),
            current_excit_source=ExcitationSource.INTERNAL,
            current_excit_val=self.excitation,
            r_0=self.resistance,
        )


def _couple(channel: Any, ac: bool) -> Any:
    from nidaqmx.constants import Coupling
    from nidaqmx.errors import DaqError

    try:
        channel.ai_coupling = Coupling.AC if ac else Coupling.DC
    except DaqError as error:
        # A device without the setting is DC-coupled.
        if ac or error.error_code not in _NOT_SUPPORTED:
            raise
    return channel
