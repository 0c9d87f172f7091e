import json
from functools import cache

import numpy as np
import pytest
import scipy.signal

import edgeforce
from benchmarks.support import commands, imperfect, rigs
from edgeforce import Status
from edgeforce.analysis.tuning.frequency_drift import without_frequency_drift
from edgeforce.rig.loading import parse_rig
from edgeforce.structures.discrete import shiftable_model
from tests.test_released import RELEASED


def tracked(record, readings=None, **keys):
    return edgeforce.estimate(
        rigs.changed(record.typed, tracking=keys), record.readings if readings is None else readings
    )


def dip(seconds):
    return 1 - 0.04 * np.sin(np.pi * seconds / 60) ** 2


@cache
def dipping():
    return imperfect.record("girder", 0, stiffness=dip, seconds=60)


def test_a_dip_is_followed_within_its_band_with_no_jump_and_no_flag():
    record, result = dipping(), tracked(dipping())
    missed = result["frequency_shift"] - 100 * (np.sqrt(dip(result.time)) - 1)
    assert (
        record.error(result)[0] < 3 < 8 < record.error(edgeforce.estimate(record.typed, record.readings))[0]
    )
    assert np.abs(missed).max() < 0.4 and np.mean(np.abs(missed) < 3 * result["frequency_shift_std"]) > 0.7
    assert not result.status.any() and result.units["frequency_shift"] == "%"
    steps, moved = np.diff(result["f1"] - record.forces[:, 0]), np.diff(result["frequency_shift"]) != 0
    assert moved.sum() > 50 and steps[moved].std() < 1.3 * steps.std()


def test_the_band_of_a_force_owns_what_the_tracker_has_not_yet_learnt():
    record = imperfect.record("cantilever", 0, stiffness=0.98, seconds=1)
    result = tracked(record, cause="modulus")
    is_early = (result["frequency_shift_std"] > 1) & (result.time > 0.05)
    error, std = (result["f1"] - record.forces[:, 0])[is_early], result["f1_std"][is_early]
    assert is_early.sum() > 200 and np.mean(np.abs(error) < 2 * std) > 0.9
    assert np.median(std) < 4 * error.std() and result["f1_std"][-100] < np.median(std) / 2


def test_a_shift_of_unknown_cause_adds_its_own_size_to_the_band():
    record = imperfect.record("cantilever", 0, stiffness=0.98, seconds=1)
    unknown, modulus = (tracked(record, cause=cause) for cause in ("unknown", "modulus"))
    added = np.sqrt(unknown["f1_std"] ** 2 - modulus["f1_std"] ** 2)
    expected = np.abs(unknown["frequency_shift"] / 100 * unknown["f1"])
    assert np.median(added[-300:] / expected[-300:]) == pytest.approx(1, abs=0.05)


def test_dewarping_takes_the_dip_out_of_a_recording():
    rig = dipping().typed
    to_si = np.array([sensor.recorded_to_si for sensor in rig.sensors])
    steady, moved = without_frequency_drift(rig, dipping().readings * to_si)
    shift = tracked(dipping(), steady / to_si)["frequency_shift"][1000:-1000]
    assert moved == pytest.approx(1 - 0.96**0.5, rel=0.2) and np.ptp(shift) < 100 * moved / 4


def test_it_goes_on_without_a_sensor():
    readings = dipping().readings.copy()
    readings[1000:, 4] = np.nan
    assert tracked(dipping(), readings)["frequency_shift"][6000] == pytest.approx(
        100 * (0.96**0.5 - 1), abs=0.3
    )


@pytest.mark.parametrize(
    "load",
    [
        lambda t, f: 0 * f,
        lambda t, f: 0 * f + 5000 * np.minimum(t / 10, 1),
        lambda t, f: 5000 * np.sin(2 * np.pi * 6 * t),
    ],
    ids=["quiet", "steady load", "sine"],
)
def test_it_holds_still_when_nothing_tells_it_anything(load):
    record = imperfect.record("girder", 0, stiffness=1.02, seconds=90, load=load)
    assert np.ptp(tracked(dipping(), record.readings, initial=1.0)["frequency_shift"][8000:]) < 0.05


def test_it_stops_settling_when_the_load_ends_before_it_has_caught_up():
    def brief(seconds, random_force):
        return random_force * np.clip(4.5 - seconds, 0, 1)

    record = imperfect.record("girder", 0, stiffness=0.85, seconds=60, load=brief)
    is_settling = tracked(dipping(), record.readings, limit=12.0).status & Status.SETTLING > 0
    assert is_settling.any() and not is_settling[-2000:].any()


@pytest.mark.parametrize(
    ("stiffness", "keys"),
    [(lambda t: 1 - 0.08 * (t > 20), {}), (0.92, {"limit": 3.0})],
    ids=["sudden", "large"],
)
def test_a_change_that_is_no_weather_is_flagged(stiffness, keys):
    changed = (
        tracked(imperfect.record("girder", 0, stiffness=stiffness, seconds=35), **keys).status
        & Status.CHANGED
        > 0
    )
    assert changed[5500:].all() and (keys or not changed[:3900].any())


def test_a_calibrated_structure_is_followed_too():
    rig = rigs.changed(edgeforce.load_rig(RELEASED / "model-1" / "calibrated.toml"), tracking={})
    random = np.random.default_rng(0)
    model, force = shiftable_model(rig)(0.98), rig.forces[0]
    push = scipy.signal.lfilter(*scipy.signal.butter(2, 0.2), random.standard_normal(20_000)) * 2 * force.rms
    responses = scipy.signal.dlsim((model.a, model.b, model.c, model.d, 1.0), push)[1]
    readings = random.normal(
        responses / [s.recorded_to_si for s in rig.sensors], [s.noise for s in rig.sensors]
    )
    result = edgeforce.estimate(rig, readings + np.array([sensor.offset for sensor in rig.sensors]))
    assert result["frequency_shift"][-1] == pytest.approx(-2, abs=0.1)


def test_a_restart_goes_on_from_the_last_shift_and_its_log_replays(tmp_path):
    document = commands.example(tracking={}, source=[{"name": "sim", "kind": "simulated", "speed": 4.0}])
    document |= {
        "simulation": document["simulation"] | {"stiffness_factor": 0.95},
        "realtime": {"max_backlog": 30.0},
    }
    rig = parse_rig(document)
    edgeforce.run(rig, 3.0, out=tmp_path)
    assert json.loads((tmp_path / "tracking.json").read_text())["shift_percent"] == pytest.approx(
        -2.53, abs=0.2
    )
    edgeforce.run(rig, 1.0, out=tmp_path)
    second = edgeforce.read(max(tmp_path.glob("*.tdms")))
    assert second["frequency_shift"][0] == pytest.approx(-2.53, abs=0.2)
    replayed = edgeforce.estimate(rig, second)
    for name in ("tip", "tip_std", "frequency_shift"):
        np.testing.assert_array_equal(replayed[name], second[name])


def test_another_method_warns_that_it_does_not_track(caplog):
    rig = rigs.changed(rigs.chain(method="gdf"), tracking={})
    assert (
        "frequency_shift" not in edgeforce.estimate(rig, np.zeros((10, 3))).names
        and "[tracking] is not used" in caplog.text
    )
