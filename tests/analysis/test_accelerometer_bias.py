import numpy as np
import pytest

from benchmarks.support import rigs
from benchmarks.support.commands import example
from edgeforce.analysis.accelerometer_bias import AccelerometerBias
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator


def noticed(rig, shift):
    watch = AccelerometerBias(rig)
    for rows in np.split(Simulator(rig).take(10_000).readings, 4):
        watch.add(rows + shift * np.eye(len(rig.sensors))[0])
    return watch.offsets()


@pytest.mark.parametrize("seed", range(4))
def test_an_offset_the_size_of_the_noise_is_noticed_and_none_is_not(seed):
    rig = rigs.cantilever(seed)
    noise = rig.sensors[0].noise
    assert noticed(rig, noise) == {"s1": pytest.approx(noise, rel=0.2)} and not noticed(rig, 0.0)


def test_nothing_is_said_where_the_zeros_are_being_found():
    assert not noticed(parse_rig(example("pi-hat")), 1.0)
