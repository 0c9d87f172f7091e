"""A gauge comes loose in a rig that has no monitoring table."""

import os

import numpy as np

import edgeforce
from benchmarks.support import imperfect, rigs
from benchmarks.support.commands import started, write_rig
from edgeforce.outputs.serial.receiver import Receiver
from edgeforce.recordings.stored.summary_file import open_summary
from edgeforce.rig.loading import rig_document
from tests.bench import needs_terminals
from tests.outputs.test_view import health, viewed


@needs_terminals
def test_an_isolated_sensor_is_named_in_the_health_journal_log_and_serial_output(tmp_path):
    record = imperfect.record("girder", 1, seconds=120)
    names, readings = [sensor.name for sensor in record.drawing.sensors], record.readings.copy()
    readings[4000:, 1] *= 0.6
    table = np.column_stack([np.arange(len(readings)) / 200, readings])
    np.savetxt(
        tmp_path / "bridge.csv", table, "%.9g", ",", header=",".join(["time [s]", *names]), comments=""
    )
    far, near = os.openpty()
    os.set_blocking(far, False)
    rig = rigs.changed(
        record.typed,
        source=[{"name": "file", "kind": "replay", "file": str(tmp_path / "bridge.csv"), "speed": 10.0}],
        serial={"port": os.ttyname(near), "rate": 1.0},
        realtime={"max_backlog": 30.0},
    )
    label, receiver = f"sensor isolated: {names[1]}", Receiver()
    with started("run", write_rig(tmp_path, rig_document(rig)), "--view", 0, cwd=tmp_path) as run:
        port = viewed(run)
        now = run.until(
            lambda: (now := health(port)).get("alarms") and now["sensors"][names[1]] == "isolated" and now
        )
        run.until_it_says(f"alarm {label!r} is on")
        run.stop()
    list(receiver.feed(os.read(far, 65536)))
    os.close(far), os.close(near)
    assert now["alarms"][0]["sensor"] == names[1] and (receiver.alarms[0].name, receiver.alarms[0].is_on) == (
        label,
        True,
    )
    with open_summary(tmp_path / "logs") as summary:
        assert [event.body["sensor"] for event in summary.records("event")] == [names[1]]
    (event,) = edgeforce.report(tmp_path / "logs")["events"]
    assert event["name"] == "sensor isolated" and 20 < event["time"] < 30
