"""Influence lines: what each gauge reads with a unit weight at each place of a beam."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import Beam, beam_place
from edgeforce.rig.channels import Sensor
from edgeforce.rig.fitted import Correction
from edgeforce.rig.schema import Rig
from edgeforce.rig.weighing import Influence, MeasuredLines
from edgeforce.structures.beam import BeamAssembly
from edgeforce.structures.correction import factors_of
from edgeforce.structures.modal import natural_modes

KILONEWTON = 1e3
FASTEST = 70.0
"""m/s, about 250 km/h: the highest speed that is tried."""
_SLOWEST = 0.5
"""m/s: the lowest speed that is tried. Slower traffic is a queue, and has no steady speed."""
_SPEED_STEP = 0.02
"""The relative step between trial speeds. With 15 m between the gauges, an axle is then placed within 0.15 m."""
_MODEL_UNCERTAINTY = 0.08
"""The relative uncertainty of uncalibrated lines: the nominal stiffness, the deck's part in it, and gauge factors."""
_OTHER_LANE_UNCERTAINTY = 0.03
"""The further relative uncertainty of lines that were measured in the other direction."""
_STEP = 0.05
"""m between the points of a line: well below the distance between two axles."""
_MOST_POINTS = 1000
"""A beam of over 50 m gets a longer step, which bounds the time to compute its lines."""
_PADDING = 32
"""The FFT's length divided by the line's. The spectrum is then straight between its points to about 0.1 %."""
_MATTERS = 0.25
"""A fraction of a line's height. A passage lasts at least as long as an axle gives this much."""
_LEAST_HEIGHT = 0.01
"""A fraction of the highest line. A gauge with a lower line, as at a pinned end, reads nothing of use."""


@dataclass(frozen=True)
class InfluenceLines:
    first: float
    """m: the first place, from the left end."""
    step: float
    """m from each place to the next."""
    values: Array
    """`(places, gauges)`, in the gauges' recorded units for each newton."""
    centre: float
    """m: an axle's time is when it is here."""
    uncertainty: float
    """The uncertainty of the lines' scale: one standard deviation, as a fraction."""

    @property
    def places(self) -> Array:
        return self.first + self.step * np.arange(len(self.values))

    @property
    def heights(self) -> Array:
        return np.abs(self.values).max(axis=0)

    def of_gauges(self, kept: NDArray[np.bool_]) -> "InfluenceLines":
        return self if kept.all() else replace(self, values=self.values[:, kept])

    def trial_speeds(self, seconds: float) -> Array:
        """The speeds, all positive, at which an axle could cross within that time."""
        matters = self.places[(np.abs(self.values) > _MATTERS * self.heights).any(axis=1)]
        slowest = np.clip(np.ptp(matters) / seconds, _SLOWEST, FASTEST / 2)
        return np.exp(np.arange(math.log(FASTEST), math.log(slowest), -_SPEED_STEP))

    @cached_property
    def _spectrum(self) -> tuple[float, NDArray[np.complex128]]:
        """The step in waves a metre, and the lines' Fourier transform about `centre`. It ends with zeros."""
        size = 2 ** math.ceil(math.log2(_PADDING * len(self.values)))
        waves = np.fft.rfftfreq(size, self.step)
        # The lines are straight between their points.
        factor = self.step * np.sinc(waves * self.step) ** 2
        factor = factor * np.exp(2j * np.pi * waves * (self.centre - self.first))
        spectrum = np.fft.rfft(self.values, size, axis=0) * factor[:, None]
        spectrum[-2:] = 0.0
        return float(waves[1]), spectrum

    def passing(self, speeds: Array, frequencies: Array) -> NDArray[np.complex128]:
        """`(speeds, frequencies, gauges)`: the Fourier transform of what 1 N gives, at `centre` at time 0.

        With y(t) = line(centre + v t), that is Y(f) = Line(f / v) / |v|.
        """
        step, spectrum = self._spectrum
        pace = 1 / np.abs(speeds)[:, None]
        at = np.minimum(frequencies * pace / step, len(spectrum) - 2)
        below = at.astype(int)
        above = (at - below) * pace
        result = spectrum[below] * (pace - above)[..., None] + spectrum[below + 1] * above[..., None]
        result.imag *= np.sign(speeds)[:, None, None]
        return result


@dataclass(frozen=True)
class Crossing:
    """A beam as a scale for vehicles."""

    length: float
    period: float
    """Seconds, of the lowest mode."""
    columns: list[int]
    """The indices of `gauges` among the rig's sensors."""
    gauges: list[Sensor]
    """The sensors that are used for weighing."""
    from_left: InfluenceLines
    from_right: InfluenceLines
    is_measured: bool = False

    def of_gauges(self, kept: NDArray[np.bool_]) -> "Crossing":
        return replace(
            self,
            columns=[column for column, is_kept in zip(self.columns, kept, strict=True) if is_kept],
            gauges=[gauge for gauge, is_kept in zip(self.gauges, kept, strict=True) if is_kept],
            from_left=self.from_left.of_gauges(kept),
            from_right=self.from_right.of_gauges(kept),
        )

    @property
    def tells_speed(self) -> bool:
        return len({gauge.at for gauge in self.gauges}) > 1

    def lines(self, speed: float) -> InfluenceLines:
        return self.from_left if speed > 0 else self.from_right

    def passing(self, speeds: Array, frequencies: Array) -> NDArray[np.complex128]:
        """As `InfluenceLines.passing`, with each direction's own lines."""
        result = np.empty((len(speeds), len(frequencies), len(self.gauges)), complex)
        for lines, own in ((self.from_left, speeds > 0), (self.from_right, speeds < 0)):
            if own.any():
                result[own] = lines.passing(speeds[own], frequencies)
        return result


def gauge_text(gauge: Sensor) -> str:
    """What must stay the same for a measured line to hold."""
    return f"{beam_place(gauge.at)[0]:g} m, {gauge.face or 'top'}, {gauge.unit}"


def modelled_crossing(rig: Rig) -> Crossing:
    """With the lines of `[structure]`, after `[correction]`. The force must be a moving one."""
    beam = rig.structure
    assert isinstance(beam, Beam)
    columns = [at for at, s in enumerate(rig.sensors) if s.kind == "strain" and rig.sees_steady_load(s)]
    gauges, assembly = [rig.sensors[at] for at in columns], BeamAssembly(beam)
    places = np.linspace(0, beam.length, min(math.ceil(beam.length / _STEP), _MOST_POINTS) + 1)
    # By reciprocity, a gauge's line is the shape that the beam takes under that gauge's row.
    rows = np.reshape([assembly.strain(gauge.place) for gauge in gauges], (-1, len(assembly.mass)))
    shapes = np.linalg.solve(assembly.stiffness, rows.T)
    upward = [
        assembly.motion(at) @ shapes + [assembly.local_response("strain", g.place, at) for g in gauges]
        for at in places.tolist()
    ]
    omega = natural_modes(assembly, max(1, len((rig.correction or Correction()).drawn)))[0]
    factors = factors_of(rig, omega)
    per_strain = factors.gains[columns] / [gauge.recorded_to_si for gauge in gauges]
    strains = -np.array(upward) / factors.frequencies[0] ** 2
    lines = InfluenceLines(0.0, float(places[1]), strains * per_strain, _centre(gauges), _MODEL_UNCERTAINTY)
    period = 2 * np.pi / float(omega[0] * factors.frequencies[0])
    heights = np.abs(strains).max(axis=0)
    crossing = Crossing(beam.length, period, columns, gauges, lines, lines).of_gauges(
        heights > _LEAST_HEIGHT * heights.max(initial=0.0)
    )
    if not crossing.tells_speed:
        raise InputError(
            f"[[force]] {rig.forces[0].name!r}: weighing needs strain gauges at two places that bend, "
            'with no highpass or AC coupling; add one, or write kind = "ambient"'
        )
    return crossing


def _centre(gauges: list[Sensor]) -> float:
    return sum(beam_place(gauge.at)[0] for gauge in gauges) / max(len(gauges), 1)


def crossing_of(rig: Rig) -> Crossing:
    """With the lines of `[influence]`, where the rig has them. A gauge that was added since does not weigh."""
    model = modelled_crossing(rig)
    return with_measured_lines(model, rig.influence) if rig.influence else model


def with_measured_lines(model: Crossing, table: Influence) -> Crossing:
    again = "run `edgeforce calibrate` again, or delete [influence]"
    model = model.of_gauges(np.array([gauge.name in table.places for gauge in model.gauges]))
    if not model.tells_speed:
        raise InputError(f"[influence] needs lines for two of the rig's gauges, at different places; {again}")
    for gauge in model.gauges:
        was = table.places[gauge.name]
        if was != gauge_text(gauge):
            raise InputError(
                f"[influence]: {gauge.name!r} was calibrated as {was!r}, and is now {gauge_text(gauge)!r}; {again}"
            )

    def lines(this_way: MeasuredLines | None, other_way: MeasuredLines | None) -> InfluenceLines:
        used = this_way or other_way
        assert used
        values = np.transpose([used.lines[gauge.name] for gauge in model.gauges]) / KILONEWTON
        uncertainty = math.hypot(used.doubt, 0.0 if this_way else _OTHER_LANE_UNCERTAINTY)
        return InfluenceLines(table.first, table.step, values, model.from_left.centre, uncertainty)

    left, right = table.from_left, table.from_right
    return replace(model, from_left=lines(left, right), from_right=lines(right, left), is_measured=True)
