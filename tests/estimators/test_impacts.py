import numpy as np

import edgeforce
from benchmarks.support import imperfect, rigs


def hits(seconds, random_force):
    into = (seconds + 0.3) % 0.9 / 0.005
    return (5 + 10 * (seconds // 0.9 % 2)) * np.sin(np.pi * into) * (into < 1)


def test_tune_chooses_the_impact_prior_for_hits_and_its_band_holds_in_contact():
    fitted, scored = (
        imperfect.record("cantilever", 0, stiffness=0.96, seconds=10, load=hits, part=part) for part in (0, 1)
    )
    rig = edgeforce.tune(fitted.drawing, fitted.readings)
    result, force = edgeforce.estimate(rig, scored.readings), scored.forces[:, 0]
    assert rig.forces[0].kind == "impact" and 5 < rig.forces[0].rms < 15
    assert np.mean(np.abs(result["f1"] - force)[force > 1] < 2 * result["f1_std"][force > 1]) > 0.8
    assert np.mean(result.status > 0) < 0.01
    stationary = edgeforce.tune(rigs.changed(fitted.drawing, force={"kind": "point"}), fitted.readings)
    assert scored.error(result)[0] < 0.8 * scored.error(edgeforce.estimate(stationary, scored.readings))[0]
