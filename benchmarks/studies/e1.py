"""Li, Jiang and Mohamed's three masses, of which the second grows from 1 to 3 kg, seen by three accelerometers.

The paper gives no sample rate; we chose 10 kHz. It also tracks the loaded mass from its true value, which cannot be
told from the force; we leave that one out. The other two start at 3 and 4 kg, as in the paper.
"""

from benchmarks.studies.tracking import tracking_figures
from benchmarks.support import rigs
from benchmarks.support.nonlinear_rigs import sine
from edgeforce.rig.loading import parse_rig

PAPER = {0.05: (9.55, 8.7, 0.7), 0.1: (17.75, 5.1, 13.9)}


def three_masses(seed=0):
    document = {
        "sample_rate": 1e4,
        "structure": {
            "kind": "chain",
            "masses": [1.0] * 3,
            "springs": [200.0] * 4,
            "damping": {"rayleigh": [0.05, 0.02]},
        },
        "force": [{"name": "f", "at": 1, "rms": 1.6, "bandwidth": 3.0}],
        "sensor": rigs.sensors(*(("acceleration", at) for at in (1, 2, 3))),
        "parameter": [
            {"name": f"m{at}", "kind": "mass", "at": at, "initial": at + 1.0, "uncertainty": 1.0}
            for at in (2, 3)
        ],
        "estimator": {"method": "ekf"},
        "simulation": {
            "seed": seed,
            "load": [sine("f", 1.0, 2.5), sine("f", 2.0, 1.0)],
            "change": [{"parameter": "m2", "to": 3.0, "start": 1.5, "duration": 2.0}],
        },
    }
    return parse_rig(document)


def run(seed):
    figures = []
    for noise, (force, early, late) in PAPER.items():
        checks = {1.0: ([1.0, 1.0], early), 5.0: ([3.0, 1.0], late)}
        rig = rigs.with_noise(three_masses(seed), noise, 50_000)
        figures += tracking_figures(rig, f"{100 * noise:g} % noise", [force], checks)
    return figures
