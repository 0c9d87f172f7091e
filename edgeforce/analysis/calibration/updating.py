"""Updating a physical model: its stiffness, its damping and its sensors' scales.

The target is the identified response, which is free of noise and leakage. Both responses are first compared
as if heavily damped: that blurs the resonances, so that one far from its place is still drawn to it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from edgeforce.analysis.calibration.spectra import Spectra, smoothed
from edgeforce.analysis.calibration.vector_fitting import Fit, response
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.beam import Beam
from edgeforce.rig.imported import MAX_MEASURED_MODES, Imported, Modes
from edgeforce.rig.loading import rig_document
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Chain
from edgeforce.structures.assembly import DERIVATIVE_ORDER
from edgeforce.structures.building import modal_model
from edgeforce.structures.modal import ModalModel

_MOST_LINKS = 12
_MOST_BINS = 600
_BLURS = (0.1, 0.03, 0.01, 0.0)  # added damping ratios
_STIFFNESS_RANGE = 5.0


def physical_response(rig: Rig, modal: ModalModel, s: Complex) -> Complex:
    """(len(s), sensors, forces) at these values of the Laplace variable."""
    sensors = len(rig.sensors)
    shapes, viscous = modal.output_shapes[:sensors], np.diag(modal.damping)
    if np.array_equal(modal.damping, np.diag(viscous)):
        loads, terms = modal.participation, 1 / (s[:, None] ** 2 + viscous * s[:, None] + modal.omega**2)
    else:
        a, b, _, _ = modal.state_space()
        poles, vectors = np.linalg.eig(a)
        shapes, loads, terms = (
            shapes / modal.omega @ vectors[0::2],
            np.linalg.solve(vectors, b),
            1 / (s[:, None] - poles),
        )
    flexibility = np.tensordot(terms, shapes.T[:, :, None] * loads[:, None], 1) + modal.residual[:sensors]
    corners = 2 * np.pi * np.array([rig.highpass_of(sensor) for sensor in rig.sensors])
    orders = np.array([DERIVATIVE_ORDER[sensor.kind] for sensor in rig.sensors])
    return flexibility * (s[:, None] ** (orders + 1) / (s[:, None] + corners))[..., None]


class _Family:
    """The rig's structure under the logarithms of some factors: one on all stiffness, one on all damping,
    and one on each part that may differ from the rest. Only the last kind needs the modes found again."""

    def __init__(self, rig: Rig) -> None:
        self._rig, structure = rig, rig.structure
        self._table = table = rig_document(rig)["structure"]
        if not np.any((modal := modal_model(rig)).damping):
            table["damping"] = {"ratio": 0.01}
            modal = replace(modal, damping=np.diag(0.02 * modal.omega))
        self._parts: list[tuple[Any, ...]] = []
        if isinstance(structure, Chain) and 1 < len(structure.springs) <= _MOST_LINKS:
            self._parts += [
                (key, at) for key in ("springs", "dampers") for at in np.flatnonzero(table.get(key, []))
            ]
        if isinstance(structure, Beam):
            self._parts += [
                ("spring", at, "stiffness") for at, s in enumerate(structure.spring) if s.stiffness
            ]
        if not isinstance(structure, Imported) and all(table.get("damping", {}).get("rayleigh", [0])):
            self._parts.append(("damping", "rayleigh", 0))
        self.size = 2 + len(self._parts)
        self._modes = lru_cache(2 * self.size)(lambda parts: self._rebuilt(parts) if any(parts) else modal)

    def _rebuilt(self, parts: Sequence[float]) -> ModalModel:
        return modal_model(with_changes(self._rig, {"structure": self.changes(np.array([0, 0, *parts]), 17)}))

    def modal(self, logs: Array) -> ModalModel:
        modal, (stiffness, damping) = self._modes(tuple(logs[2:])), np.exp(logs[:2])
        modal = modal.lowest(MAX_MEASURED_MODES)
        return replace(
            modal,
            omega=modal.omega * stiffness**0.5,
            damping=modal.damping * damping,
            residual=modal.residual / stiffness,
        )

    def changes(self, logs: Array, digits: int = 6) -> dict[str, Any]:
        """For the `[structure]` table."""
        changes: dict[str, Any] = {}
        own = dict(zip(self._parts, np.exp(logs[2:]), strict=True))
        for path, value, factor in self._scaled(*np.exp(logs[:2])):
            if isinstance(value, list):
                new: Any = [
                    significant(v * f * own.get((*path, at), 1), digits)
                    for at, (v, f) in enumerate(np.broadcast(value, factor))
                ]
            else:
                new = significant(value * factor * own.get(path, 1), digits)
            if path[0] == "spring":
                changes.setdefault("spring", []).append({"stiffness": new})
            elif path[0] == "damping":
                changes["damping"] = {path[1]: min(new, 10.0) if path[1] == "ratio" else new}
            else:
                changes[path[0]] = new
        return changes

    def _scaled(self, stiffness: float, damping: float) -> Iterator[tuple[tuple[Any, ...], Any, Any]]:
        """The path of each key that changes, its value, and its factor."""
        table, structure = self._table, self._rig.structure
        for key, factor in (("springs", stiffness), ("youngs_modulus", stiffness), ("dampers", damping)):
            if key in table:
                yield (key,), table[key], factor
        for at, spring in enumerate(table.get("spring", [])):
            yield ("spring", at, "stiffness"), spring.get("stiffness", 0.0), stiffness
        modal = table["damping"] if isinstance(table.get("damping"), dict) else {}
        if "ratio" in modal:
            yield ("damping", "ratio"), modal["ratio"], damping / stiffness**0.5
        if "rayleigh" in modal:
            yield ("damping", "rayleigh"), modal["rayleigh"], [damping, damping / stiffness]
        if isinstance(structure, Imported):
            yield ("stiffness_scale",), structure.stiffness_scale, stiffness
            if not modal if isinstance(structure, Modes) else getattr(structure, "damping_matrix", None):
                yield ("damping_scale",), structure.damping_scale, damping


class Target:
    """The identified response at the angular frequencies `omega` that tell most."""

    def __init__(self, spectra: Spectra, fit: Fit) -> None:
        bins = _telling_bins(spectra, fit)
        self.omega, self._rate, self._fit = 2 * np.pi * spectra.frequency[bins], spectra.rate, fit
        # Each bin counts by how well the force showed the response there.
        drive = smoothed(np.einsum("kii->ki", spectra.force_products).real / len(spectra.forces), 5)
        self._uncertainty = spectra.noise[bins, :, None] / (drive[bins, None] + 1e-300)

    def at(self, blur: float) -> tuple[Complex, Array]:
        """With so much added damping: the response `(bins, sensors, forces)`, and the weights of errors in it."""
        target = response(self._fit, np.exp((blur + 1j) * self.omega / self._rate))
        size = np.abs(target) ** 2 + 0.01 * np.median(np.abs(target) ** 2, axis=0) + 1e-300
        return target, (size + 100 * self._uncertainty) ** -0.5


def update(rig: Rig, spectra: Spectra, fit: Fit) -> tuple[dict[str, Any], Complex, Array]:
    """The rig's changes; the new response (bins, sensors, forces); and the factors on the sensors' scales."""
    family, identified = _Family(rig), Target(spectra, fit)
    targets = {blur: identified.at(blur) for blur in _BLURS}

    def compared(logs: Array, blur: float) -> tuple[Array, Array]:
        s, (target, weights) = (blur + 1j) * identified.omega, targets[blur]
        model, target = physical_response(rig, family.modal(logs), s) * weights, target * weights
        gains = np.sum(model.conj() * target, axis=(0, 2)).real / (
            np.sum(np.abs(model) ** 2, axis=(0, 2)) + 1e-300
        )
        errors = (model * gains[:, None] - target).ravel()
        # A slight pull towards the user's values settles what the records cannot.
        return np.concatenate([errors.real, errors.imag, 0.03 * logs]), gains

    reach = np.log(_STIFFNESS_RANGE)
    starts = [np.eye(family.size)[0] * log for log in np.linspace(-reach, reach, 41)[1:-1]]
    logs = min(starts, key=lambda start: float(np.sum(compared(start, _BLURS[0])[0] ** 2)))
    limits = np.array([reach, 6.0, *[3.0] * (family.size - 2)])
    for blur in _BLURS:
        logs += least_squares(
            lambda step, start=logs, blur=blur: compared(start + step, blur)[0],
            np.zeros_like(logs),
            bounds=(-limits - logs, limits - logs),
            x_scale=0.1,
            loss="soft_l1",
            f_scale=0.1,
            ftol=1e-5,
            max_nfev=25,
        ).x
    factors = 1 / np.where(np.abs(gains := compared(logs, 0.0)[1]) > 1e-12, gains, 1.0)
    scales = [
        {"scale": significant(s.scale * factor, 5)} for s, factor in zip(rig.sensors, factors, strict=True)
    ]
    transfer = physical_response(rig, family.modal(logs), np.asarray(2j * np.pi * spectra.frequency, complex))
    return {"structure": family.changes(logs), "sensor": scales}, transfer, factors


def _telling_bins(spectra: Spectra, fit: Fit) -> np.ndarray:
    """Spread over the band both evenly and by octaves, with a few more on each resonance."""
    first, last = np.flatnonzero(spectra.in_band)[[0, -1]]
    roots = np.log(fit.poles) * spectra.rate / (2 * np.pi * spectra.frequency[0])
    on_peaks = roots.imag[:, None] + roots.real[:, None] * np.linspace(-2, 2, 7) - 1
    spread = np.linspace(first, last, _MOST_BINS // 2), np.geomspace(first + 1, last + 1, _MOST_BINS // 2) - 1
    bins = np.unique(np.rint(np.concatenate([*spread, on_peaks.ravel()]))).astype(int)
    return bins[(bins >= first) & (bins <= last)]
