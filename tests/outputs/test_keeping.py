"""Faults of the disk, the clock and the rig, each against the `rainflow` package's count."""

import json
import shutil
import sqlite3
import sys
from collections import namedtuple
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import edgeforce
from benchmarks.support import commands
from benchmarks.support.commands import example, started, write_rig
from benchmarks.support.records import MONDAY, write_log
from edgeforce import InputError
from edgeforce.outputs import summary
from edgeforce.outputs.log_folder import LogFolder
from edgeforce.outputs.totals import sealed
from edgeforce.recordings.stored.summary_file import open_summary
from edgeforce.rig.loading import parse_rig
from edgeforce.runtime import live_monitor
from edgeforce.runtime.wall_clock import RowClock
from edgeforce.workflows import stored_report
from tests.outputs.keeping import DIP, LIFE, Node, damage_of, flip, header_with, passage, run, sql
from tests.outputs.test_report import monitored_beam

RELEASED = Path(__file__).parents[1] / "released"
PASSAGES = [passage(seed) for seed in range(8)]
"""One second, and so one interval, each."""
DAY = 86400.0
Usage = namedtuple("Usage", "total used free")


def damage(figures):
    (count,) = figures["fatigue"]
    return pytest.approx(count["damage"], rel=1e-9)


def says(figures, words):
    return any(words in caution for caution in figures["cautions"])


def logged(folder, passages, first=0, **tables):
    """A run with its summary, and a log for each passage."""
    run(folder, passages, began=MONDAY + first, **tables)
    return [
        write_log(
            folder, header_with(**tables), first + at + 1, 100 * at, rows, MONDAY + first, f"run {first}"
        )
        for at, rows in enumerate(passages)
    ]


def test_a_folder_with_no_fault_has_no_caution(tmp_path):
    logged(tmp_path, PASSAGES[:4])
    node = Node(tmp_path, MONDAY + 30 * DAY)
    node.feed(PASSAGES[4][:70])
    node.checkpoint()
    node.kill()
    assert not Node(tmp_path).keeper.cautions()
    assert (
        edgeforce.report(tmp_path)["cautions"] == edgeforce.report(tmp_path, start=1, end=3)["cautions"] == []
    )


def test_a_real_lock_counts_nothing_twice_and_a_run_can_start_under_it(tmp_path):
    node = Node(tmp_path)
    node.feed(PASSAGES[0][:50])
    node.checkpoint()
    with closing(sqlite3.connect(tmp_path / "summary.sqlite", isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        node.feed(PASSAGES[0][50:])
        assert not node.checkpoint()
    assert node.stop()
    (tmp_path / "totals.json").unlink()
    with closing(sqlite3.connect(tmp_path / "summary.sqlite", isolation_level=None)) as other:
        other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        node = Node(tmp_path, MONDAY + 9)
        node.feed(PASSAGES[1])
        assert "covers only this run" in node.keeper.cautions()[0]
    assert node.stop()
    figures = edgeforce.report(tmp_path)
    assert damage(figures) == damage_of(*PASSAGES[:2]) and figures["event_counts"] == {"dip": 2}
    assert figures["samples"] == 200 and not figures["cautions"]
    with open_summary(tmp_path) as stored:  # the record waited before the earlier total was known
        assert stored.last_interval.body["fatigue"][0]["total"]["damage"] == damage(figures)


def test_a_run_that_began_from_an_old_copy_takes_up_the_newer_totals(tmp_path):
    run(tmp_path, PASSAGES[:2])
    old = (tmp_path / "totals.json").read_bytes()
    run(tmp_path, PASSAGES[2:4], began=MONDAY + 2)
    (tmp_path / "totals.json").write_bytes(old)
    with closing(sqlite3.connect(tmp_path / "summary.sqlite", isolation_level=None)) as other:
        other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        node = Node(tmp_path, MONDAY + 4)
        node.feed(PASSAGES[4])
    assert node.stop() and damage(edgeforce.report(tmp_path)) == damage_of(*PASSAGES[:5])


def test_records_that_cannot_wait_are_counted_for_good(tmp_path, monkeypatch):
    monkeypatch.setattr(live_monitor, "_WAITING_RECORDS", 4)
    node = Node(tmp_path)
    node.feed(np.concatenate(PASSAGES[:5]))
    node.stop()
    assert run(tmp_path, PASSAGES[5:], began=MONDAY + 9).keeper.ledger.lost_records == 6
    figures = edgeforce.report(tmp_path)
    assert damage(figures) == damage_of(*PASSAGES) and figures["stored"]["lost_records"] == 6


FULL_DISK = """
import os, resource, signal, threading, time
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
def follow():
    while True:  # no file can be written beyond 20 kB, as the summary's journal must be
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000 if os.path.exists("full") else -1, -1))
        time.sleep(0.02)
threading.Thread(target=follow, daemon=True).start()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the size of files")
def test_a_real_run_that_stops_on_a_full_disk_keeps_its_total_and_says_what_it_lost(tmp_path):
    document = monitored_beam(source=example()["source"], log={"keep": "summary"})
    write_rig(tmp_path, document | {"statistics": {"interval": 0.5}})
    logs, full = tmp_path / "logs", tmp_path / "full"

    def seconds():
        with open_summary(logs) as stored:
            return sum(record.body["seconds"] for record in stored.records("statistics")) if stored else 0

    with started("run", "rig.toml", "--summary", "summary.json", cwd=tmp_path, before=FULL_DISK) as node:
        node.until(seconds)
        full.touch()
        node.until_it_says("summary is down")
        full.unlink()
        node.until_it_says("works again")
        full.touch()
        knocks = node.said.count("'knock' is on")
        node.until(lambda: node.said.count("'knock' is on") > knocks + 1)
        node.process.terminate()
        node.ends(status=1)
    health, figures = commands.summary_of(tmp_path), edgeforce.report(logs)
    lost = health["outputs"]["summary"]["lost_records"]
    assert "the fatigue totals are kept" in node.said and says(health, "records are lost") and lost
    assert damage(figures) == health["fatigue"][0]["damage"] and says(figures, "records are lost")
    assert figures["uptime"]["seconds"] < figures["fatigue"][0]["seconds"] <= health["seconds"] + 1e-9
    assert len({event["time"] for event in figures["events"]}) == len(figures["events"])
    assert edgeforce.run(parse_rig(document), 0.1, out=logs)["outputs"]["summary"]["lost_records"] >= lost - 2


def test_the_logs_stop_and_then_go_before_the_summary_runs_short(tmp_path, monkeypatch):
    others = [0]

    def usage(_):
        logs = sum(path.stat().st_size for path in tmp_path.glob("*.tdms"))
        return Usage(800_000, 0, 800_000 - logs - others[0])

    monkeypatch.setattr(shutil, "disk_usage", usage)
    rig = parse_rig(monitored_beam(log={"rotate_seconds": 1.0}))
    health = edgeforce.run(rig, 8, out=tmp_path)
    files = sorted(tmp_path.glob("*.tdms"))
    assert says(health, "kept for the summary") and usage(0).free > 50_000 and len(files) > 1
    assert edgeforce.report(tmp_path)["samples"] == 16_000
    others[0] = usage(0).free - 10_000
    health = edgeforce.run(rig, 0.1, out=tmp_path)
    assert not files[0].exists() and files[-1].exists()
    assert says(health, "deleted to make room") and says(edgeforce.report(tmp_path), "deleted to make room")


def test_making_room_spares_the_open_log_and_other_files(tmp_path, monkeypatch):
    paths, folder = logged(tmp_path, PASSAGES[:3]), LogFolder(tmp_path)
    paths[0].write_bytes(b"not ours")
    folder.writing = paths[2]
    assert folder.make_room() == 0
    monkeypatch.setattr(shutil, "disk_usage", lambda _: Usage(1e9, 1e9, 0))
    assert folder.make_room() == 1 and [path.exists() for path in paths] == [True, False, True]


@pytest.mark.parametrize("absent", [(), (2,), (4,), (5, 6, 7), range(8)])
def test_a_dated_report_never_prefers_incomplete_logs(tmp_path, absent):
    paths = logged(tmp_path, PASSAGES)
    for at in absent:
        paths[at].unlink()
    figures = edgeforce.report(tmp_path, start=2, end=7)
    assert damage(figures) == damage_of(*PASSAGES[2:7]) and figures["samples"] == 500
    assert figures["counted_from"] == ("summary" if absent else "samples")


def test_another_rig_says_that_it_recounts_and_that_logs_are_gone(tmp_path):
    edgeforce.run(parse_rig(monitored_beam(log={"rotate_seconds": 1.0})), 4, out=tmp_path)
    for path in sorted(tmp_path.glob("*.tdms"))[2:]:
        path.unlink()
    other = monitored_beam(fatigue=[{"name": "life", "channel": "tip", "curve": {"slope": 5, "range": 1.0}}])
    figures = edgeforce.report(tmp_path, parse_rig(other))
    assert says(figures, "counted again") and says(figures, "logs of 2 s are gone")


def test_the_cap_leaves_the_total_and_the_largest_events_waveforms(tmp_path):
    passages = [passage(seed) for seed in range(150)]
    passages[3][33, 1] = -500.0
    for part in range(2):  # the second run must find the largest by itself
        run(tmp_path, passages[75 * part :][:75], cap=100_000, began=MONDAY + 75 * part)
    figures = edgeforce.report(tmp_path)
    assert damage(figures) == damage_of(*passages) == damage(figures["stored"])
    assert figures["stored"]["deleted_records"] > 150 and figures["stored"]["lost_records"] == 0
    assert says(figures, "stored total") and says(edgeforce.report(tmp_path, start=0), "summary_megabytes")
    with open_summary(tmp_path) as stored:
        drawn = {event.body["peak"] for event in stored.records("event") if stored.waveform(event)}
    assert set(sorted(rows[33, 1] for rows in passages)[:12]) <= drawn


def spoil(folder, table, column, where, after):
    """One bit, in the character after that text. A digit stays a digit."""
    ((text,),) = sql(folder, f"SELECT {column} FROM {table} WHERE {where}")
    at = text.index(after) + len(after)
    sql(
        folder,
        f"UPDATE {table} SET {column} = ? WHERE {where}",
        text[:at] + chr(ord(text[at]) ^ 1) + text[at + 1 :],
    )


def as_first_released(folder):
    (folder / "totals.json").unlink()
    sql(folder, "DROP TABLE checksums")
    sql(folder, "DELETE FROM state WHERE key IN ('checksums', 'ledger', 'deleted')")


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("after", ['"damage":', '"damage"', '"dam'])
@pytest.mark.parametrize("place", [("state", "value", "key = 'fatigue'"), ("records", "body", "id = 2")])
def test_one_wrong_bit_is_said_and_leaves_the_total_right(tmp_path, place, after, is_old):
    run(tmp_path, PASSAGES[:4])
    if is_old:
        as_first_released(tmp_path)
    spoil(tmp_path, *place, after)
    before = edgeforce.report(tmp_path)
    run(tmp_path, PASSAGES[4:], began=MONDAY + 4)
    later = edgeforce.report(tmp_path)
    assert damage(before) == damage_of(*PASSAGES[:4]) and damage(later) == damage_of(*PASSAGES)
    assert before["cautions"] and later["cautions"]


@pytest.mark.parametrize("part", ["type", "count of rows"])
def test_a_damaged_page_hides_only_its_own_records(tmp_path, part):
    passages = [passage(seed) for seed in range(30)]
    run(tmp_path, passages)
    content = (tmp_path / "summary.sqlite").read_bytes()
    page = content.index(f'"time":{MONDAY + 10.33}'.encode()) // 1024
    rows = content[1024 * page + 4]
    for bit in [6] if part == "type" else [32 + bit for bit in range(8) if rows >> bit & 1]:
        flip(tmp_path / "summary.sqlite", 8 * 1024 * page + bit)
    figures = edgeforce.report(tmp_path)
    assert damage(figures) == damage_of(*passages) and figures["samples"] >= 2700
    assert 0 < figures["stored"]["lost_records"] <= 6


@pytest.mark.parametrize("spoilt", [None, b"", b"not a database" * 100])
def test_a_summary_that_is_gone_leaves_the_total_in_the_copy(tmp_path, spoilt):
    paths, path = logged(tmp_path, PASSAGES[:4]), tmp_path / "summary.sqlite"
    path.unlink() if spoilt is None else path.write_bytes(spoilt)
    paths[0].unlink()
    figures = edgeforce.report(tmp_path)
    assert damage(figures) == damage_of(*PASSAGES[:4]) and says(figures, "from the logs that are left")
    for part in (PASSAGES[4:6], PASSAGES[6:]):
        assert "a new one was begun" in run(tmp_path, part, began=MONDAY + 9).keeper.cautions()[0]
    figures = edgeforce.report(tmp_path)
    assert damage(figures) == damage_of(*PASSAGES) and figures["stored"]["lost_records"] == 8


def test_totals_that_are_gone_altogether_are_said_for_good(tmp_path):
    rig = parse_rig(monitored_beam())
    assert not edgeforce.run(rig, 0.1, out=tmp_path)["outputs"]["summary"]["cautions"]
    for name in ("summary.sqlite", "totals.json"):
        (tmp_path / name).unlink()
    assert all(says(edgeforce.run(rig, 0.1, out=tmp_path), "No intact copy") for _ in range(2))
    assert says(edgeforce.report(tmp_path), "No intact copy")


def test_a_dated_report_keeps_the_curve_of_its_time(tmp_path):
    logged(tmp_path, PASSAGES[:4])
    logged(tmp_path, PASSAGES[4:], first=10, fatigue=[LIFE | {"curve": {"slope": 5, "range": 1.0}}])
    assert damage(edgeforce.report(tmp_path, start=1, end=3)) == damage_of(*PASSAGES[1:3])
    both = edgeforce.report(tmp_path, start=2, end=12)
    assert both["fatigue"][0]["damage"] == pytest.approx(damage_of(*PASSAGES[2:4])) and says(
        both, "a new count"
    )
    for name in ("summary.sqlite", "totals.json"):
        (tmp_path / name).unlink()
    assert says(edgeforce.report(tmp_path), "with the latest tables")


@pytest.mark.parametrize("has_logs", [True, False])
@pytest.mark.parametrize("exclude", [[], [(2, 3)]])
def test_the_life_that_a_dated_report_leaves_is_after_the_damage_of_other_periods(
    tmp_path, has_logs, exclude
):
    cycles = 4 * damage_of(*PASSAGES)
    paths = logged(
        tmp_path, PASSAGES, fatigue=[LIFE | {"used": 0.1, "curve": LIFE["curve"] | {"cycles": cycles}}]
    )
    for path in [] if has_logs else paths:
        path.unlink()
    (count,) = edgeforce.report(tmp_path, start=1, end=4, exclude=exclude)["fatigue"]
    struck = damage_of(PASSAGES[2]) / cycles * len(exclude)
    assert count["damage"] == pytest.approx(damage_of(*PASSAGES[1:4]) / cycles - struck)
    assert count["remaining_years"] / count["life_years"] == pytest.approx(1 - 0.1 - 0.25 + struck)


@pytest.mark.parametrize("bit", [0, 1, 7, 20, 31])
def test_one_wrong_bit_in_the_version_is_not_taken_for_a_later_release(tmp_path, bit):
    run(tmp_path, PASSAGES[:2])
    flip(tmp_path / "summary.sqlite", 8 * (63 - bit // 8) + bit % 8)
    assert damage(edgeforce.report(tmp_path)) == damage_of(*PASSAGES[:2])
    run(tmp_path, PASSAGES[2:4], began=MONDAY + 2)
    assert damage(edgeforce.report(tmp_path)) == damage_of(*PASSAGES[:4])
    assert sql(tmp_path, "PRAGMA user_version") == [(1,)]


@pytest.mark.parametrize(
    ("keep", "cap", "expected"), [("summary", 4000, 1e9), ("summary", 5, 5e6), ("all", 5, 1e9)]
)
def test_an_example_can_keep_only_its_summary_under_the_cap_that_it_has(keep, cap, expected):
    assert (
        parse_rig(example("bridge", log={"keep": keep, "max_megabytes": cap})).log.summary_bytes == expected
    )


def test_a_moved_channel_is_kept_apart_and_taken_up_again(tmp_path):
    for part, place in enumerate([1.0, 2.0, 1.0]):
        tables = {"virtual": [{"name": "weld", "at": place}], "fatigue": [LIFE | {"name": f"name {part}"}]}
        run(tmp_path, PASSAGES[part : part + 1], began=MONDAY + part, **tables)
    figures = edgeforce.report(tmp_path)
    expected = [damage_of(PASSAGES[0], PASSAGES[2]), damage_of(PASSAGES[1])]
    for counts in (figures["fatigue"], figures["stored"]["fatigue"]):
        assert [count["damage"] for count in counts] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("wrong", "date"), [(0, 20.0), (1, 20.0), (2, 20.0), (0, 4e9), (1, 4e9), (1, 1.6e9), (2, 1.6e9)]
)
def test_one_boot_with_a_wrong_date_is_counted_beside_its_neighbours(tmp_path, wrong, date):
    for boot in range(3):
        began = date if boot == wrong else MONDAY + 3 * boot
        passages = PASSAGES[3 * boot : 3 * boot + 2]
        run(tmp_path, passages, began=began)
        for at, rows in enumerate(passages):
            write_log(tmp_path, header_with(), 2 * boot + at + 1, 100 * at, rows, began, str(boot))
    figures = edgeforce.report(tmp_path)
    assert figures["start"][:7] == figures["to_utc"][:7] == "2026-03" and figures["uptime"]["share"] > 0.7
    assert damage(figures) == damage_of(*PASSAGES[:2], *PASSAGES[3:5], *PASSAGES[6:]) and says(
        figures, "clock"
    )
    assert [0 <= event["time"] < 8 for event in figures["events"]] == [True] * 6


@pytest.mark.parametrize(
    ("step", "words"), [(3600.0, "forward by 60 min"), (-30.0, "back by 30 s"), (0.5, "")]
)
def test_a_step_of_the_clock_is_in_the_journal(caplog, step, words):
    clock = RowClock(100.0)
    clock.start(MONDAY)
    for row in range(30):
        clock.compare(MONDAY + step, row)
    assert (
        clock.cautions() == caplog.messages and len(caplog.messages) == bool(words) and words in caplog.text
    )


def test_a_clock_in_1970_is_a_caution_until_it_is_set(caplog):
    clock = RowClock(100.0)
    clock.start(30.0)
    assert "1970" in clock.cautions()[0] and "1970" in caplog.text
    for row in range(30):
        clock.compare(MONDAY, row)
    assert ["stepped forward" in caution for caution in clock.cautions()] == [True]


def test_a_small_step_back_is_said_in_the_report(tmp_path):
    run(tmp_path, PASSAGES[:4], began=MONDAY + 3600)
    run(tmp_path, PASSAGES[4:])
    figures = edgeforce.report(tmp_path)
    assert damage(figures) == damage_of(*PASSAGES) and says(figures, "clock has jumped")


@pytest.mark.parametrize("route", ["samples", "divided intervals", "logs alone", "whole intervals"])
def test_excluded_periods_are_struck_out_and_stated(tmp_path, monkeypatch, route):
    paths = logged(tmp_path, PASSAGES, statistics={"interval": 2.0})
    monkeypatch.setattr(stored_report, "_EXACT_SAMPLES", 300 if route == "divided intervals" else 1e6)
    for path in {"logs alone": tmp_path.glob("[st]*.*"), "whole intervals": paths}.get(route, []):
        path.unlink()
    figures = edgeforce.report(tmp_path, exclude=[(1, 3), ("2026-03-02T00:00:07Z", 8), (2, 4)])
    is_wider = route == "whole intervals"
    kept = [PASSAGES[at] for at in ((4, 5) if is_wider else (0, 4, 5, 6))]
    assert damage(figures) == damage_of(*kept) and figures["samples"] == 100 * len(kept)
    periods = [(period["from"], period["to"]) for period in figures["excluded"]]
    assert periods == ([(0, 4), (6, 8)] if is_wider else [(1, 4), (7, 8)])
    assert figures["event_counts"] == {"dip": 4} and says(figures, "is excluded")
    assert says(figures, "more is excluded") == is_wider


def test_exclusion_is_taken_from_the_stored_total(tmp_path):
    run(tmp_path, PASSAGES)
    sql(tmp_path, "DELETE FROM records WHERE id <= 4")
    assert damage(edgeforce.report(tmp_path, exclude=[(7, 8)])) == damage_of(*PASSAGES[:7])


def test_exclude_on_the_command_line_and_its_slips(tmp_path):
    logged(tmp_path, PASSAGES)
    said = commands.edgeforce(
        "report", "--exclude", 1, 2, ".", "--exclude=3", 8, "-o", "r.json", cwd=tmp_path
    )
    assert damage(json.loads((tmp_path / "r.json").read_text())) == damage_of(PASSAGES[0], PASSAGES[2])
    assert said.stderr.count("is excluded") == 2
    assert "two times" in commands.refusal("report", ".", "--exclude", 1, "-o", "r.json", cwd=tmp_path)
    slips = {"pairs": (1, 2), "not before": [(2, 1)], "not a time": [("x", 1)], "exclude less": [(0, 99)]}
    for cause, exclude in slips.items():
        with pytest.raises(InputError, match=cause):
            edgeforce.report(tmp_path, exclude=exclude)


@pytest.mark.parametrize("absent", [(), (3, 4)])
def test_a_short_run_is_drawn_from_its_samples_if_they_are_all_there(tmp_path, absent):
    paths = logged(tmp_path, PASSAGES, statistics={"interval": 600.0})
    for at in absent:
        paths[at].unlink()
    request = stored_report.Request(None, stored_report.Span(), ())
    findings = stored_report.of_logs(tmp_path, request, is_drawn=True)
    assert findings.figures["counted_from"] == "summary" and damage(findings.figures) == damage_of(*PASSAGES)
    assert (len(findings.trend("weld").time) > 100) == (not absent)


@pytest.mark.parametrize("name", ["summary-1", "totals-1"])
def test_a_released_folder_goes_on_being_written(tmp_path, name):
    folder = Path(shutil.copytree(RELEASED / name, tmp_path / "logs"))
    before = edgeforce.report(folder)
    table = {"name": "life", "channel": "root", "curve": "EN1993:36", "factor": 0.21}
    health = edgeforce.run(parse_rig(monitored_beam(fatigue=[table])), 1, out=folder)
    later = edgeforce.report(folder)
    assert later["samples"] == before["samples"] + 2000 and not health["outputs"]["summary"]["cautions"]
    assert damage(later) == health["fatigue"][0]["damage"] > 1.2 * before["fatigue"][0]["damage"]
    assert damage(later) == sum(interval["damage"]["life"] for interval in later["statistics"])


def test_a_released_copy_is_read_alone_and_a_later_one_is_refused(tmp_path):
    shutil.copy(RELEASED / "totals-1" / "totals.json", tmp_path)
    expected = edgeforce.report(RELEASED / "totals-1")["fatigue"][0]["damage"]
    with pytest.raises(InputError, match=f"{expected:.4g}"):
        edgeforce.report(tmp_path)
    (tmp_path / "totals.json").write_text(json.dumps(sealed({"format": 2})))
    with pytest.raises(InputError, match="later release"):
        Node(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_summary_alone_writes_under_500_megabytes_a_day(tmp_path):
    """As the bridge example: eleven channels, and an event of 300 samples every 8 s."""

    def written():
        return int(Path("/proc/self/io").read_text().split("wchar: ")[1].split()[0])

    names = [f"gauge {number}" for number in range(10)]
    node = Node(
        tmp_path, sensors=names, statistics={"interval": 600.0}, event=[DIP | {"before": 2.5, "after": 0.5}]
    )
    pause = summary._pause_of(parse_rig(example("bridge", log={"keep": "summary"})))
    rows = np.concatenate([passage(seed, 800) for seed in range(75)])
    rows = np.column_stack([np.random.default_rng(0).normal(size=(len(rows), 9)), rows])
    before = written()
    for block in np.array_split(rows, 600 // pause):
        node.feed(block)
        node.checkpoint()
    node.kill()
    assert 100e6 < (written() - before) * DAY / 600 < 500e6
