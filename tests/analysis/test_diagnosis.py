import re
from functools import cache

import numpy as np
import pytest

import edgeforce
from benchmarks.faults import ROUTES, silently_wrong
from benchmarks.support import commands, imperfect, rigs, slips, truths
from edgeforce import InputError, Status
from edgeforce.analysis.tuning.tuner import diagnosis_of
from edgeforce.rig.loading import parse_rig, rig_document


@cache
def girder():
    return imperfect.record("girder", 0, stiffness=1.03, as_built=True, seconds=30)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        ("reversed", "is reversed; set scale = -1"),
        ("swapped", "are swapped; set channel = "),
        ("unit", 'set unit = "m/s\\^2"'),
        ("factor", "reads 0.[56]"),
        ("late", "is 15(\\.\\d)? ms late; set time_offset = 0.01"),
        ("misplaced", "misplaced; check whether at = "),
        ("drifting", "is drifting"),
    ],
)
def test_the_sensor_and_the_line_to_change_are_named(slip, words):
    record, culprits = slips.planted(girder(), slip, 1)
    text = diagnosis_of(record.drawing, [record.readings])
    assert re.search(words, text) and set(re.findall(r"'s(\d)'", text)) == {
        str(index + 1) for index in culprits
    }


def test_no_sensor_is_reported_for_a_healthy_rig_or_a_wrong_model():
    assert diagnosis_of(girder().drawing, [girder().readings]) is None
    wrong = rigs.changed(girder().drawing, structure={"supports": ["clamped", "free"]})
    assert "no single sensor is the cause" in diagnosis_of(wrong, [girder().readings])


def test_a_force_that_acts_elsewhere_is_not_blamed_on_a_sensor():
    rig = rigs.changed(girder().drawing, force={"at": 13.0})
    assert "'f1' seems to act elsewhere; check whether at = 10" in diagnosis_of(rig, [girder().readings])


def test_two_sensors_are_too_few_to_tell_which_is_wrong():
    rig = rigs.changed(girder().drawing, sensor=rig_document(girder().drawing)["sensor"][:2])
    assert "too few to tell" in diagnosis_of(rig, [girder().readings[:, :2] * [1, 0.6]])


def test_no_route_hides_swapped_gauges(caplog):
    record, _ = slips.planted(girder(), "swapped", 1)
    with pytest.raises(InputError, match="are swapped"):
        edgeforce.tune(record.drawing, record.readings)
    noted = edgeforce.tune(record.drawing, record.readings, levels_only=True)
    assert "are swapped" in edgeforce.check(noted).problems[0]
    for rig in (noted, record.drawing, record.typed):
        caplog.clear()
        result = edgeforce.estimate(rig, record.readings)
        assert np.mean(result.status & Status.MISFIT > 0) > 0.98 and "are swapped" in caplog.text


def test_a_drifting_gauge_gets_a_drift_that_removes_it():
    record, (gauge,) = slips.planted(girder(), "drifting", 1)
    rig = edgeforce.tune(record.drawing, record.readings)
    result = edgeforce.estimate(rig, record.readings)
    assert [bool(sensor.drift) for sensor in rig.sensors] == [index == gauge for index in range(6)]
    assert record.error(result)[0] < 8
    assert silently_wrong(record, result["f1"][:, None], result["f1_std"][:, None], result.status) < 1


def test_a_reversed_gauge_that_has_an_offset_is_to_be_zeroed_again():
    record, _ = slips.planted(girder(), "reversed", 1)
    with pytest.raises(InputError, match="is reversed; set scale = -1, and zero it again"):
        edgeforce.tune(rigs.changed(record.drawing, sensor={"offset": 1e-4}), record.readings)


@pytest.mark.parametrize(
    ("slip", "words"), [("reversed", "is reversed"), ("late", "ms late"), ("drifting", "is drifting")]
)
def test_calibrate_names_what_it_absorbs(slip, words, caplog):
    record, (gauge,) = slips.planted(girder(), slip, 1)
    assert silently_wrong(record, *ROUTES["`calibrate`"](record, record)) < 1
    assert words in caplog.text and set(re.findall(r"'s(\d)'", caplog.text)) == {str(gauge + 1)}


def test_calibrate_corrects_the_modes_of_a_cantilever_with_a_soft_clamp(caplog):
    fitted, scored = (
        imperfect.record("cantilever", 7, as_built=True, seconds=5, part=part) for part in (0, 1)
    )
    forces, std, status = ROUTES["`calibrate`"](fitted, scored)
    assert np.linalg.norm(forces - scored.forces) < 0.1 * np.linalg.norm(scored.forces)
    assert np.mean(status > 0) < 0.01 and silently_wrong(scored, forces, std, status) < 1


@cache
def bridge(stiffness=1.03):
    rig = parse_rig(commands.example("bridge"))
    return rig, *truths.girder_under_traffic(rig, 21, 100, stiffness)


@pytest.mark.parametrize(
    ("order", "factors", "words"),
    [
        ([1, 0, 2, 3, 4, 5], 1, "'g1' and 'g2' are swapped"),
        (slice(None), [1, 1, 0.6, 1, 1, 1], "'g3' reads 0.[56]"),
        (slice(None), [1, 1, -1, 1, 1, 1], "'g3' is reversed"),
        (slice(None), [1, 1, 1, 1, 1, 1 / 9.81], "'a2' seems to read in g"),
    ],
)
def test_under_traffic_a_gross_fault_is_named_from_the_resonances(order, factors, words):
    rig, readings, _ = bridge()
    with pytest.raises(InputError, match=words):
        edgeforce.tune(rig, readings[:, order] * factors)


def test_under_traffic_healthy_sensors_are_not_reported():
    rig, readings, _ = bridge(0.9)
    assert diagnosis_of(rig, [readings * [1.03, 0.97, 1.0, 1.02, 0.98, 1.03]]) is None
