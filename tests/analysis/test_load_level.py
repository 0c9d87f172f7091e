from pathlib import Path

import pytest

import edgeforce
from benchmarks.support import rigs

FOLDER = Path(__file__).parents[1] / "released" / "model-1"


@pytest.mark.parametrize(("ratio", "warns"), [(1.5, False), (3.0, True)])
def test_estimate_warns_of_a_load_far_above_the_calibration(ratio, warns, caplog):
    rig, recording = edgeforce.load_rig(FOLDER / "calibrated.toml"), edgeforce.read(FOLDER / "service.csv")
    rms = float(edgeforce.estimate(rig, recording)["push"].std())
    caplog.clear()
    edgeforce.estimate(rigs.changed(rig, force={"rms": rms / ratio}), recording)
    assert ("'push' is 3.0 times its `rms`" in caplog.text) == warns
    assert ("calibrate at the level" in caplog.text) == warns
