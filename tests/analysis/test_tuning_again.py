"""A tuned rig that is tuned again, or used in another way than at its fit."""

from functools import cache

import numpy as np
import pytest

import edgeforce
from benchmarks.support import imperfect, rigs
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.rig.rewrite import Whole, merge, rewrite_rig

OLD_LINES = [{"frequency": 4.0, "share": 0.5}, {"frequency": 8.0, "share": 0.3}]


@cache
def soft(part=0):
    return imperfect.record("cantilever", 0, stiffness=0.95, seconds=6, part=part)


@cache
def tuned():
    return edgeforce.tune(soft().drawing, soft().readings)


@pytest.mark.parametrize("count", [1, 3])
def test_new_lines_take_the_place_of_any_number_of_old_ones(tmp_path, count):
    edgeforce.save_rig(rigs.changed(soft().drawing, force={"lines": OLD_LINES}), tmp_path / "old.toml")
    changes = {"force": [{"lines": [Whole(frequency=5.0 + each, share=0.2) for each in range(count)]}]}
    new = rewrite_rig(tmp_path / "old.toml", tmp_path / "new.toml", lambda text: merge(text, changes))
    assert [line.frequency for line in new.forces[0].lines] == [5.0, 6.0, 7.0][:count]
    assert new.sensors == soft().drawing.sensors


def test_levels_only_keeps_the_correction_and_a_band_but_not_the_old_lines():
    old = rigs.changed(tuned(), force={"lines": OLD_LINES})
    new = edgeforce.tune(old, soft().readings, levels_only=True)
    assert new.correction == old.correction and new.forces[0].lines is None
    name = new.forces[0].name
    assert new.fit.channels[name].expected == pytest.approx(old.fit.channels[name].expected, rel=0.3)


@pytest.mark.parametrize("bandwidth", [3.0, 12.0])
def test_a_broad_load_on_a_rig_with_lines_is_no_misfit(bandwidth):
    lines = [{"frequency": 20.0, "share": 0.6}, {"frequency": 55.0, "share": 0.3}]
    rig = rigs.changed(tuned(), force={"lines": lines, "bandwidth": bandwidth})
    result = edgeforce.estimate(rig, soft(1).readings)
    assert np.isfinite(result[f"{rig.forces[0].name}_std"]).all()
    assert np.mean(result.status & edgeforce.Status.MISFIT > 0) < 0.05


@pytest.mark.parametrize("method", ["akf", "bayes"])
def test_the_band_is_the_error_with_no_look_ahead(method):
    record, name = soft(1), tuned().forces[0].name
    result = edgeforce.estimate(tuned(), record.readings, method=method, delay=0)
    error, band = (result[name] - record.forces[:, 0])[500:], result[f"{name}_std"][500:]
    assert np.linalg.norm(error) == pytest.approx(np.linalg.norm(band), rel=0.25)


def test_a_channel_that_is_removed_or_renamed_after_the_fit_is_named(caplog):
    document = rig_document(tuned())
    edgeforce.make_estimator(tuned())
    assert "tune` again" not in caplog.text
    edgeforce.make_estimator(rigs.changed(tuned(), sensor=document["sensor"][:2]))
    assert "fitted with sensor 's3'" in caplog.text and "has nothing on" not in caplog.text
    document["force"][0]["name"], document["sensor"][1]["name"] = "push", "root"
    edgeforce.make_estimator(parse_rig(document))
    assert "has nothing on 'push'" in caplog.text and "is for 's2', and has nothing on 'root'" in caplog.text
