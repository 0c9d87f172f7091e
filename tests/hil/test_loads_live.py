"""Loads other than a point force, from the emulators through the real command."""

import os

import pytest

from benchmarks.support.commands import columns_of, edgeforce, example
from benchmarks.support.rehearsals import rehearse

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def test_traffic_through_an_sm130_gives_the_stress_that_a_file_does(tmp_path):
    rig = example("bridge", source=[{"name": "fbg", "kind": "sm130", "host": "127.0.0.1", "tare": False}])
    rig["sensor"] = rig["sensor"][:4]
    for number, sensor in enumerate(rig["sensor"]):
        sensor |= {"channel": 1, "wavelength": 1525.0 + 8 * number}
    run = rehearse(tmp_path, rig, 4)
    edgeforce("estimate", "rig.toml", "truth.csv", "-o", "filed.csv", cwd=tmp_path)
    run.truth["weld"], rows = columns_of(tmp_path / "filed.csv")["weld"], run.rows(0.6, 3.5)
    assert run.summary["lost_samples"] == 0 and run.log["weld"][rows].max() > 10
    assert run.error("weld", "weld", rows, run.lag("g2", rows)) < 3


def test_an_earthquake_through_ni(tmp_path):
    rig = example("building", source=[{"name": "daq", "kind": "ni", "rate": 2048.0}])
    del rig["force"][0]["measured"]
    rig["estimator"]["find_zeros"] = (
        False  # a bias takes longer than this run to tell from the ground's motion
    )
    for number, sensor in enumerate(rig["sensor"]):
        sensor |= {
            "channel": f"cDAQ1Mod1/ai{number}",
            "sensitivity": "1000 mV/g",
            "excitation": 0.0,
            "coupling": "dc",
        }
    run = rehearse(tmp_path, rig, 4)
    rows = run.rows(1.0, 3.5)
    assert run.error("ground", "ground_true", rows, run.lag("floor 1", rows)) < 4


def test_a_shaft_through_ni_with_its_motor_torque_known(tmp_path):
    rig = example("shaft", source=[{"name": "daq", "kind": "ni", "rate": 5120.0}])
    del rig["force"][1]["measured"], rig["sensor"][0]
    rig["force"][0] |= {"known": True, "noise": 0.5}
    rig["sensor"][0] |= {"channel": "Mod1/ai0", "sensitivity": "2 mV/rpm"}
    rig["sensor"][1] |= {"channel": "Mod1/ai1", "sensitivity": "5 mV/(N m)"}
    cell = {"name": "true motor", "kind": "torque", "unit": "kN m", "channel": "Mod1/ai2"}
    rig["load_cell"] = [cell | {"sensitivity": "5 V/(kN m)"}]
    run = rehearse(tmp_path, rig, 4)
    rows = run.rows(1.0, 3.5)
    assert run.error("machine", "machine_true", rows, run.lag("flange", rows)) < 3
