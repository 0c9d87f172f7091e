"""Hits at unknown places, against a cantilever's textbook modes."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks.support import commands, rigs, truths
from edgeforce import InputError, Status
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.simulation.simulator import Simulator
from tests.lab import Lab

RIG = rigs.struck_cantilever()


@cache
def struck(count=3):
    return truths.Cantilever().hit(RIG, 7, count, apart=0.25)


def found_in(readings, rig=RIG):
    return rigs.hits_in(edgeforce.make_estimator(rig), readings, rig.sample_rate)


def assert_are(found, hits):
    assert len(found) == len(hits)
    np.testing.assert_allclose(found[:, 0], hits[:, 0], atol=1e-3)
    np.testing.assert_allclose(found[:, 1], hits[:, 1], atol=0.01)
    np.testing.assert_allclose(found[:, 2], hits[:, 2], rtol=0.05)


def test_each_hit_is_found_once_though_the_last_still_rings_and_the_sensors_have_offsets():
    readings, hits = struck(8)
    found = found_in(-readings + np.array([9.81, -3.0, 120.0, -40.0]))
    assert_are(found, hits * [1, 1, -1])
    assert not found[:, 4].any() and np.all(np.abs(found[:, 1] - hits[:, 1]) < 4 * found[:, 3])


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 2500), min_size=5, max_size=60))
def test_blocking_changes_nothing(cuts):
    readings = struck()[0][:2500].copy()
    readings[1500:1600, 1] = np.nan
    whole, estimator = edgeforce.make_estimator(RIG).process(readings), edgeforce.make_estimator(RIG)
    parts = [estimator.process(block) for block in np.split(readings, sorted(cuts))]
    for column in ("forces", "parameters", "status"):
        np.testing.assert_array_equal(
            np.concatenate([getattr(p, column) for p in parts]), getattr(whole, column)
        )


def test_noise_glitches_gaps_and_a_start_in_motion_are_no_hits():
    ringing = struck()[0][-1200:]
    noise = np.random.default_rng(0).standard_normal((100_000, 4)) * [0.3, 0.3, 1, 1]
    noise[5000, 0], noise[9000, 2], noise[20_000:21_000], noise[30_000:, 3] = 200.0, -5e3, np.nan, np.nan
    noise[40_000:, 2] += 50
    assert not len(found_in(ringing))
    estimator = edgeforce.make_estimator(RIG)
    result = estimator.process(noise)
    assert not result.forces.any()
    status = result.status[estimator.delay :]
    assert status[5000] & status[9000] & Status.OUTLIER and status[20_500] & Status.BLIND


def test_a_hit_is_found_with_a_sensor_missing():
    readings, hits = struck()
    found = found_in(np.where([False, False, False, True], np.nan, readings))
    assert_are(found, hits)
    assert np.all(found[:, 4] == Status.MISSING)


def test_candidates_are_numbered_and_virtual_channels_follow_the_hit():
    rig = rigs.changed(
        rigs.struck_cantilever(candidates=np.linspace(0.1, 0.48, 20).tolist()),
        virtual=[{"name": "tip", "kind": "displacement", "at": 0.48, "unit": "mm"}],
        simulation={
            "load": [
                {
                    "force": "hit",
                    "shape": "impulse",
                    "amplitude": 9.0,
                    "duration": 4e-3,
                    "start": 0.1,
                    "at": 0.3,
                }
            ]
        },
    )
    truth = Simulator(rig).take(2000)
    result = edgeforce.estimate(rig, truth.readings)
    assert set(result["hit_at"][np.isfinite(result["hit_at"])]) == {11.0}
    np.testing.assert_allclose(result["hit"], truth.forces[:, 0], atol=0.4)
    assert np.std(result["tip"] - truth.virtuals[:, 0]) < 0.03 * truth.virtuals.std()


def test_a_hit_on_a_mesh(tmp_path):
    document = rig_document(commands.example_rig("bracket", tmp_path))
    points = [[x, y, 0.01] for x in (0.04, 0.06, 0.08, 0.1) for y in (0.0, 0.02, 0.04)]
    force = {"name": "hit", "kind": "impact", "candidates": points, "direction": [0, 0, -1]}
    load = {
        "force": "hit",
        "shape": "impulse",
        "amplitude": 300.0,
        "duration": 1e-3,
        "start": 0.02,
        "at": points[8],
    }
    document |= {
        "sample_rate": 2e4,
        "force": [force | {"rms": 100.0, "bandwidth": 1e3}],
        "simulation": {"load": [load]},
    }
    rig = parse_rig(document)
    ((_, place, peak, doubt, flags),) = found_in(Simulator(rig).take(1000).readings, rig)
    assert (place, flags) == (9, 0) and doubt < 0.1 and peak == pytest.approx(300, rel=0.05)


@pytest.mark.slow
def test_hits_on_a_structure_that_was_calibrated_at_more_points_than_it_has_sensors(tmp_path):
    lab = Lab([90.0, 240.0, 430.0, 700.0], ["acceleration"] * 5, forces=5, damping=0.03)
    records = [lab.save(tmp_path / f"{at}.csv", lab.hit(at, seconds=1.0)) for at in range(5)]
    calibrated = edgeforce.calibrate(
        edgeforce.load_rig(lab.rig(tmp_path / "rig.toml")), records, band=(20, 1200)
    )
    force = {"name": "hit", "kind": "impact", "candidates": [f"f{at}" for at in range(5)]}
    rig = rigs.changed(
        calibrated,
        sensor=rig_document(calibrated)["sensor"][:3],
        force=[force | {"rms": 30.0, "bandwidth": 500.0}],
    )
    for at in (1, 4):
        table = lab.hit(at, seconds=0.3, width=0.003, before=300)
        result = edgeforce.estimate(rig, lab.save(tmp_path / "service.csv", table))
        assert set(result["hit_at"][np.isfinite(result["hit_at"])]) == {at + 1}
        assert result["hit"].max() == pytest.approx(table[:, at].max(), rel=0.05)
    assert edgeforce.check(rig).ok


def test_a_rig_that_tune_found_poor_flags_every_row():
    result = edgeforce.make_estimator(rigs.changed(RIG, fit={"verdict": "poor"})).process(np.zeros((300, 4)))
    assert np.all(result.status & Status.MISFIT)


def test_other_methods_and_other_forces_are_refused():
    with pytest.raises(InputError, match="akf"):
        edgeforce.make_estimator(RIG, "gdf")
    with pytest.raises(InputError, match="only force"):
        rigs.changed(RIG, force=[*rig_document(RIG)["force"], {"name": "tip", "at": 0.48}])
