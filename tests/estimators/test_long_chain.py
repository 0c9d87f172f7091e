"""The form of "ekf" and "srckf" that steps a long chain in its own coordinates."""

from functools import cache

import numpy as np
import pytest
import scipy.integrate

import edgeforce
from benchmarks.support import rigs
from edgeforce.estimators.nonlinear.chain_kernels import COPIES
from edgeforce.estimators.nonlinear.chain_model import ChainModel
from edgeforce.estimators.nonlinear.long_chain import LongChainFilter
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator

MASSES = 24
CHAIN = {
    "kind": "chain",
    "masses": np.linspace(1, 2, MASSES).tolist(),
    "springs": [2e4] * MASSES,
    "dampers": [5.0] * MASSES,
    "cubic_springs": [4e8] * MASSES,
    "cubic_dampers": [100.0] * MASSES,
    "damping": {"rayleigh": [1.0, 1e-4]},
}


@cache
def shaken():
    places = [("acceleration", at) for at in (8, 16, 22)] + [("displacement", 20), ("strain", 23)]
    document = {
        "sample_rate": 500.0,
        "structure": CHAIN,
        "force": [{"name": "f", "at": MASSES, "rms": 100.0, "bandwidth": 10.0}],
        "sensor": rigs.sensors(*places),
        "virtual": [{"name": "v", "kind": "velocity", "at": 12, "unit": "mm/s"}],
        "estimator": {"delay": 0.02, "start": "rest"},
    }
    rig = rigs.with_noise(parse_rig(document), 0.01, 500)
    return rig, Simulator(rig).take(500)


def test_a_step_agrees_with_a_general_integrator():
    model = ChainModel(rigs.changed(shaken()[0], estimator={"substeps": 32}))
    state = np.random.default_rng(0).standard_normal(2 * MASSES + 2) * np.repeat(
        [4e-3, 0.5, 1], [MASSES, MASSES, 2]
    )
    stepped = model.step(np.tile(state[:, None], COPIES), np.ones((2, COPIES)))[:, 5]

    def slope(time, motion):
        stretch, rate = np.diff(motion.reshape(2, -1), prepend=0.0)
        pull = 2e4 * stretch + 4e8 * stretch**3 + (5 + 2) * rate + 100 * rate**3
        force = 100 * np.interp(time, [0, 0.002], [state[-2], stepped[-2]])
        return np.append(motion[MASSES:], np.diff(pull, append=force) / CHAIN["masses"] - motion[MASSES:])

    exact = scipy.integrate.solve_ivp(slope, (0, 0.002), state[:-2], rtol=1e-9, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(stepped[:MASSES], exact[:MASSES], atol=1e-6)
    np.testing.assert_allclose(stepped[MASSES:-2], exact[MASSES:], atol=1e-3)


@pytest.mark.parametrize("method", ["ekf", "srckf"])
def test_it_beats_the_linear_part_within_its_bands_however_it_is_blocked(method):
    rig, truth = shaken()
    readings = truth.readings.copy()
    readings[200:220, 1], readings[300, 0] = np.nan, 1e4
    estimator = edgeforce.make_estimator(rig, method)
    assert isinstance(estimator, LongChainFilter)
    result = estimator.process(readings)
    error, linear = (
        result.forces[10:] - truth.forces[:-10],
        rigs.estimate(rig, truth.readings).forces - truth.forces,
    )
    assert error.std() < 5 and error.std() < linear.std() / 4
    assert np.mean(np.abs(error) < 2 * result.force_std[10:]) > 0.85
    assert np.std(result.virtuals[10:] - truth.virtuals[:-10]) < 0.05 * truth.virtuals.std()
    assert result.status[310] & edgeforce.Status.OUTLIER
    estimator.reset()
    parts = [estimator.process(block).forces for block in np.split(readings[:320], [1, 8, 205, 301])]
    np.testing.assert_array_equal(np.concatenate(parts), result.forces[:320])


def test_with_no_cubic_force_to_speak_of_it_is_the_kalman_filter():
    rig = shaken()[0]
    rig = rigs.changed(
        rig, structure={"cubic_springs": [1e-6] * MASSES, "cubic_dampers": None}, estimator={"substeps": 16}
    )
    readings = Simulator(rig).take(120).readings
    found, expected = (edgeforce.make_estimator(rig, method).process(readings) for method in ("srckf", "akf"))
    np.testing.assert_allclose(found.forces[10:], expected.forces[10:], atol=0.1 * expected.force_std[-1, 0])
    np.testing.assert_allclose(found.force_std[10:], expected.force_std[10:], rtol=0.02)
