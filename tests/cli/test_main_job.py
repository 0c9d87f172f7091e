"""From a rig file to forces, through the real command."""

import json
import tomllib

import numpy as np
import pytest
from nptdms import TdmsFile

from benchmarks.support.commands import columns_of, edgeforce, example, refusal, summary_of, write_rig
from edgeforce import load_rig
from edgeforce.analysis.error import relative_error
from edgeforce.simulation.simulator import Simulator
from tests.recordings.reading import DATA

FRAME = DATA / "frame"


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A folder with the example rig, and a CSV of its sensors in which one drops out and one sticks."""
    folder = tmp_path_factory.mktemp("recorded")
    edgeforce("init", cwd=folder)
    truth = Simulator(load_rig(folder / "rig.toml")).take(6000)
    table = np.column_stack([np.arange(6000) / 2000, truth.readings, truth.forces])
    table[1000:1100, 2], table[3000:4500, 3] = np.nan, 7.0
    np.savetxt(
        folder / "data.csv",
        table,
        delimiter=",",
        header="time,accelerometer,root,inner,load cell",
        comments="",
    )
    return folder


def test_the_demo_ends_with_errors_timing_and_a_picture(tmp_path):
    said = edgeforce("demo", "--seconds", 1, "--out", tmp_path).stdout
    assert "2000 samples in 1.0 s, 0 lost" in said and "p99" in said
    assert float(said.split("tip: error ")[1].split()[0]) < 5
    assert next(tmp_path.glob("*.png")).read_bytes().startswith(b"\x89PNG")


def test_estimate_writes_a_row_for_each_instant_and_reports_trouble(recorded, tmp_path):
    done = edgeforce("estimate", "rig.toml", "data.csv", "-o", tmp_path / "out.csv", cwd=recorded)
    assert (
        (tmp_path / "out.csv")
        .read_text()
        .startswith("time [s],tip [N],tip_std [N],tip travel [mm],tip travel_std [mm]\n0,")
    )
    forces, truth = columns_of(tmp_path / "out.csv")["tip"], columns_of(recorded / "data.csv")["load cell"]
    assert len(forces) == 6000 and relative_error(forces[200:2900], truth[200:2900]) < 4
    assert "against the measured value" in done.stdout
    assert "missing" in done.stderr and "stuck" in done.stderr


def test_a_replayed_log_gives_its_forces_again(recorded, tmp_path):
    source = {"name": "tape", "kind": "replay", "file": str(recorded / "data.csv"), "speed": 5.0}
    write_rig(tmp_path, example(source=[source], log={"rotate_seconds": 1.0}))
    edgeforce("run", "rig.toml", "--summary", "summary.json", cwd=tmp_path)
    assert summary_of(tmp_path)["samples"] == 6000
    first = TdmsFile.read(min((tmp_path / "logs").iterdir()))
    assert first["sensors"]["root"].properties["unit_string"] == "microstrain"
    assert first["estimates"]["tip"].time_track()[1] == 0.0005 and "start_time" in first.properties
    assert "latency_ms" in json.loads(first.properties["health"])
    write_rig(tmp_path, tomllib.loads(first.properties["rig"]), "logged.toml")
    edgeforce("estimate", "logged.toml", "logs", "-o", "again.tdms", cwd=tmp_path)
    logged, again = columns_of(tmp_path / "logs"), columns_of(tmp_path / "again.tdms")
    assert logged.keys() == again.keys()
    for name in logged:
        np.testing.assert_array_equal(again[name], logged[name])


@pytest.mark.parametrize(
    ("file", "spoil", "cause"),
    [
        ("rig.toml", lambda text: text.replace("noise = 0.3", "nosie = 0.3"), "nosie"),
        ("rig.toml", lambda text: text.replace('"clamped"', '"pinned"'), "mechanism"),
        ("data.csv", lambda text: text.replace("root", "rot"), "root"),
        ("data.csv", lambda text: "", "empty"),
        ("data.csv", lambda text: text[: text.rindex(",", 0, -40)], "cut off"),
    ],
)
def test_bad_input_gets_one_message_and_damages_nothing(recorded, tmp_path, file, spoil, cause):
    for name in ("rig.toml", "data.csv"):
        text = (recorded / name).read_text()
        (tmp_path / name).write_text(spoil(text) if name == file else text)
    (tmp_path / "out.csv").write_text("earlier work")
    assert cause in refusal("estimate", "rig.toml", "data.csv", "-o", "out.csv", cwd=tmp_path)
    assert (tmp_path / "out.csv").read_text() == "earlier work" and len(list(tmp_path.iterdir())) == 3


def test_an_input_is_never_overwritten(recorded):
    assert "also an input" in refusal("estimate", "rig.toml", "data.csv", "-o", "data.csv", cwd=recorded)
    assert "exists" in refusal("init", cwd=recorded)


@pytest.mark.skipif(not FRAME.is_dir(), reason="needs the measured frame data")
def test_a_real_shakers_force_is_recovered(tmp_path):
    said = edgeforce(
        "estimate", FRAME / "rig.toml", next(FRAME.glob("*.csv*")), "-o", tmp_path / "out.csv"
    ).stdout
    assert float(said.split("error ")[1].split()[0]) <= 35
