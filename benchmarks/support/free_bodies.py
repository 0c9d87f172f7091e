"""Free chains and shafts under steady loads, stepped in their own coordinates. Nothing here uses the product."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

from benchmarks.support.truths import shaking

FINER = 8
"""Steps of the truth in each sample."""


class Motion(NamedTuple):
    loads: np.ndarray
    """(samples, 2): on the first and the last body."""
    speeds: np.ndarray
    """(samples, bodies)."""
    accelerations: np.ndarray
    twists: np.ndarray
    """(samples, links): how far each body leads the next."""
    carried: np.ndarray
    """(samples, links): the elastic force or torque in each."""


def driven(random, inertias, stiffnesses, ratio, rate, seconds, steady, speed, ripple=0.15, edge=25.0):
    """A train in mid-run, with `steady` on its first body and the opposite on its last, and a `ripple` on each.

    The ripple has nothing below 0.5 Hz, as a governor would see to, so the speed stays near `speed`.
    """
    inertias, stiffnesses = np.array(inertias), np.array(stiffnesses)
    bodies, step, lead = len(inertias), 1 / (rate * FINER), round(2 * rate)
    count = (round(seconds * rate) + lead) * FINER
    governor = scipy.signal.butter(2, 0.5, "high", fs=1 / step, output="sos")
    ripples = [scipy.signal.sosfilt(governor, shaking(random, count, edge, 1 / step)) for _ in range(2)]
    varying = ripple * steady * np.transpose(ripples)
    across = np.eye(bodies - 1, bodies) - np.eye(bodies - 1, bodies, k=1)
    squares, shapes = scipy.linalg.eigh(across.T * stiffnesses @ across, np.diag(inertias))
    momenta = inertias[:, None] * shapes[:, 1:]
    damping = momenta * (2 * ratio * np.sqrt(squares[1:])) @ momenta.T
    # The state is the twists and the speeds, so it has no angle that could grow.
    pushes = np.hstack([-across.T * stiffnesses, -damping]) / inertias[:, None]
    a = np.vstack([np.hstack([np.zeros((bodies - 1, bodies - 1)), across]), pushes])
    b = np.vstack([np.zeros((bodies - 1, 2)), np.eye(bodies)[:, [0, -1]] / inertias[:, None]])
    poles, vectors = np.linalg.eig(a)
    drives, states = np.linalg.solve(vectors, b), 0.0
    for pole, vector, drive in zip(poles, vectors.T, drives, strict=True):
        half = pole * step / 2  # the trapezoidal rule
        own = scipy.signal.lfilter([step / 2, step / 2], [1 - half, -1 - half], varying @ drive)
        states = states + np.outer(own[lead * FINER :: FINER], vector).real
    varying = varying[lead * FINER :: FINER]
    twists = states[:, : bodies - 1] + steady / stiffnesses
    return Motion(
        loads=varying + np.array([steady, -steady]),
        speeds=states[:, bodies - 1 :] + speed,
        accelerations=(states @ a.T + varying @ b.T)[:, bodies - 1 :],
        twists=twists,
        carried=twists * stiffnesses,
    )
