"""Drawings, and real structures that differ from them. The truth shares no code with the estimators' models:
beams have elements of their own here, and each mode is integrated on a step eight times finer than a sample."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.signal

from benchmarks.support import rigs
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.structures.building import modal_model

FINER = 8
ORDER = {"displacement": 0, "strain": 0, "velocity": 1, "acceleration": 2}


@dataclass(frozen=True)
class Modes:
    omega: np.ndarray
    ratio: np.ndarray
    at_sensors: np.ndarray
    """(sensors, modes), SI."""
    at_forces: np.ndarray


@dataclass(frozen=True)
class Record:
    drawing: object
    """The rig, with nothing typed but the structure, the places, the delay and the sensors' noise."""
    readings: np.ndarray
    forces: np.ndarray
    bandwidth: float

    @property
    def typed(self):
        """With the forces' true rms and bandwidth."""
        tables = zip(rig_document(self.drawing)["force"], self.forces.std(axis=0).tolist(), strict=True)
        return rigs.changed(
            self.drawing, force=[t | {"rms": rms, "bandwidth": self.bandwidth} for t, rms in tables]
        )

    def error(self, result, skip=0):
        """Percent, for each force."""
        found = np.column_stack([result[force.name] for force in self.drawing.forces])
        return (
            100
            * np.linalg.norm((found - self.forces)[skip:], axis=0)
            / np.linalg.norm(self.forces[skip:], axis=0)
        )


def beam_modes(rig, clamp=np.inf, sensor_mass=0.0, elements=120):
    """Places are rounded to nodes. `clamp` is the root's stiffness against turning, over EI / length."""
    beam = rig.structure
    h, size = beam.length / elements, 2 * elements + 2
    rigidity = beam.youngs_modulus * beam.width * beam.thickness**3 / 12
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * rigidity / h**3
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420
    stiffness, mass = np.zeros((2, size, size))
    for at in range(0, size - 2, 2):
        stiffness[at : at + 4, at : at + 4] += bending
        mass[at : at + 4, at : at + 4] += inertia * beam.density * beam.width * beam.thickness * h
    held = []
    for end, support in zip((0, size - 2), beam.supports, strict=True):
        held += [end] * (support != "free") + [end + 1] * (support == "clamped" and clamp == np.inf)
        if support == "clamped" and clamp < np.inf:
            stiffness[end + 1, end + 1] += clamp * rigidity / beam.length / h**2

    def row(kind, at):
        node, weights = round(at / h), np.zeros(size)
        if kind == "strain":
            weights[2 * node - 2 : 2 * node + 4] = np.array([3, 1, -6, 0, 3, -1]) * -beam.thickness / 2 / h**2
        else:
            weights[2 * node] = 1.0
        return weights

    for sensor in rig.sensors:
        if sensor.kind == "acceleration":
            mass += sensor_mass * np.diag(row(sensor.kind, sensor.at))
    free = np.setdiff1d(range(size), held)
    flexibility, shapes = scipy.linalg.eigh(mass[np.ix_(free, free)], stiffness[np.ix_(free, free)])
    omega = flexibility[::-1][:40] ** -0.5
    shapes = shapes[:, ::-1][:, :40] * omega
    sensors = np.array([row(s.kind, s.at)[free] for s in rig.sensors]) @ shapes
    forces = np.array([row("force", f.at)[free] for f in rig.forces]) @ shapes
    return Modes(omega, np.full(len(omega), beam.damping.ratio), sensors, forces)


def drawn_modes(rig):
    modal = modal_model(rig)
    return Modes(
        modal.omega, np.diag(modal.damping) / (2 * modal.omega), modal.output_shapes, modal.participation.T
    )


def random_forces(rig, seconds, bandwidth, rms, random):
    """On the finer step."""
    rate = FINER * rig.sample_rate
    white = random.standard_normal((round(seconds * rig.sample_rate) * FINER, len(rig.forces)))
    forces = scipy.signal.sosfilt(scipy.signal.butter(4, bandwidth, fs=rate, output="sos"), white, axis=0)
    return forces * rms / forces.std(axis=0)


def respond(rig, modes, forces, stiffness=1.0):
    """Readings in the sensors' units, from rest. `stiffness` is a factor, or a function of time that gives one."""
    step, order = 1 / (FINER * rig.sample_rate), np.array([ORDER[sensor.kind] for sensor in rig.sensors])
    length = 64 * FINER if callable(stiffness) else len(forces)
    rings = modes.omega * step < 1.0  # the rest follow the force statically
    pushes, ratio, shapes = modes.at_forces[:, rings], modes.ratio[rings], modes.at_sensors[:, rings]
    static = modes.at_sensors[:, ~rings] / modes.omega[~rings] ** 2 @ modes.at_forces[:, ~rings].T
    position, speed, parts = np.zeros(len(ratio)), np.zeros(len(ratio)), []
    forces = np.vstack([forces, forces[-1:]])
    for first in range(0, len(forces) - 1, length):
        factor = stiffness(first * step) if callable(stiffness) else stiffness
        omega, load = modes.omega[rings] * factor**0.5, forces[first : first + length + 1] @ pushes
        poles = omega * (-ratio + 1j * np.sqrt(1 - ratio**2))
        turn, states = poles * step, []
        at_end = (np.expm1(turn) - turn) / turn**2 * step
        at_start = np.expm1(turn) / poles - at_end
        for mode, begun in enumerate(speed - poles.conj() * position):
            drive = np.r_[begun, at_start[mode] * load[:-1, mode] + at_end[mode] * load[1:, mode]]
            states.append(scipy.signal.lfilter([1], [1, -np.exp(turn[mode])], drive)[::FINER])
        states = np.transpose(states)
        q, rate = states.imag / poles.imag, (poles * states).imag / poles.imag
        motions = q, rate, load[::FINER] - 2 * ratio * omega * rate - omega**2 * q
        readings = np.column_stack([motions[n] @ shape for n, shape in zip(order, shapes, strict=True)])
        parts.append(
            (readings + forces[first : first + length + 1 : FINER] @ static.T * (order == 0) / factor)[:-1]
        )
        position, speed = q[-1], rate[-1]
    return np.vstack(parts) / [sensor.to_si for sensor in rig.sensors]


def _drawing(rate, structure, forces, places, delay):
    tables = [{"name": f"f{number}", "at": at} for number, at in enumerate(forces, 1)]
    document = {"sample_rate": rate, "structure": structure, "force": tables, "sensor": rigs.sensors(*places)}
    return parse_rig(document | {"estimator": {"delay": delay}})


def _cantilever(**keys):
    beam = {key: value for key, value in rigs.BEAM.items() if key != "elements"} | keys
    places = [("acceleration", 0.24), ("strain", 0.04), ("strain", 0.2)]
    return _drawing(2000.0, beam, [0.48], places, 0.016), 150.0, 1.0, 20.0


def _girder(**keys):
    beam = {"kind": "beam", "length": 24.0, "width": 0.156, "thickness": 0.57, "youngs_modulus": 210e9}
    beam |= {"density": 7850.0, "supports": ["pinned", "pinned"], "damping": {"ratio": 0.015}} | keys
    places = [
        *(("strain", at) for at in (4.0, 9.0, 14.0, 19.0)),
        ("acceleration", 7.0),
        ("acceleration", 16.0),
    ]
    return _drawing(200.0, beam, [10.0], places, 0.16), 10.0, 5000.0, 120.0


def _truss():
    rig = rigs.three_force_truss()
    places, structure = [(s.kind, s.at) for s in rig.sensors], rig_document(rig)["structure"]
    return _drawing(4096.0, structure, [f.at for f in rig.forces], places, 32 / 4096), 200.0, 100.0, 8.0


def _frame():
    chain = {"kind": "chain", "masses": [2e4, 2e4, 1.8e4, 1.8e4, 1.5e4], "springs": [6e7, 5e7, 5e7, 4e7, 3e7]}
    places = [
        ("acceleration", 1),
        ("acceleration", 3),
        ("acceleration", 5),
        ("displacement", 2),
        ("displacement", 4),
    ]
    return _drawing(200.0, chain | {"damping": {"ratio": 0.02}}, [3], places, 0.16), 10.0, 1000.0, 100.0


STRUCTURES = {"cantilever": _cantilever, "girder": _girder, "truss": _truss, "frame": _frame}


def record(
    structure, seed, stiffness=1.0, as_built=False, seconds=None, noise=0.01, load=None, part=0, **keys
):
    """`keys` change the drawing's `[structure]`. Records of one seed and another `part` share the real structure.

    As built, the damping differs in each mode and the gains are 1 to 2 % off; a cantilever also has a slightly soft
    clamp, and its accelerometer's own 2 g. `load` may change the forces, given with their times.
    """
    rig, bandwidth, rms, usual = STRUCTURES[structure](**keys)
    build, random = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1 + part])
    if rig.structure.kind != "beam":
        modes = drawn_modes(rig)
    else:
        modes = beam_modes(rig, 45.0, 0.002) if as_built and structure == "cantilever" else beam_modes(rig)
    if as_built:
        gains = 1 + build.uniform(0.01, 0.02, (len(rig.sensors), 1)) * build.choice(
            [-1, 1], (len(rig.sensors), 1)
        )
        ratio = modes.ratio * np.exp(build.uniform(-0.5, 0.5, len(modes.ratio)))
        modes = replace(modes, ratio=ratio, at_sensors=gains * modes.at_sensors)
    forces = random_forces(rig, seconds or usual, bandwidth, rms, random)
    sizes = noise * respond(rig, modes, random_forces(rig, usual / 4, bandwidth, rms, build)).std(axis=0)
    if load:
        forces = load(np.arange(len(forces))[:, None] / (FINER * rig.sample_rate), forces)
    tables = [t | {"noise": float(size)} for t, size in zip(rig_document(rig)["sensor"], sizes, strict=True)]
    readings = random.normal(respond(rig, modes, forces, stiffness), sizes)
    return Record(rigs.changed(rig, sensor=tables), readings, forces[::FINER], bandwidth)
