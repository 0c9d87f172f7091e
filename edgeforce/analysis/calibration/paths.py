"""Transfer path analysis: what each force adds to each virtual channel."""

import warnings
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.signal
from matplotlib.figure import Figure

from edgeforce.analysis.identification.response import response_of
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import factors_of

_MOST_TARGETS = 8  # rows of the picture; more would not fit a page
_SEGMENTS = 8  # side by side in Welch's average, at least


def contributions(rig: Rig, forces: Array) -> Array:
    """`(samples, virtual channels, forces)`, each in its channel's unit, for estimated `(samples, forces)`.

    The means are left out, and so is all that lies outside a measured model's band.
    """
    if not rig.virtuals or not all(force.is_located for force in rig.forces):
        raise InputError(
            "transfer path analysis needs forces at known positions and a [[virtual]] channel; "
            "add what is missing to the rig"
        )
    length = scipy.fft.next_fast_len(2 * len(forces), real=True)
    hertz = scipy.fft.rfftfreq(length, 1 / rig.sample_rate)
    model = getattr(rig.structure, "model", None)
    low, high = model.band if model else (0.0, np.inf)
    lines = np.flatnonzero((hertz > 0) & (hertz >= low) & (hertz <= high))
    loads = scipy.fft.rfft(np.nan_to_num(forces - np.nanmean(forces, axis=0)), length, axis=0)
    response, sensors = response_of(rig), len(rig.sensors)
    factors = factors_of(rig, response.omega)
    units = np.array([[virtual.to_si] for virtual in rig.virtuals])
    spectra = np.zeros((len(hertz), len(rig.virtuals), len(rig.forces)), complex)
    for part in np.array_split(lines, 1 + len(lines) // 1024):
        transfer = response.at(2 * np.pi * hertz[part], factors, virtuals=True).transfer[:, sensors:]
        spectra[part] = transfer / units * loads[part, None]
    return np.asarray(scipy.fft.irfft(spectra, length, axis=0)[: len(forces)])


def shares_of(parts: Array) -> Array:
    """`(virtual channels, forces)`: each part's covariance with the whole, divided by the whole's variance.

    They add up to 1. A negative one is a path that cancels the others.
    """
    whole = parts.sum(axis=2)
    return np.einsum("kvf,kv->vf", parts, whole) / (np.sum(whole**2, axis=0)[:, None] + 1e-300)


def draw_paths(rig: Rig, parts: Array, path: Path) -> None:
    """A row for each virtual channel: the spectrum of each path and of their sum, and each path's share."""
    shown = rig.virtuals[:_MOST_TARGETS]
    names = [force.name.replace("$", r"\$") for force in rig.forces]
    signals = np.concatenate([parts, parts.sum(axis=2, keepdims=True)], axis=2)[:, : len(shown)]
    hertz, density = scipy.signal.welch(
        signals, rig.sample_rate, nperseg=min(len(parts) // _SEGMENTS, 4096), axis=0
    )
    model = getattr(rig.structure, "model", None)
    inside = (hertz >= model.band[0]) & (hertz <= model.band[1]) if model else hertz > 0
    figure = Figure(figsize=(12, 3.2 * len(shown)), layout="constrained")
    rows = figure.subplots(len(shown), 2, squeeze=False, width_ratios=[3, 1])
    for (spectrum, bars), virtual, amplitudes, shares in zip(
        rows, shown, np.sqrt(density[inside]).swapaxes(0, 1), shares_of(parts), strict=False
    ):
        lines = spectrum.semilogy(hertz[inside], amplitudes[:, :-1], linewidth=0.8)
        spectrum.semilogy(hertz[inside], amplitudes[:, -1], color="black", linewidth=1.4, label="all paths")
        spectrum.set_title(virtual.name, loc="left", parse_math=False)
        spectrum.set(xlabel="frequency [Hz]", ylabel=f"{virtual.unit} per √Hz")
        spectrum.legend()
        bars.barh(names, 100 * shares, color=[line.get_color() for line in lines])
        bars.set(xlabel="share of the variance [%]")
        bars.invert_yaxis()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=100)
