"""A source's thread, with a scripted device on a simulated clock, and with IEPE sensors that must settle."""

import threading
from contextlib import ExitStack

import numpy as np
import pytest

from benchmarks.support.commands import example
from edgeforce.errors import InputError
from edgeforce.rig.devices import Source
from edgeforce.rig.loading import parse_rig
from edgeforce.rig.messages import _models_in
from edgeforce.runtime.acquisition import Acquisition
from edgeforce.runtime.devices import INSTRUMENTS
from edgeforce.runtime.rehearsal import Rehearsal
from edgeforce.runtime.sources import Connection, connect_sources
from edgeforce_drivers.base import Block, Driver, StreamError, StreamInfo
from tests.runtime.test_thermometers import merged

MONTH = 30 * 86_400


class Clockface(Driver):
    """Reads the time. Each connection is its start, and the counts at which its blocks of 20 begin."""

    def __init__(self, rate, settling, *connections):
        self.info, self.connections = StreamInfo(rate, block=20, settling=settling), list(connections)

    def open(self):
        if not self.connections:
            raise EOFError
        self.start, firsts = self.connections.pop(0)
        self.firsts = iter(firsts)
        return self.info

    def read(self):
        if (first := next(self.firsts, None)) is None:
            raise StreamError("unplugged")
        times = self.start + (first + np.arange(20)) / self.info.rate
        return Block(times[:, None], first, times[-1])

    def close(self):
        pass


def last_rows(name, driver):
    """The timeline's times, and what the device read there."""
    rig = parse_rig(example(name, sample_rate=1000.0))
    source = Acquisition(rig, Connection(rig.sources[0], driver, 1, []), 0.0, threading.Event())
    source.run(threading.Event())
    first, rows = source.ring.read(0, source.ring.capacity)
    return (first + np.arange(len(rows))) / 1000, rows[:, 0]


@pytest.mark.parametrize("name", ["ni", "ni-fbg"], ids=["its own clock", "the computer's"])
@pytest.mark.parametrize(("rate", "settling"), [(1000.0, 0.0), (51200 / 31, 0.5)])
def test_a_reconnection_shifts_nothing(name, rate, settling):
    blocks = range(0, 3000, 20)
    times, read = last_rows(name, Clockface(rate, settling, (5.0, blocks), (12.3452, blocks)))
    before, after = ((read - times)[(read > low) & (read < low + 5)] for low in (5, 12))
    assert min(len(before), len(after)) > 900 and not (read < 5 + settling - 1e-3).any()
    assert np.abs(after - np.median(before)).max() < (0.0006 if name == "ni" else 1e-5)


@pytest.mark.parametrize("name", ["ni", "ni-fbg"])
def test_samples_keep_their_places_after_months_and_a_long_gap_is_reported(name, caplog):
    rate = 51200 / 31
    late = round(14 * MONTH * rate)
    times, read = last_rows(
        name, Clockface(rate, 0.0, (0.0, [*range(0, 900, 20), *range(late, late + 9000, 20)]))
    )
    assert np.isfinite(read).sum() > 5000 and np.nanmax(np.abs(read - times)) < 1e-5
    assert f"lost {late - 900} samples" in caplog.text


@pytest.mark.parametrize("name", ["ni", "pi-hat"])
def test_switching_iepe_power_on_puts_nothing_into_the_samples(tmp_path, name):
    def first_samples(**keys):
        document = example(
            name,
            simulation={"load": [{"force": "tip", "shape": "sine", "frequency": 5.0, "amplitude": 1e-9}]},
        )
        document["source"][0] |= keys
        with ExitStack() as stack:
            Rehearsal(parse_rig(document), [], tmp_path / "copy.toml", stack).redirect(document)
            rig = parse_rig(document)
            return abs(np.nanmean(merged(rig, 600)[0][:, 0])) / rig.sensors[0].noise

    assert first_samples(settling=0.0) > 100 and first_samples() < 0.5


def test_two_sources_on_one_ni_module_are_refused():
    document = example("ni")
    document["source"].append(document["source"][0] | {"name": "second"})
    for wired in (*document["sensor"], *document.get("load_cell", ())):
        wired["source"] = document["source"][0]["name"]
    document["sensor"][0] |= {"source": "second"}
    document["sensor"][1]["channel"] = "cDAQ1Mod1/ai3"
    with pytest.raises(InputError, match="both use cDAQ1Mod1"):
        connect_sources(parse_rig(document))


def test_every_kind_of_hardware_is_in_the_table_of_instruments():
    assert {kind for kind in _models_in(Source) if kind.model_construct().is_hardware} == set(INSTRUMENTS)
