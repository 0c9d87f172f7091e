"""`report` from a rig that has only monitoring tables."""

import json

import numpy as np
import pytest

import edgeforce
from benchmarks.support.commands import edgeforce as command
from benchmarks.support.commands import example, write_rig

TIME = np.arange(20_000) / 200
STRAIN = 400 * np.sin(2 * np.pi * 2 * TIME) + np.random.default_rng(0).normal(0, 0.05, len(TIME))
TABLES = """
[[fatigue]]
name = "weld"
channel = "gauge 3"
curve = "EN1993:71"
factor = 0.21

[[event]]
name = "high"
channel = "gauge 3"
above = 390.0
hold = 0.0
"""


@pytest.fixture
def rig(tmp_path):
    (tmp_path / "weld.toml").write_text(TABLES)
    return tmp_path / "weld.toml"


def test_a_gauge_is_counted_as_it_was_recorded(rig, tmp_path):
    table = np.column_stack([TIME, 0 * TIME, STRAIN])
    np.savetxt(tmp_path / "a.csv", table, "%.7g", ",", header="time,spare,Gauge_3 [microstrain]", comments="")
    command("report", "a.csv", "--rig", rig, "-o", "a.json", cwd=tmp_path)
    found = json.loads((tmp_path / "a.json").read_text())
    assert found["fatigue"][0]["damage"] == pytest.approx(200 * (800 * 0.21 / 71) ** 3 / 2e6, rel=0.01)
    assert found["event_counts"]["high"] == 200 and found["cautions"] == []
    part = edgeforce.report(tmp_path / "a.csv", rig, end=50, out=tmp_path / "a.html")
    assert part["event_counts"]["high"] == 100 and "are estimated" not in (tmp_path / "a.html").read_text()


def test_clipping_is_cautioned_and_a_rate_may_be_stated(rig):
    data = {"gauge 3 [microstrain]": np.minimum(STRAIN, 300)}
    with pytest.raises(edgeforce.InputError, match="sample_rate = HZ"):
        edgeforce.report(data, rig)
    rig.write_text("sample_rate = 200\n" + TABLES)
    assert "clipped" in " ".join(edgeforce.report(data, rig)["cautions"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TABLES.replace("gauge 3", "gauge 4"), "did you mean 'gauge 3'"),
        (TABLES + "[estimator]\ndelay = 1", "'estimator' has no effect"),
        (TABLES.replace("factor", "factr"), "did you mean 'factor'"),
    ],
)
def test_refusals(rig, text, words):
    rig.write_text(text)
    with pytest.raises(edgeforce.InputError, match=words):
        edgeforce.report({"time": TIME, "gauge 3": STRAIN}, rig)


def test_on_a_log_the_tables_replace_its_own(rig, tmp_path):
    document = example()
    document["source"][0]["speed"] = 5.0
    edgeforce.run(edgeforce.load_rig(write_rig(tmp_path, document)), 1.0, out=tmp_path / "logs")
    rig.write_text(TABLES.replace("gauge 3", "root"))
    assert edgeforce.report(tmp_path / "logs", rig)["fatigue"][0]["channel"] == "root"
    first_look = edgeforce.inspect(tmp_path / "logs")
    assert {"root", "tip"} <= first_look["channels"].keys() and first_look["problems"] == []
