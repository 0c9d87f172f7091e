import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks.support import rigs
from edgeforce import Status
from edgeforce.analysis.error import relative_error
from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.estimators.problem import linear_problem
from edgeforce.simulation.simulator import Simulator


def plain_smoother(problem, readings, lag):
    """A textbook Kalman filter whose state also holds the outputs of the last `lag` samples."""
    outputs, states = problem.outputs.shape
    size = states + lag * outputs
    stacked = np.eye(size, k=-outputs)
    stacked[: states + outputs] = 0
    stacked[:states, :states] = problem.transition
    stacked[states : states + outputs, :states] = problem.outputs[: lag * outputs]
    oldest = np.eye(size)[-outputs:] if lag else problem.outputs
    noise, covariance = (np.pad(matrix, (0, size - states)) for matrix in (problem.noise, problem.start))
    state, values, stds = np.zeros(size), [], []
    for reading in readings * problem.sensor_factors:
        seen = np.isfinite(reading)
        rows = np.pad(problem.observation[seen], ((0, 0), (0, size - states)))
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.eye(seen.sum()))
        state = state + gain @ (reading[seen] - rows @ state)
        kept = np.eye(size) - gain @ rows
        covariance = kept @ covariance @ kept.T + gain @ gain.T
        values.append(oldest @ state)
        stds.append(np.sqrt(np.diag(oldest @ covariance @ oldest.T)))
        state, covariance = stacked @ state, stacked @ covariance @ stacked.T + noise
    return np.array(values), np.array(stds)


@settings(max_examples=12)
@given(
    lag=st.integers(0, 20),
    prior=st.sampled_from(["smooth", "white", "random-walk"]),
    holes=st.lists(st.tuples(st.integers(0, 280), st.integers(1, 60), st.integers(0, 2)), max_size=6),
)
def test_equals_a_plain_smoother(lag, prior, holes):
    rig = rigs.changed(rigs.chain(delay=lag / 200, outlier_gate=0.0), force={"prior": prior})
    readings = Simulator(rig).take(300).readings
    for start, length, sensor in holes:
        readings[start : start + length, sensor] = np.nan
    result = edgeforce.make_estimator(rig).process(readings)
    values, stds = plain_smoother(linear_problem(rig), readings, lag)
    np.testing.assert_allclose(np.hstack([result.forces, result.virtuals])[lag:], values[lag:], atol=1e-6)
    np.testing.assert_allclose(result.force_std[lag:, 0], stds[lag:, 0], rtol=1e-6)


def test_steady_gains_and_the_way_back_from_them_equal_a_plain_smoother():
    rig = rigs.chain(delay=0.05)
    readings = Simulator(rig).take(5000).readings
    readings[4500:4700, 0] = np.nan
    result = edgeforce.make_estimator(rig).process(readings)
    values, stds = plain_smoother(linear_problem(rig), readings, 10)
    assert np.ptp(result.force_std[3000:4500]) == 0
    np.testing.assert_allclose(result.forces[4000:, 0], values[4000:, 0], atol=1e-6)
    np.testing.assert_allclose(result.force_std[4000:, 0], stds[4000:, 0], rtol=1e-6)


def test_held_gains_stay_close_to_the_exact_recursion():
    """Accelerometers alone on a long chain settle very slowly, so nearly all of this runs on held gains."""
    rig = rigs.changed(
        rigs.chain(delay=0.02),
        sample_rate=1000.0,
        structure={"masses": [1.0] * 30, "springs": [1e4] * 30, "dampers": [1.0] * 30},
        sensor=rigs.sensors(*[("acceleration", at) for at in (2, 9, 17, 30)], noise=0.02),
    )
    truth = Simulator(rig).take(24000)
    readings = truth.readings[4000:]
    readings[8000:14000, 1] = np.nan
    staged = rigs.estimate(rig, readings)
    exact = rigs.estimate(rig, readings, AugmentedKalman(rig, exact_samples=10**6))
    assert len(np.unique(staged.force_std)) < len(readings) / 4
    assert relative_error(staged.forces, truth.forces[4000:]) < 1.05 * relative_error(
        exact.forces, truth.forces[4000:]
    )
    assert 0.9 < (staged.force_std / exact.force_std).min() < (staged.force_std / exact.force_std).max() < 1.5


def test_textbook_settings_equal_filterpy():
    rig = rigs.changed(
        rigs.chain(model_error=0.0, outlier_gate=0.0), force={"prior": "random-walk", "hold": "zero"}
    )
    problem, readings = linear_problem(rig), Simulator(rig).take(500).readings
    peer = KalmanFilter(len(problem.transition), 3)
    peer.F, peer.H, peer.Q, peer.P = problem.transition, problem.observation, problem.noise, problem.start
    expected = []
    for reading in readings * problem.sensor_factors:
        peer.update(reading)
        expected.append(problem.outputs[0] @ peer.x)
        peer.predict()
    np.testing.assert_allclose(edgeforce.make_estimator(rig).process(readings).forces, expected, atol=1e-6)


@settings(max_examples=4)
@given(seed=st.integers(0, 2**16))
def test_tip_force_from_the_inner_half_of_a_cantilever(seed):
    """The error itself varies from record to record; that it stays near the band which the filter claims does not."""
    rig = rigs.cantilever(seed)
    truth = Simulator(rig).take(10000)
    result = rigs.estimate(rig, truth.readings)
    claimed = relative_error(truth.forces + result.force_std, truth.forces)
    assert relative_error(result.forces, truth.forces) <= 1.5 * claimed <= 12
    assert np.mean(np.abs(result.forces - truth.forces) <= 2 * result.force_std) >= 0.9
    assert relative_error(rigs.estimate(rigs.textbook(rig), truth.readings).forces, truth.forces) > 60


def test_units_scale_and_offset_change_nothing():
    rig = rigs.chain()
    readings = Simulator(rig).take(500).readings
    tables = [sensor.model_dump(exclude_unset=True) for sensor in rig.sensors]
    tables[0] |= {"unit": "g", "noise": tables[0]["noise"] / 9.80665, "scale": -2.0, "offset": 3.0}
    recorded = readings.copy()
    recorded[:, 0] = readings[:, 0] / 9.80665 / -2.0 + 3.0
    expected = rigs.estimate(rig, readings).forces
    np.testing.assert_allclose(
        rigs.estimate(rigs.changed(rig, sensor=tables), recorded).forces, expected, atol=1e-7
    )


def test_ac_coupling_is_modelled():
    plain = rigs.chain(delay=0.1)
    tables = [sensor.model_dump(exclude_unset=True) for sensor in plain.sensors]
    coupled = rigs.changed(plain, sensor=[tables[0] | {"highpass": 0.5}, *tables[1:]])
    truth = Simulator(coupled).take(4000)
    modelled, ignored = (
        relative_error(rigs.estimate(rig, truth.readings).forces, truth.forces) for rig in (coupled, plain)
    )
    without_coupling = relative_error(
        rigs.estimate(plain, Simulator(plain).take(4000).readings).forces, truth.forces
    )
    assert modelled < 2 * without_coupling
    assert modelled < ignored / 3


@pytest.mark.parametrize("damping", [{"dampers": [0.0]}, {"dampers": [200.0]}, {"dampers": [2000.0]}])
def test_undamped_critically_damped_and_overdamped(damping):
    rig = rigs.changed(
        rigs.chain(delay=0.05),
        structure={"masses": [1.0], "springs": [1e4]} | damping,
        force={"at": 1},
        sensor=rigs.sensors(("acceleration", 1), ("displacement", 1)),
        virtual=[],
    )
    rig = rigs.with_noise(rig, 0.002)
    truth = Simulator(rig).take(2000)
    assert relative_error(rigs.estimate(rig, truth.readings).forces, truth.forces) < 8


def test_rows_before_the_start_are_flagged():
    rig = rigs.chain(delay=0.05)
    result = edgeforce.make_estimator(rig).process(Simulator(rig).take(20).readings)
    assert result.status.tolist() == [Status.SETTLING] * 10 + [0] * 10
    np.testing.assert_allclose(result.force_std[:10], rig.forces[0].rms)


def test_missing_priors_name_tune():
    rig = rigs.changed(rigs.chain(), force=[{"name": "push", "at": 2}])
    with pytest.raises(edgeforce.InputError, match=r"rms.*edgeforce tune"):
        edgeforce.make_estimator(rig)


@pytest.mark.parametrize(("first", "like"), [(0, "rest"), (700, "moving")])
def test_the_first_sample_can_decide_the_start(first, like):
    readings = Simulator(rigs.chain()).take(first + 1500).readings[first:]
    runs = {
        start: rigs.estimate(rigs.chain(start=start), readings).forces
        for start in ("detect", "rest", "moving")
    }
    assert [start for start in ("rest", "moving") if np.array_equal(runs[start], runs["detect"])] == [like]


def test_a_drifting_filter_from_rest_starts_with_a_true_band():
    rig = rigs.changed(
        rigs.chain(start="rest"),
        force={"prior": "random-walk"},
        sensor=rigs.sensors(("acceleration", 2), noise=0.05),
    )
    truth = Simulator(rig).take(200)
    result = rigs.estimate(rig, truth.readings)
    assert not result.status.any()
    assert np.all(np.abs(result.forces - truth.forces) < 4 * result.force_std)


@pytest.mark.parametrize("kinds", [("acceleration", "acceleration"), ("acceleration", "displacement")])
def test_an_accelerometers_offset_is_found(kinds):
    rig = rigs.with_noise(
        rigs.changed(rigs.chain(delay=0.1), sensor=rigs.sensors(*zip(kinds, (2, 4), strict=True))), 0.01
    )
    truth = Simulator(rig).take(8000)
    shifted = truth.readings + np.array([10 * rig.sensors[0].noise, 0.0])

    def error(readings, **settings):
        result = rigs.estimate(rigs.changed(rig, estimator=settings), readings)
        return relative_error(result.forces[2000:], truth.forces[2000:])

    clean = error(truth.readings)
    assert error(shifted, find_zeros=True) < 1.1 * clean and error(shifted) > 3 * clean
