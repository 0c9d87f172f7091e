import errno
import os
import shutil
import stat
import threading
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from nptdms import TdmsFile

from benchmarks.support.commands import columns_of, edgeforce, example, refusal, write_rig
from edgeforce import make_estimator
from edgeforce.errors import InputError, RunError
from edgeforce.outputs.log import LogOutput
from edgeforce.outputs.log_folder import LogFolder
from edgeforce.recordings.stored.log_format import LogEncoder
from edgeforce.rig.loading import parse_rig
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader
from edgeforce.runtime.sources import connect_sources
from tests.bench import eventually


def pipeline_with(**log):
    rig = parse_rig(example(log=log, realtime={"max_backlog": 30.0}))
    return Pipeline(rig, make_estimator(rig), connect_sources(rig))


def numbered_rows(pipeline, count):
    """Every value of a row is its index plus one, so a zero can never pass for data."""
    rows = np.tile(1.0 + np.arange(count)[:, None], pipeline.stream.width)
    rows[:, -1] = 0
    return rows


def logged(folder, count, clock=None, **log):
    pipeline = pipeline_with(**log)
    if clock:
        pipeline.wall_time_of = clock
    pipeline.results.write(numbered_rows(pipeline, count))
    pipeline.results.close()
    output = LogOutput(pipeline.rig.log, claimed := LogFolder(folder), pipeline)
    output.run(Reader(pipeline.results))
    claimed.release()
    return output


@pytest.mark.parametrize("rule", [{"rotate_seconds": 1.0}, {"rotate_megabytes": 0.12}])
def test_rotated_files_join_without_a_seam(tmp_path, rule):
    logged(tmp_path, 9000, **rule)
    assert len(list(tmp_path.iterdir())) >= 5
    assert columns_of(tmp_path)["tip"].tolist() == list(range(1, 9001))


def test_a_clock_that_steps_back_neither_reorders_nor_overwrites(tmp_path):
    logged(tmp_path, 6000, lambda index: 1.8e9 - index, rotate_seconds=1.0)
    logged(tmp_path, 6000, lambda _: 1.8e9 - 4000, rotate_seconds=1.0)
    assert len(list(tmp_path.iterdir())) == 6
    np.testing.assert_array_equal(columns_of(tmp_path)["tip"], [*range(1, 6001), np.nan, *range(1, 6001)])


def test_the_cap_deletes_only_its_own_oldest_files(tmp_path):
    others = [
        tmp_path / name for name in ("notes.txt", "run.tdms", "edgeforce-00000001-20200101T000000Z.tdms")
    ]
    for path in others:
        path.write_bytes(b"mine" * 100)
    logged(tmp_path, 40000, max_megabytes=0.5)
    assert all(path.read_bytes() == b"mine" * 100 for path in others)
    assert 0.25e6 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 0.5e6
    others[1].unlink()
    kept = columns_of(tmp_path)["tip"]
    assert kept.tolist() == list(range(40001 - len(kept), 40001))


def test_export_shows_the_gap_of_a_missing_file(tmp_path):
    logged(tmp_path / "logs", 6000, rotate_seconds=1.0)
    sorted((tmp_path / "logs").iterdir())[1].unlink()
    assert "gap of 1 s" in edgeforce("export", "logs", "-o", "all.csv", cwd=tmp_path).stderr
    tip = columns_of(tmp_path / "all.csv")["tip"]
    np.testing.assert_array_equal(tip, [*range(1, 2001), *[np.nan] * 2000, *range(4001, 6001)])


@pytest.fixture(scope="module")
def ten_segments(tmp_path_factory):
    """A log's bytes, and where each segment of 50 rows ends."""
    pipeline, path = pipeline_with(), tmp_path_factory.mktemp("log") / "whole.tdms"
    with path.open("wb") as file:
        encoder, ends = LogEncoder(file, pipeline.stream.header, datetime.now(UTC), {}), []
        for rows in np.split(numbered_rows(pipeline, 500), 10):
            encoder.append(rows)
            ends.append(encoder.size)
    return path.read_bytes(), np.array(ends)


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(share=st.floats(0, 1), zero_filled=st.booleans())
def test_a_cut_or_zero_filled_file_gives_every_whole_segment(ten_segments, tmp_path, share, zero_filled):
    whole, ends = ten_segments
    cut = int(ends[0] + share * (len(whole) - ends[0]))
    (tmp_path / "cut.tdms").write_bytes(whole[:cut] + bytes(zero_filled * (len(whole) - cut + 4096)))
    columns = columns_of(tmp_path / "cut.tdms")
    assert len(columns["tip"]) >= 50 * np.sum(ends <= cut)
    for name in ("tip", "root", "tip travel"):
        assert columns[name].tolist() == list(range(1, len(columns[name]) + 1))


def test_a_file_cut_before_its_first_sample_is_refused(ten_segments, tmp_path):
    (tmp_path / "cut.tdms").write_bytes(ten_segments[0][: ten_segments[1][0] - 1])
    with pytest.raises(InputError, match="cut off"):
        columns_of(tmp_path / "cut.tdms")


@pytest.mark.skipif(os.name != "posix", reason="Windows lets nobody delete an open file")
def test_logging_resumes_when_its_folder_is_deleted(tmp_path):
    pipeline = pipeline_with()
    output = LogOutput(pipeline.rig.log, LogFolder(tmp_path / "logs"), pipeline)

    deleted = []

    def tick():
        if output.health()["samples"] and not deleted:
            deleted.append(shutil.rmtree(tmp_path / "logs"))
        if output.health()["files"] == 2:
            pipeline.stop.set()
        return ""

    pipeline.run([output], 30, tick)
    assert np.isfinite(columns_of(tmp_path / "logs")["tip"]).all() and output.health()["state"] == "ok"
    kept = len(columns_of(tmp_path / "logs")["tip"])
    assert kept == output.health()["samples"] == pipeline.results.written - output.health()["lost_samples"]


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(
        InputError, match=os.strerror(errno.ENOTDIR) if os.name == "posix" else "cannot write"
    ):
        logged(tmp_path / "file" / "logs", 10)


def test_a_folder_that_may_yet_be_mended_is_no_fault_of_the_rig(tmp_path, monkeypatch):
    tries = []

    def read_only(*arguments, **_):
        tries.append(arguments)
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    monkeypatch.setattr("pathlib.Path.touch", read_only)
    with pytest.raises(RunError, match="cannot write logs"):
        LogFolder(tmp_path)
    assert len(tries) == 1


def test_a_folder_in_use_is_refused_until_it_is_free(tmp_path):
    first = LogFolder(tmp_path / "logs")
    assert "in use by another run" in refusal("run", write_rig(tmp_path, example()), status=1)
    shutil.rmtree(tmp_path / "logs", ignore_errors=True)
    first.claim()
    with pytest.raises(RunError, match="in use"):
        LogFolder(tmp_path / "logs")
    first.release()
    assert logged(tmp_path / "logs", 10).health()["samples"] == 10


def test_a_power_cut_keeps_what_was_written_before_the_last_pause(tmp_path, monkeypatch):
    """The disk is taken to hold only what has been synced."""
    durable, names_synced, fsync = [0], [], os.fsync

    def recording_fsync(handle):
        fsync(handle)
        found = os.fstat(handle)
        (names_synced if stat.S_ISDIR(found.st_mode) else durable).append(found.st_size)

    monkeypatch.setattr(os, "fsync", recording_fsync)
    pipeline = pipeline_with()
    output = LogOutput(pipeline.rig.log, LogFolder(tmp_path / "logs"), pipeline)
    writer = threading.Thread(target=output.run, args=(Reader(pipeline.results),), daemon=True)
    writer.start()
    for count, rows in enumerate(np.split(numbered_rows(pipeline, 200), 2), 1):
        syncs = len(durable)
        pipeline.results.write(rows)
        assert eventually(lambda: len(durable) > syncs)  # noqa: B023
        (tmp_path / "cut.tdms").write_bytes(output.latest.read_bytes()[: durable[-1]])
        assert len(columns_of(tmp_path / "cut.tdms")["tip"]) == 100 * count
    pipeline.results.close()
    writer.join()
    assert names_synced or os.name != "posix"


def test_channels_have_the_waveform_properties_that_importers_need(tmp_path):
    properties = TdmsFile.read(logged(tmp_path, 10).latest)["estimates"]["tip"].properties
    assert (properties["wf_samples"], properties["wf_xname"], properties["wf_xunit_string"]) == (
        1,
        "Time",
        "s",
    )
