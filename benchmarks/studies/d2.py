"""Song, Zhang and Liang's cantilever with a nonlinear tip spring and six gratings, simulated.

The paper gives the beam, the gratings' spacing and 100 Hz; its spring and its result are only plots. Our choices: a
spring of 50 N/m and 1.5e6 N/m^3, 2.5 N at 3 Hz plus 1 N at 7 Hz for 3 s, and noise of 0.5 % of each signal.
"""

from benchmarks.studies.runner import Figure
from benchmarks.support import nonlinear_rigs, rigs
from edgeforce.analysis.error import relative_error
from edgeforce.simulation.simulator import Simulator

CASES = {
    (1000.0, 1): {
        "srckf": {},
        "srckf, model_error = 0": {"model_error": 0.0},
        "srckf-rls": {"method": "srckf-rls"},
        "akf on the linear part": {"method": "akf"},
    },
    (1000.0, 2): {"srckf": {}, "srckf, delay = 0.01": {"delay": 0.01}, "srckf-rls": {"method": "srckf-rls"}},
    (100.0, 2): {"srckf": {}, "srckf-rls": {"method": "srckf-rls"}},
}


def run(seed):
    figures = []
    for (rate, mesh), methods in CASES.items():
        rig = nonlinear_rigs.sprung_cantilever(seed, rate, mesh, method="srckf")
        truth = Simulator(rig).take(round(3 * rate))
        for name, settings in methods.items():
            forces = rigs.estimate(rigs.changed(rig, estimator=settings), truth.readings).forces
            label = f"{rate:g} Hz, {'finer true mesh, ' * (mesh > 1)}{name} [%]"
            figures.append(Figure(label, relative_error(forces, truth.forces)[0], "a plot"))
    return figures
