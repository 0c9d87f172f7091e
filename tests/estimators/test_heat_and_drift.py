from functools import cache

import numpy as np
import pytest

import edgeforce
from benchmarks.model_error import warmed
from benchmarks.support import imperfect, rigs
from edgeforce import InputError, Status
from edgeforce.rig.loading import rig_document


@cache
def girder():
    return imperfect.record("girder", 0, seconds=60)


def with_gauges(rig, **keys):
    return rigs.changed(
        rig, sensor=[t | keys if t["kind"] == "strain" else t for t in rig_document(rig)["sensor"]]
    )


def heated():
    """A thermometer that reads once a second, as it warms by 3 K."""
    celsius = 5 + 3 * np.arange(12_000) / 12_000
    readings = girder().readings + np.outer(9.0 * (celsius - 20) + 40.0, [1, 1, 1, 1, 0, 0])
    return np.column_stack([readings, np.where(np.arange(12_000) % 200 == 0, celsius, np.nan)])


def test_stated_heat_is_taken_out_by_every_way_in():
    rig = with_gauges(girder().typed, temperature="deck", per_kelvin=9.0, offset=40.0)
    result = edgeforce.estimate(rig, heated())
    assert girder().error(result)[0] < 3 and result.units["deck"] == "degC"
    np.testing.assert_allclose(rigs.estimate(rig, heated()).forces[:, 0], result["f1"])


def test_a_gauge_is_missing_until_its_thermometer_reads():
    rig, readings = with_gauges(girder().typed, temperature="deck", per_kelvin=9.0, offset=40.0), heated()
    readings[:1000, -1] = np.nan
    assert np.all(edgeforce.estimate(rig, readings).status[:1000] & Status.MISSING)


def test_what_is_left_out_is_fitted_or_asked_for():
    record = warmed(imperfect.record("girder", 0, seconds=240), 0)
    with pytest.raises(InputError, match="needs per_kelvin and offset"):
        edgeforce.make_estimator(record.typed)
    rig = edgeforce.tune(record.drawing, record.readings)
    assert record.error(edgeforce.estimate(rig, record.readings))[0] < 4
    steady = np.column_stack([girder().readings, np.full(12_000, 11.0)])
    with pytest.raises(InputError, match="too little to fit per_kelvin"):
        edgeforce.tune(record.drawing, steady)


def test_untared_gauges_get_offsets_and_a_steady_load_does_not():
    offsets = np.array([120.0, -80.0, 45.0, 200.0, 0, 0])
    rig = edgeforce.tune(girder().drawing, girder().readings + offsets, levels_only=True)
    np.testing.assert_allclose([sensor.offset for sensor in rig.sensors], offsets, atol=2)
    loaded = imperfect.record(
        "girder", 0, as_built=True, seconds=60, load=lambda t, f: f + 30_000 * np.minimum(t, 1)
    )
    assert not any(
        sensor.offset
        for sensor in edgeforce.tune(loaded.drawing, loaded.readings, levels_only=True).sensors[:4]
    )


def test_drift_that_spare_gauges_can_tell_is_removed_and_the_rest_widens_the_band():
    record = girder()
    wandered = record.readings + np.outer(np.linspace(0, 6, 12_000), [1, 1, 1, 1, 0, 0])
    plain, stated = (
        edgeforce.estimate(rig, wandered) for rig in (record.typed, with_gauges(record.typed, drift=6.0))
    )
    covered = [np.mean(np.abs(r["f1"] - record.forces[:, 0]) < 2 * r["f1_std"]) for r in (plain, stated)]
    assert covered[0] < 0.5 and covered[1] > 0.95 and not stated.status.any()
    tables = rig_document(record.typed)["sensor"]
    tables[1]["drift"] = 100.0
    one = edgeforce.estimate(
        rigs.changed(record.typed, sensor=tables),
        record.readings + np.outer(np.linspace(0, 20, 12_000), np.eye(6)[1]),
    )
    assert record.error(one)[0] < 2 and np.median(one["f1_std"]) < 0.03 * record.forces.std()
