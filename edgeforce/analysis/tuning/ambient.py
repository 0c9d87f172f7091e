"""Learns where a rig's ambient loads act."""

from dataclasses import dataclass, replace

import numpy as np

from edgeforce.analysis.identification.load_shares import (
    MODEL_ERROR,
    log_likelihood_ratio,
    scaled_spectra,
    shares_of,
)
from edgeforce.analysis.identification.response import modal_response
from edgeforce.analysis.identification.spectra import FEWEST_BANDS, Bands
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.channels import Force
from edgeforce.rig.schema import Rig
from edgeforce.structures.building import assemble
from edgeforce.structures.correction import factors_of
from edgeforce.structures.load_shapes import SCATTERED, Shapes, load_shapes
from edgeforce.structures.modal import reduce
from edgeforce.structures.ports import MOST_PLACES, outputs_of, ports_under, possible_places

Shares = dict[str, dict[str, float]]
"""By force and by shape, as in `[load_shapes]`."""
_MOST_BANDS = 100  # it limits the work of the fit
_MOST_VALUES = 2e4  # in the cross spectra of one shape; it limits that work with many sensors
_HIGHEST = 3.0
"""Times the first mode; above it the shapes' own spectra differ too much, and inertia dominates."""
# A model's errors are alike in all bands, so the whole recording counts as one observation.
_CONVINCING = 1.0
"""Its log-likelihood ratio against a load anywhere; below this, a part of the load stays anywhere."""
_LEAST_SHARE = 1e-12  # keeps every stored share positive
_LEAST_OBSERVABLE = (2 * MODEL_ERROR) ** 2
"""Of a sensor's mean square: two standard deviations of the model's error."""
_WORTH_NAMING = 0.1  # of the sensors' response
_MOST_NAMED = 4  # shapes in the message


@dataclass(frozen=True)
class LearntShapes:
    observable: Shares
    """For the estimator. A shape that moves the sensors by less than the model's error is left out, since the
    estimator would take that error for it."""
    possible: Shares
    """For the error band: every shape, on the same scale."""
    sentence: str


class AmbientLoads:
    """The shapes of a rig's ambient loads. With several such loads, or beside forces of known place, the ratios
    between sensors cannot say which load a shape belongs to, and nothing is learnt."""

    def __init__(self, rig: Rig) -> None:
        self._force: Force = rig.forces[0]
        self._assembly = assemble(rig.structure, np.pi * rig.sample_rate)
        self._shapes: Shapes = load_shapes(
            rig, self._force, possible_places(self._assembly, self._force, MOST_PLACES)
        )

    @staticmethod
    def can_learn(rig: Rig) -> bool:
        return [force.kind for force in rig.forces] == ["ambient"] and not rig.structure.is_nonlinear

    def before_data(self) -> Shares:
        return self._shares(np.full(len(self._shapes), 1 / len(self._shapes)))

    def learnt(self, rig: Rig, bands: Bands, means: Array, lowest: float) -> LearntShapes | None:
        """None if it cannot tell. `means` are the sensors' in SI units, and `lowest` the first mode's rad/s."""
        most = min(_MOST_BANDS, int(_MOST_VALUES / len(rig.sensors) ** 2) + FEWEST_BANDS)
        excited = bands.with_signal(2)
        slow = excited[excited.omega < _HIGHEST * lowest]
        excited = (slow if len(slow) >= FEWEST_BANDS else excited).thinned(most)
        if len(excited) < FEWEST_BANDS:
            return None
        spectra = self._unit_spectra(rig, np.append(excited.omega, 1e-3 * bands.omega[0]))
        steady = means * [rig.sees_steady_load(sensor) for sensor in rig.sensors]
        data = scaled_spectra(excited, spectra[:, :-1], steady, spectra[:, -1].real)
        shares = shares_of(data)
        anywhere = np.array([name.startswith(SCATTERED) for name in self._shapes], float)
        confidence = float(np.clip(log_likelihood_ratio(data, shares, anywhere) / _CONVINCING, 0.0, 1.0)) ** 2
        powers = shares[:, None, None] * np.einsum("nkss->nks", spectra).real
        variances = np.vstack(
            [excited.power * (excited.width * excited.omega / (np.pi * rig.sample_rate))[:, None], steady**2]
        )
        # (shapes, sensors): the part of each sensor's mean square that each shape causes.
        effects = np.sum(powers / (powers.sum(axis=0) + 1e-300) * variances, axis=1) / variances.sum(axis=0)
        # A huge load beside one sensor could explain any error of it. So no lesser shape may outweigh the main ones.
        limited = np.minimum(shares, shares[effects.mean(axis=1) >= effects.mean() / 2].sum())
        observable = limited * (effects.max(axis=1) * limited / shares > _LEAST_OBSERVABLE)
        shares = limited
        observable, possible = (
            confidence * each / observable.sum() + (1 - confidence) * anywhere / anywhere.sum()
            for each in (observable, shares)
        )
        return LearntShapes(
            self._shares(observable),
            self._shares(possible),
            self._sentence(effects.mean(axis=1) * (confidence == 1)),
        )

    def _unit_spectra(self, rig: Rig, omega: Array) -> Complex:
        """`(shapes, frequencies, sensors, sensors)`, through the rig's corrected model."""
        patterns = [points for shape in self._shapes.values() for points in shape]
        ports = ports_under(rig, self._assembly, outputs_of(rig), [(0, points) for points in patterns])
        structure = rig.structure
        # With no owners, the patterns are not mixed into fewer.
        modal = reduce(
            self._assembly,
            replace(ports, owners=()),
            structure.damping,
            structure.modes or structure.default_modes,
        )
        response = modal_response(rig, modal)
        transfer = response.at(omega, factors_of(rig, response.omega)).transfer
        ends = np.cumsum([len(shape) for shape in self._shapes.values()])[:-1]
        return np.array(
            [columns @ columns.conj().swapaxes(1, 2) for columns in np.split(transfer, ends, axis=2)]
        )

    def _shares(self, variances: Array) -> Shares:
        shares = np.maximum(variances, _LEAST_SHARE).tolist()
        return {
            self._force.name: {name: significant(s) for name, s in zip(self._shapes, shares, strict=True)}
        }

    def _sentence(self, effects: Array) -> str:
        names = list(self._shapes)
        found = ", ".join(
            f"{names[index]} ({100 * effects[index]:.0f} %)"
            for index in np.argsort(-effects)[:_MOST_NAMED]
            if effects[index] > max(_WORTH_NAMING, 1.5 / len(effects))
        )
        if found:
            return (
                f"Load {self._force.name!r} acts mostly as {found}, by its share of the sensors' response. "
                "The error band covers the rest of the load."
            )
        return f"Load {self._force.name!r} has no dominant position. The error band covers all positions."
