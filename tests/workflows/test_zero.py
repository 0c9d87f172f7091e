"""Zeroing, and the warning for a gauge that lacks it."""

import tomllib
from unittest.mock import patch

import numpy as np
import pytest
import tomlkit

import edgeforce
from benchmarks.support.commands import edgeforce as command
from edgeforce.rig.loading import parse_rig

RATE = 1000.0
OFFSETS, NOISES = np.array([4300.0, -2100.0, 9.6]), np.array([0.5, 0.8, 0.02])
TIME = np.arange(6000) / RATE


def document(**gauge):
    beam = {"length": 1.0, "width": 0.04, "thickness": 0.01, "youngs_modulus": 210e9, "density": 7850.0}
    return {
        "sample_rate": RATE,
        "structure": {"kind": "beam", "supports": ["clamped", "free"], "damping": {"ratio": 0.01}} | beam,
        "force": [{"name": "f", "at": 1.0, "rms": 2.0, "bandwidth": 30.0}],
        "sensor": [
            {"name": "root", "kind": "strain", "at": 0.1, "unit": "microstrain", "noise": 1.0} | gauge,
            {"name": "mid", "kind": "strain", "at": 0.5, "unit": "microstrain", "noise": 1.0},
            {"name": "tip", "kind": "acceleration", "at": 1.0, "unit": "m/s^2", "noise": 0.1},
        ],
    }


def at_rest(count=6000):
    return np.random.default_rng(3).normal(OFFSETS, NOISES, (count, 3))


def found(rig):
    return np.array([[sensor.offset, sensor.noise] for sensor in rig.sensors]).T


def saved(path, table):
    np.savetxt(path, np.column_stack([TIME, table]), "%.9g", ",", header="time,root,mid,tip", comments="")
    return path


def tune_up_to_the_fit(rig, data):
    with patch("edgeforce.workflows.tune.tune_rig", side_effect=StopIteration), pytest.raises(StopIteration):
        edgeforce.tune(rig, data)


def test_noise_is_scaled_and_the_offset_is_not(caplog):
    offsets, noises = found(edgeforce.zero(parse_rig(document(scale=-4.0)), at_rest()))
    assert np.all(np.abs(offsets - OFFSETS) < 0.06 * NOISES)
    assert noises == pytest.approx(NOISES * [4, 1, 1], rel=0.04)
    assert not caplog.text


def test_ringing_is_averaged_out_and_reported(caplog):
    ringing = np.outer(np.exp(-0.5 * TIME) * np.sin(2 * np.pi * 4.3 * TIME), 500 * NOISES)
    assert np.all(np.abs(ringing.mean(axis=0)) > 2 * NOISES)
    offsets, noises = found(edgeforce.zero(parse_rig(document()), at_rest() + ringing))
    assert np.all(np.abs(offsets - OFFSETS) < 0.1 * NOISES)
    assert noises == pytest.approx(NOISES, rel=0.1)
    assert "not at rest" in caplog.text


def test_a_slower_recording_is_still_at_rest(caplog):
    data = dict(zip(["root", "mid", "tip"], at_rest().T, strict=True)) | {"time": 4 * TIME}
    assert found(edgeforce.zero(parse_rig(document()), data))[1] == pytest.approx(NOISES, rel=0.15)
    assert "not at rest" not in caplog.text


def test_the_offset_of_a_heated_gauge_is_that_at_20_degrees():
    rig = parse_rig(document(temperature="air", per_kelvin=10.0, scale=2.0))
    zeroed = edgeforce.zero(rig, np.column_stack([at_rest(), np.full(len(TIME), 26.0)]))
    assert zeroed.sensors[0].offset == pytest.approx(OFFSETS[0] - 30, abs=0.05)


def test_dead_sensors_keep_their_noise_and_too_few_samples_are_refused(caplog):
    table = at_rest()
    table[:, 0], table[:, 1] = 7.0, np.nan
    assert found(edgeforce.zero(parse_rig(document()), table))[:, :2].tolist() == [[7, 0], [1, 1]]
    assert "'root' never changed" in caplog.text and "'mid' gave too few" in caplog.text
    with pytest.raises(edgeforce.InputError, match="only 20 samples"):
        edgeforce.zero(parse_rig(document()), at_rest(20))


def test_the_command_listens_to_a_source_and_keeps_comments(tmp_path):
    saved(tmp_path / "rest.csv", at_rest())
    source = {"source": [{"name": "daq", "kind": "replay", "file": "rest.csv", "speed": 20.0}]}
    (tmp_path / "rig.toml").write_text("# my rig\n" + tomlkit.dumps(document() | source))
    said = command("zero", "rig.toml", "-o", "rig.toml", cwd=tmp_path).stdout
    text = (tmp_path / "rig.toml").read_text()
    assert text.startswith("# my rig") and said.count("at rest") == 3
    assert [table["offset"] for table in tomllib.loads(text)["sensor"]] == pytest.approx(OFFSETS, abs=0.05)


@pytest.mark.parametrize("job", ["estimate", "run", "tune"])
def test_an_unzeroed_gauge_is_named_until_it_is_zeroed(job, tmp_path, caplog):
    path = saved(tmp_path / "rest.csv", at_rest())
    source = {"source": [{"name": "daq", "kind": "replay", "file": str(path), "speed": 4.0}]}
    rig = parse_rig(document() | source)
    for each, is_warned in ((rig, True), (edgeforce.zero(rig, path), False)):
        caplog.clear()
        if job == "run":
            edgeforce.run(each, 1.0, out=tmp_path / str(is_warned))
        elif job == "tune":
            tune_up_to_the_fit(each, path)
        else:
            edgeforce.estimate(each, path)
        assert ("gauge 'root' reads a steady 4300 microstrain" in caplog.text) == is_warned


def test_a_steady_load_within_the_prior_is_not_blamed_on_the_gauges(caplog):
    per_newton = np.array([0.9, 0.5, 0.0]) * 6e6 / (210e9 * 0.04 * 0.01**2)
    edgeforce.estimate(parse_rig(document()), at_rest() - OFFSETS + 4.0 * per_newton)
    assert "not zeroed" not in caplog.text


def test_tune_names_a_clipped_sensor_though_it_resamples(caplog):
    table = np.minimum(at_rest() - OFFSETS, [9, 1.3, 9])
    data = dict(zip(["root", "mid", "tip"], table.T, strict=True)) | {"time": TIME / 1.3}
    tune_up_to_the_fit(parse_rig(document()), data)
    assert caplog.text.count("looks clipped") == 1 and "sensor 'mid' looks clipped" in caplog.text


@pytest.mark.parametrize(("steady", "is_warned"), [([900, 500, 0], False), ([900, 200, 0], True)])
def test_with_no_prior_gauges_that_agree_show_a_real_load(steady, is_warned, caplog):
    rig = parse_rig(document() | {"force": [{"name": "f", "at": 1.0}]})
    tune_up_to_the_fit(rig, at_rest() - OFFSETS + steady)
    assert ("not zeroed" in caplog.text) == is_warned
