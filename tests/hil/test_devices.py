"""`edgeforce run` against `edgeforce emulate`: two sources on one timeline, and every fault."""

import os
import re
import signal

import numpy as np
import pytest

import edgeforce
from benchmarks.support.commands import example, refusal, started, write_rig
from benchmarks.support.rehearsals import EMULATE, all_released, rehearse
from edgeforce import Status

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pseudo-terminals")


def test_two_sources_are_nearly_as_good_as_one_file(tmp_path):
    run = rehearse(tmp_path, example("ni-fbg"), 8, "daq:drift=20", "fbg:drift=-30")
    sources = run.summary["sources"]
    assert sources["daq"]["rate"] == pytest.approx(1651.6, abs=0.1) and run.summary["lost_samples"] == 0
    assert run.summary["delay_parts_ms"]["device_filter"] == pytest.approx(24, abs=0.5)
    assert sum(run.summary["delay_parts_ms"][part] for part in ("block", "resampling")) < 10
    live, filed = run.live_and_filed_errors(tmp_path, run.rows(3, 7.9))
    assert live < filed + 2


def test_one_source_drops_out_while_the_other_goes_on(tmp_path):
    run = rehearse(tmp_path, example("ni-fbg"), 7, "fbg:close@1.5+1")
    gap = np.isnan(run.log["root"])
    assert (
        1000 <= gap.sum() == run.summary["lost_samples"] and run.summary["sources"]["fbg"]["reconnects"] == 1
    )
    assert np.isfinite(run.log["tip acceleration"]).all() and np.isfinite(run.log["tip"]).all()
    assert ((run.log["status"].astype(int) & Status.MISSING > 0) == gap).all()
    assert np.median(run.log["tip_std"][gap]) > 1.5 * run.log["tip_std"][-100]
    rows = run.rows(6, 6.9)
    assert run.error("tip", "tip_true", rows, run.lag("root", rows)) < 10
    assert "'fbg' is down" in run.said and "'fbg' is back" in run.said
    assert re.search(r"source fbg: .* lost at its own rate of \d+ Hz", run.said)


def with_source(name, **keys):
    rig = example(name, simulation={})
    rig["source"] = [rig["source"][0] | {"name": "device"} | keys]
    rig["force"][0].pop("measured", None)
    rig.pop("load_cell", None)
    for number, sensor in enumerate(rig["sensor"], 1):
        sensor["name"] = f"s{number}"
    return rig


PACKETS = (
    "device:split@0+9 device:wrap@0.5 device:step=3600@0.7 "
    "device:drop@1+0.05 s1:vanish@1.3+0.1 device:corrupt@1.6"
)
CONVERTER = "s1:clip@0.5+0.1 s2:stuck@0.7+0.8 device:overflow@1.8+0.1"
EVERY_DEVICE = "device:drift=50 device:stall@3+0.4 device:close@3.8+0.5"
LINES = "device:split@0+9 device:wrap@0.3 s2:stuck@0.7+0.8 device:drop@1.7+0.05 device:corrupt@2"


@pytest.mark.parametrize(
    ("rig", "faults", "least_gaps", "flags"),
    [
        (with_source("fbg", kind="sm130", tare=False), PACKETS, 3, {"missing"}),
        (with_source("fbg", kind="hyperion", tare=False), PACKETS, 3, {"missing"}),
        (with_source("ni"), CONVERTER, 2, {"clipped", "stuck"}),
        (with_source("pi-hat"), CONVERTER, 2, {"clipped", "stuck"}),
        (with_source("serial"), LINES, 2, {"stuck"}),
    ],
    ids=["sm130", "hyperion", "ni", "mcc172", "serial"],
)
def test_every_fault_is_counted_shifts_nothing_and_passes(tmp_path, rig, faults, least_gaps, flags):
    # IEPE sensors must settle again after the link has been down.
    end = {"ni": 13, "mcc172": 11}.get(rig["source"][0]["kind"], 8)
    run = rehearse(tmp_path, rig, end, *faults.split(), *EVERY_DEVICE.split())
    source, sensors = run.summary["sources"]["device"], [sensor["name"] for sensor in rig["sensor"]]
    assert source["gaps"] >= least_gaps and source["reconnects"] >= 1
    assert flags | {"blind"} <= set(run.summary["flagged_samples"])
    blind = np.all([np.isnan(run.log[name]) for name in sensors], axis=0)
    assert blind.sum() == run.summary["lost_samples"] >= 0.5 * run.rate
    assert (run.log["status"][blind].astype(int) & Status.BLIND).all()
    # The last sensor has no fault of its own while the first has one, and both must end up in their columns.
    for name, rows in (
        (sensors[-1], run.rows(0.1, 0.6)),
        *((name, run.rows(end - 1, end - 0.1)) for name in sensors),
    ):
        lag = run.lag(name, rows)
        assert run.error(name, name, rows, lag) < 15
    rows = run.rows(end - 1, end - 0.1)
    error = run.log["tip"][rows] - run.true("tip_true", rows, lag)
    # The run starts anywhere in the truth, and on some stretches of it the band is too narrow from a file as well.
    filed = edgeforce.estimate(edgeforce.load_rig(tmp_path / "rig.toml"), tmp_path / "truth.csv")
    same = rows + round(run.began * run.rate)
    inside_filed = np.mean(np.abs(filed["tip"] - run.truth["tip_true"])[same] < 3 * filed["tip_std"][same])
    assert np.mean(np.abs(error) < 3 * run.log["tip_std"][rows]) > 0.9 * inside_filed > 0.6
    # Accelerometers alone miss a random force's slow part, so what is judged is the part that varies.
    assert np.diff(error).std() < 0.3 * np.diff(run.true("tip_true", rows, lag)).std()
    assert not run.log["status"][rows].any()


@pytest.mark.parametrize(
    ("fault", "status"),
    [("", 0), ("from edgeforce.outputs.log import LogOutput; LogOutput._sync = lambda *_, **__: 1 / 0", 1)],
    ids=["Ctrl-C", "dead thread"],
)
def test_every_way_out_releases_the_devices(tmp_path, fault, status):
    write_rig(tmp_path, example("ni-fbg"))
    with started(*EMULATE, cwd=tmp_path) as emulator:
        emulator.until_it_says("Ready")
        with started("run", "rehearsal.toml", cwd=tmp_path, before=fault) as run:
            if not fault:
                run.until(lambda: emulator.said.count("streaming") >= 2)
                run.process.send_signal(signal.SIGINT)
            run.ends(status)
        assert emulator.until(lambda: all_released(emulator), seconds=60)


def test_emulate_names_the_outputs_that_the_copy_loses(tmp_path):
    write_rig(tmp_path, example("serial") | {"modbus": {"port": 5020}})
    with started(*EMULATE, cwd=tmp_path) as emulator:
        emulator.until_it_says("Ready")
    assert "The copy has no [modbus]," in emulator.said and "rehearsal-logs" in emulator.said
    assert edgeforce.load_rig(tmp_path / "rehearsal.toml").modbus is None


def test_a_busy_device_is_told_from_an_absent_one(tmp_path):
    write_rig(tmp_path, with_source("ni"))
    with started(*EMULATE, "--fault=device:busy@0+1000", cwd=tmp_path) as emulator:
        emulator.until_it_says("Ready")
        assert "busy" in refusal("run", "rehearsal.toml", "--seconds", 1, cwd=tmp_path, status=1)
