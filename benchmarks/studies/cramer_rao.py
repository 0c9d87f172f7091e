"""The least standard deviation that any unbiased estimator of a beam's element masses can have, with its force unknown.

The readings' slopes in the masses pass through a Kalman filter whose force is white, with a huge variance. Its
innovations hold only the part that no force could give, and their weighted products are the Fisher information.
"""

import numpy as np
import scipy.signal

from edgeforce.structures.building import assemble

_STEP = 1e-5


def _sampled(rig, mass):
    """From the force to the accelerations, over the coordinates that have mass."""
    beam, kept = assemble(rig.structure), np.diag(mass) > 0
    stiffness = np.linalg.inv(np.linalg.inv(beam.stiffness)[np.ix_(kept, kept)])
    mass, count = mass[np.ix_(kept, kept)], kept.sum()
    alpha, beta = rig.structure.damping.rayleigh
    rows = np.array([beam.motion(sensor.at)[kept] for sensor in rig.sensors])
    pushed = np.linalg.solve(mass, beam.motion(rig.forces[0].at)[kept])[:, None]
    pulled = -np.linalg.solve(mass, np.hstack([stiffness, alpha * mass + beta * stiffness]))
    system = (
        np.vstack([np.eye(count, 2 * count, count), pulled]),
        np.vstack([0 * pushed, pushed]),
        rows @ pulled,
        rows @ pushed,
    )
    return scipy.signal.cont2discrete(system, 1 / rig.sample_rate)


def bound(rig, force):
    """In percent, for each of the rig's parameters, from rest under these samples of its force."""
    beam, noise = assemble(rig.structure), np.array([sensor.noise for sensor in rig.sensors])
    a, b, c, d, _ = nominal = _sampled(rig, beam.mass)
    readings, slopes = scipy.signal.dlsim(nominal, force)[1], []
    for parameter in rig.parameters:
        value, rows = beam.part("mass", parameter.at)
        changed = _sampled(rig, beam.mass + _STEP * value * rows.T @ rows)
        slopes.append((scipy.signal.dlsim(changed, force)[1] - readings) / _STEP)
    unknown = 1e4 * np.mean(force**2)
    state, covariance, information = np.zeros((len(a), len(slopes))), np.zeros_like(a), 0.0
    for slope in np.stack(slopes, axis=2):
        spread = c @ covariance @ c.T + unknown * d @ d.T + np.diag(noise**2)
        gain = np.linalg.solve(spread, (a @ covariance @ c.T + unknown * b @ d.T).T).T
        innovation, loop, left = slope - c @ state, a - gain @ c, b - gain @ d
        information = information + innovation.T @ np.linalg.solve(spread, innovation)
        state = a @ state + gain @ innovation
        covariance = loop @ covariance @ loop.T + unknown * left @ left.T + gain * noise**2 @ gain.T
    return 100 * np.sqrt(np.diag(np.linalg.inv(information)))
