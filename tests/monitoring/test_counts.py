"""What a count adds up, which counts continue each other, and what is said of them."""

import json

import numpy as np
import pytest
import rainflow
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.monitoring import true_damage
from benchmarks.support.records import header_of, monitor_of
from edgeforce import Status
from edgeforce.monitoring.counts import YEAR, carried_on, fatigue_figures
from edgeforce.monitoring.statistics import joined
from edgeforce.monitoring.wording import fatigue_cautions, life_text

CUBIC = {"name": "life", "channel": "weld", "curve": {"slope": 3, "range": 1.0, "cycles": 1}}
STEEL = CUBIC | {"curve": "EN1993:71"}
WALK = 3 * np.random.default_rng(0).normal(size=3000).cumsum()


def monitor_with(*tables, unit="MPa", **document):
    estimates = [("weld", unit), ("weld_std", unit)]
    return monitor_of(header_of({"fatigue": list(tables), **document}, estimates=estimates))


def figures_after(monitor, weld, std=0.0, status=0, gauge=0.0):
    """100 rows a second."""
    monitor.push(np.column_stack(np.broadcast_arrays(gauge, weld, std, status)).astype(float))
    return fatigue_figures(*(monitor.save()[0][key] for key in ("definition", "total")))


def cubic_damage(values, least=0.0):
    return sum(count * size**3 for size, count in rainflow.count_cycles(values) if size > least)


def test_the_factor_multiplies_each_range():
    assert figures_after(monitor_with(STEEL | {"factor": 1.3}), WALK)["damage"] == pytest.approx(
        true_damage(1.3 * WALK)
    )


def test_the_gate_passes_over_small_cycles():
    values = np.concatenate([[500.0], WALK, [-500.0]])
    found = figures_after(monitor_with(CUBIC | {"gate": 10.0}), values)
    assert found["cycles"] == sum(count for size, count in rainflow.count_cycles(values) if size > 10)


def test_a_stress_in_pascals_meets_the_curve_in_megapascals():
    assert figures_after(monitor_with(STEEL, unit="Pa"), 1e6 * WALK)["damage"] == pytest.approx(
        true_damage(WALK)
    )


def test_a_sensor_is_monitored_after_its_offset_and_scale():
    sensor, event = (
        {"name": "gauge", "offset": -1900.0, "scale": 2.0},
        {"name": "high", "channel": "gauge", "above": -1e4},
    )
    monitor = monitor_with(CUBIC, sensor=[sensor], event=[event])
    figures_after(monitor, WALK, gauge=WALK - 1900)
    high, interval = monitor.unfinished()
    greatest = [interval.body["channels"]["gauge"]["max"], high.body["peak"], high.waveform.rows[:, 0].max()]
    assert greatest == pytest.approx([2 * WALK.max()] * 3)


def test_joined_intervals_equal_the_whole():
    monitor = monitor_with(CUBIC, statistics={"interval": 20.0})
    figures_after(monitor, WALK)
    monitor.interrupt()
    whole = joined(*(record.body for record in monitor.records))["channels"]["weld"]
    assert (whole["mean"], whole["rms"]) == pytest.approx((WALK.mean(), np.sqrt(np.mean(WALK**2))))


@given(st.floats(0.001, 0.2), st.sampled_from([0.0, 40.0, -1000.0]))
def test_a_band_in_proportion_to_the_value_gives_the_damage_of_the_scaled_record(share, mean):
    values = WALK + mean
    found = figures_after(monitor_with(STEEL), values, share * np.abs(values))
    ends = [true_damage((1 + sign * 1.96 * share) * values) for sign in (-1, 1)]
    assert [found["damage_low"], found["damage_high"]] == pytest.approx(ends, rel=1e-6)


def test_a_band_of_noise_is_independent_at_the_two_ends_and_can_lift_a_cycle_over_the_cut_off():
    found = figures_after(monitor_with(STEEL), [0.0, 27.0, 0.0], 1.0)
    assert (found["damage_low"], found["damage"], found["life_years"]) == (0, 0, None)
    assert found["damage_high"] == pytest.approx(true_damage(np.array([0, 27 + 1.96 * 2**0.5, 0])))


def test_ripples_within_a_wide_band_do_not_become_large_cycles():
    assert figures_after(monitor_with(STEEL), WALK / 100, 50.0)["damage_high"] == 0


def test_a_gauge_has_an_interval_from_its_factor_whatever_its_zero():
    table, sensor = CUBIC | {"channel": "gauge"}, [{"name": "gauge", "noise": 1e-3}]
    found = figures_after(monitor_with(table, sensor=sensor), 0.0, gauge=WALK - 1900)
    assert found["damage_high"] / found["damage"] == pytest.approx((1 + 1.96 * 0.015) ** 3, rel=1e-3)


def test_cautions_go_by_the_share_of_the_damage_and_not_of_the_samples():
    weld = np.tile([0.0, 1.0], 500)
    weld[501] = 10
    peak = np.arange(1000) == 501
    found = figures_after(monitor_with(CUBIC), weld, status=peak * Status.MISFIT)
    assert found["flagged_share"] == pytest.approx(1000 / cubic_damage(weld), rel=0.01)
    assert "67 % of the damage" in fatigue_cautions([found])[0]
    weld[501] = 100
    quiet = np.abs(np.arange(1000) - 501) > 100
    quiet[[0, -1]] = False
    weld[quiet] = 0.5 + weld[quiet] / 10
    assert not fatigue_cautions([figures_after(monitor_with(CUBIC), weld, status=quiet * Status.MISFIT)])


@pytest.mark.parametrize(
    ("flag", "seconds", "is_said"),
    [
        (Status.ISOLATED, 60, True),
        (Status.MISFIT, 60, True),
        (Status.MISFIT, 15, False),
        (Status.MISSING, 60, False),
    ],
)
def test_a_gauge_that_has_come_loose_is_cautioned_though_it_adds_no_damage(flag, seconds, is_said):
    gauge, status = np.random.default_rng(0).normal(size=20_000), np.zeros(20_000)
    gauge[-100 * seconds :] *= 0.01
    status[-100 * seconds :] = flag
    found = figures_after(monitor_with(CUBIC | {"channel": "gauge"}), 0.0, status=status, gauge=gauge)
    assert found["flagged_share"] < 0.01
    assert ["disagreed for 60 s" in caution for caution in fatigue_cautions([found])] == [True] * is_said


@given(st.integers(0, 100), st.lists(st.integers(0, 3000), max_size=5))
def test_restarts_and_renaming_change_no_figure(seed, cuts):
    random = np.random.default_rng(seed)
    rows = WALK, random.uniform(0.1, 2, 3000), np.repeat(random.choice([0, 0, 2, 32], 100), 30)
    whole, saved = figures_after(monitor_with(STEEL), *rows), []
    for run, part in enumerate(np.split(np.array(rows), sorted(cuts), axis=1)):
        monitor = monitor_with(STEEL | {"name": f"run {run}", "used": run / 10})
        monitor.restore(saved)
        found = figures_after(monitor, *part)
        saved = json.loads(json.dumps(monitor.save(), allow_nan=False))
        assert not monitor.new_counts
    same = [
        key for key in whole if key not in ("used", "remaining_years") and not isinstance(whole[key], str)
    ]
    assert [found[key] for key in same] == pytest.approx([whole[key] for key in same], rel=1e-9)


@pytest.mark.parametrize("channel", ["weld", "gauge"])
@pytest.mark.parametrize(
    ("moved", "is_new"), [({"at": 4}, False), ({"at": 4.5}, True), ({"face": "top"}, True)]
)
def test_a_moved_channel_begins_a_new_count_and_says_so(channel, moved, is_new):
    def placed(keys):
        table = {"name": channel, "kind": "strain", "at": 4.0, "face": "bottom"} | keys
        return monitor_with(
            CUBIC | {"channel": channel}, **{"virtual" if channel == "weld" else "sensor": [table]}
        )

    first, second = placed({}), placed(moved)
    damage = figures_after(first, WALK, gauge=WALK)["damage"]
    second.restore(first.save())
    assert second.save()[0]["total"]["damage"] == damage * (not is_new)
    assert ["place or kind has changed" in caution for caution in second.new_counts] == [True] * is_new


def test_a_count_of_the_first_release_is_carried_on_and_takes_the_interval_of_what_follows():
    first, second = monitor_with(CUBIC), monitor_with(CUBIC)
    figures_after(first, WALK[:1500])
    (saved,) = first.save()
    released = {key: saved[key] for key in ("reversals", "extreme", "direction")} | {
        "definition": {
            key: value for key, value in saved["definition"].items() if key not in ("place", "used")
        },
        "total": {key: saved["total"][key] for key in ("damage", "cycles", "power_sum", "seconds")},
    }
    assert fatigue_figures(released["definition"], released["total"])["damage_high"] is None
    second.restore([released])
    found = figures_after(second, WALK[1500:], 0.05 * np.abs(WALK[1500:]))
    assert found["damage"] == pytest.approx(cubic_damage(WALK))
    assert found["damage_high"] == pytest.approx(cubic_damage((1 + 1.96 * 0.05) * WALK))


def test_twin_tables_each_continue_their_own_count():
    a, b, c = (monitor_with(CUBIC | {"name": name}).save()[0]["definition"] for name in "abc")
    assert carried_on([c, a], [a, b]) == [1, 0]
    assert carried_on([c, a], [a]) == [None, 0]


@pytest.mark.parametrize(
    ("used", "seconds", "years", "words"),
    [
        (0.0, 60, 17.46, "about 20 years of life left at this rate, from only 60 s of record"),
        (0.5, YEAR / 2, 8.48, "about 8.5 years of life left at this rate, from 183 days of record"),
        (1.2, 60, 0.0, "no life left"),
    ],
)
def test_the_remaining_life_follows_used_and_has_few_digits(used, seconds, years, words):
    definition = monitor_with(CUBIC | {"used": used}).save()[0]["definition"]
    found = fatigue_figures(
        definition, {"damage": seconds / YEAR / (17.96 if used else 17.46), "seconds": seconds}
    )
    assert found["remaining_years"] == pytest.approx(years, abs=0.01) and life_text(found) == words
