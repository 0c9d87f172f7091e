"""Song, Zhang and Liang's five-element large-deflection beam: three load shapes, and which of 15 freedoms is loaded.

From the paper: the beam, 1 kHz, all 15 displacements and rotations measured with noise of 1e-8, and the load on the
sixth freedom, which is a moment at 0.4 m. Our choices: 100 N m at 2 Hz for 2 s (the tip moves about 6 cm) and light
Rayleigh damping. The truth has twice the elements. The paper does not say what its RMSE is a share of; ours is the
relative error, whose divisor, the rms, is the smaller choice.

No sensor sees a jump at the instant when it happens. So for the rectangle the force is held between samples and
found one sample later, as in the paper's equation A14, and its `bandwidth` is 100 Hz instead of 20.
"""

from benchmarks.studies.runner import Figure
from benchmarks.support import nonlinear_rigs, rigs
from edgeforce.analysis.error import relative_error
from edgeforce.analysis.locating import candidate_rigs, locate_load
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator

FREEDOMS = [f"{node / 5}{direction}" for node in range(1, 6) for direction in "xyr"]
LOADED = FREEDOMS[5]
PAPER = {"sine": 0.46, "rectangle": 6.61, "triangle": 5.27}


def beam(seed=0, shape="sine", places=(LOADED,)):
    cantilever = {"supports": ["clamped", "free"], "damping": {"rayleigh": [0.5, 2e-5]}, "modes": 15}
    document = {
        "sample_rate": 1000.0,
        "structure": nonlinear_rigs.PLATE_STRIP | cantilever,
        "force": [{"name": at, "at": at, "rms": 100.0, "bandwidth": 20.0} for at in places],
        "sensor": rigs.sensors(*(("displacement", at) for at in FREEDOMS), noise=1e-8),
        "simulation": {
            "seed": seed,
            "mesh_factor": 2,
            "load": [nonlinear_rigs.sine(LOADED, 100.0, 2.0, shape)],
        },
    }
    return parse_rig(document)


def run(seed):
    figures, located = [], 0
    for shape, paper in PAPER.items():
        rig = beam(seed, shape)
        truth = Simulator(rig).take(2000)
        late, settings = 0, rig
        if shape == "rectangle":
            late, settings = 1, rigs.changed(rig, force={"hold": "zero", "bandwidth": 100.0})
        two_stage = rigs.estimate(rigs.changed(settings, estimator={"method": "srckf-rls"}), truth.readings)
        joint = rigs.estimate(
            rigs.changed(settings, estimator={"method": "srckf", "delay": late / 1000}), truth.readings
        )
        for method, forces in (("srckf-rls", two_stage.forces[late:]), ("srckf", joint.forces)):
            figures.append(
                Figure(
                    f"{shape}, {method} [%]", relative_error(forces, truth.forces[: len(forces)])[0], paper
                )
            )
        location = locate_load(candidate_rigs(beam(seed, shape, FREEDOMS)), [truth.readings[:300]])
        located += location.likely == [LOADED]
    return [*figures, Figure("loads located, of 3", located, 3)]
