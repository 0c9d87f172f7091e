"""The nonlinear methods through the real command: live from an emulated sm130, and on a simulated source."""

import json
import os
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.support.commands import columns_of, edgeforce, example, write_rig
from benchmarks.support.rehearsals import rehearse


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_the_cubic_tip_spring_through_an_sm130(tmp_path):
    rig = example(
        "nonlinear-beam", source=[{"name": "fbg", "kind": "sm130", "host": "127.0.0.1", "tare": False}]
    )
    del rig["force"][0]["measured"]
    for number, sensor in enumerate(rig["sensor"]):
        sensor |= {"channel": 1, "wavelength": 1525.0 + 8 * number}
    run = rehearse(tmp_path, rig, 3)
    rows = run.rows(0.5, 2.9)
    # A starved emulator sends late, which upsets the log's start time. The load repeats each second.
    lags = [shift + replace(run, began=run.began - shift).lag("g1", rows) for shift in (0.0, 0.33, 0.67)]
    lag = min(lags, key=lambda lag: run.error("g1", "g1", rows, lag))
    assert run.summary["lost_samples"] == 0
    assert run.error("tip", "tip_true", rows, lag) < 1
    edgeforce(
        "estimate", "rehearsal.toml", "rehearsal-logs", "-o", "two.csv", "--method", "srckf-rls", cwd=tmp_path
    )
    run.log["tip"] = columns_of(tmp_path / "two.csv")["tip"]
    assert run.error("tip", "tip_true", rows, lag) < 10


def test_a_rehearsed_change_is_tracked_logged_and_replayed(tmp_path):
    rig = example("tracking")
    for change in rig["simulation"]["change"]:
        change |= {"start": 0.5, "duration": 1.0}
    write_rig(tmp_path, rig)
    edgeforce("run", "rig.toml", "--seconds", 2.5, "--out", "logs", cwd=tmp_path)
    edgeforce("estimate", "rig.toml", "logs", "-o", "again.csv", cwd=tmp_path)
    live, again = columns_of(tmp_path / "logs"), columns_of(tmp_path / "again.csv")
    assert (live["k2"][-1], live["roof mass"][-1]) == pytest.approx((35000.0, 18.0), rel=0.02)
    assert 0 < live["k2_std"][-1] < 700
    np.testing.assert_allclose(again["k2"], live["k2"], rtol=1e-5)
    assert "k2 [N/m],roof mass [kg]" in (tmp_path / "again.csv").read_text().splitlines()[0]


def test_check_names_a_parameter_that_cannot_be_told_from_the_force(tmp_path):
    rig = example("tracking")
    rig["parameter"].append({"name": "m1", "kind": "mass", "at": 1})
    report = json.loads(edgeforce("check", write_rig(tmp_path, rig), "--json", status=2).stdout)
    assert list(report["untrackable_parameters"]) == ["m1"]
