"""A temporary gauge teaches a channel that the model cannot give."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks.ambient import score
from benchmarks.random_rigs import ambient, cases
from edgeforce.analysis.tuning.teaching import teach
from edgeforce.errors import InputError
from edgeforce.rig.rewrite import with_changes
from edgeforce.workflows.estimate import Estimation

ZERO = -1900.0


def _with_hot_spot(columns):
    """It is 40 % above the beam's own strain, and feels an axle 15 ms before the gauge g2 does."""
    hot = 1.4 * columns["truth"] + 0.3 * np.roll(columns["g2"], -3)
    return columns | {"truth": hot, "temporary": hot + ZERO}


@cache
def taught():
    site = ambient.bridge(3, seconds=40.0, load="lorries")
    drawn = with_changes(site.rig, {"virtual": [{"measured": "temporary"}]})
    return edgeforce.tune(drawn, _with_hot_spot(site.fitted)), _with_hot_spot(site.scored)


def readings():
    rig, columns = taught()
    return np.column_stack([columns[sensor.name] for sensor in rig.sensors])


def test_it_needs_no_such_column_later_and_is_scored_against_one():
    rig, columns = taught()
    found, modelled = (score(own, columns, "truth") for own in (rig, with_changes(rig, {"taught": None})))
    assert found.error < 5 < 25 < modelled.error
    assert found.inside > 85 and found.std < 3 * found.error
    job = Estimation(rig, columns)
    list(job.rows())
    assert job.stream.errors()["spot"]["error_percent"] == pytest.approx(found.error, rel=0.05)


@pytest.mark.parametrize("lost", [["g1"], ["g0", "g1"]])
def test_the_band_holds_when_sensors_go_missing(lost):
    rig, columns = taught()
    broken = {name: np.where(np.arange(len(columns[name])) < 500, columns[name], np.nan) for name in lost}
    assert score(rig, columns | broken, "truth", above=10.0).inside > 85


def test_rows_that_fall_back_to_the_model_after_a_short_gap_are_flagged():
    rig, columns = taught()
    healthy = edgeforce.estimate(rig, columns)
    samples = readings()
    samples[3000] = np.nan
    found = edgeforce.estimate(rig, samples)
    differs = (found["spot"] != healthy["spot"])[:4000]
    assert differs.sum() > 20 and not healthy.status.any()
    assert np.sum(differs != (found.status[:4000] != 0)) <= 1  # the row finished as the gap arrives


def test_a_spike_does_not_reach_the_channel():
    rig, columns = taught()
    spiked = columns["g1"] + 5000.0 * (np.arange(len(columns["g1"])) == 3000)
    change = (
        edgeforce.estimate(rig, columns | {"g1": spiked})["spot"] - edgeforce.estimate(rig, columns)["spot"]
    )
    assert np.abs(change).max() < 0.2 * np.abs(columns["truth"]).max()


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 1500), min_size=1, max_size=8))
def test_blocks_and_a_look_at_the_end_change_nothing(cuts):
    estimator, samples = edgeforce.make_estimator(taught()[0]), readings()[:1500]
    samples[700, 1], samples[1000, 0] = np.nan, 5000.0
    whole, parts = estimator.process(samples), []
    estimator.reset()
    for block in np.split(samples, sorted(cuts)):
        parts.append(estimator.process(block))
        estimator.finish()
    for field in ("virtuals", "virtual_std"):
        np.testing.assert_array_equal(
            np.vstack([getattr(part, field) for part in parts]), getattr(whole, field)
        )


def test_tracking_leaves_the_channel_taught():
    rig, samples = taught()[0], readings()[:3000]
    plain = edgeforce.make_estimator(rig).process(samples)
    estimator = edgeforce.make_estimator(with_changes(rig, {"tracking": {"limit": 7.0}}))
    tracked = [estimator.process(block).virtuals for block in np.split(samples, [700, 701, 2000])]
    np.testing.assert_allclose(np.vstack(tracked)[500:], plain.virtuals[500:])


def test_tracking_widens_the_band_of_a_taught_stress_by_the_shift():
    rig, samples = taught()[0], readings()[:5000]
    place = rig.taught.channels["spot"].place.replace("strain", "stress")
    as_stress = {"kind": "stress", "unit": "Pa"}
    rig = with_changes(rig, {"virtual": [as_stress], "taught": {"channels": {"spot": {"place": place}}}})
    plain = edgeforce.make_estimator(rig).process(samples)
    tracked = edgeforce.make_estimator(with_changes(rig, {"tracking": {"initial": -2.0}})).process(samples)
    assert np.abs(tracked.parameters[-500:]).max() > 1
    by_shift = tracked.parameters / 100 * plain.virtuals
    expected = np.hypot(plain.virtual_std, by_shift)
    np.testing.assert_allclose(tracked.virtual_std[-500:], expected[-500:], rtol=1e-4)


def test_a_changed_rig_does_not_use_the_lesson_in_silence(caplog):
    rig, _ = taught()
    edgeforce.make_estimator(rig, delay=0.0)
    edgeforce.make_estimator(with_changes(rig, {"virtual": [{"at": 3.0}]}))
    assert "taught with a longer delay" in caplog.text and "taught at another place" in caplog.text
    with pytest.raises(edgeforce.InputError, match="changed since 'spot' was taught"):
        edgeforce.make_estimator(with_changes(rig, {"sensor": [{"at": 2.0}, {}, {}, {}, {}]}))


def test_a_dead_temporary_gauge_is_refused_and_an_absent_one_keeps_the_lesson():
    rig, columns = taught()
    short = {name: values[:3000] for name, values in columns.items() if name != "temporary"}
    noise = np.random.default_rng(0).normal(size=3000)
    with pytest.raises(edgeforce.InputError, match="explain little of 'temporary'"):
        edgeforce.tune(rig, short | {"temporary": noise}, levels_only=True)
    assert edgeforce.tune(rig, short, levels_only=True).taught == rig.taught


def test_calibrate_teaches_too():
    case = cases.draw("chain", 0, rows=4000)
    rig, record = case.scored.drawing, case.scored
    columns = dict(zip((sensor.name for sensor in rig.sensors), record.readings.T, strict=True))
    columns |= {"cell": record.forces[:, 0], "temporary": 1.5 * case.strain}
    drawn = with_changes(rig, {"force": [{"measured": "cell"}], "virtual": [{"measured": "temporary"}]})
    fitted = edgeforce.calibrate(drawn, [columns], (0.0, 2 * record.bandwidth))
    assert score(fitted, columns, "temporary").error < 10


def _notes_on(change):
    rig, columns = taught()
    table = np.column_stack([readings(), np.full(len(readings()), np.nan), change(columns["truth"])])
    return teach(rig, [[table]]).notes[1:]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda hot: -hot, "has the opposite sign"),
        (lambda hot: 1e3 * hot, "check that its column is in"),
        (lambda hot: hot + hot.std(), "stays in the channel"),
    ],
    ids=["reversed", "unit", "zero"],
)
def test_a_suspect_temporary_gauge_is_named(change, words):
    (note,) = _notes_on(change)
    assert words in note


def test_a_sound_temporary_gauge_raises_no_doubt_and_one_in_plain_strain_is_refused():
    assert _notes_on(lambda hot: hot) == []
    with pytest.raises(InputError, match="give its column in"):
        _notes_on(lambda hot: 1e-6 * hot)
