"""Lorries on a girder of one or more equal spans, by finite differences. Nothing here uses the product."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.signal

from benchmarks.support.truths import ring

_TRUTH_RATE = 2000.0  # Hz, at least
_NODES = 200  # in a span
_MODES = 8  # for each span
_MODULUS = 210e9
_WIDTH, _WEB, _FLANGE, _DECK = 0.5, 0.016, 0.04, 1500.0


class Lorry(NamedTuple):
    arrival: float
    """Seconds: when its first axle enters."""
    speed: float
    """m/s; negative from the right."""
    axles: tuple
    spacings: tuple

    @property
    def behind(self):
        return np.cumsum([0.0, *self.spacings])

    def middle(self, length):
        """When its centre of gravity is at the middle of that length."""
        return self.arrival + (length / 2 + np.average(self.behind, weights=self.axles)) / abs(self.speed)


def random_lorry(random, arrival, speeds=(12.0, 28.0)):
    """Two to five axles, with tandems and tridems, from a third laden to full, in either direction."""
    close, uniform = random.uniform(1.2, 1.45), random.uniform
    spacings, most = [
        ([uniform(3.5, 6.0)], [70, 115]),
        ([uniform(3.2, 5.0), close], [70, 95, 95]),
        ([uniform(3.3, 4.0), uniform(5.0, 7.5), close], [70, 115, 90, 90]),
        ([uniform(3.3, 4.0), uniform(4.5, 6.5), close, close], [70, 115, 80, 80, 80]),
    ][random.integers(4)]
    laden = np.append(uniform(0.7, 1.0), np.full(len(spacings), uniform(0.35, 1.0)))
    axles = 1e3 * np.array(most) * laden * uniform(0.9, 1.1, len(most))
    return Lorry(arrival, uniform(*speeds) * random.choice([-1, 1]), tuple(axles), tuple(spacings))


@dataclass(frozen=True)
class Bridge:
    span: float = 20.0
    spans: int = 1
    gauges: tuple = (0.17, 0.39, 0.61, 0.83)
    accelerometers: tuple = (0.3, 0.55)
    """Both as shares of the whole length."""
    rate: float = 200.0
    noise: float = 0.5
    """Microstrain."""
    stiffness: float = 1.04
    """The truth's, divided by the drawing's."""
    restraint: float = 0.0
    """Of each end against turning, in EI / span. The drawing has none."""
    bounce: float = 0.03
    hop: float = 0.0
    """The rms of an axle's force, as a share: from the body at 1.5 to 3.5 Hz, and from the wheel at 9 to 14 Hz."""

    @property
    def length(self):
        return self.span * self.spans

    @property
    def height(self):
        return 0.3 + 0.045 * self.span

    def document(self, **force):
        """The rig as drawn."""
        section = {"shape": "I", "height": self.height, "width": _WIDTH, "web": _WEB, "flange": _FLANGE}
        gauge = {"kind": "strain", "face": "bottom", "unit": "microstrain", "noise": self.noise}
        accelerometer = {"kind": "acceleration", "unit": "m/s^2", "noise": 0.005}
        return {
            "sample_rate": self.rate,
            "structure": {
                "kind": "beam",
                "length": self.length,
                "section": section,
                "youngs_modulus": _MODULUS,
                "density": 7850.0,
                "added_mass": _DECK,
                "supports": ["pinned", "pinned"],
                "support": [{"at": self.span * number} for number in range(1, self.spans)],
                "damping": {"ratio": 0.015},
            },
            "force": [{"name": "lorry", "kind": "moving", "rms": 100e3, "bandwidth": 1.0} | force],
            "sensor": [
                {"name": f"{letter}{number}", "at": round(share * self.length, 3)} | keys
                for letter, keys, shares in (
                    ("g", gauge, self.gauges),
                    ("a", accelerometer, self.accelerometers),
                )
                for number, share in enumerate(shares, 1)
            ],
            "virtual": [
                {"name": "weld", "kind": "stress", "at": self.span / 2, "face": "bottom", "unit": "MPa"}
            ],
        }

    @cached_property
    def _solved(self):
        """The nodes; the gauges' lines; and the modes' frequencies, shapes and strains at the gauges."""
        inner = self.height - 2 * _FLANGE
        rigidity = self.stiffness * _MODULUS * (_WIDTH * self.height**3 - (_WIDTH - _WEB) * inner**3) / 12
        mass = 7850 * (_WIDTH * self.height - (_WIDTH - _WEB) * inner) + _DECK
        x = np.linspace(0, self.length, self.spans * _NODES + 1)
        step, free = x[1], np.eye(len(x))[:, np.arange(len(x)) % _NODES > 0]
        curvature = np.diff(free, 2, axis=0) / step**2
        slopes = free[[1, -2]] / step
        stiffness = rigidity * (
            step * curvature.T @ curvature + self.restraint / self.span * slopes.T @ slopes
        )
        at = np.round(np.array(self.gauges) * self.length, 3)
        strain = -0.5e6 * self.height * _between(at, x[1:-1], curvature)  # deflection is positive downward
        squares, shapes = np.linalg.eigh(stiffness / (mass * step))
        shapes = shapes[:, : _MODES * self.spans] / np.sqrt(mass * step)
        omega = np.sqrt(squares[: _MODES * self.spans])
        return x, free @ np.linalg.solve(stiffness, strain.T), omega, free @ shapes, strain @ shapes

    def readings(self, lorries, seconds, random):
        """`(samples, sensors)`, with noise. Each gauge has its own gain, up to 1.5 % off, for good."""
        x, lines, omega, shapes, strains = self._solved
        finer = int(np.ceil(_TRUTH_RATE / self.rate))
        rate = finer * self.rate
        time = np.arange(round(seconds * self.rate) * finer) / rate
        static, drive = np.zeros((len(time), lines.shape[1])), np.zeros((len(time), len(omega)))
        for lorry in lorries:
            body, wheel, pitch = random.uniform([1.5, 9.0, 0.0], [3.5, 14.0, 0.4])
            phase = random.uniform(0, 2 * np.pi)
            for behind, weight in zip(lorry.behind, lorry.axles, strict=True):
                ends = lorry.arrival + np.array([behind, behind + self.length]) / abs(lorry.speed)
                on = slice(*np.searchsorted(time, ends))
                along = abs(lorry.speed) * (time[on] - lorry.arrival) - behind
                along = along if lorry.speed > 0 else self.length - along
                swing = self.bounce * np.sin(2 * np.pi * body * time[on] + phase + pitch * behind)
                swing += self.hop * np.sin(2 * np.pi * wheel * time[on] + random.uniform(0, 2 * np.pi))
                force = weight * (1 + 2**0.5 * swing)[:, None]
                static[on] += force * _between(along, x, lines)
                drive[on] += force * _between(along, x, shapes)
        moved, accelerated = ring(omega, 0.015, drive, 1 / rate)
        gains = 1 + 0.015 * np.cos(2.4 * np.arange(1, len(self.gauges) + 1))
        upward = -_between(np.array(self.accelerometers) * self.length, x, shapes)
        clean = np.hstack([gains * (static + (moved - drive / omega**2) @ strains.T), accelerated @ upward.T])
        clean = scipy.signal.resample_poly(clean, 1, finer)
        noise = [self.noise] * len(self.gauges) + [0.005] * len(self.accelerometers)
        return clean + noise * random.standard_normal(clean.shape)


def _between(places, nodes, table):
    """The rows of `table` at those places, straight between the evenly spaced nodes."""
    along = np.clip((places - nodes[0]) / (nodes[1] - nodes[0]), 0, len(nodes) - 1 - 1e-9)
    below = along.astype(int)
    return table[below] + (along - below)[:, None] * (table[below + 1] - table[below])
