"""The vector of parameters that every model fit uses, and its prior.

The parameters `x` are independent, each in units of its prior standard deviation. They give the entries of a
correction, `entries = directions @ x`. Some move one entry alone, such as a sensor's gain. The physical changes (a
bearing, a mass, a soft segment) each move many.
"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from edgeforce.analysis.identification.changed_structure import ChangedStructure
from edgeforce.analysis.identification.changes import PhysicalChange
from edgeforce.analysis.identification.nodes import Nodes
from edgeforce.analysis.identification.priors import (
    DAMPING_STD,
    FREQUENCY_STD,
    SCALE_STD,
    SHARED_STRAIN_STD,
    entry_stds,
    typical_sizes,
)
from edgeforce.analysis.identification.response import Linearised, Response
from edgeforce.analysis.identification.slopes import RankOneSlopes, Slopes
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import Factors

_FREEDOM = 3.0
"""Degrees of freedom of Student's t: most parts are near their nominal values, and a few are far off."""
_LINEAR_RANGE = 2.5  # standard deviations of a physical change, within which first order is good enough
_WIDE_PRIOR = 8.0  # times its prior: a part that is twice as heavy or as soft is then within reach
_NEGATIVE_MASS_STD = 0.5  # of its prior: a little room, since the structure may be light at that place
_CLIP_STDS = 6.0  # standard deviations, for the entries whose factors could overflow
_WORK = 3e9  # multiply-adds for the information matrix; it limits the number of modes that are fitted


def load_holds_scale(rig: Rig) -> bool:
    """Whether a known force tells how large the others are. A motion of the ground moves any mass alike."""
    return any(s.reads_load for s in rig.sensors) and all(force.kind != "base" for force in rig.forces)


class Parameters:
    """The parameters of one rig's model.

    The entries that affect the sensors come first, and then those of the virtual channels. The parameters are one
    for each entry, then the gains that several outputs share, and last the physical changes.
    """

    def __init__(self, response: Response, modes: np.ndarray, seconds: float) -> None:
        """Only `modes` move one by one. `seconds` is the length of a segment: the damping of a mode that rings for
        longer cannot be seen."""
        self.response = response
        self.modes = modes
        rig = response.rig
        nominal = response.at(np.ones(1), response.unchanged(), virtuals=True)
        self._sensors = len(rig.sensors)
        self._forces = len(rig.forces)
        self._terms = np.arange(len(nominal.loading)).reshape(-1, len(response.omega))
        """(terms of a mode, modes): indices of terms. A physical mode has one term, and a measured mode two."""
        shapes: Any = np.vstack([nominal.shapes, nominal.loading[:, : self._forces].T])
        typical = typical_sizes(response, np.abs(shapes[:, : len(response.omega)]))[:, modes]
        self._nodes = _nodes_of(rig, shapes[:, modes], typical)
        self._units = shapes
        """(outputs and then forces, terms): what an entry of 1 adds to a shape or to a participation."""
        self._units[:, modes] = self._nodes.units(shapes[:, modes])
        self._structure = structure = ChangedStructure.of(rig, modes, self._nodes)
        self.changes: list[PhysicalChange] = structure.changes if structure else []
        has_parts = bool(structure and structure.has_parts)
        stds = entry_stds(response, modes, np.abs(self._units[:, modes]), typical, has_parts, seconds)
        self.groups: dict[str, slice] = {}
        """Where each kind of entry lies. The parameters begin with the same groups."""
        for name, std in stds.items():
            first = max((place.stop for place in self.groups.values()), default=0)
            self.groups[name] = slice(first, first + std.size)
        self.sensor_entries = self.groups["residuals"].stop
        """The number of entries that affect the sensors."""
        alone = np.concatenate([std.ravel() for std in stds.values()])

        is_strain = np.array([output.kind in ("strain", "stress") for output in rig.outputs])
        shared = [self._laid_out({"gains": SHARED_STRAIN_STD * is_strain[:, None]})]
        if load_holds_scale(rig):
            # A lighter and softer structure moves more, but passes on the same loads.
            moves = np.array([not KINDS[output.kind].is_load for output in rig.outputs])
            shared.append(self._laid_out({"gains": SCALE_STD * moves[:, None]}))
        self._change_stds = np.array([change.prior_std for change in self.changes])
        if self._structure:
            shared.append(self._laid_out(self._structure.slopes()) * self._change_stds)
        self.directions: Array = np.hstack([np.diag(alone), *shared])
        """(entries, parameters)."""
        self._offset = np.zeros(len(alone))
        self._widths = np.ones(self.directions.shape[1])
        self._is_addition = np.zeros(len(self), bool)
        self._is_addition[len(self) - len(self.changes) :] = [change.is_addition for change in self.changes]
        self.is_heavy_tailed = np.arange(self.directions.shape[1]) >= len(alone)
        for name in ("damping", "mode_frequencies", "gains", "shapes", "participation", "residuals"):
            self.is_heavy_tailed[self.groups[name]] = True

    @classmethod
    def for_band(cls, response: Response, highest: float, rows: int, seconds: float) -> "Parameters":
        """With the modes up to a little above `highest` rad/s, or as many of them as `rows` of data leave time for."""
        elastic = np.flatnonzero(response.is_elastic)
        wanted = int(np.sum(response.omega[elastic] < 1.5 * highest)) + 1
        each = len(response.rig.sensors) + len(response.rig.forces) + 2
        return cls(response, elastic[: min(wanted, int((_WORK / rows) ** 0.5 / each) + 1)], seconds)

    def with_healthy_sensors(self) -> "Parameters":
        """With no chance that a gain is far off, for asking what the structure alone can explain."""
        other = copy(self)
        other.is_heavy_tailed = self.is_heavy_tailed.copy()
        other.is_heavy_tailed[self.groups["gains"]] = False
        return other

    def with_wide_change_priors(self) -> "Parameters":
        """With a much wider prior on the physical changes, from which a descent can reach a large one."""
        other = copy(self)
        other._widths = np.where(np.arange(len(self)) < len(self) - len(self.changes), 1.0, _WIDE_PRIOR)
        return other

    def linearised_about(self, values: Array) -> "Parameters | None":
        """Exact for these values' physical changes, and linear about them. None if those are too small to need it."""
        physical = slice(len(self) - len(self.changes), None)
        if not self._structure or np.abs(values[physical]).max() < _LINEAR_RANGE:
            return None
        amounts = values[physical] * self._change_stds
        other = copy(self)
        try:
            slopes = self._structure.slopes(amounts)
            exact = self._structure.exact(amounts)
        except np.linalg.LinAlgError:  # no structure has such changes
            return None
        other.directions = self.directions.copy()
        other.directions[:, physical] = self._laid_out(slopes) * self._change_stds
        other._offset = self._laid_out(exact)[:, 0] - other.directions[:, physical] @ values[physical]
        return other

    def unlocated_effects(self, values: Array, deviates: Array) -> Array:
        """What a change of several parts may do to the virtual channels, since it may lie anywhere among them.

        `deviates` `(changes,)` are standard normal. The result is for `factors`, as its `hidden` entries.
        """
        first = len(self) - len(self.changes)
        entries = np.zeros(len(self._offset))
        amounts = values[first:] * deviates * [change.is_distributed for change in self.changes]
        entries[self.sensor_entries :] = self.directions[self.sensor_entries :, first:] @ amounts
        return entries

    def __len__(self) -> int:
        return self.directions.shape[1]

    def _laid_out(self, moved: dict[str, Array]) -> Array:
        """`(entries, columns)`, from arrays whose last axis is the columns and whose outputs are not yet split."""
        columns = next(iter(moved.values())).shape[-1]
        directions = np.zeros((self.groups["virtual residuals"].stop, columns))
        is_located = np.array([force.is_located for force in self.response.rig.forces])[:, None]
        for name, values in moved.items():
            values = values * is_located if name in ("participation", "residuals") else values
            if f"virtual {name}" in self.groups:
                directions[self.groups[f"virtual {name}"]] = values[self._sensors :].reshape(-1, columns)
                values = values[: self._sensors]
            directions[self.groups[name]] = values.reshape(-1, columns)
        return directions

    def amounts(self, values: Array) -> list[tuple[PhysicalChange, float]]:
        """Each physical change, and its size in its prior's standard deviations."""
        return list(zip(self.changes, values[len(values) - len(self.changes) :].tolist(), strict=True))

    def onto_parameters(self, information: Array) -> Array:
        """`D' information D`, for the rows `D` of `directions` that affect the sensors.

        The first columns of `D` are diagonal, which saves most of the work.
        """
        count, entries = self.sensor_entries, len(self.directions)
        stds = np.diag(self.directions)[:count]
        shared = self.directions[:count, entries:]
        mixed = shared.T @ information
        result = np.zeros((len(self), len(self)))
        result[:count, :count] = stds[:, None] * information * stds
        result[entries:, :count] = mixed * stds
        result[:count, entries:] = result[entries:, :count].T
        result[entries:, entries:] = mixed @ shared
        return result

    def shifted(self, log_factor: float) -> Array:
        """The nominal model, with all its frequencies moved."""
        return np.eye(1, len(self))[0] * log_factor / FREQUENCY_STD

    def prior(self, values: Array) -> tuple[float, Array]:
        """Minus the log-density, and the precision of the Gaussian whose cost touches that from above.

        For Student's t with `n` degrees of freedom, these are `(n + 1) / 2 log(1 + x^2 / n)` and `(n + 1) / (n + x^2)`.
        """
        squares = (values / self._widths) ** 2
        cost = np.where(self.is_heavy_tailed, (_FREEDOM + 1) * np.log1p(squares / _FREEDOM), squares)
        weights = np.where(self.is_heavy_tailed, (_FREEDOM + 1) / (_FREEDOM + squares), 1.0)
        return float(cost.sum() / 2), weights / self._widths**2

    def negative_mass_cost(self, values: Array) -> tuple[float, Array]:
        """As `prior`, for a further cost: a mass that the model lacks cannot be negative.

        A negative mass at a force moves the resonances and leaves the sensors' ratios alone. Without this cost it
        can imitate a stiff bearing or a mass elsewhere, and the force is then wrong.
        """
        weights = (self._is_addition & (values < 0)) / _NEGATIVE_MASS_STD**2
        return float(weights @ values**2 / 2), weights

    def factors(self, values: Array, hidden: Array | float = 0.0) -> Factors:
        """The correction that these parameter values give. `hidden` is added to the entries."""
        nominal, modes = self.response.unchanged(), self.modes
        entries = self._offset + self.directions @ values + hidden

        def of(name: str) -> Array:
            return np.append(
                entries[self.groups[name]], entries[self.groups.get(f"virtual {name}", slice(0))]
            )

        def factor(name: str, std: float) -> Array:
            return np.exp(np.clip(of(name), -_CLIP_STDS * std, _CLIP_STDS * std))

        frequency = float(factor("frequency", FREQUENCY_STD)[0])
        elastic = self.response.is_elastic
        frequencies = frequency**elastic
        damping = factor("damping", DAMPING_STD)[0] ** elastic
        frequencies[modes] *= factor("mode_frequencies", FREQUENCY_STD)
        damping[modes] *= factor("mode_damping", DAMPING_STD)
        outputs = len(nominal.gains)
        by_channel = np.vstack(
            [
                of("shapes").reshape(outputs, len(modes)),
                of("participation").reshape(len(modes), self._forces).T,
            ]
        )
        off_nodes = by_channel * (self._nodes.multiples == 0)
        nominal.shapes[:, modes] += off_nodes[:outputs]
        nominal.participation[modes] += off_nodes[outputs:].T
        nominal.added_shapes[:, modes] = by_channel * self._nodes.multiples
        nominal.references[modes] = self._nodes.references
        return replace(
            nominal,
            frequency=frequency,
            frequencies=frequencies,
            damping=damping,
            gains=factor("gains", DAMPING_STD),
            residuals=of("residuals").reshape(nominal.residuals.shape),
        )

    def slopes(self, model: Linearised, before: np.ndarray, after: Complex) -> Slopes:
        """`before @ (the transfer's derivative) @ after` in each bin, for each entry that affects the sensors.

        `before` is `(bins, rows, sensors)`, and `after` is `(bins, inputs, columns)`.
        """
        sensed = before @ model.sensed
        motion = (model.motion @ after).swapaxes(1, 2)
        read = before * model.reading[:, None]
        forces = after[:, : self._forces].swapaxes(1, 2)
        elastic = self._terms[:, self.response.is_elastic].ravel()

        def by_all_poles(slope: Complex) -> Complex:
            return (sensed[:, :, elastic] * slope[:, None, elastic]) @ motion[:, :, elastic].swapaxes(1, 2)

        by_frequency = by_all_poles(model.by_frequency) - 2 * before @ model.static @ after
        groups = self.groups
        per_stiffness = np.full((self._sensors, self._forces), model.frequency**-2)
        terms = [
            RankOneSlopes(groups["gains"], before, (model.transfer @ after).swapaxes(1, 2)),
            RankOneSlopes(groups["residuals"], read, forces, per_stiffness),
        ]
        for fitted in self._terms[:, self.modes]:
            left, right = sensed[:, :, fitted], motion[:, :, fitted]
            terms += [
                RankOneSlopes(groups["mode_frequencies"], left, right * model.by_frequency[:, None, fitted]),
                RankOneSlopes(groups["mode_damping"], left, right * model.by_damping[:, None, fitted]),
                RankOneSlopes(groups["participation"], left, forces, self._units[-self._forces :, fitted].T),
                RankOneSlopes(groups["shapes"], read, right, self._units[: self._sensors, fitted]),
            ]
        return Slopes(np.stack([by_frequency, by_all_poles(model.by_damping)], axis=3), terms)

    def power_slopes(self, model: Linearised) -> Array:
        """`(bins, sensors, sensor entries)`: the derivatives of each sensor's power gain, by the poles alone."""
        shared = model.sensed * (model.transfer.conj() @ model.motion.swapaxes(1, 2))
        slopes = np.zeros((*shared.shape[:2], self.sensor_entries))
        elastic = self._terms[:, self.response.is_elastic].ravel()
        for name, each, slope in (
            ("frequency", "mode_frequencies", model.by_frequency),
            ("damping", "mode_damping", model.by_damping),
        ):
            terms = 2 * (shared * slope[:, None]).real
            slopes[:, :, self.groups[name].start] = terms[:, :, elastic].sum(axis=2)
            slopes[:, :, self.groups[each]] = terms[:, :, self._terms[:, self.modes]].sum(axis=2)
        slopes[:, :, 0] -= 4 * np.sum(model.transfer.conj() * model.static, axis=2).real
        return slopes


def _nodes_of(rig: Rig, shapes: Array, typical: Array) -> Nodes:
    """A measured shape is never exactly zero. A load cell, and a load of unknown place, have no place on a shape."""
    on_structure = [not sensor.reads_load for sensor in rig.sensors]
    virtuals = len(rig.virtuals)
    located = [force.is_located for force in rig.forces]
    has_place = np.array(on_structure + [True] * virtuals + located) & np.isrealobj(shapes)
    may_refer = np.array(on_structure + [False] * virtuals + located)  # virtual channels are often moved
    return Nodes.find(shapes, typical * has_place[:, None], may_refer)
