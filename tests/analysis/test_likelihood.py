from dataclasses import fields, replace

import numpy as np
import pytest
import scipy.linalg
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeforce.analysis.tuning.likelihood import StateSpaceTerms, likelihood


def random_case(seed, length):
    random = np.random.default_rng(seed)
    transition, root = random.standard_normal((2, 4, 4))
    transition *= 0.995 / np.abs(np.linalg.eigvals(transition)).max()
    terms = StateSpaceTerms(
        transition, 1e-3 * root @ root.T, random.uniform(0.5, 2, 2), random.uniform(1, 9, 4)
    )
    return terms, random.standard_normal((2, 4)), random.standard_normal((length, 2, 2))


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), length=st.sampled_from([16, 256]))
def test_the_cost_equals_that_of_a_time_varying_filter(seed, length):
    terms, observation, segments = random_case(seed, length)
    expected = -segments.size * np.log(2 * np.pi) / 2
    for segment in segments.swapaxes(0, 1):
        peer = KalmanFilter(4, 2)
        peer.F, peer.H, peer.Q, peer.R = (
            terms.transition,
            observation,
            terms.noise,
            np.diag(terms.sensor_variance),
        )
        peer.P = scipy.linalg.solve_discrete_are(peer.F.T, peer.H.T, peer.Q, peer.R) + np.diag(
            terms.first_variance
        )
        for reading in segment:
            peer.update(reading)
            expected -= peer.log_likelihood
            peer.predict()
    assert likelihood(terms, observation, segments, slice(0)).cost == pytest.approx(expected, rel=1e-9)


@given(seed=st.integers(0, 1000), name=st.sampled_from([field.name for field in fields(StateSpaceTerms)]))
def test_the_gradient_equals_finite_differences(seed, name):
    terms, observation, segments = random_case(seed, 256)
    value = getattr(terms, name)
    step = 1e-7 * np.random.default_rng(seed + 1).standard_normal(value.shape)
    step = (step + step.T) / 100 if name == "noise" else step
    up, down = (
        likelihood(replace(terms, **{name: value + s}), observation, segments, slice(0)).cost
        for s in (step, -step)
    )
    gradient = getattr(likelihood(terms, observation, segments, slice(0)).gradient, name)
    assert np.vdot(gradient, step) == pytest.approx((up - down) / 2, rel=1e-3, abs=1e-11)
