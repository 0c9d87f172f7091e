"""Updating a physical model: its stiffness, its damping and its sensors' scales.

The target is the identified response, which is free of noise and leakage. Both responses are first compared
as if heavily damped: that blurs the resonances, so that one far from its place is still drawn to it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from edgeforce.analysis.calibration.spectra import Spectra, smoothed
from edgeforce.analysis.calibration.vector_fitting import RationalFit, response
from edgeforce.analysis.identification.descent import descend
from edgeforce.analysis.identification.input_output import ResponseDiscrepancy
from edgeforce.analysis.identification.response import Response, response_of
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.beam import Beam
from edgeforce.rig.imported import Imported, Modes
from edgeforce.rig.loading import rig_document
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Chain
from edgeforce.structures.building import modal_model

_MOST_LINKS = 12  # of a chain whose links are fitted one by one; each needs the modes found again
_MOST_BINS = 600  # of the target; it limits the work
_BLURS = (0.1, 0.03, 0.01, 0.0)  # added damping ratios, in the order of the fits
_STIFFNESS_RANGE = 5.0  # the factor on all stiffness that is scanned, each way
# Prior standard deviations of the logarithms. They are wide, and settle only what the records cannot.
_STIFFNESS_STD = 0.8  # on all stiffness
_DAMPING_STD = 2.0  # on all damping
_PART_STD = 1.0  # on one spring or damper
_WIDEST = 3.0  # of those standard deviations: the parameters are clipped there
_PROBE = 1e-4  # of those standard deviations, for finite differences
_STEPS = 15  # of each descent, at most


class _ScaledStructure:
    """The rig's structure under the logarithms of some factors: one on all stiffness, one on all damping,
    and one on each part that may differ from the rest. Only the last kind needs the modes found again."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        structure = rig.structure
        self._table = table = rig_document(rig)["structure"]
        if not np.any(modal_model(rig).damping):
            table["damping"] = {"ratio": 0.01}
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
        self._response = lru_cache(2 * self.size)(self._rebuilt)

    def _rebuilt(self, parts: Sequence[float]) -> Response:
        return response_of(with_changes(self._rig, {"structure": self.changes(np.array([0, 0, *parts]), 17)}))

    def transfer(self, logs: Array, omega: Array, blur: float = 0.0) -> Complex:
        """(frequencies, sensors, forces), with `blur` added to each damping ratio."""
        response = self._response(tuple(logs[2:]))
        stiffness, damping = np.exp(logs[:2])
        factors = response.unchanged(stiffness**0.5)
        factors = replace(factors, damping=factors.damping * damping / stiffness**0.5)
        return response.at(omega * (1 - 1j * blur), factors).transfer  # type: ignore[arg-type]

    def changes(self, logs: Array, digits: int = 6) -> dict[str, Any]:
        """For the `[structure]` table."""
        changes: dict[str, Any] = {}
        part_factors = dict(zip(self._parts, np.exp(logs[2:]), strict=True))
        for path, value, factor in self._scaled(*np.exp(logs[:2])):
            if isinstance(value, list):
                new: Any = [
                    significant(v * f * part_factors.get((*path, at), 1), digits)
                    for at, (v, f) in enumerate(np.broadcast(value, factor))
                ]
            else:
                new = significant(value * factor * part_factors.get(path, 1), digits)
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


class TargetResponse:
    """The identified response at the angular frequencies `omega` that tell most."""

    def __init__(self, spectra: Spectra, fit: RationalFit) -> None:
        bins = _informative_bins(spectra, fit)
        self.omega = 2 * np.pi * spectra.frequency[bins]
        self._rate = spectra.rate
        self._fit = fit
        # Each bin counts by how well the force showed the response there.
        drive = smoothed(np.einsum("kii->ki", spectra.force_products).real / len(spectra.forces), 5)
        self._uncertainty = spectra.noise[bins, :, None] / (drive[bins, None] + 1e-300)

    def at(self, blur: float) -> tuple[Complex, Array]:
        """With so much added damping: the response `(bins, sensors, forces)`, and the weights of errors in it."""
        target = response(self._fit, np.exp((blur + 1j) * self.omega / self._rate))
        size = np.abs(target) ** 2 + 0.01 * np.median(np.abs(target) ** 2, axis=0) + 1e-300
        return target, (size + 100 * self._uncertainty) ** -0.5


def update(rig: Rig, spectra: Spectra, fit: RationalFit) -> tuple[dict[str, Any], Complex, Array]:
    """The rig's changes; the new response (bins, sensors, forces); and the factors on the sensors' scales."""
    structure_model = _ScaledStructure(rig)
    identified = TargetResponse(spectra, fit)
    prior_stds = np.array([_STIFFNESS_STD, _DAMPING_STD, *[_PART_STD] * (structure_model.size - 2)])

    def scaled(values: Array, blur: float, data: ResponseDiscrepancy) -> tuple[Complex, Array]:
        """The response under the sensors' likeliest gains, and those."""
        model = structure_model.transfer(prior_stds * values.clip(-_WIDEST, _WIDEST), identified.omega, blur)
        weighted = model.conj() * data.weights**2
        match, size = (np.sum(weighted * each, axis=(0, 2)).real for each in (data.measured, model))
        gains = match / (size + 1e-300)
        return model * gains[:, None], gains

    def descended(start: Array | None, blur: float) -> tuple[Array, Array]:
        data = ResponseDiscrepancy(identified.omega, *identified.at(blur))

        def total(values: Array) -> float:
            return data.cost(scaled(values, blur, data)[0]) + float(values @ values) / 2

        def linearised(values: Array) -> tuple[Array, Array, Array]:
            here = scaled(values, blur, data)[0]
            moved = [scaled(values + step, blur, data)[0] - here for step in _PROBE * np.eye(len(values))]
            gradient, information = data.linearised(here, np.stack(moved, axis=3) / _PROBE)
            return gradient + values, information + np.eye(len(values)), 1 + np.diag(information) / 1000

        reach = np.log(_STIFFNESS_RANGE) / _STIFFNESS_STD
        if start is None:
            start = min(
                np.outer(np.linspace(-reach, reach, 41)[1:-1], np.eye(structure_model.size)[0]), key=total
            )
        values = descend(total, linearised, start, _STEPS)[0].clip(-_WIDEST, _WIDEST)
        return values, scaled(values, blur, data)[1]

    values, gains = descended(None, _BLURS[0])
    for blur in _BLURS[1:]:
        values, gains = descended(values, blur)
    logs = prior_stds * values
    factors = 1 / np.where(np.abs(gains) > 1e-12, gains, 1.0)
    scales = [
        {"scale": significant(s.scale * factor, 5)} for s, factor in zip(rig.sensors, factors, strict=True)
    ]
    transfer = structure_model.transfer(logs, 2 * np.pi * spectra.frequency)
    return {"structure": structure_model.changes(logs), "sensor": scales}, transfer, factors


def _informative_bins(spectra: Spectra, fit: RationalFit) -> np.ndarray:
    """Spread over the band both evenly and by octaves, with a few more on each resonance."""
    first, last = np.flatnonzero(spectra.in_band)[[0, -1]]
    roots = np.log(fit.poles) * spectra.rate / (2 * np.pi)
    hertz = roots.imag[:, None] + roots.real[:, None] * np.linspace(-2, 2, 7)
    on_peaks = np.interp(hertz, spectra.frequency, np.arange(len(spectra.frequency)))
    even = np.linspace(first, last, _MOST_BINS // 2)
    by_octaves = np.geomspace(first + 1, last + 1, _MOST_BINS // 2) - 1
    bins = np.unique(np.rint(np.concatenate([even, by_octaves, on_peaks.ravel()]))).astype(int)
    return bins[(bins >= first) & (bins <= last)]
