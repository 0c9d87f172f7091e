"""The shared filter against plain NumPy filters, and its maps against finite differences and SciPy's integrator."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import edgeforce
from benchmarks.support import rigs
from benchmarks.support.nonlinear_rigs import PLATE_STRIP, five_masses, sprung_cantilever
from edgeforce import RestoringForce
from edgeforce.estimators.nonlinear.feedback_kernels import carry
from edgeforce.estimators.nonlinear.problem import nonlinear_problem, without_terms
from edgeforce.estimators.nonlinear.square_root import SquareRootFilter, Variant, observation_map, step_map
from edgeforce.estimators.nonlinear.srckf_rls import with_constant_forces
from edgeforce.estimators.problem import linear_problem
from edgeforce.simulation.simulator import Simulator
from edgeforce.structures.feedback import feedback_model

CHAIN = rigs.chain(outlier_gate=0.0)
HARDENING = rigs.changed(
    CHAIN, structure={"cubic_springs": [3e6] * 4, "cubic_dampers": [20.0, 0.0, 0.0, 5.0]}
)


def through(feedback, values):
    """A map's results, and their Jacobian."""
    inputs = len(values)
    carry(feedback, values.copy(), np.eye(inputs), inputs)
    results = feedback.points.shape[1] - feedback.loops.shape[0] * feedback.loops.shape[2]
    return feedback.points[0, :results].copy(), feedback.points[1 : 1 + inputs, :results].T.copy()


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), delay=st.sampled_from([0, 1, 5]), tangents=st.sampled_from([0, 3, 99]))
def test_equals_the_kalman_smoother_with_a_full_noise_matrix(seed, delay, tangents):
    random, rig = np.random.default_rng(seed), rigs.changed(CHAIN, estimator={"delay": delay / 200})
    problem = linear_problem(rig)
    mixing = 0.03 * random.standard_normal(problem.noise.shape)
    problem = replace(problem, noise=mixing @ mixing.T)
    readings = Simulator(rig).take(120).readings
    readings[random.random(readings.shape) < 0.1] = np.nan
    result = SquareRootFilter(rig, without_terms(problem), Variant(tangents)).process(readings)

    # The textbook filter on the present state and the `delay` before it.
    states, lags = len(mixing), delay + 1
    transition = np.eye(states * lags, k=-states)
    transition[:states, :states] = problem.transition
    past = np.zeros((states * delay,) * 2)
    mean, covariance = np.zeros(states * lags), scipy.linalg.block_diag(problem.start, past)
    outputs = np.pad(problem.outputs, ((0, 0), (states * delay, 0)))
    for index, reading in enumerate(readings * problem.sensor_factors):
        seen = np.pad(problem.observation, ((0, 0), (0, states * delay)))[np.isfinite(reading)]
        gain = covariance @ seen.T @ np.linalg.inv(seen @ covariance @ seen.T + np.eye(len(seen)))
        mean = mean + gain @ (reading[np.isfinite(reading)] - seen @ mean)
        left = np.eye(len(mean)) - gain @ seen
        covariance = left @ covariance @ left.T + gain @ gain.T
        if index >= delay:
            np.testing.assert_allclose(result._table[index, :2], outputs @ mean, rtol=0, atol=1e-9)
            np.testing.assert_allclose(
                result._table[index, 2:4] ** 2, np.diag(outputs @ covariance @ outputs.T), 1e-9
            )
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T + scipy.linalg.block_diag(problem.noise, past)


def test_a_faint_cubic_term_gives_the_linear_filter():
    """Through the complex modes that dampers need, AC coupling, a held force and virtual channels."""
    forces = [{"name": "push", "at": 2, "rms": 5.0, "bandwidth": 5.0}]
    forces += [{"name": "kick", "at": 4, "rms": 1.0, "prior": "white", "hold": "zero"}]
    linear = rigs.changed(
        CHAIN, force=forces, sensor={"highpass": 0.5}, estimator={"delay": 0.02, "method": "srckf"}
    )
    faint, readings = (
        rigs.changed(linear, structure={"cubic_springs": [1e-9] * 4}),
        Simulator(linear).take(200).readings,
    )
    np.testing.assert_allclose(
        rigs.estimate(faint, readings)._table, rigs.estimate(linear, readings)._table, atol=1e-7
    )


def test_equals_the_textbook_cubature_filter():
    problem, readings = nonlinear_problem(HARDENING), Simulator(HARDENING).take(30).readings
    result = edgeforce.make_estimator(HARDENING, "srckf").process(readings)
    linear, observe, (step, shocks) = problem.linear, observation_map(problem), step_map(problem, 1)
    states = len(shocks)

    def transform(feedback, mean, covariance, results):
        offsets = np.sqrt(len(mean)) * np.linalg.cholesky(covariance).T
        offsets = np.vstack([offsets, -offsets])
        images = np.array([through(feedback, mean + offset)[0][:results] for offset in offsets])
        centred = images - images.mean(axis=0)
        return images.mean(axis=0), centred.T @ centred / len(images), centred.T @ offsets / len(images)

    mean, covariance = np.zeros(states), linear.start
    for index, reading in enumerate(readings * linear.sensor_factors):
        expected, spread, cross = transform(observe, mean, covariance, 3)
        gain = np.linalg.solve(spread + np.eye(3), cross).T
        mean, covariance = mean + gain @ (reading - expected), covariance - gain @ cross
        assert result.forces[index, 0] == pytest.approx(linear.outputs[0] @ mean, abs=1e-3)
        mean, covariance, _ = transform(
            step, np.append(mean, 0.0), scipy.linalg.block_diag(covariance, 1.0), states
        )
        covariance += linear.noise - shocks @ shocks.T


def test_the_two_stages_are_those_of_the_paper():
    """Song, Zhang and Liang's equations 20 to 27, where `bias` is their M Gamma."""
    places = rigs.sensors(("displacement", 2), ("displacement", 4), noise=1e-6)
    rig, fading = rigs.changed(CHAIN, sensor=places, force={"hold": "zero"}, virtual=[]), 0.69
    believed = with_constant_forces(linear_problem(rig), 1e-3)
    believed = replace(believed, start=np.diag([1e-3, *[1e-6] * 8, 1e-3]))
    readings = Simulator(rig).take(200).readings
    found = SquareRootFilter(rig, without_terms(believed), Variant(1, 1, fading)).process(readings).forces

    phi, gamma, h = believed.transition[1:9, 1:9], believed.transition[1:9, :1], believed.observation[:, 1:9]
    noise = believed.noise[1:9, 1:9] + 1e-3 * gamma @ gamma.T
    state, covariance, bias, force, spread = (
        np.zeros(8),
        1e-6 * np.eye(8),
        np.zeros((8, 1)),
        np.zeros(1),
        1e-3,
    )
    for index, reading in enumerate(readings * believed.sensor_factors):
        innovation, innovations = reading - h @ state, h @ covariance @ h.T + np.eye(2)
        gain, seen = covariance @ h.T @ np.linalg.inv(innovations), h @ bias
        force_gain = spread * seen.T @ np.linalg.inv(spread * seen @ seen.T + innovations)
        force = force + force_gain @ (innovation - seen @ force)
        assert found[index] == pytest.approx(5.0 * force, abs=1e-7)
        left = np.eye(8) - gain @ h
        state, covariance = phi @ (state + gain @ innovation), phi @ left @ covariance @ phi.T + noise
        bias, spread = phi @ left @ bias + gamma, (1 - force_gain @ seen).item() * spread / fading


def everything_on_a_beam():
    springs = [{"at": 0.5, "cubic": 1e9}, {"at": 0.3, "table": [[-1.0, -1e4], [0.0, 0.0], [1.0, 3e4]]}]
    return rigs.changed(
        sprung_cantilever(),
        structure=PLATE_STRIP | {"spring": springs, "elements": 3, "damping": {"rayleigh": [1.0, 1e-4]}},
        force={"at": 0.6, "rms": 300.0},
        sensor=rigs.sensors(("strain", 0.1), ("acceleration", 0.4), ("velocity", 0.7)),
        parameter=[
            {"name": kind, "kind": kind, "at": 2, "initial": size}
            for kind, size in (("stiffness", 500.0), ("damping", 9.0), ("mass", 2.0))
        ],
    )


@pytest.mark.parametrize("build", [lambda: HARDENING, five_masses, everything_on_a_beam])
def test_jacobians_equal_finite_differences(build):
    rig = build()
    own = [RestoringForce(lambda x, v: 50 * x * v * v + np.tanh(5 * v), rig.forces[0].at)] * (
        rig is HARDENING
    )
    problem, random = nonlinear_problem(rig, own, rig.parameters), np.random.default_rng(0)
    for feedback in (observation_map(problem), step_map(problem, len(rig.forces))[0]):
        values = 0.3 * random.standard_normal(len(feedback.points) // 2)
        jacobian = through(feedback, values)[1]
        nudges = 1e-4 * np.eye(len(values))
        differences = [through(feedback, values + d)[0] - through(feedback, values - d)[0] for d in nudges]
        sizes = np.abs(jacobian).max(axis=1, keepdims=True) + 1e-30
        np.testing.assert_allclose(np.array(differences).T / 2e-4 / sizes, jacobian / sizes, atol=1e-5)
        assert np.abs(jacobian - through(feedback, 0 * values)[1]).max() > 1e-3


def test_a_step_converges_on_the_true_motion():
    def slope(time, state):
        stretch, rate = np.diff(state.reshape(2, 4), prepend=0)
        chain = HARDENING.structure
        tension = chain.springs * stretch + 3e6 * stretch**3 + chain.dampers * rate
        return np.concatenate(
            [state[4:], (np.diff(tension, append=0) + np.array([0, 40, 0, 0])) / chain.masses]
        )

    true = solve_ivp(slope, (0, 0.2), np.zeros(8), rtol=1e-10, atol=1e-13).y[3, -1] * 1000
    errors = []
    for substeps in (2, 4, 8):
        settings = {"force": {"prior": "random-walk", "hold": "zero"}, "estimator": {"substeps": substeps}}
        problem = nonlinear_problem(
            rigs.changed(HARDENING, structure={"cubic_dampers": [0.0] * 4}, **settings)
        )
        step, state = step_map(problem, 1)[0], np.zeros(11)
        state[8] = 40 / 5.0
        for _ in range(40):
            state[:10] = through(step, state)[0][:10]
        errors.append(abs(problem.linear.outputs[1] @ state[:10] / true - 1))
    assert errors[1] < 5e-3
    assert 3.5 < errors[0] / errors[1] < 4.5 and 3.5 < errors[1] / errors[2] < 4.5


@pytest.mark.parametrize("stiffness", [1e3, 1e6, 1e9, 1e12])
def test_a_step_is_stable_however_stiff_the_term_or_the_modes(stiffness):
    rig = rigs.changed(
        rigs.cantilever(), structure={"modes": 24, "damping": {"ratio": 0.0}}, force={"prior": "white"}
    )
    own = [RestoringForce(lambda x, v: stiffness * x, 0.3)]
    assert feedback_model(rig, own).modal.omega.max() > 50 * rig.sample_rate
    jacobian = through(step_map(nonlinear_problem(rig, own), 1)[0], np.zeros(51))[1]
    assert np.abs(np.linalg.eigvals(jacobian[:48, :48])).max() < 1 + 1e-6


def test_a_long_run_keeps_a_valid_factor():
    """`python -m benchmarks.nonlinear_speed` takes a million steps with each method."""
    one_mass = {"masses": [1.0], "springs": [1000.0], "dampers": [3.0], "cubic_springs": [3e6]}
    places = rigs.sensors(("acceleration", 1), ("displacement", 1))
    rig = rigs.with_noise(
        rigs.changed(CHAIN, structure=one_mass, force={"at": 1}, sensor=places, virtual=[]), 0.01
    )
    truth, estimator = Simulator(rig).take(5000), edgeforce.make_estimator(rig, "srckf")
    results = [estimator.process(truth.readings)._table[-1000:] for _ in range(20)]
    np.testing.assert_allclose(results[-1], results[0], atol=1e-6)
    factor = estimator._state.factor[:4, :4]
    assert (
        np.isfinite(results).all() and not np.tril(factor, -1).any() and np.abs(np.diag(factor)).min() > 1e-6
    )
