"""The sensors' spectra against the nominal and the corrected model's, and the load that each model would need."""

import warnings
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from edgeforce.analysis.tuning.model_fit import ModelFit

_MOST_SENSORS = 7  # rows; more would not fit a page
_MEASURED = "0.6"  # grey
_NOMINAL = "#e8710a"  # orange
_CORRECTED = "#0b62c4"  # blue


def draw(fit: ModelFit, path: Path) -> None:
    """A peak in the load at a resonance is the model's error, not the load's."""
    response = fit.posterior.parameters.response
    bands = fit.data.bands
    rig = response.rig
    hertz = bands.omega / (2 * np.pi)
    shown = rig.sensors[:_MOST_SENSORS]
    per_hertz = 2 / rig.sample_rate
    models = {"nominal": (response.unchanged(), _NOMINAL), "corrected": (fit.posterior.factors, _CORRECTED)}
    with matplotlib.rc_context({"font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(11, 2.4 + 1.7 * len(shown)), layout="constrained")
        *rows, last = figure.subplots(len(shown) + 1, sharex=True)
        for axes, sensor, power in zip(rows, shown, bands.power.T, strict=False):
            density = np.sqrt(per_hertz * power) / sensor.to_si
            axes.loglog(hertz, density, color=_MEASURED, linewidth=2, label="measured")
            axes.set_title(sensor.name, loc="left", parse_math=False)
            axes.set_ylabel(f"{sensor.unit} / √Hz", parse_math=False)
        for label, (factors, colour) in models.items():
            load, expected = fit.data.loads(factors)
            for axes, sensor, power in zip(rows, shown, (expected + bands.noise).T, strict=False):
                density = np.sqrt(per_hertz * power) / sensor.to_si
                axes.loglog(hertz, density, color=colour, linewidth=0.9, label=label)
            last.loglog(hertz, np.sqrt(per_hertz * load), color=colour, linewidth=0.9)
        last.set_title(
            f"{rig.forces[0].name}: the load spectrum that each model implies", loc="left", parse_math=False
        )
        last.set(
            xlabel="frequency [Hz]",
            ylabel=f"{rig.forces[0].unit} / √Hz",
            xlim=(max(hertz[0], hertz[-1] / 1000), hertz[-1]),
        )
        rows[0].legend()
        figure.savefig(path, dpi=100)
