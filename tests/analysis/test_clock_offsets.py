import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from benchmarks.support.commands import example
from edgeforce.analysis.clock_offsets import ClockOffsetFit
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator

SINE = {"load": [{"force": "tip", "shape": "sine", "amplitude": 0.3, "frequency": 25.0}]}


def fitted(true_offsets, groups=([0], [1, 2]), windows=8, **simulation):
    """What is left of each sensor's offset after each window, in ms."""
    rig = parse_rig(example("ni-fbg", simulation=simulation))
    fit, readings = ClockOffsetFit(rig, groups, 0.003), Simulator(rig).take(4000).readings
    curves = [make_interp_spline(np.arange(4000), column, k=7) for column in readings.T]
    left, history = np.array(true_offsets), []
    for start in range(500, 500 + windows * fit.window, fit.window):
        rows = start + np.arange(fit.window)
        found = fit.offsets(
            np.transpose([curve(rows - late) for curve, late in zip(curves, left, strict=True)])
        )
        for group, late in zip(groups, found, strict=True):
            left[group] -= 1000 * late
        history.append(left.copy())
    return np.array(history)


@pytest.mark.parametrize("late", [-2.0, 0.0, 0.6])
@pytest.mark.parametrize("simulation", [{}, SINE, {"stiffness_factor": 1.05, "mesh_factor": 3}], ids=str)
def test_an_offset_is_found_within_a_tenth_of_a_sample(late, simulation):
    assert np.abs(fitted([0.0, late, late], **simulation)[2:]).max() < 0.1


def test_three_sources_are_fitted_together():
    assert np.abs(fitted([0.0, 0.7, -0.5], groups=([0], [1], [2]))[2:]).max() < 0.1


@pytest.mark.parametrize("noise_factor", [1.0, 30.0])
def test_noise_alone_moves_nothing(noise_factor):
    still = {"load": [SINE["load"][0] | {"amplitude": 0.0}], "noise_factor": noise_factor}
    assert not fitted([0.0, 0.0, 0.0], **still).any()


def test_missing_sensors_are_left_out():
    rig = parse_rig(example("ni-fbg"))
    fit, readings = ClockOffsetFit(rig, [[0], [1, 2]], 0.003), Simulator(rig).take(1000).readings
    readings[1:, 1:] = readings[:-1, 1:]
    readings[:, 2] = np.nan
    assert fit.offsets(readings[-fit.window :])[1] == pytest.approx(0.001, abs=1e-4)
    readings[-5, 1] = np.nan
    assert not fit.offsets(readings[-fit.window :]).any()
