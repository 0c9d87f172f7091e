import numpy as np
import pytest
import rainflow
from hypothesis import given
from hypothesis import strategies as st

import edgeforce
from benchmarks.support.commands import example
from benchmarks.support.records import MONDAY, header_of, monitor_of
from edgeforce import InputError, Status
from edgeforce.monitoring.counts import fatigue_figures
from edgeforce.rig.loading import parse_rig

FATIGUE = {"name": "life", "channel": "weld", "curve": {"slope": 3, "range": 1.0, "cycles": 1}}


def event(**keys):
    return {"event": [{"name": "high", "channel": "weld", "above": 5.0} | keys]}


def monitored(tables, weld, status=0, cuts=(), start=MONDAY, prepare=lambda monitor: None):
    """100 rows a second."""
    monitor = monitor_of(header_of(tables))
    monitor.set_clock(start)
    prepare(monitor)
    for block in np.split(np.column_stack(np.broadcast_arrays(2 * weld, weld, status)), sorted(cuts)):
        monitor.push(block)
    monitor.interrupt()
    return monitor


def bodies(monitor, kind):
    return [record.body for record in monitor.records if record.kind == kind]


def pulses(*spans, length=1000):
    values = np.zeros(length)
    for first, stop, height in spans:
        values[first:stop] = height
    return values


def test_intervals_follow_the_clock_and_equal_numpy():
    weld = np.random.default_rng(0).normal(3, 2, 2500)
    intervals = bodies(
        monitored({"statistics": {"interval": 10.0}}, weld, start=MONDAY + 7.005), "statistics"
    )
    assert [interval["time"] - MONDAY for interval in intervals] == [0, 10, 20, 30]
    for interval, part in zip(intervals, np.split(weld, [300, 1300, 2300]), strict=True):
        expected = {
            "min": part.min(),
            "max": part.max(),
            "mean": part.mean(),
            "rms": np.sqrt(np.mean(part**2)),
        }
        assert interval["channels"]["weld"] == pytest.approx(expected | {"samples": len(part), "unit": "MPa"})


@given(st.integers(0, 100), st.lists(st.integers(0, 9000), max_size=30))
def test_records_do_not_depend_on_the_blocking(seed, cuts):
    random = np.random.default_rng(seed)
    weld, status = 2 * random.normal(size=9000), np.repeat(random.choice([0, 0, 0, 2, 32, 1024], 90), 100)
    tables = {"statistics": {"interval": 7.0}, "fatigue": [FATIGUE]} | event(
        below=-5.5, hold=0.05 * (seed % 9)
    )
    whole, cut = monitored(tables, weld, status), monitored(tables, weld, status, cuts)
    assert [record.body for record in whole.records] == [record.body for record in cut.records]
    assert repr(whole.alarm_changes) == repr(cut.alarm_changes) and len(bodies(whole, "event")) > 10
    for one, other in zip(whole.records, cut.records, strict=True):
        assert one.waveform is None or np.array_equal(one.waveform.rows, other.waveform.rows)


@pytest.mark.parametrize("flag", Status)
def test_which_flags_are_load(flag):
    is_known = flag not in (Status.BLIND, Status.SETTLING, Status.RESTARTED, Status.SKIPPED)
    monitor = monitored({"fatigue": [FATIGUE]} | event(), pulses((100, 110, 9.0)), pulses((100, 110, flag)))
    (interval,) = bodies(monitor, "statistics")
    assert (
        interval["flags"] == {flag.name.lower(): 10} and interval["channels"]["weld"]["max"] == 9 * is_known
    )
    assert (interval["fatigue"][0]["damage"], interval["fatigue"][0]["seconds"]) == (
        (729, 10) if is_known else (0, 9.9)
    )
    assert interval["channels"]["gauge"]["max"] == 18 * (flag != Status.OUTLIER)
    assert [e["flags"] for e in bodies(monitor, "event") if e["name"] == "high"] == [
        [flag.name.lower()]
    ] * is_known


def test_intervals_add_up_to_the_count_of_the_whole_with_its_slow_cycles():
    weld = np.random.default_rng(2).normal(size=6000) + 20 * np.sin(np.arange(6000) / 400)
    counts = [
        i["fatigue"][0]
        for i in bodies(
            monitored({"statistics": {"interval": 1.0}, "fatigue": [FATIGUE]}, weld), "statistics"
        )
    ]
    expected = sum(count * size**3 for size, count in rainflow.count_cycles(weld))
    assert (
        sum(count["damage"] for count in counts) == pytest.approx(expected) == counts[-1]["total"]["damage"]
    )


def test_a_sine_of_1_hz_has_its_own_range_as_the_equivalent():
    weld = 50 * np.cos(2 * np.pi * np.arange(10_001) / 100)
    tables = {"fatigue": [FATIGUE | {"curve": "EN1993:71", "factor": 1.0}]}
    (count,) = bodies(monitored(tables, weld), "statistics")[0]["fatigue"]
    figures = fatigue_figures(count, count["total"])
    assert figures["equivalent_range_1hz"] == pytest.approx(100, rel=1e-4) and figures["cycles"] == 100
    assert figures["life_years"] == pytest.approx(715_822 / 86400 / 365.25, rel=1e-3)


def test_an_event_has_its_time_peak_duration_impulse_and_waveform():
    weld = pulses((300, 320, 6.0), (310, 311, 8.0))
    monitor = monitored(event(before=0.2, after=0.3), weld)
    record = monitor.records[0]
    expected = {"time": MONDAY + 3.1, "start": MONDAY + 3, "peak": 8, "duration": 0.2, "impulse": 1.22}
    assert {key: record.body[key] for key in expected} == pytest.approx(expected, abs=1e-6, rel=0)
    assert record.waveform.rows[:, 1].tolist() == weld[290:341].tolist() and record.waveform.peak_row == 20
    assert [(alarm.is_on, alarm.sample) for alarm in monitor.alarm_changes] == [(True, 300), (False, 340)]


@pytest.mark.parametrize(
    ("keys", "between", "peaks"),
    [
        ({"hold": 0.0}, 4.8, [7]),
        ({"hold": 0.0, "hysteresis": 0.1}, 4.8, [6, 7]),
        ({"hold": 0.5}, 0.0, [7]),
        ({"hold": 0.49}, 0.0, [6, 7]),
        ({"hold": 0.0}, np.nan, [7]),
        ({"hold": 0.0, "confirm": 0.2}, 0.0, [7]),
        ({"hold": 0.0, "below": -5.0}, -9.0, [-9]),
    ],
)
def test_hysteresis_hold_and_confirmation(keys, between, peaks):
    weld = pulses((100, 110, 6.0), (110, 160, between), (160, 190, 7.0))
    assert [found["peak"] for found in bodies(monitored(event(**keys), weld), "event")] == peaks


@pytest.mark.parametrize(("between", "peaks"), [(-4.8, [-7]), (-4.7, [-6, -7])])
def test_a_lower_limit_has_its_hysteresis_above_it(between, peaks):
    weld = pulses((100, 110, -6.0), (110, 160, between), (160, 190, -7.0))
    tables = event(below=-5.0, hysteresis=0.25, hold=0.0)
    assert [found["peak"] for found in bodies(monitored(tables, weld), "event")] == peaks


def test_blind_rows_do_not_keep_an_alarm_from_being_confirmed():
    status = (np.arange(6000) % 150 == 149) * Status.BLIND
    monitor = monitored(event(confirm=2.0), np.full(6000, 50.0), status)
    assert [found["duration"] for found in bodies(monitor, "event")] == [59.99]


def test_time_within_the_hysteresis_confirms_no_alarm():
    assert not monitored(event(confirm=2.0), pulses((100, 900, 4.9), (100, 101, 6.0))).alarm_changes


def test_a_sensor_is_lost_after_a_second_until_it_is_back():
    monitor = monitored({}, pulses((100, 150, np.nan), (300, 600, np.nan)))
    assert [(alarm.label, alarm.is_on, alarm.sample) for alarm in monitor.alarm_changes] == [
        ("sensor lost: gauge", True, 300),
        ("sensor lost: gauge", False, 700),
    ]


def test_a_long_alarm_keeps_the_waveform_of_its_peak_and_says_that_it_is_unfinished():
    record = monitored(event(), pulses((100, 50_000, 6.0), (200, 201, 9.0), length=50_000)).records[0]
    assert record.body["unfinished"] and record.waveform.rows[record.waveform.peak_row, 1] == 9


def test_a_change_and_each_isolated_sensor_are_events():
    status = pulses((100, 700, Status.ISOLATED), (800, 850, Status.CHANGED))
    changes = [(100, "gauge", True), (300, "other", True), (500, "gauge", False), (700, "other", False)]
    found = bodies(
        monitored({}, pulses(), status, prepare=lambda monitor: monitor.note_isolations(changes)), "event"
    )
    assert [(e["name"], e.get("sensor"), e["time"] - MONDAY, e["duration"]) for e in found] == [
        ("sensor isolated", "gauge", 1, 4),
        ("sensor isolated", "other", 3, 4),
        ("structure changed", None, 8, 0.5),
    ]
    assert bodies(monitored({}, pulses(), status), "event")[0]["duration"] == 6  # a recording names no sensor


@pytest.mark.parametrize(
    "tables", [{}, {"event": [{"name": "hit", "channel": "hit", "above": 1.0, "below": -1.0, "hold": 0.0}]}]
)
def test_each_located_hit_is_one_event_with_its_place(tables):
    estimates = [("hit", "N"), ("hit_at", "m"), ("hit_at_std", "m")]
    monitor = monitor_of(
        header_of(tables | {"force": [{"name": "hit", "kind": "impact"}]}, estimates=estimates)
    )
    force, place = (
        pulses((100, 104, 3.0), (107, 109, -4.0)),
        pulses((0, 1000, np.nan), (99, 105, 0.2), (106, 110, 0.4)),
    )
    monitor.push(np.column_stack([pulses(), force, place, place / 100, pulses()]))
    assert [(e["peak"], e["at"], e["at_std"]) for e in bodies(monitor, "event")] == [
        pytest.approx((3, 0.2, 0.002)),
        pytest.approx((-4, 0.4, 0.004)),
    ]
    assert bool(monitor.alarm_changes) == bool(tables)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"event": [{"name": "a", "channel": "tip"}]}, "no limit"),
        ({"event": [{"name": "a", "channel": "tip", "above": 1.0, "below": 2.0}]}, "never end"),
        ({"event": [{"name": "a", "channel": "tipp", "above": 1.0}]}, "did you mean 'tip'"),
        (
            {"event": [{"name": "a", "channel": "tip", "above": 1.0, "after": 1e4}]},
            "`before` + `after` under",
        ),
        ({"event": [{"name": "a", "channel": "tip", "above": 1.0}] * 2}, "more than one"),
        ({"fatigue": [{"name": "a", "channel": "tip", "curve": "EN1993:70"}]}, "EN1993:71"),
        ({"fatigue": [{"name": "a", "channel": "root", "curve": "DNV:D"}]}, "MPa per microstrain"),
        ({"fatigue": [{"name": "a", "channel": "tip", "curve": {"slope": 3}}]}, "needs `slope` and `range`"),
        ({"log": {"keep": "summary", "rotate_megabytes": 5.0}}, "summary_megabytes"),
        ({"mqtt": {"host": "127.0.0.1", "topic": "a/#"}}, "a topic is"),
        ({"modbus": {"port": 5020, "baud": 9600}}, "no effect on TCP"),
    ],
)
def test_a_slip_in_a_table_is_named(tables, cause):
    with pytest.raises(InputError) as refusal:
        edgeforce.estimate(parse_rig(example(**tables)), np.zeros((10, 3)))
    assert cause in str(refusal.value)
