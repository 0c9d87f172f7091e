"""Towers in the wind and bridges under traffic, drawn at random. The rig says only `kind = "ambient"`."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from benchmarks.support import truths
from edgeforce.rig.loading import parse_rig
from edgeforce.rig.schema import Rig

WINDS = ("rotor", "gusts", "waves")
TRAFFIC = ("lorries", "convoy", "trains")
_STATIONS, _MODES, _FINER = 40, 8, 4
_GAUGE = {"kind": "strain", "unit": "microstrain", "noise": 0.5}
_ACCELEROMETER = {"kind": "acceleration", "unit": "m/s^2", "noise": 0.002}


@dataclass(frozen=True)
class Site:
    load: str
    rig: Rig
    fitted: dict
    scored: dict
    """Columns by name. "truth" is the virtual channel "spot", with no noise."""
    lowest: float
    """The real structure's first frequency, Hz."""


def _rig(rate, structure, gauges, shaken, spot, delay, **face):
    sensors = [_GAUGE | face | {"name": f"g{n}", "at": at} for n, at in enumerate(gauges)]
    sensors += [_ACCELEROMETER | {"name": f"a{n}", "at": at} for n, at in enumerate(shaken)]
    return parse_rig(
        {
            "sample_rate": rate,
            "structure": {"kind": "beam", "youngs_modulus": 210e9, "density": 7850.0} | structure,
            "force": [{"name": "load", "kind": "ambient"}],
            "sensor": sensors,
            "virtual": [{"name": "spot", "kind": "strain", "at": spot, "unit": "microstrain"} | face],
            "estimator": {"delay": delay},
        }
    )


def _record(random, rig, clean, gains, truth):
    readings = random.normal(clean * gains, [sensor.noise for sensor in rig.sensors])
    return dict(zip((sensor.name for sensor in rig.sensors), readings.T, strict=True)) | {"truth": truth}


def _wind(random, load, heights, count, rate, lowest):
    """`(count, stations + 1)`: the force at each station, and the moment at the top."""
    height, time, pushes = heights[-1], np.arange(count) / rate, np.zeros((count, len(heights) + 1))

    def gusts(edge):
        return truths.shaking(random, count, edge, rate) + 0.1 * truths.shaking(
            random, count, 10 * edge, rate
        )

    if load == "gusts":
        cells = np.column_stack([3 + gusts(lowest / 2) for _ in range(4)])
        spread = np.array([np.interp(heights, np.linspace(0, height, 4), unit) for unit in np.eye(4)])
        pushes[:, :-1] = 6e4 / len(heights) * cells @ spread
        return pushes
    passing = lowest * random.uniform(1.2, 1.6)  # the blades pass just above the first mode
    tones = sum(np.sin(2 * np.pi * passing * n * time + random.uniform(0, 7)) / n for n in (1, 2, 3))
    pushes[:, -2] = 4e4 * (4 + gusts(lowest / 3) + 0.3 * tones)
    pushes[:, -1] = 1e4 * height * (random.normal() + gusts(lowest / 2) + 0.3 * tones)
    if load == "waves":
        pushes[:, 2:8] += 2e4 * truths.shaking(random, count, lowest / 2, rate)[:, None]
    return pushes


def tower(seed, seconds=400.0, load=None):
    """Masses at stations on a tapered tube, whose strains follow from equilibrium. A rotor adds damping."""
    random = np.random.default_rng([seed, 1])
    load, rate, height = load or WINDS[seed % len(WINDS)], 25.0, round(random.uniform(60, 100))
    foot, taper, top_mass = height / 16, random.uniform(0.6, 0.8), height * random.uniform(1500, 4000)

    def tube(at):
        diameter = foot * (1 - (1 - taper) * at / height)
        inner = diameter * (1 - 2 / 160)
        return diameter, np.pi / 4 * (diameter**2 - inner**2), np.pi / 64 * (diameter**4 - inner**4)

    def levers(at):
        return np.column_stack([np.maximum(heights - at[:, None], 0.0), np.ones(len(at))])

    heights, modulus = np.linspace(0, height, _STATIONS + 1)[1:], 210e9 * random.normal(1, 0.03)
    fine = (np.arange(2000) + 0.5) * height / 2000
    flexibility = levers(fine).T * (height / 2000 / (modulus * tube(fine)[2])) @ levers(fine)
    masses = np.append(7850 * tube(heights)[1] * height / _STATIONS, 12 * top_mass)
    masses[-2] = masses[-2] / 2 + top_mass * random.normal(1, 0.03)
    squares, shapes = scipy.linalg.eigh(np.linalg.inv(flexibility), np.diag(masses))
    omega, shapes = np.sqrt(squares[:_MODES]), shapes[:, :_MODES]
    ratios = np.append(0.01 if load == "gusts" else random.uniform(0.04, 0.08), np.full(_MODES - 1, 0.01))

    gauges = np.round(height * random.uniform([0.25, 0.5, 0.8], [0.4, 0.65, 0.9]), 1)
    stations, spot = [_STATIONS // 2 - 1, _STATIONS - 2], round(float(random.choice([0.0, 0.1])) * height, 1)
    ends = [{"shape": "tube", "diameter": size, "wall": size / 160} for size in (foot, foot * taper)]
    structure = {"length": height, "supports": ["clamped", "free"], "section": ends[0], "taper_to": ends[1]}
    structure |= {
        "mass": [{"at": height, "mass": top_mass, "inertia": 12 * top_mass}],
        "damping": {"ratio": 0.01},
    }
    rig = _rig(rate, structure, gauges.tolist(), heights[stations].tolist(), spot, 0.4)
    read, gains, records = np.append(gauges, spot), random.normal(1, 0.005, len(rig.sensors)), []
    to_strain = -1e6 * levers(read).T * tube(read)[0] / 2 / (modulus * tube(read)[2])
    for _ in range(2):
        settling = round(100 * rate) * _FINER
        count = round(seconds * rate) * _FINER + settling
        pushes = _wind(random, load, heights, count, rate * _FINER, omega[0] / (2 * np.pi))
        pushes *= np.minimum(np.arange(count) / (settling / 2), 1.0)[:, None]
        moved, accelerated = truths.ring(omega, ratios, pushes @ shapes, 1 / (rate * _FINER))
        elastic = pushes + (moved * omega**2 - pushes @ shapes) @ shapes.T * masses
        strains, motions = (
            own[settling::_FINER] for own in (elastic @ to_strain, accelerated @ shapes[stations].T)
        )
        records.append(_record(random, rig, np.hstack([strains[:, :-1], motions]), gains, strains[:, -1]))
    return Site(load, rig, *records, omega[0] / (2 * np.pi))


def _vehicles(random, load, seconds):
    if load == "lorries":
        return truths.lorries(random, seconds)
    if load == "convoy":
        return [truths.lorry(arrival, 20.0, 200e3) for arrival in np.arange(1.0, seconds, 6.0)]
    axles = tuple((18.0 * coach + behind, 110e3) for coach in range(6) for behind in (0.0, 2.5, 12.0, 14.5))
    return [
        truths.Vehicle(start, random.uniform(20, 35), axles, 1.5) for start in np.arange(2.0, seconds, 15.0)
    ]


def bridge(seed, seconds=90.0, load=None):
    """A simple span of 24 m, whose stiffness and mass are a few percent off."""
    random = np.random.default_rng([seed, 2])
    load, section = load or TRAFFIC[seed % len(TRAFFIC)], {"height": 1.4, "width": 0.5}
    structure = {
        "length": 24.0,
        "supports": ["pinned", "pinned"],
        "added_mass": 1500.0,
        "damping": {"ratio": 0.015},
    }
    structure["section"] = section | {"shape": "I", "flange": 0.04, "web": 0.016}
    gauges = np.round(random.uniform([4, 9, 17], [7, 11, 20]), 1).tolist()
    shaken = np.round(random.uniform([5, 11], [8, 16]), 1).tolist()
    rig = _rig(200.0, structure, gauges, shaken, round(random.uniform(12, 15), 1), 0.1, face="bottom")
    (stiffness, mass), gains, records = (
        random.normal(1, 0.03, 2),
        random.normal(1, 0.005, len(rig.sensors)),
        [],
    )
    for _ in range(2):
        vehicles = _vehicles(random, load, seconds)
        clean, stress = truths.girder_response(rig, vehicles, random, seconds, stiffness, mass=mass, finer=8)
        records.append(_record(random, rig, clean, gains, stress / 0.21))
    rigidity, line_mass = 210e9 * (0.5 * 1.4**3 - 0.484 * 1.32**3) / 12, 7850 * (0.7 - 0.484 * 1.32) + 1500
    return Site(load, rig, *records, np.pi / 2 / 24**2 * np.sqrt(stiffness * rigidity / (mass * line_mass)))
