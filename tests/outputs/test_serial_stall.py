"""A stalled port on Windows, on a model of pyserial's write there: it raises after sending a part."""

import numpy as np
import serial

from benchmarks.support.commands import example
from edgeforce import make_estimator
from edgeforce.outputs.serial import port
from edgeforce.outputs.serial.output import SerialOutput
from edgeforce.outputs.serial.receiver import Receiver
from edgeforce.rig.loading import parse_rig
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader
from edgeforce.runtime.sources import connect_sources


def test_after_a_stall_nothing_is_repeated_and_the_line_recovers(monkeypatch):
    rig = parse_rig(example(serial={"port": "COM3", "baud": 230400}, sample_rate=200.0))
    pipeline = Pipeline(rig, make_estimator(rig), connect_sources(rig))
    ring, wire, writes = pipeline.results, bytearray(), []

    class WindowsLine:
        """Time is the line's own: rows arrive at the pace of the bytes, and of the timeouts."""

        def __init__(self, name, baud, write_timeout, **_):
            self._room, self._timeout = int(baud / 10 * write_timeout), write_timeout

        def write(self, data):
            writes.append(data)
            sent = data[: 17 if len(writes) in (5, 6) else self._room]
            wire.extend(sent)
            due = max(5, round(200 * self._timeout * (len(sent) / self._room if sent == data else 1)))
            ring.write(np.ones((min(due, 2000 - ring.written), pipeline.stream.width)))
            if ring.written == 2000:
                ring.close()
            if sent != data:
                raise serial.SerialTimeoutException("Write timeout")
            return len(data)

        def close(self):
            pass

    monkeypatch.setattr(serial, "Serial", WindowsLine)
    monkeypatch.setattr(port, "_WRITES_DIRECTLY", False)
    output = SerialOutput(rig.serial, pipeline.stream, pipeline.monitor)
    output.run(Reader(ring))
    samples = [message.sample for message in Receiver().feed(bytes(wire))]
    assert samples == sorted(set(samples)) and samples[-1500:] == list(range(500, 2000))
    assert 0 < output.health()["dropped_messages"] == 2000 - len(samples)
