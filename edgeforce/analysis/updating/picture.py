"""The sensors' spectra against the drawing's and the corrected model's, and the force that each model would need."""

import warnings
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from edgeforce.analysis.updating.periodogram import Spectra
from edgeforce.analysis.updating.search import Update

_MOST_SENSORS, _POINTS = 7, 3000
_MEASURED, _DRAWN, _CORRECTED = "0.6", "#e8710a", "#0b62c4"


def draw(spectra: Spectra, update: Update, path: Path) -> None:
    """A peak in the force at a resonance is the model's error, not the load's."""
    response, span = update.likelihood.unknowns.response, update.likelihood.bins.omega
    rig, every = response.rig, spectra.everything
    bins = every[(every.omega >= span[0]) & (every.omega <= span[-1])].thinned(_POINTS, response.omega[:30])
    hertz, shown, per_hertz = bins.omega / (2 * np.pi), rig.sensors[:_MOST_SENSORS], 2 / rig.sample_rate
    models = {
        "as drawn": (*update.drawing, _DRAWN),
        "corrected": (update.likelihood, update.state, _CORRECTED),
    }
    with matplotlib.rc_context({"font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(11, 2.4 + 1.7 * len(shown)), layout="constrained")
        *rows, last = figure.subplots(len(shown) + 1, sharex=True)
        for index, (axes, sensor) in enumerate(zip(rows, shown, strict=True)):
            density = np.sqrt(per_hertz * bins.power[:, index]) / sensor.to_si
            axes.loglog(hertz, density, color=_MEASURED, linewidth=2, label="measured")
            axes.set_title(sensor.name, loc="left", parse_math=False)
            axes.set_ylabel(f"{sensor.unit} / √Hz", parse_math=False)
        for label, (likelihood, state, colour) in list(models.items())[: 2 if update.free else 1]:
            transfer = response.at(bins.omega, likelihood.unknowns.factors(state.values)).transfer
            spectrum = likelihood.spectrum(state, bins.omega)
            power = np.sum(np.abs(transfer) ** 2 * spectrum[:, None], axis=2) + state.noise
            for axes, sensor, own in zip(rows, shown, power.T, strict=False):
                axes.loglog(
                    hertz, np.sqrt(per_hertz * own) / sensor.to_si, color=colour, linewidth=0.9, label=label
                )
            weights = bins.power**-0.5
            force = (np.linalg.pinv(transfer * weights[:, :, None]) @ (bins.values * weights)[:, :, None])[
                :, 0, 0
            ]
            smooth = uniform_filter1d(np.abs(force) ** 2, 9).clip(1e-300)
            last.loglog(hertz, np.sqrt(per_hertz * smooth), color=colour, linewidth=0.9)
        last.set_title(f"{rig.forces[0].name}, as each model needs it", loc="left", parse_math=False)
        last.set(
            xlabel="frequency [Hz]",
            ylabel=f"{rig.forces[0].unit} / √Hz",
            xlim=(max(hertz[0], hertz[-1] / 1000), hertz[-1]),
        )
        rows[0].legend()
        figure.savefig(path, dpi=100)
