import json
import tomllib

import numpy as np

from benchmarks.support.commands import columns_of, edgeforce, example, refusal, write_rig
from edgeforce.examples import example_texts
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator


def test_check_in_words(tmp_path):
    said = edgeforce("check", write_rig(tmp_path, example("truss"))).stdout
    for words in (
        "Natural frequencies: 43.35",
        "tell the 2 forces apart",
        "static load can",
        "with an exact model",
        "recommended",
        "core",
    ):
        assert words in said


def test_a_refusal_still_gives_json(tmp_path):
    rig = example("truss")
    done = edgeforce("check", write_rig(tmp_path, rig | {"sensor": rig["sensor"][:1]}), "--json", status=2)
    report = json.loads(done.stdout)
    assert not report["ok"]
    assert done.stderr.splitlines()[-1] == "error: " + report["problems"][0]


def test_estimate_fits_what_tune_writes(tmp_path):
    text = example_texts()["chain"] + "\n[harmonics]\n"
    rig = parse_rig(tomllib.loads(text))
    truth = Simulator(rig).take(4000)
    header = "time," + ",".join(sensor.name for sensor in rig.sensors)
    table = np.column_stack([np.arange(4000) / rig.sample_rate, truth.readings])
    np.savetxt(tmp_path / "data.csv", table, delimiter=",", header=header, comments="")
    kept = [line for line in text.splitlines() if not line.startswith(("rms", "bandwidth", "noise"))]
    (tmp_path / "rig.toml").write_text("\n".join(kept) + "\n")

    assert "edgeforce tune" in refusal("run", "rig.toml", cwd=tmp_path)
    edgeforce("tune", "rig.toml", "data.csv", "-o", "tuned.toml", cwd=tmp_path)
    assert set(kept) <= set((tmp_path / "tuned.toml").read_text().splitlines())
    checked = edgeforce("check", "tuned.toml", cwd=tmp_path).stdout
    assert "from the rig's [fit]" in checked and "exact model" not in checked
    fitted = edgeforce("estimate", "rig.toml", "data.csv", "-o", "fitted.csv", cwd=tmp_path)
    given = edgeforce("estimate", "tuned.toml", "data.csv", "-o", "given.csv", cwd=tmp_path)
    assert "fitted force 'shaker': rms = " in fitted.stdout
    assert "fitted force" not in given.stdout
    assert (tmp_path / "fitted.csv").read_text() == (tmp_path / "given.csv").read_text()
    columns = columns_of(tmp_path / "given.csv")
    assert np.std(columns["shaker"] - truth.forces[:, 0]) < 0.02 * 50
    assert np.isfinite(columns["shaker_amplitude"][511:]).all()
