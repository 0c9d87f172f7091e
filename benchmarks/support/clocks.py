"""Two devices on their own crystals, in simulated time, for tests and benchmarks of the timeline."""

import numpy as np

from edgeforce.runtime.timeline import Aligner
from edgeforce_drivers.base import Block, StreamInfo

RATE = 1000.0


def placement_errors(rate, ppm, delay, seconds, seed, block_seconds=0.01, wander_ppm=0.0):
    """For each sample of the timeline, the distance from the instant that it really describes, in samples.

    The device's one channel reads the true time. Blocks arrive 0.2 ms late at best, usually 0.3 ms more, and one
    in fifty by tens of milliseconds. The crystal wanders with a period of 20 minutes, as with temperature.
    """
    size, random = round(rate * block_seconds), np.random.default_rng(seed)
    aligner = Aligner(RATE, 1, 0.0, origin=0.0)
    aligner.opened(StreamInfo(rate, delay, size))
    elapsed = np.arange(int(seconds * rate / size) * size) / rate
    wander = 1e-6 * wander_ppm * 1200 / (2 * np.pi) * (1 - np.cos(2 * np.pi * elapsed / 1200))
    taken = (1.0 + random.random() + elapsed / (1 + 1e-6 * ppm) + wander).reshape(-1, size)
    late = 2e-4 + random.exponential(3e-4, len(taken))
    late += (random.random(len(taken)) < 0.02) * random.exponential(0.02, len(taken))
    errors = np.full(int((seconds + 4) * RATE), np.nan)
    for number, arrived in enumerate(np.maximum.accumulate(taken[:, -1] + late).tolist()):
        for index, rows in aligner.place(Block(taken[number, :, None] - delay, number * size, arrived)):
            errors[index : index + len(rows)] = index + np.arange(len(rows)) - rows[:, 0] * RATE
    return errors[int(3 * RATE) : int(seconds * RATE)]


def misalignment(seconds, seed, **options):
    """Samples between an NI 9234 and an interrogator whose clocks are 50 ppm apart, from 3 s on."""
    daq = placement_errors(51200 / 31, 20.0, 0.024, seconds, 2 * seed, **options)
    return daq - placement_errors(1000.0, -30.0, 0.0, seconds, 2 * seed + 1, **options)
