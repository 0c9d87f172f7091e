"""The kinds of load. Each gives a function from a generator to one record, so that two records differ as two days do.

Time is counted in samples of the rig, and `edge` is the top of the load's band in cycles a sample.
"""

import numpy as np
import scipy.signal

from benchmarks.support.imperfect import FINER


def _smoothed(values, edge):
    return scipy.signal.sosfilt(scipy.signal.butter(4, edge, fs=FINER, output="sos"), values)


def _noise(random, time, edge):
    noise = _smoothed(random.standard_normal(len(time)), edge)
    return noise / noise.std()


def broad(build, time, edge):
    return lambda random: _noise(random, time, edge)


def steady(build, time, edge):
    """A steady load with some motion."""
    share = build.uniform(0.1, 0.5)
    return lambda random: _smoothed(np.ones(len(time)), edge / 30) + share * _noise(random, time, edge)


def sweep(build, time, edge):
    def record(random):
        sweeps, lowest = random.uniform(1.0, 2.5), edge / random.uniform(20, 40)
        rising = np.abs((sweeps * time / time[-1] + 1) % 2 - 1)
        return np.sin(2 * np.pi * np.cumsum(lowest * (edge / lowest) ** rising) / FINER)

    return record


def machine(build, time, edge, speeds=0.0):
    """Three harmonics whose speed wanders by 1 %, over a little noise. `speeds` is how far two records differ."""
    usual, sizes, share = (
        edge * build.uniform(0.08, 0.33),
        build.uniform([1, 0.2, 0.1], [1, 0.8, 0.5]),
        build.uniform(0.01, 0.1),
    )

    def record(random):
        knots = random.standard_normal(12)
        wander = np.interp(time, np.linspace(0, time[-1], len(knots)), knots / knots.std())
        speed = usual * np.exp(random.uniform(-speeds, speeds)) * (1 + 0.01 * wander)
        angles = 2 * np.pi * (np.outer(np.cumsum(speed) / FINER, [1, 2, 3]) + random.random(3))
        return np.sin(angles) @ sizes + share * _noise(random, time, edge)

    return record


def new_speed(build, time, edge):
    """A machine that runs at another speed in each record."""
    return machine(build, time, edge, speeds=0.3)


def hits(build, time, edge):
    """Half sines that repeat."""
    apart, width = build.uniform(700, 2500), 0.8 / edge

    def record(random):
        force = np.zeros(len(time))
        for start in np.arange(random.uniform(0.2, 1) * apart, time[-1], apart):
            since = (time - start - random.normal(0, 0.01) * apart) / width
            force += random.uniform(0.5, 1.5) * np.sin(np.pi * np.clip(since, 0, 1))
        return _smoothed(force, 3 * edge)

    return record


def steps(build, time, edge):
    def record(random):
        changes = np.cumsum(random.uniform(300, 2500, 100))
        levels = np.append(0.0, random.standard_normal(len(changes)))
        return _smoothed(levels[np.searchsorted(changes, time)], edge)

    return record


def bursts(build, time, edge):
    def record(random):
        changes = np.cumsum(random.uniform([1000, 300], [4000, 1500], (40, 2)))
        return _smoothed(np.searchsorted(changes, time) % 2 * 1.0, edge / 10) * _noise(random, time, edge)

    return record


def multisine(build, time, edge):
    """Periodic, with equal lines and random phases."""
    period = int(build.choice([512, 1024, 2048]))

    def record(random):
        lines = np.exp(2j * np.pi * random.random(int(edge * period)))
        return np.resize(np.fft.irfft(np.append(0, lines), period * FINER), len(time))

    return record


LOADS = {
    each.__name__: each for each in (broad, steady, sweep, machine, hits, steps, bursts, new_speed, multisine)
}
