"""Which parameters the sensors can tell from the unknown forces, and from each other.

A small change of a parameter changes the sensors' response to each force. If at every frequency some change of
the forces would do just the same, no record can tell which of the two happened.
"""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.structures.feedback import feedback_model
from edgeforce.structures.terms import LOGARITHM

_FREQUENCIES = 24  # at which the effects are compared, from below the lowest mode to above the highest
_DAMPING = 0.05  # added to each frequency as a real part, so that an undamped mode does not swamp the rest
_NO_EFFECT = 1e-12  # divided by the effect of the forces: this much is rounding error
_NOTHING = 1e-7  # fraction of a parameter's effect: if no more is left, the rest is rounding error
_INVOLVED = 1e-4  # fraction of a parameter's effect that another must supply, to be named in the message


def unidentifiable(rig: Rig) -> dict[str, str]:
    """For each `[[parameter]]` that cannot be tracked, by its name, a sentence with the cause and the remedy."""
    findings: dict[str, str] = {}
    identifiable: dict[str, Array] = {}
    for parameter, effect, distinct in zip(rig.parameters, *_signatures(rig), strict=True):
        name, size = parameter.name, np.linalg.norm(effect)
        others = np.array(list(identifiable.values())).reshape(-1, len(distinct)).T
        shares = np.linalg.lstsq(others, distinct)[0]
        if size < _NO_EFFECT:
            cause = "has no effect that these sensors see; add a sensor near it"
        elif np.linalg.norm(distinct) < _NOTHING * size and len(rig.sensors) <= len(rig.forces):
            cause = "cannot be told from a force: tracking needs more sensors than forces; add a sensor"
        elif np.linalg.norm(distinct) < _NOTHING * size:
            cause = (
                "cannot be told from a force: to these sensors, its change looks like a change of the force; "
                "add a sensor between it and the force, if there is room"
            )
        elif np.linalg.norm(distinct - others @ shares) < _NOTHING * size:
            alike = [
                other
                for other, share in zip(identifiable, shares, strict=True)
                if abs(share) > _INVOLVED * size
            ]
            names = ", ".join(map(repr, alike))
            cause = f"cannot be told from a force when it changes together with {names}; track fewer of them"
        else:
            identifiable[name] = distinct / size
            continue
        findings[name] = f"parameter {name!r} {cause}, or give its value in [structure] and remove it"
    return findings


def _signatures(rig: Rig) -> tuple[Array, Array]:
    """For each parameter, its effect over a range of frequencies, and the part of that which no force has."""
    model, forces, sensors = feedback_model(rig, (), rig.parameters), len(rig.forces), len(rig.sensors)
    omega, members = model.modal.omega, model.terms.members
    points = (1j + _DAMPING) * np.geomspace(omega.min() / 3, 2 * omega.max(), _FREQUENCIES)
    motion = np.array([np.linalg.solve(point * np.eye(len(model.a)) - model.a, model.b) for point in points])
    seen = model.c[:sensors] @ motion + model.d[:sensors]
    read = model.reading_c @ motion[:, :, :forces] + model.reading_d[:, :forces]
    seen /= np.linalg.norm(seen[:, :, :forces], axis=(0, 2))[:, None] + 1e-300
    seen /= np.linalg.norm(seen[:, :, :forces], axis=(1, 2))[:, None, None] + 1e-300
    by_force, by_term = seen[:, :, :forces], seen[:, :, forces:]
    starts = model.terms.of_kind(LOGARITHM)
    effect = np.array(
        [
            members[first].values[0] * by_term[:, :, first:last] @ read[:, first:last]
            for first, last in zip(starts, [*starts[1:], len(members)], strict=True)
        ]
    )
    distinct = effect - by_force @ (np.linalg.pinv(by_force, 1e-12) @ effect)
    return effect.reshape(len(starts), -1).view(float), distinct.reshape(len(starts), -1).view(float)
