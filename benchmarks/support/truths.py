"""True responses from textbook modes, plain matrices or a finer mesh. Nothing here uses the product."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

from benchmarks.support import meshes

FINER = 16
"""Steps of the truth in each sample."""


def ring(omega, ratio, drive, step):
    """Each mode's displacement and acceleration under `drive`, `(steps, modes)`, straight between steps."""
    moved, accelerated = np.empty((2, *drive.shape))
    for mode, (w, zeta) in enumerate(np.broadcast(omega, ratio)):
        for out, top in ((moved, [1.0]), (accelerated, [1.0, 0.0, 0.0])):
            # In time counted in steps, which keeps the filter's coefficients of one size.
            b, a, _ = scipy.signal.cont2discrete((top, [1, 2 * zeta * w * step, (w * step) ** 2]), 1.0, "foh")
            out[:, mode] = scipy.signal.lfilter(b.ravel(), a, drive[:, mode])
    return moved * step**2, accelerated


def shaking(random, count, edge, rate):
    """Noise of unit rms up to `edge` Hz."""
    noise = scipy.signal.sosfilt(
        scipy.signal.butter(4, edge, fs=rate, output="sos"), random.standard_normal(count)
    )
    return noise / noise.std()


def noisy(random, clean, rig):
    """With each sensor's stated noise, and a gain up to 1 % off."""
    gains = random.uniform(0.99, 1.01, clean.shape[1])
    return clean * gains + [sensor.noise for sensor in rig.sensors] * random.standard_normal(clean.shape)


class Vehicle(NamedTuple):
    arrival: float
    """Seconds."""
    speed: float
    """m/s; negative from the right."""
    axles: tuple
    """For each, the metres behind the first and its weight in N."""
    bounce: float
    """Hz."""


def lorry(arrival, speed, weight, wheelbase=4.5, bounce=2.5):
    return Vehicle(arrival, speed, ((0.0, 0.4 * weight), (wheelbase, 0.6 * weight)), bounce)


def lorries(random, seconds):
    """One in three seconds from the left, of 20 to 250 kN."""
    arrivals = np.cumsum(random.exponential(3.0, int(seconds)))
    return [lorry(arrival, *random.uniform([12, 20e3, 3, 1.5], [28, 250e3, 6, 3.5])) for arrival in arrivals]


def mixed_traffic(random, seconds, spell=300.0):
    """Both ways, with 2 to 6 axles. Each `spell` has its own density, direction, speed, length and weight."""
    vehicles = []
    for start in np.arange(0, seconds, spell):
        headway, from_left = random.choice([2.0, 4.0, 10.0, 100.0]), random.random()
        pace, most_axles, heaviest = random.uniform(6, 28), random.integers(2, 7), random.uniform(8e3, 100e3)
        for arrival in start + spell * random.random(random.poisson(spell / headway)):
            behind = np.cumsum([0, *random.uniform(1.3, 5.0, random.integers(1, most_axles))])
            weights = heaviest * random.uniform(0.2, 1.0) * random.uniform(0.6, 1.0, len(behind))
            speed = pace * random.uniform(0.8, 1.2) * (1 if random.random() < from_left else -1)
            axles = tuple(zip(behind, weights, strict=True))
            vehicles.append(Vehicle(arrival, speed, axles, random.uniform(1.5, 3.5)))
    return vehicles


def girder_response(rig, vehicles, random, seconds, section=1.0, modulus=1.0, mass=1.0, finer=FINER):
    """The `bridge` example's readings with no noise, and the stress at its weld in MPa.

    `section`, `modulus` and `mass` are factors on the drawing's second moment, Young's modulus and mass.
    """
    step, length, youngs = 1 / (rig.sample_rate * finer), 24.0, modulus * 210e9
    inertia = section * (0.5 * 1.4**3 - 0.484 * 1.32**3) / 12
    line_mass = mass * (7850 * (0.5 * 1.4 - 0.484 * 1.32) + 1500)
    waves = np.arange(1, 13) * np.pi / length
    omega, time = waves**2 * np.sqrt(youngs * inertia / line_mass), np.arange(0, seconds, step)
    at = np.array([*(sensor.at for sensor in rig.sensors), rig.virtuals[0].at])
    drive, moment = np.zeros((len(time), len(waves))), np.zeros((len(time), len(at)))
    for arrival, speed, axles, bounce in vehicles:
        for behind, weight in axles:
            on = slice(*np.searchsorted(time, arrival + np.array([behind, behind + length]) / abs(speed)))
            x = abs(speed) * (time[on] - arrival) - behind
            x = x if speed > 0 else length - x
            load = -weight * (1 + 0.05 * np.sin(2 * np.pi * bounce * time[on]))[:, None]
            drive[on] += load * np.sin(np.outer(x, waves)) * 2 / (line_mass * length)
            moment[on] -= load * np.minimum.outer(x, at) * (length - np.maximum.outer(x, at)) / length
    moved, accelerated = ring(omega, random.uniform(0.01, 0.02, len(omega)), drive, step)
    shapes = np.sin(np.outer(waves, at))
    moment = moment[::finer] - youngs * inertia * (moved - drive / omega**2)[::finer] * waves**2 @ shapes
    stress = moment * 0.7 / inertia
    is_gauge = [sensor.kind == "strain" for sensor in rig.sensors]
    clean = np.where(is_gauge, 1e6 * stress[:, :-1] / youngs, accelerated[::finer] @ shapes[:, :-1])
    return clean, stress[:, -1] / 1e6


def girder_under_traffic(rig, seed, seconds, stiffness=1.03, more=(), **keys):
    """Readings and stress under `lorries`, which bounce on their springs, and `more` vehicles."""
    random = np.random.default_rng(seed)
    vehicles = [*lorries(random, seconds), *more]
    clean, stress = girder_response(rig, vehicles, random, seconds, stiffness, **keys)
    return noisy(random, clean, rig), stress


def building_in_earthquake(rig, seed, seconds, shocks=1, stiffness=1.03):
    """The `building` example's readings and ground acceleration. Each storey is up to 2 % off besides."""
    random, rate = np.random.default_rng(seed), rig.sample_rate * FINER
    masses = np.array(rig.structure.masses)
    springs = np.array(rig.structure.springs) * stiffness * random.uniform(0.98, 1.02, len(masses))
    drifts = np.eye(len(masses)) - np.eye(len(masses), k=-1)
    squares, shapes = scipy.linalg.eigh(drifts.T * springs @ drifts, np.diag(masses))
    time = np.arange(round(shocks * seconds * rate)) / rate % seconds
    soil = scipy.signal.bilinear(
        [2 * 0.6 * 15.6, 15.6**2], [1, 2 * 0.6 * 15.6, 15.6**2], rate
    )  # Kanai and Tajimi
    ground = scipy.signal.lfilter(*soil, shaking(random, len(time), 12.0, rate))
    ground = scipy.signal.sosfilt(scipy.signal.butter(2, 0.2, "high", fs=rate, output="sos"), ground)
    ground *= time / seconds * np.exp(-8 * time / seconds)
    ground /= ground.std()
    ratios = random.uniform(0.025, 0.035, len(masses))
    accelerated = ring(np.sqrt(squares), ratios, -np.outer(ground, masses @ shapes), 1 / rate)[1]
    floors = accelerated @ shapes[[sensor.at - 1 for sensor in rig.sensors]].T + ground[:, None]
    return noisy(random, floors[::FINER], rig), ground[::FINER]


class FineBracket:
    """The bracket with eight times the elements and 20 modes, solved by CalculiX."""

    def __init__(self, folder, modulus=1.03 * 210e9):
        self._mesh = mesh = meshes.bracket(2)
        self._loads = meshes.bracket_loads(mesh)
        result = meshes.solve(mesh.deck(20, self._loads, modulus), folder, "fine")
        fields, hertz = {"DISP": [], "TOSTRAIN": []}, []
        for block in result.read_text().split("  100CL")[1:]:
            head, name, *lines = block.splitlines()
            if (name := name.split()[1]) in fields:
                rows = [line for line in lines if line.startswith(" -1")]
                fields[name].append(
                    [[float(row[at : at + 12]) for at in range(13, len(row), 12)] for row in rows]
                )
                hertz += [float(head[5:17])] * (name == "DISP" and "MODAL" in head)
        self._omega, self._shapes, self._strains = (
            2 * np.pi * np.array(hertz),
            *map(np.array, fields.values()),
        )

    def record(self, rig, seed, seconds):
        """The gauges' readings, and the loads: random to 400 Hz, which is past the first mode, over a steady part."""
        random, rate, modes = np.random.default_rng(seed), rig.sample_rate * FINER, len(self._omega)
        count = round(seconds * rate)
        steady = np.minimum(np.arange(count) / (0.05 * rate), 1.0) / 2
        loads = np.array([f.rms * (shaking(random, count, 400.0, rate) + steady) for f in rig.forces]).T
        reach = np.array(
            [
                sum(size * self._shapes[:modes, n - 1, axis - 1] for n, axis, size in load)
                for load in self._loads
            ]
        )
        gauges = []
        for sensor in rig.sensors:
            x, y, z = sensor.direction / np.linalg.norm(sensor.direction)
            tensors = self._strains[:, self._mesh.node(sensor.at) - 1]
            gauges.append(1e6 * tensors @ [x * x, y * y, z * z, 2 * x * y, 2 * y * z, 2 * z * x])
        gauges = np.transpose(gauges)
        moved = ring(self._omega, random.uniform(0.015, 0.025, modes), loads @ reach, 1 / rate)[0]
        clean = (moved - loads @ reach / self._omega**2) @ gauges[:modes] + loads @ gauges[modes:]
        return noisy(random, clean[::FINER], rig), loads[::FINER]


class Cantilever:
    """The demo's aluminium strip, by its first twelve textbook modes."""

    def __init__(self, stiffness=1.0):
        self._length, self._mass, self._rigidity = (
            0.48,
            2690 * 0.03 * 0.003 * 0.48,
            stiffness * 6.89e10 * 0.03 * 0.003**3 / 12,
        )
        guesses = (np.arange(12) + 0.5) * np.pi
        self._roots = scipy.optimize.newton(lambda r: np.cos(r) + 1 / np.cosh(r), guesses)
        self._omega = self._roots**2 * np.sqrt(self._rigidity / (self._mass * self._length**3))

    def _shape(self, at, curvature=False):
        r = self._roots
        x, below = r * at / self._length, np.sinh(r) + np.sin(r)
        sigma = (np.cosh(r) + np.cos(r)) / below
        growing = (np.sin(r) - np.cos(r) - np.exp(-r)) / below * np.exp(x) / 2 + (1 + sigma) * np.exp(-x) / 2
        waving = np.cos(x) - sigma * np.sin(x)
        return ((growing + waving) * (r / self._length) ** 2 if curvature else growing - waving) / np.sqrt(
            self._mass
        )

    def record(self, rig, pushes, seed):
        """Readings under `pushes`: pairs of a place and its force at `FINER` times the rig's rate."""
        drive = sum(np.outer(force, self._shape(at)) for at, force in pushes)
        moved, accelerated = ring(self._omega, 0.01, drive, 1 / (rig.sample_rate * FINER))
        columns = []
        for sensor in rig.sensors:
            if sensor.kind == "acceleration":
                columns.append(accelerated @ self._shape(sensor.at))
            else:
                static = sum(force * max(at - sensor.at, 0.0) for at, force in pushes) / self._rigidity
                columns.append(
                    -1500 * (static + (moved - drive / self._omega**2) @ self._shape(sensor.at, True))
                )
        clean = np.transpose(columns)[::FINER]
        return clean + [s.noise for s in rig.sensors] * np.random.default_rng(seed).standard_normal(
            clean.shape
        )

    def hit(self, rig, seed, count, apart=0.5):
        """Readings, and each hit's time, place and peak: half sines of 2 to 20 N and 3 to 6 ms."""
        random = np.random.default_rng(seed)
        time = np.arange(round((count + 1) * apart * rig.sample_rate) * FINER) / (rig.sample_rate * FINER)
        start, end = rig.forces[0].between or (0.04, 0.48)
        jitter, places, peaks, widths = random.uniform(
            [0, start, 2, 3e-3], [0.2, end, 20, 6e-3], (count, 4)
        ).T
        starts = (np.arange(count) + 0.5 + jitter) * apart
        pushes = [
            (at, peak * np.sin(np.pi * np.clip((time - begin) / width, 0, 1)))
            for begin, at, peak, width in zip(starts, places, peaks, widths, strict=True)
        ]
        return self.record(rig, pushes, seed), np.column_stack([starts + widths / 2, places, peaks])
