"""Mistakes and bad data that could pass for a good result."""

import numpy as np
import pytest

from benchmarks.support import rigs
from benchmarks.support.commands import columns_of, edgeforce, example, write_rig
from edgeforce import InputError, make_estimator
from edgeforce.analysis.levels import PriorLevels
from edgeforce.analysis.tuning.level_fit import _discarded_sensors
from edgeforce.analysis.tuning.tuner import tune_rig
from edgeforce.rig.loading import rig_document
from edgeforce.simulation.simulator import Simulator


def without_levels(rig):
    sensors = [{k: v for k, v in sensor.items() if k != "noise"} for sensor in rig_document(rig)["sensor"]]
    return rigs.changed(rig, force=[{"name": "push", "at": rig.forces[0].at}], sensor=sensors)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fit_to_a_reversed_sensor_warns(caplog, sign):
    frame = {"masses": [2.0, 2.0, 1.5], "springs": [9e4, 7e4, 5e4], "dampers": [20.0, 15.0, 10.0]}
    pair = rigs.sensors(("acceleration", 3), ("displacement", 2))
    rig = rigs.changed(
        rigs.chain(),
        sample_rate=1000.0,
        structure=frame,
        force={"at": 3, "bandwidth": 30.0},
        sensor=pair,
        virtual=[],
    )
    rig = rigs.with_noise(rig, 0.002)
    tune_rig(without_levels(rig), [Simulator(rig).take(6000).readings * [1, sign]], refit=True)
    assert ("is reversed" in caplog.text) == (sign < 0)


@pytest.mark.parametrize("is_white", [False, True])
def test_a_fit_that_takes_a_signal_for_noise_says_so(is_white):
    rig = without_levels(rigs.chain())
    readings = (
        np.random.default_rng(0).normal(size=(4096, 3))
        if is_white
        else Simulator(rigs.chain()).take(4096).readings
    )
    stated = PriorLevels.stated(rig)
    fitted = stated.filled(1.0, 1.0, 0.01, 0.0, readings.std(axis=0) * [0.01, 1.0, 0.01])
    faults = _discarded_sensors(rig, readings.reshape(4, 1024, 3).swapaxes(0, 1), fitted, stated)
    assert [fault.split()[1] for fault in faults] == ([] if is_white else ["'s2'"])


def test_an_accelerometers_offset_is_not_fitted_as_a_slow_force():
    rig = rigs.with_noise(rigs.changed(rigs.chain(), sensor=rigs.sensors(("acceleration", 2))), 0.01)
    readings = Simulator(rig).take(6000).readings
    clean, shifted = (
        tune_rig(without_levels(rig), [readings + shift], refit=True).changes["force"][0]["rms"]
        for shift in (0.0, 5 * rig.sensors[0].noise)
    )
    assert shifted == pytest.approx(clean, rel=0.1) and 2 < clean < 10


def test_vanishing_values_are_refused():
    rig = rigs.chain()
    with pytest.raises(InputError, match="constant"):
        tune_rig(without_levels(rig), [1e-200 * Simulator(rig).take(1000).readings], refit=True)


@pytest.mark.parametrize("delay", [0.0, 0.1])
@pytest.mark.parametrize(("length", "size"), [(10, -9999.0), (3, 200.0)])
def test_no_row_that_a_burst_spoils_goes_unflagged(delay, length, size):
    rig = rigs.chain(delay=delay)
    truth = Simulator(rig).take(4000)
    truth.readings[2000 : 2000 + length, 0] += size
    result = rigs.estimate(rig, truth.readings)
    spoilt = np.abs(result.forces - truth.forces)[:, 0] > rig.forces[0].rms
    assert result.status[spoilt].all() and result.status[2000 : 2000 + length].all()
    assert spoilt.sum() <= (0 if delay else length) and np.mean(result.status > 0) < 0.02


def test_check_notices_slips_of_units_and_a_serial_rate(tmp_path):
    rig = example(serial={"port": str(tmp_path / "port"), "baud": 9600})
    rig["structure"] |= {"damping": {"ratio": 2.0}, "density": 2.69e12}
    for sensor in rig["sensor"]:
        sensor["noise"] = 1e-9
    said = edgeforce("check", write_rig(tmp_path, rig), status=2).stderr
    assert "9600 baud" in said and "write 0.01" in said and "m, kg and Pa" in said


def test_names_that_look_alike_replay_from_a_log_and_its_export(tmp_path):
    rig = example()
    for sensor, name in zip(rig["sensor"], ["tip", "Gauge", "gauge"], strict=True):
        sensor["name"] = name
    edgeforce("run", write_rig(tmp_path, rig), "--seconds", 0.2)
    edgeforce("export", "logs", "-o", "all.csv", cwd=tmp_path)
    for recording in ("logs", "all.csv"):
        edgeforce("estimate", "rig.toml", recording, "-o", "out.csv", cwd=tmp_path)
        np.testing.assert_allclose(
            columns_of(tmp_path / "out.csv")["tip"], columns_of(tmp_path / "logs")["tip"], atol=1e-6
        )


def test_a_path_in_place_of_a_rig():
    with pytest.raises(InputError, match="load_rig"):
        make_estimator("rig.toml")
