"""Li, Jiang and Mohamed's simply supported steel beam of eight elements: its modes, and its leaking box of sand.

The paper's modes follow from 206 GPa and 7900 kg/m^3 (its 2.528 kg/m), not from the 209 GPa and 7800 kg/m^3 of its
table of properties; both are shown. Its measurements are not published, so we simulate the experiment, and the
comparison is loose. Our choices: 20 N at 25 Hz on the third inner node, 1 % noise, 1 % damping, 2 kHz, a leak from
1 to 4 s, and a truth with twice the elements.
"""

import numpy as np

from benchmarks.studies.runner import Figure
from benchmarks.studies.tracking import tracking_figures
from benchmarks.support import nonlinear_rigs, rigs
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.structures.building import modal_model

PER_METRE, WITH_SAND = 2.528, 5.385
PAPER_MODES = (37.8051, 151.264, 340.8637, 609.2473)
PAPER_FORCES = {"sine": 9.31, "triangle": 12.97}


def steel_beam(seed=0, shape="sine", youngs_modulus=2.06e11, density=7900.0):
    section = {
        "length": 0.7,
        "width": 0.04,
        "thickness": 0.008,
        "youngs_modulus": youngs_modulus,
        "density": density,
    }
    document = {
        "sample_rate": 2000.0,
        "structure": rigs.BEAM | section | {"elements": 8, "supports": ["pinned", "pinned"]},
        "force": [{"name": "f", "at": 0.2625, "rms": 14.0, "bandwidth": 50.0}],
        "sensor": rigs.sensors(*(("acceleration", 0.0875 * node) for node in range(1, 8))),
        "parameter": [{"name": f"m{at}", "kind": "mass", "at": at} for at in range(1, 9)],
        "estimator": {"method": "ekf"},
        "simulation": {
            "seed": seed,
            "mesh_factor": 2,
            "load": [nonlinear_rigs.sine("f", 20.0, 25.0, shape)],
            "change": [
                {"parameter": "m6", "to": WITH_SAND},
                {"parameter": "m6", "to": PER_METRE, "start": 1.0, "duration": 3.0},
            ],
        },
    }
    return parse_rig(document)


def modes(**material):
    return modal_model(steel_beam(**material)).omega[:4] / (2 * np.pi)


def run(seed):
    figures = [
        Figure(f"mode {k + 1} [Hz]", found, round(PAPER_MODES[k], 1)) for k, found in enumerate(modes())
    ]
    tabled = modes(youngs_modulus=2.09e11, density=7800.0)[0]
    figures.append(Figure("mode 1 from the tabled properties [Hz]", tabled, 37.8))
    for shape, force in PAPER_FORCES.items():
        rig = rigs.with_noise(steel_beam(seed, shape), 0.01, 2000)
        checks = {1.0: (np.where(np.arange(8) == 5, WITH_SAND, PER_METRE), 17.05), 5.0: (PER_METRE, 14.24)}
        figures += tracking_figures(rig, shape, [force], checks)
    gauge = {"name": "gauge", "kind": "strain", "at": 0.3, "unit": "microstrain", "noise": 1.0}
    rig = steel_beam(seed)
    rig = rigs.with_noise(rigs.changed(rig, sensor=[*rig_document(rig)["sensor"], gauge]), 0.01, 2000)
    return figures + tracking_figures(rig, "sine, with a strain gauge added", [PAPER_FORCES["sine"]], {})
