"""Measured against fitted frequency responses, with the coherence."""

import itertools
import warnings
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from edgeforce.analysis.calibration.procedure import Calibration
from edgeforce.analysis.calibration.records import responses_of
from edgeforce.rig.schema import Rig

_MOST_PAIRS = 8  # rows; more would not fit a page
_MEASURED = "#e8710a"  # orange
_FITTED = "#0b62c4"  # blue


def draw(rig: Rig, calibration: Calibration, path: Path) -> None:
    """A row for each pair of a sensor and a force; of many, those of the sensors that fit worst."""
    spectra = calibration.spectra
    shown = spectra.frequency <= 1.2 * spectra.band[1]
    frequency = spectra.frequency[shown]
    responses = {
        "measured": (
            spectra.measured_response(1 if len(spectra.forces) >= len(rig.forces) else 9),
            _MEASURED,
        ),
        "fitted": (calibration.transfer, _FITTED),
    }
    pairs = itertools.product(np.argsort(-calibration.misfit), range(len(rig.forces)))
    chosen = sorted(itertools.islice(pairs, _MOST_PAIRS))
    with matplotlib.rc_context({"font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(14, 0.6 + 2.4 * len(chosen)), layout="constrained")
        rows = figure.subplots(len(chosen), 3, sharex=True, squeeze=False, width_ratios=[2, 1, 1])
        for (size, phase, coherence), (at, force) in zip(rows, chosen, strict=True):
            sensor = responses_of(rig)[at]
            for label, (transfer, colour) in responses.items():
                curve = transfer[shown, at, force] / sensor.to_si
                size.semilogy(frequency, np.abs(curve), color=colour, linewidth=0.8, label=label)
                degrees = (np.angle(curve, deg=True) + 90) % 360 - 90  # wrapped away from 0 and 180
                phase.plot(frequency, degrees, color=colour, linewidth=0.6)
            coherence.plot(frequency, spectra.coherence[shown, at], color=_MEASURED, linewidth=0.8)
            size.set_title(f"{sensor.name} / {rig.forces[force].name}", loc="left", parse_math=False)
            size.set_ylabel(f"{sensor.unit} per N", parse_math=False)
            phase.set(ylabel="phase [°]", yticks=[-90, 0, 90, 180, 270])
            coherence.set(ylabel="coherence", ylim=(0, 1.02))
        for axes in rows.flat:
            for outside in ((0, spectra.band[0]), (spectra.band[1], frequency[-1])):
                axes.axvspan(*outside, color="0.92", zorder=0)
            axes.set_xlim(0, frequency[-1])
        for axes in rows[-1]:
            axes.set_xlabel("frequency [Hz]")
        rows[0, 0].legend()
        figure.savefig(path, dpi=100)
