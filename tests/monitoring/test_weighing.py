"""Vehicles are weighed on a girder that is simulated by other code, and on a real railway bridge."""

import json
import threading
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks import weighing
from benchmarks.support.bridges import Bridge, Lorry
from benchmarks.weighing import REFERENCE, errors, known_runs, rms, weighed
from edgeforce.errors import InputError
from edgeforce.monitoring.weighing.passages import LONGEST_SECONDS, _scan
from edgeforce.monitoring.weighing.scale import Scale
from edgeforce.monitoring.weighing.tally import VehicleTally
from edgeforce.outputs.mqtt.payloads import influx_payload, json_payload
from edgeforce.recordings.stored.summary_file import Record
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.runtime import live_weighing
from edgeforce.structures.influence import crossing_of
from tests.recordings.reading import DATA

BRIDGE = Bridge()
DRAWN = parse_rig(BRIDGE.document(reference=REFERENCE))
ARTIC = Lorry(2.0, 22.0, (65e3, 110e3, 75e3, 75e3, 75e3), (3.6, 5.8, 1.3, 1.3))
RIGID = Lorry(8.0, -16.0, (55e3, 90e3), (5.0,))


@cache
def calibrated():
    return edgeforce.calibrate(DRAWN, [known_runs(BRIDGE, np.random.default_rng(7))])


def readings_of(*lorries, seconds=12.0):
    return BRIDGE.readings(lorries, seconds, np.random.default_rng(8))


def test_the_models_lines_are_the_textbooks():
    lines = crossing_of(DRAWN).from_left
    x, at = lines.places[:, None], np.array([sensor.at for sensor in DRAWN.sensors[:4]])
    moment = np.minimum(x, at) * (20 - np.maximum(x, at)) / 20
    microstrain = 1e6 * moment * 0.6 / (210e9 * (0.5 * 1.2**3 - 0.484 * 1.12**3) / 12)
    np.testing.assert_allclose(lines.values, microstrain, atol=1e-4 * microstrain.max())


def test_lorries_are_weighed_and_the_band_holds_with_and_without_calibration():
    lorries, readings = weighing.traffic("drifting", BRIDGE, 20, np.random.default_rng(11))
    gross, speed, is_counted, std, _ = errors(weighed(calibrated(), readings), lorries, 20.0)
    assert len(gross) == 20 and rms(gross) < 0.02 and rms(speed) < 0.02 and is_counted.mean() >= 0.85
    assert (np.abs(gross) < 2 * std).all() and np.median(std) < 0.025
    gross, _, _, wider, _ = errors(weighed(DRAWN, readings[:7000]), lorries, 20.0)
    assert (np.abs(gross) > 0.02).all() and (np.abs(gross) < wider).all() and wider.min() > 2 * std.max()


def test_a_report_gives_each_vehicle_with_its_axles_front_first(tmp_path):
    document = rig_document(calibrated())
    document["force"][0]["name"] = "<b>lorry"
    figures = edgeforce.report(readings_of(ARTIC, RIGID), parse_rig(document), out=tmp_path / "r.html")
    assert figures["event_counts"] == {"<b>lorry": 2}
    for event, lorry in zip(figures["events"], (ARTIC, RIGID), strict=True):
        assert event["axles"] == pytest.approx(lorry.axles, rel=0.15)
        assert event["spacings"] == pytest.approx(lorry.spacings, abs=0.15)
        assert [event["start"], event["time"]] == pytest.approx([lorry.arrival, lorry.middle(20)], abs=0.03)
    classes = figures["vehicles"]["by_axles"]
    assert [(c["axles"], c["from_left"], c["from_right"]) for c in classes] == [(2, 0, 1), (5, 1, 0)]
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "not for legal weighing" in page and "<b>lorry" not in page


@cache
def two_lorries():
    return readings_of(ARTIC, RIGID)[:, :4]


@settings(max_examples=25, deadline=None)
@given(st.lists(st.integers(0, 2400), max_size=6), st.sampled_from([200.0, 600.0]))
def test_passages_do_not_depend_on_the_blocks(cuts, rate):
    def passages(cuts):
        finder, readings = cached_scale().finder(rate), np.repeat(two_lorries(), round(rate / 200), axis=0)
        found = [
            p for block in np.split(readings, sorted(cuts)) for _, p in finder.push(block, 0 * block[:, 0])
        ]
        return [(each.first, each.readings.tobytes()) for each in found]

    assert len(whole := passages([])) == 2 and passages(cuts) == whole


@cache
def cached_scale():
    return Scale(DRAWN)


@pytest.mark.parametrize(
    ("arrival", "speed", "is_separated"),
    [(2.3, -16.0, True), (3.2, 22.0, True), (2.85, 22.0, False), (2.0, 19.0, False)],
    ids=["meeting", "following", "tailgating", "overtaken"],
)
def test_two_vehicles_at_once_are_separated_or_flagged(arrival, speed, is_separated):
    lorries = ARTIC, RIGID._replace(arrival=arrival, speed=speed)
    events = weighed(calibrated(), readings_of(*lorries, seconds=7.0))
    if is_separated:
        gross, _, is_counted, std, _ = errors(events, lorries, 20.0)
        assert len(gross) == len(events) == 2 and is_counted.all() and (np.abs(gross) < 2 * std).all()
    else:
        assert events and all("multiple" in e["flags"] and e["gross_std"] > 0.29 * e["gross"] for e in events)


def test_faults_of_the_gauges_are_passed_over_or_flagged():
    def event_with(gauges, factor):
        readings = readings_of(ARTIC, seconds=6.0)
        readings[:, gauges] *= factor
        (event,) = weighed(calibrated(), readings)
        return event

    for factor in (np.nan, 0.0):
        assert event_with([1], factor)["gross"] == pytest.approx(400e3, rel=0.02)
    assert "misfit" in event_with([1], 0.6)["flags"]
    alone = event_with([0, 1, 2], np.nan)
    assert alone["flags"] == ["unweighed"] and alone["gross"] is None


def test_a_passage_that_is_cut_gets_no_weight_and_an_empty_beam_no_event():
    readings = readings_of(ARTIC, RIGID)
    events = weighed(calibrated(), readings[520:1750])
    assert [(event["flags"], event["gross"]) for event in events] == [(["unweighed", "partial"], None)] * 2
    assert weighed(calibrated(), readings_of(seconds=60.0)) == []


def test_traffic_with_no_gap_is_cut_into_pieces_of_bounded_length():
    seconds = np.arange(200 * 200)[:, None] / 200
    endless = 100 * np.sin(seconds + np.arange(4)) ** 2
    found = [each for _, each in cached_scale().finder(200.0).push(endless, np.zeros(len(endless)))]
    assert [(round(each.seconds), each.is_whole) for each in found] == [(LONGEST_SECONDS, False)] * 2


def test_a_live_run_and_a_recount_of_its_log_give_the_same_vehicles(tmp_path):
    table = np.column_stack([np.arange(2400) / 200, readings_of(ARTIC, RIGID)])
    np.savetxt(tmp_path / "in.csv", table, "%.9g", ",", header="time [s],g1,g2,g3,g4,a1,a2", comments="")
    source = {"name": "file", "kind": "replay", "file": str(tmp_path / "in.csv"), "speed": 20.0}
    rig = parse_rig(rig_document(calibrated()) | {"source": [source], "realtime": {"max_backlog": 30.0}})
    live = edgeforce.run(rig, 12, out=tmp_path / "logs")["events"]
    stored = edgeforce.report(tmp_path / "logs")["events"]
    recounted = edgeforce.report(tmp_path / "logs", start=0.0, end=11.99)["events"]
    by_model = edgeforce.report(tmp_path / "logs", DRAWN)["events"]
    weights = [[event["gross"] for event in events] for events in (live, stored, recounted, by_model)]
    assert weights[0] == weights[1] == pytest.approx([400e3, 145e3], rel=0.02)
    assert weights[2] == pytest.approx(weights[0], rel=2e-3)
    assert weights[3] == pytest.approx(np.divide(weights[0], 1.04), rel=0.02)


def test_a_stalled_weighing_holds_nothing_up_and_its_queue_is_bounded(monkeypatch):
    scale, go_on = Scale(DRAWN), threading.Event()
    (_, passage), _ = scale.finder(200.0).push(two_lorries(), np.zeros(2400))
    weigh = scale.weigh
    monkeypatch.setattr(scale, "weigh", lambda *job: go_on.wait(60) and weigh(*job))
    monkeypatch.setattr(live_weighing, "_WAITING_VALUES", passage.readings.size)
    live = live_weighing.LiveWeighing(scale)
    for time in range(5):
        live.add(passage, time)
    assert [record.body["flags"] for record in live.take()] == [["unweighed"]] * 3
    go_on.set()
    live.finish(60)
    assert [len(record.body["axles"]) for record in live.take()] == [5, 5] and live.passed_over == 3


def test_mqtt_carries_a_vehicle_in_both_formats():
    (event,) = weighed(DRAWN, readings_of(RIGID))
    assert json.loads(json_payload("n", "s", 1, Record("event", event)))["axles"] == event["axles"]
    head, fields, _ = influx_payload("n", "s", 1, Record("event", event)).split(" ")
    fields = dict(field.split("=") for field in fields.split(","))
    assert head == "edgeforce_event,name=lorry,node=n,unit=N"
    wanted = [2, event["axles"][1], event["spacings"][0], event["speed"]]
    assert [float(fields[key]) for key in ("axle_count", "axle_2", "spacing_1", "speed")] == wanted


@given(st.lists(st.floats(1e3, 1e8), min_size=1, max_size=30))
def test_the_histogram_is_numpys_and_stays_small(weights):
    tally = VehicleTally()
    for gross in weights:
        tally.add({"gross": gross, "axles": [gross], "speed": 1.0, "flags": []})
    width, counts = tally.figures()["histogram"].values()
    assert (
        len(counts) <= 64 and counts == np.histogram(weights, width * np.arange(len(counts) + 1))[0].tolist()
    )


def test_calibration_passes_over_other_traffic_and_learns_a_reversed_gauge(caplog):
    known = Lorry(14.0, 20.0, *REFERENCE.values())
    readings = readings_of(ARTIC, known, seconds=18.0) * [1, -1, 1, 1, 1, 1]
    rig = edgeforce.calibrate(DRAWN, [readings])
    assert rig.influence.from_right is None and "g2 -0.9" in caplog.text
    same_way, other_way = weighed(rig, readings_of(ARTIC, RIGID) * [1, -1, 1, 1, 1, 1])
    assert [same_way["gross"], other_way["gross"]] == pytest.approx([400e3, 145e3], rel=0.02)
    assert other_way["gross_std"] / 145e3 > 0.03 > same_way["gross_std"] / 400e3


@pytest.mark.parametrize("newtons", [9.81, 1e3], ids=["kg", "kN"])
def test_a_reference_in_another_unit_is_refused(newtons):
    reference = REFERENCE | {"axles": [load / newtons for load in REFERENCE["axles"]]}
    readings = readings_of(Lorry(2.0, 20.0, *REFERENCE.values()), seconds=6.0)
    with pytest.raises(InputError, match="give its axles in N"):
        edgeforce.calibrate(parse_rig(BRIDGE.document(reference=reference)), [readings])


def test_calibration_refuses_what_it_cannot_use():
    for rig, readings, words in (
        (parse_rig(BRIDGE.document()), readings_of(RIGID), "add, in N and m, reference"),
        (DRAWN, readings_of(), "has no whole passage"),
        (DRAWN, readings_of(ARTIC), "no passage looks like the reference"),
        (DRAWN, readings_of(RIGID) * [1, 1, 0, 1, 1, 1], "gauge 'g3' is missing, stuck or clipped"),
    ):
        with pytest.raises(InputError, match=words):
            edgeforce.calibrate(rig, [readings])


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        ("sensor", {"at": 5.0}, "'g1' was calibrated as '3.4 m"),
        ("force", {"reference": {"axles": [1.0, 2.0]}}, "spacings"),
        ("force", {"kind": "ambient", "reference": None}, r"\[influence\] has an effect only"),
        ("influence", {"format": 2}, "upgrade edgeforce"),
        ("influence", {"places": {}}, "lines are incomplete"),
    ],
)
def test_a_rig_that_cannot_weigh_is_refused(table, keys, words):
    document = rig_document(calibrated())
    (document[table] if table == "influence" else document[table][0]).update(keys)
    with pytest.raises(InputError, match=words):
        Scale(parse_rig(document))


def test_a_real_train_is_weighed_by_another_and_a_misfit_is_flagged():
    if not (trains := weighing.railway_readings(DATA)):
        pytest.skip("the railway bridge's records are not here")
    rig = edgeforce.calibrate(weighing.railway_rig(), [trains["train3"]])
    (train,) = weighed(rig, trains["train5"])
    assert train["gross"] == pytest.approx(sum(weighing.PASSENGER_TRAIN["axles"]), rel=0.1)
    assert train["spacings"] == pytest.approx(weighing.PASSENGER_TRAIN["spacings"], abs=0.3)
    assert not train["flags"] and all(event["flags"] for event in weighed(rig, trains["train4"]))


def test_the_first_vehicle_does_not_wait_for_the_compiler():
    scale = cached_scale()
    readings = np.asfortranarray(readings_of(ARTIC)[:, scale.crossing.columns])
    assert len(scale.finder(BRIDGE.rate).push(readings, np.zeros(len(readings)))) == 1
    assert [rows.layout for rows, *_ in _scan.signatures] == ["C"]
