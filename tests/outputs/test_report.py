import itertools
import json
import re
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
import rainflow

import edgeforce
from benchmarks.monitoring import true_damage
from benchmarks.support import commands
from benchmarks.support.commands import columns_of, example, refusal, started, write_rig
from benchmarks.support.records import MONDAY, header_of, write_log
from edgeforce import InputError
from edgeforce.monitoring import digest
from edgeforce.monitoring.channels import NO_ESTIMATE
from edgeforce.outputs.summary_store import SummaryStore
from edgeforce.recordings.formats import log
from edgeforce.recordings.stored.summary_file import Record, Waveform, open_summary
from edgeforce.recordings.timing import span
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator
from edgeforce.workflows.estimate import Estimation
from edgeforce.workflows.export import export

HOSTILE = "<img src=x onerror=alert(1)> $x^$"
TABLES = {
    "statistics": {"interval": 1.0},
    "fatigue": [{"name": "life", "channel": "tip", "curve": {"slope": 3, "range": 1.0, "cycles": 1}}],
    "event": [{"name": "knock", "channel": "tip", "above": 3.5, "before": 0.05, "after": 0.05}],
}
FAST = [{"name": "simulation", "kind": "simulated", "speed": 4.0}]


def monitored_beam(**tables):
    return example(**TABLES | {"source": FAST, "realtime": {"max_backlog": 30.0}} | tables)


def package_count(columns):
    """The damage and the cycles of the rows that are load."""
    is_load = np.nan_to_num(columns["status"], nan=2).astype(int) & (NO_ESTIMATE) == 0
    counted = rainflow.count_cycles(columns["tip"][is_load])
    return sum(count * size**3 for size, count in counted), sum(count for _, count in counted)


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    return folder, edgeforce.run(parse_rig(monitored_beam(log={"rotate_seconds": 1.0})), 4, out=folder)


def test_the_live_summary_is_what_the_samples_give(logs, tmp_path):
    folder, health = logs
    for path in folder.glob("*.tdms"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    live, recounted = edgeforce.report(folder), edgeforce.report(tmp_path)
    assert (live["counted_from"], recounted["counted_from"]) == ("summary", "samples")
    for key in ("statistics", "fatigue", "events"):
        assert live[key] == recounted[key]
    (count,) = live["fatigue"]
    assert (count["damage"], count["cycles"]) == pytest.approx(package_count(columns_of(folder)), rel=1e-12)
    assert health["fatigue"][0]["damage"] == pytest.approx(count["damage"]) and health["event_counts"] == {
        "knock": 4
    }
    assert [event["time"] for event in live["events"]] == pytest.approx(0.505 + np.arange(4), abs=0.003)


def test_an_events_time_leads_to_its_peak_in_an_export(logs, tmp_path):
    event = edgeforce.report(logs[0])["events"][2]
    for moment in (event["time"], event["utc"]):
        export(logs[0], tmp_path / "peak.csv", ["tip"], None, span.Span.of(moment, 3.9))
        first = np.loadtxt(tmp_path / "peak.csv", delimiter=",", skiprows=1)[0]
        assert first == pytest.approx([event["time"], event["peak"]])
    part = edgeforce.report(logs[0], start=1.25, end=3.25)
    assert (part["samples"], part["from"]) == (4000, pytest.approx(1.25, abs=2e-6))
    assert [found["peak"] for found in part["events"]][1:] == [event["peak"]]


def test_another_rig_counts_the_samples_again(logs):
    tables = {
        "event": [{"name": "dip", "channel": "root", "below": -1e9}],
        "statistics": {"interval": 86400.0},
    }
    figures = edgeforce.report(logs[0], parse_rig(example(**tables)))
    assert figures["events"] == figures["fatigue"] == [] and figures["samples"] == 8000


def test_a_result_of_estimate_and_plain_data_give_the_same_page(tmp_path):
    document = monitored_beam()
    document["event"] = [TABLES["event"][0] | {"name": HOSTILE}]
    document["fatigue"] = [TABLES["fatigue"][0] | {"name": HOSTILE}]
    document["virtual"][0]["name"] = document["sensor"][0]["name"] = HOSTILE
    rig = edgeforce.load_rig(write_rig(tmp_path, document))
    readings = Simulator(rig).take(6000).readings

    Estimation(rig, readings).write(tmp_path / "result.tdms", False, lambda _: None)
    said = commands.edgeforce("report", "result.tdms", "-o", "report.json", cwd=tmp_path).stdout
    figures, direct = (
        json.loads((tmp_path / "report.json").read_text()),
        edgeforce.report(readings, rig, out=tmp_path / "r.html"),
    )
    assert "3 events" in said and figures["format"] == 1 and figures["start"] is None
    assert all(figures[key] == direct[key] for key in ("statistics", "fatigue", "events"))
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("<svg") == 3 and "&lt;img src=x" in page and not re.search("<img|<script|https?:", page)
    assert edgeforce.report(readings, rig, start=1.2)["events"][0]["time"] == pytest.approx(
        figures["events"][1]["time"]
    )


def test_after_kill_9_the_count_goes_on_and_at_most_a_second_is_lost(tmp_path):
    """The second run is held against the package's count of both runs' samples, end to end."""
    write_rig(tmp_path, monitored_beam(source=example()["source"], statistics={"interval": 86400.0}))
    folder = tmp_path / "logs"

    def summed():
        with open_summary(folder) as summary:
            return sum(record.body["samples"] for record in summary.records("statistics")) if summary else 0

    with started("run", "rig.toml", cwd=tmp_path) as run:
        run.until(lambda: sum(path.stat().st_size for path in folder.glob("*.tdms")) > 250_000 and summed())
    kept, first = summed(), columns_of(folder)
    assert kept > len(first["tip"]) - 2000
    first = {
        name: edgeforce.estimate(
            rig := edgeforce.load_rig(tmp_path / "rig.toml"), Simulator(rig).take(kept + 999).readings
        )[name][:kept]
        for name in ("tip", "status")
    }
    health = edgeforce.run(rig, 0.6)
    second = columns_of(sorted(folder.glob("*.tdms"))[-1])
    both = package_count({name: np.concatenate([first[name], second[name]]) for name in first})
    for count in (edgeforce.report(folder)["fatigue"][0], health["fatigue"][0]):
        assert (count["damage"], count["cycles"]) == pytest.approx(both, rel=1e-9)


def test_the_summary_outlives_the_cap_and_can_be_all_that_is_kept(tmp_path):
    for name, keys in {"capped": {"max_megabytes": 0.2}, "bare": {"keep": "summary"}}.items():
        edgeforce.run(parse_rig(monitored_beam(log=keys)), 5, out=tmp_path / name)
        figures = edgeforce.report(tmp_path / name, out=tmp_path / "r.html")
        assert figures["samples"] == 10_000 and figures["event_counts"] == {"knock": 5}
    assert {path.name for path in (tmp_path / "bare").glob("[!.]*")} == {"summary.sqlite", "totals.json"}
    assert len(columns_of(tmp_path / "capped")["tip"]) < 4000
    assert edgeforce.report(tmp_path / "bare", start=2, end=4)["event_counts"] == {"knock": 2}


def test_a_damaged_summary_is_set_aside_and_a_changed_curve_counts_afresh(tmp_path, caplog):
    (tmp_path / "summary.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="move it away"):
        edgeforce.report(tmp_path)
    for curve in (TABLES["fatigue"][0]["curve"], {"slope": 5, "range": 1.0}):
        edgeforce.run(
            parse_rig(monitored_beam(fatigue=[TABLES["fatigue"][0] | {"curve": curve}])), 1, out=tmp_path
        )
    assert next(tmp_path.glob("summary-damaged-*.sqlite")).read_bytes() == b"not a database" * 100
    assert "a new count starts from zero" in caplog.text and len(edgeforce.report(tmp_path)["fatigue"]) == 2
    with closing(sqlite3.connect(tmp_path / "summary.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="later release"):
        edgeforce.report(tmp_path)


def test_the_summarys_cap_deletes_waveforms_before_records(tmp_path):
    store, noise = (
        SummaryStore(tmp_path / "summary.sqlite", 200_000),
        np.random.default_rng(0).normal(size=(5000, 1)),
    )
    for moment in range(40):
        store.save([Record("event", {"time": moment}, Waveform(["a"], 1.0, 0, noise))], [], [])
        store.trim()
    store.close()
    with open_summary(tmp_path) as summary:
        waveforms = [summary.waveform(record) for record in summary.records("event")]
    assert len(waveforms) == 40 and waveforms[0] is None and np.allclose(waveforms[-1].rows, noise)
    assert (tmp_path / "summary.sqlite").stat().st_size < 210_000


@pytest.fixture(scope="module")
def minutes(tmp_path_factory):
    """Ten files of a minute, less the fifth. Each row of "weld" holds its own time."""
    folder = tmp_path_factory.mktemp("minutes")
    header = header_of(
        {"statistics": {"interval": 10.0}, "event": [{"name": "up", "channel": "gauge", "above": 0.5}]}
    )
    for number in {*range(10)} - {4}:
        index = 6000 * number + np.arange(6000)
        write_log(
            folder,
            header,
            number + 1,
            index[0],
            np.column_stack([(index % 500 == 9) * index, index / 100, 0 * index]),
        )
    return folder


def test_only_the_files_of_the_span_are_opened(minutes, monkeypatch):
    opened, open_log_file = set(), log.open_log_file
    for module in (log, span):
        monkeypatch.setattr(
            module,
            "open_log_file",
            lambda path, **keys: opened.add(path.name[16:18]) or open_log_file(path, **keys),
        )
    source, columns = span.open_span(minutes, ["weld"], None, span.Span.of("2026-03-02T01:07:30+01:00", 490))
    np.testing.assert_array_equal(
        np.concatenate(list(source.blocks(columns)))[:, 0], np.arange(45_000, 49_000) / 100
    )
    assert opened == {"01", "08", "09"} and source.first_time == 450  # the first says when the folder starts


def test_export_with_dates_across_a_gap(minutes, tmp_path):
    commands.edgeforce(
        "export",
        minutes,
        "-o",
        "x.csv",
        "--utc",
        "--from",
        239.99,
        "--to",
        "2026-03-02T00:05:00.015",
        cwd=tmp_path,
    )
    lines = (tmp_path / "x.csv").read_text().splitlines()
    assert lines[1].startswith("2026-03-02T00:03:59.990000Z,239.99,") and ",nan," in lines[2]
    assert lines[-1].startswith("2026-03-02T00:05:00.010000Z,300.01,")
    assert edgeforce.read(tmp_path / "x.csv").rate == pytest.approx(100)


def test_a_gap_is_an_outage_and_a_long_record_is_thinned(minutes, monkeypatch):
    monkeypatch.setattr(digest, "MAX_INTERVALS", 20)
    monkeypatch.setattr(digest, "MAX_EVENTS", 5)
    figures = edgeforce.report(minutes)
    assert (
        figures["uptime"]["share"] == pytest.approx(0.9)
        and figures["uptime"]["longest_outages"][0]["time"] == 240
    )
    assert figures["event_counts"] == {"up": 108} and [e["peak"] for e in figures["events"]] == [
        *range(57_509, 60_000, 500)
    ]
    first = figures["statistics"][0]
    assert (first["interval"], first["channels"]["weld"]["mean"]) == (40, pytest.approx(19.995))
    assert datetime.fromisoformat(first["utc"]) == datetime.fromtimestamp(MONDAY, UTC)


def test_slips_get_one_message(minutes, tmp_path):
    (tmp_path / "plain.csv").write_text("time [s],a\n0,1\n1,2\n2,3\n")
    for data, keys, cause in [
        (minutes, {"start": "last Tuesday"}, "is not a time"),
        (minutes, {"start": 9, "end": 3}, "not before"),
        (minutes, {"start": "2027-01-01"}, "no samples between"),
        (minutes, {"out": tmp_path / "r.pdf"}, ".html or .json"),
        (tmp_path / "plain.csv", {}, "--rig"),
        (tmp_path / "absent", {}, "cannot read"),
    ]:
        with pytest.raises(InputError, match=cause):
            edgeforce.report(data, **keys)
    assert "has no dates" in refusal("plot", "plain.csv", "-o", "p.png", "--to", "2026-01-01", cwd=tmp_path)


def test_a_summary_of_format_1_still_opens(tmp_path):
    released = Path(__file__).parents[1] / "released"
    figures, expected = (
        edgeforce.report(released / "summary-1", out=tmp_path / "r.html"),
        json.loads((released / "report-1.json").read_text()),
    )
    assert all(figures[key] == expected[key] for key in ("statistics", "events"))
    assert figures["fatigue"][0]["damage"] == expected["fatigue"][0]["damage"] > 0
    assert "seconds from the peak" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_the_damage_at_the_bridges_ungauged_weld_is_within_a_tenth_of_the_truths():
    document = example("bridge")
    finer = parse_rig(document | {"simulation": document["simulation"] | {"mesh_factor": 2}})
    truth = Simulator(finer).take(20_000)
    (count,) = edgeforce.report(truth.readings, parse_rig(document))["fatigue"]
    assert count["damage"] == pytest.approx(true_damage(truth.virtuals[:, 0]), rel=0.1, abs=0)


def test_logs_that_the_summary_does_not_cover_are_not_passed_over_in_silence(tmp_path, caplog):
    edgeforce.run(parse_rig(monitored_beam()), 0.5, out=tmp_path)
    edgeforce.report(tmp_path)
    assert "does not cover" not in caplog.text
    write_log(tmp_path, header_of({}), 9, 0, np.zeros((10, 3)), began=time.time() + 3600)
    assert edgeforce.report(tmp_path)["samples"] == 1000 and "does not cover" in caplog.text


def test_records_wait_while_the_disk_is_full_and_none_is_stored_twice(tmp_path, monkeypatch, caplog):
    append, calls = SummaryStore._append, itertools.count()

    def fills_the_disk_once(store, records):
        append(store, records)
        if isinstance(records, list) and records and not next(calls):
            raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(SummaryStore, "_append", fills_the_disk_once)
    health = edgeforce.run(parse_rig(monitored_beam()), 4, out=tmp_path)
    figures = edgeforce.report(tmp_path)
    assert "disk is full" in caplog.text and health["outputs"]["summary"]["state"] == "ok"
    assert (figures["samples"], figures["event_counts"]) == (8000, {"knock": 4})
