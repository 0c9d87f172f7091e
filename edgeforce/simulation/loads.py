"""Load shapes as functions of continuous time."""

from collections.abc import Callable, Sequence

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.rig.schema import Rig
from edgeforce.rig.simulation import Load

_PERIODIC: dict[str, Callable[[Array], Array]] = {
    "sine": lambda turns: np.sin(2 * np.pi * turns),
    "triangle": lambda turns: 1 - np.abs(4 * ((turns + 0.25) % 1) - 2),
    "rectangle": lambda turns: np.where(turns % 1 < 0.5, 1.0, -1.0),
}


@lean_kernel
def _low_pass(sections: Array, memory: Array, signal: Array) -> None:
    """In place, through second-order sections with two zeros at -1; a row of `sections` is (gain, a1, a2)."""
    for at in range(signal.size):
        for section in range(sections.shape[0]):
            scaled = sections[section, 0] * signal[at]
            signal[at] = scaled + memory[section, 0]
            memory[section, 0] = 2 * scaled - sections[section, 1] * signal[at] + memory[section, 1]
            memory[section, 1] = scaled - sections[section, 2] * signal[at]


class _BandLimitedNoise:
    """Gaussian noise of unit rms through a fourth-order Butterworth low-pass, for consecutive times.

    Importing SciPy's filters would add half a second and 50 MB to every simulated run.
    """

    def __init__(self, edge: float, rate: float, random: np.random.Generator) -> None:
        self._random, self._memory = random, np.zeros((2, 2))
        warped, damping = np.tan(np.pi * edge / rate), 2 * np.sin(np.pi / 8 * np.array([[3], [1]]))
        terms = np.hstack(
            np.broadcast_arrays(warped**2, 2 * (warped**2 - 1), 1 - damping * warped + warped**2)
        )
        self._sections = terms / (1 + damping * warped + warped**2)
        noise_bandwidth = edge * (np.pi / 8) / np.sin(np.pi / 8)
        self._gain = np.sqrt(rate / (2 * noise_bandwidth))

    def __call__(self, count: int) -> Array:
        noise = self._random.standard_normal(count)
        _low_pass(self._sections, self._memory, noise)
        return self._gain * noise


class Loads:
    """The rig's true forces on a grid of `rate` points a second, from time 0 onward.

    A force with no `[[simulation.load]]` gets a random load of its own `rms` and `bandwidth`.
    """

    def __init__(self, rig: Rig, rate: float, seed: np.random.SeedSequence) -> None:
        self._rate, self._taken = rate, 0
        self._sample_interval = 1 / rig.sample_rate
        self._forces = [force.name for force in rig.forces]
        self._loads: Sequence[Load] = [*rig.simulation.load, *_default_loads(rig)]
        self._noises = [
            _BandLimitedNoise(load.frequency or 0.0, rate, np.random.default_rng(own))
            if load.shape == "random"
            else None
            for load, own in zip(self._loads, seed.spawn(len(self._loads)), strict=True)
        ]

    def take(self, count: int) -> Array:
        """The next `(count, forces)` values, in N."""
        times = (self._taken + np.arange(count)) / self._rate
        self._taken += count
        forces = np.zeros((count, len(self._forces)))
        for load, noise in zip(self._loads, self._noises, strict=True):
            elapsed = times - load.start
            shape = noise(count) if noise else self._shape(load, elapsed)
            life = np.inf if load.shape in ("impulse", "ramp") else load.duration or np.inf
            forces[:, self._forces.index(load.force)] += (
                load.amplitude * shape * ((elapsed >= 0) & (elapsed < life))
            )
        return forces

    def _shape(self, load: Load, elapsed: Array) -> Array:
        if load.shape == "ramp":
            return np.clip(elapsed / (load.duration or 1.0), 0.0, 1.0)
        if load.shape == "impulse":
            into = elapsed % (1 / load.frequency) if load.frequency else elapsed
            share = into / (load.duration or 10 * self._sample_interval)
            return np.where(share < 1, np.sin(np.pi * share), 0.0)
        return _PERIODIC[load.shape](elapsed * (load.frequency or 0.0) + load.phase / 360)


def _default_loads(rig: Rig) -> list[Load]:
    loaded = {load.force for load in rig.simulation.load}
    return [
        Load(
            force=force.name,
            shape="random",
            amplitude=force.rms or 1.0,
            frequency=min(force.bandwidth or rig.sample_rate / 10, rig.sample_rate / 2),
        )
        for force in rig.forces
        if force.name not in loaded
    ]
