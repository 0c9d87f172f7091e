"""The figures that the studies of Li, Jiang and Mohamed share. As in the paper, the filter is told that each
record starts from rest."""

import numpy as np

from benchmarks.studies.runner import Figure
from benchmarks.support import nonlinear_rigs, rigs
from edgeforce.analysis.error import relative_error
from edgeforce.simulation.simulator import Simulator


def tracking_figures(rig, label, paper_forces, checks, seconds=5.0):
    """`checks` maps a time to the true parameters then, and the paper's worst error among them in percent."""
    truth = Simulator(rig).take(round(seconds * rig.sample_rate) + 1)
    result = rigs.estimate(rigs.changed(rig, estimator={"start": "rest"}), truth.readings)
    raw = relative_error(result.forces, truth.forces)
    detrended = nonlinear_rigs.detrended_error(result.forces, truth.forces)
    figures = []
    for index, (force, paper) in enumerate(zip(rig.forces, paper_forces, strict=True)):
        figures.append(Figure(f"{label}, {force.name} raw [%]", raw[index], paper))
        figures.append(Figure(f"{label}, {force.name} detrended [%]", detrended[index], paper))
    for time, (true, paper) in checks.items():
        row = round(time * rig.sample_rate)
        worst = 100 * np.abs(result.parameters[row] / true - 1).max()
        deviations = np.max(np.abs(result.parameters[row] - true) / result.parameter_std[row])
        figures.append(Figure(f"{label}, worst parameter at {time:g} s [%]", worst, paper))
        figures.append(
            Figure(f"{label}, worst parameter at {time:g} s [its standard deviations]", deviations)
        )
    return figures
