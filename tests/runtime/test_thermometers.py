"""Thermometers on every kind of source, from the emulator to the merged block."""

import threading
import time
from contextlib import ExitStack

import numpy as np
import pytest

from benchmarks.support.commands import example
from edgeforce.errors import InputError
from edgeforce.rig.loading import parse_rig
from edgeforce.rig.thermometers import Thermometer
from edgeforce.runtime.acquisition import Acquisition
from edgeforce.runtime.merge import Merger
from edgeforce.runtime.rehearsal import Rehearsal
from edgeforce.runtime.sources import connect_sources
from edgeforce.runtime.thermometers import LiveThermometer
from tests.bench import eventually, needs_terminals

SLOW = {"source": "slow"}


def with_thermometer(name, keys, *sources):
    document = example(name)
    document["source"] = [document["source"][0] | ({"tare": False} if name == "fbg" else {}), *sources]
    for wired in (*document["sensor"], *document.get("load_cell", ())):
        wired["source"] = document["source"][0]["name"]
    document["sensor"][0]["temperature"] = "deck"
    document["thermometer"] = [{"name": "deck", "simulation": {"mean": 33.0}} | keys]
    return document


def merged(rig, samples):
    """The first samples, and the sources. With one timed source, the origin must go unused."""
    stop = threading.Event()
    sources = [Acquisition(rig, each, 0.0, threading.Event()) for each in connect_sources(rig)]
    threads = [threading.Thread(target=source.run, args=(stop,)) for source in sources]
    merger = Merger(rig, sources)
    try:
        for thread in threads:
            thread.start()
        assert eventually(lambda: all(source.first_index is not None for source in sources))
        merger.begin()
        assert eventually(lambda: merger.available(time.perf_counter()) >= samples)
        assert merger.position == 0
        return merger.take(samples).values, sources
    finally:
        stop.set()
        for thread in threads:
            thread.join()


@needs_terminals
@pytest.mark.parametrize(
    ("name", "keys", "sources"),
    [
        ("ni", {"channel": "Mod7/ai0", "thermocouple": "K"}, []),
        ("fbg", {"channel": "Mod7/ai0", "wires": 3} | SLOW, [{"name": "slow", "kind": "ni"}]),
        ("fbg", {"channel": 2, "wavelength": 1560.0}, []),
        ("serial", {"channel": 7, "unit": "degF"}, []),
        ("fbg", SLOW, [{"name": "slow", "kind": "serial", "port": "COM3", "rate": 1.5}]),
    ],
    ids=["thermocouple", "RTD alone", "free grating", "serial column", "serial alone"],
)
def test_a_devices_thermometer_is_the_last_column(tmp_path, name, keys, sources):
    document = with_thermometer(name, keys, *sources)
    with ExitStack() as stack:
        Rehearsal(parse_rig(document), [], tmp_path / "copy.toml", stack).redirect(document)
        rig = parse_rig(document)
        values, (_, *slow) = merged(rig, 50)
    assert values.shape == (50, len(rig.sensors) + len(rig.forces) + 1)
    np.testing.assert_allclose(values[:, -1], 33, atol=0.01)
    assert not any(sum(source.delays().values()) for source in slow)


def test_a_simulation_heats_its_gauge_and_a_replay_delivers_its_column(tmp_path):
    document = with_thermometer("fbg", {"simulation": {"swing": 8.0, "period": 0.4}})
    document["source"] = [{"name": document["source"][0]["name"], "kind": "simulated", "speed": 10.0}]
    cold = merged(parse_rig(document), 200)[0]
    document["sensor"][0]["per_kelvin"] = 9.0
    warm, rig = merged(parse_rig(document), 200)[0], parse_rig(document)
    time = np.arange(200) / rig.sample_rate
    np.testing.assert_allclose(warm[:, -1], 20 + 8 * np.sin(2 * np.pi * time / 0.4))
    np.testing.assert_allclose(warm[:, 0] - cold[:, 0], 9 * (warm[:, -1] - 20), atol=1e-9)
    names = ["time", *(sensor.name for sensor in rig.sensors), "unused", "deck"]
    np.savetxt(tmp_path / "a.csv", np.c_[time, np.nan_to_num(warm)], "%.12g", ",", header=",".join(names))
    document["source"][0] |= {"kind": "replay", "file": str(tmp_path / "a.csv")}
    np.testing.assert_allclose(merged(parse_rig(document), 200)[0][:, [0, -1]], warm[:, [0, -1]])


def test_a_broken_thermocouple_is_held_for_a_minute_and_then_left_out(caplog):
    thermometer = LiveThermometer(Thermometer(name="deck"), 0)
    assert np.isnan(thermometer.celsius(0.0))
    for second in range(100):
        thermometer.add(np.array([11.0, 13.0] if second < 10 else [2295.0]), second)
        np.testing.assert_equal(thermometer.celsius(second), 12 if second < 70 else np.nan)
    assert caplog.text.count("check its wires") == 1


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("ni", lambda rig: rig.pop("thermometer"), r"add a \[\[thermometer"),
        ("ni", lambda rig: rig["thermometer"][0].update(channel="Mod7/ai0"), "thermocouple"),
        ("ni", lambda rig: rig["sensor"][0].pop("temperature"), "no sensor uses it"),
        ("fbg", lambda rig: rig["source"][0].update(tare=True), "tare = false"),
        ("pi-hat", lambda rig: None, "cannot read the thermometer"),
    ],
)
def test_wrong_wiring_is_refused(name, change, words):
    document = with_thermometer(name, {})
    change(document)
    with pytest.raises(InputError, match=words):
        connect_sources(parse_rig(document))
