"""Load shapes as functions of continuous time."""

from collections.abc import Callable

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.rig.channels import Force
from edgeforce.rig.schema import Rig
from edgeforce.rig.simulation import Load
from edgeforce.rig.structures import Place
from edgeforce.simulation.traffic import Traffic
from edgeforce.structures.building import assemble
from edgeforce.structures.ports import point_force, possible_places

_PLACES_UNDER_WHEELS = 120
"""The point forces that stand for traffic or for hits. A concentrated load needs them close together."""
_PLACES_IN_WIND = 24
"""The point forces that stand for any other load of unknown place. Each costs a noise generator."""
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

    The filter is two sections 1 / (s^2 + 2 sin(k pi / 8) s + 1), for k = 3 and 1, after the bilinear transform
    with s = (z - 1) / ((z + 1) tan(pi edge / rate)). Its noise bandwidth, edge (pi / 8) / sin(pi / 8), sets the gain.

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

    A force with no `[[simulation.load]]` gets a random load of its own `rms` and `bandwidth`, or hits.
    One whose place is unknown becomes many point forces.
    """

    def __init__(self, rig: Rig, rate: float, seed: np.random.SeedSequence) -> None:
        self._rate, self._taken = rate, 0
        self._sample_interval = 1 / rig.sample_rate
        self.inputs: list[Force] = []
        """The forces that the structure feels."""
        self._sources: list[tuple[slice, Callable[[Array], Array]]] = []
        loads = [*rig.simulation.load, *_default_loads(rig)]
        seeds, owners = seed.spawn(len(loads)), list[int]()
        for index, force in enumerate(rig.forces):
            if force.is_located:
                self.inputs.append(force)
            for load, own_seed in zip(loads, seeds, strict=True):
                if load.force == force.name:
                    self._add(rig, force, load, own_seed)
            owners += [index] * (len(self.inputs) - len(owners))
        self.totals = np.eye(len(rig.forces))[owners]
        """(inputs, forces): adds the inputs up to the rig's forces."""

    def _add(self, rig: Rig, force: Force, load: Load, seed: np.random.SeedSequence) -> None:
        places: list[Place] = []
        if load.angle is not None or (load.shape == "traffic" and force.angle is None):
            force = force.model_copy(update={"angle": load.angle or 0.0})
        if load.at is not None:
            places = [force.acting_at(load.at)]
        elif not force.is_located:
            most = _PLACES_UNDER_WHEELS if load.shape in ("traffic", "impulse") else _PLACES_IN_WIND
            places = possible_places(assemble(rig.structure), force, most)
        self.inputs += [point_force(force, place) for place in places]
        count = len(places) or 1
        columns = slice(len(self.inputs) - count, len(self.inputs))
        if load.shape == "traffic":
            self._sources.append((columns, Traffic(load, places, seed)))
        else:
            self._sources.append((columns, self._source(load, count, seed)))

    def _source(self, load: Load, count: int, seed: np.random.SeedSequence) -> Callable[[Array], Array]:
        """A function from times to the load at `count` places.

        A random load is independent at each place. An impulse hits one place. Any other load is shared equally.
        """
        noises = [
            _BandLimitedNoise(load.frequency or 0.0, self._rate, np.random.default_rng(own))
            for own in ([seed] if count == 1 else seed.spawn(count))
            if load.shape == "random"
        ]
        order = np.random.default_rng(seed).permutation(count)
        life = np.inf if load.shape in ("impulse", "ramp") else load.duration or np.inf

        def source(times: Array) -> Array:
            elapsed = times - load.start
            if noises:
                shape = np.array([noise(len(times)) for noise in noises]).T / np.sqrt(count)
            elif load.shape == "impulse":
                struck = order[np.floor(elapsed * (load.frequency or 0.0)).astype(int) % count]
                shape = self._shape(load, elapsed)[:, None] * (struck[:, None] == np.arange(count))
            else:
                shape = self._shape(load, elapsed)[:, None] / count
            return load.amplitude * shape * ((elapsed >= 0) & (elapsed < life))[:, None]

        return source

    def take(self, count: int) -> Array:
        """The next `(count, inputs)` values, in SI units."""
        times = (self._taken + np.arange(count)) / self._rate
        self._taken += count
        forces = np.zeros((count, len(self.inputs)))
        for columns, source in self._sources:
            forces[:, columns] += source(times)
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
    return [_default_load(force, rig.sample_rate) for force in rig.forces if force.name not in loaded]


def _default_load(force: Force, rate: float) -> Load:
    size, edge = force.rms or 1.0, min(force.bandwidth or rate / 10, rate / 2)
    if force.kind != "impact":
        return Load(force=force.name, shape="random", amplitude=size, frequency=edge)
    period = max(1.0, 1000 / rate)
    return Load(
        force=force.name,
        shape="impulse",
        amplitude=size,
        frequency=1 / period,
        duration=1 / edge,
        start=period / 2,
    )
