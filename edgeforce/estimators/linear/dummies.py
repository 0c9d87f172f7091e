"""Dummy displacements (Naets, Cuadrado and Desmet, 2015): sensors that always read zero, against drift."""

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.priors import spectral_density
from edgeforce.estimators.problem import linear_problem
from edgeforce.rig.channels import Sensor, Virtual
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig

_NOISE_PER_MOTION = 3.0  # a dummy's noise divided by the real rms motion, so that it covers the peaks


def with_dummy_sensors(rig: Rig) -> Rig:
    """`rig` with a dummy displacement sensor where each force acts. They follow the real sensors.

    A dummy reads zero, so its error is the real motion. Its noise must cover both the size of that motion, and its
    spectral density at the low frequencies where the filter relies on the dummy.
    """
    if isinstance(rig.structure, Measured):
        raise InputError(
            '[estimator]: dummy_displacements needs a physical model, and a "measured" structure has none; '
            'remove it, and use method = "akf", which does not drift'
        )
    if any(force.at is None or force.kind == "moment" for force in rig.forces):
        raise InputError(
            "[estimator]: dummy_displacements needs point forces at known places; "
            'remove it, and use method = "akf", which does not drift'
        )
    places = [force.model_dump(include={"at", "direction", "angle"}) for force in rig.forces]
    virtuals = [Virtual(name="dummy", kind="displacement", unit="m", **place) for place in places]
    problem = linear_problem(rig.model_copy(update={"virtuals": virtuals}))
    motion, states = problem.outputs[len(rig.forces) :], problem.structure_states
    size = np.sqrt(np.sum(motion @ problem.start * motion, axis=1))
    loading, interval = problem.transition[:states, problem.force_states], 1 / rig.sample_rate
    static = motion[:, :states] @ np.linalg.solve(
        np.eye(states) - problem.transition[:states, :states], loading
    )
    static += motion[:, problem.force_states]
    density = [spectral_density(f, np.zeros(1), interval)[0] / (f.rms or 1.0) ** 2 for f in rig.forces]
    noises = np.maximum(_NOISE_PER_MOTION * size, np.sqrt(static**2 @ density / interval))
    dummies = [
        Sensor(name="dummy", kind="displacement", unit="m", noise=float(noise), highpass=0.0, **place)
        for place, noise in zip(places, noises, strict=True)
    ]
    return rig.model_copy(update={"sensors": [*rig.sensors, *dummies]})
