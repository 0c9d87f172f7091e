"""Thermometers and free gratings in recordings."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nptdms import ChannelObject, TdmsWriter

from edgeforce.errors import InputError
from edgeforce.numerics.holding import HeldReadings
from edgeforce.recordings.feeding.feed import RigFeed
from edgeforce.rig.loading import parse_rig
from edgeforce.workflows.read import feed_of


def rig(sensor=None, **tables):
    gauge = {"name": "g", "kind": "strain", "unit": "microstrain", "at": 1}
    return parse_rig(
        {
            "sample_rate": 100.0,
            "structure": {"kind": "chain", "masses": [1.0], "springs": [1000.0]},
            "force": [{"name": "push", "at": 1}],
            "sensor": [gauge | (sensor or {"temperature": "deck"})],
        }
        | tables
    )


def table(path, headings, *columns):
    rows = [
        ",".join("" if np.isnan(v) else repr(float(v)) for v in row) for row in zip(*columns, strict=True)
    ]
    path.write_text("\n".join([headings, *rows, ""]))
    return path


@pytest.mark.parametrize("rate", [100, 250])
@pytest.mark.parametrize(
    ("heading", "readings"),
    [("deck", (10, 35)), ("deck [°F]", (50, 95)), ("deck (K)", (283.15, 308.15)), ("deck_degF", (50, 95))],
)
def test_sparse_cells_are_held_and_converted(tmp_path, rate, heading, readings):
    time, cells = np.arange(3 * rate) / rate, np.full(3 * rate, np.nan)
    cells[[rate, 2 * rate]], cells[rate + 5] = readings, -9999
    values = RigFeed(rig(), table(tmp_path / "a.csv", f"time,g,{heading}", time, time, cells)).read(1000)
    np.testing.assert_allclose(values[:, 2], np.repeat([np.nan, 10, 35], 100))
    np.testing.assert_allclose(values[:, 0], np.arange(300) / 100, atol=1e-4)


def test_a_slow_tdms_channel_is_placed_by_its_own_start(tmp_path):
    def channel(name, values, interval, late, **more):
        start = np.datetime64("2025-03-14T10:00:00") + np.timedelta64(late, "ms")
        return ChannelObject(name, name, values, {"wf_increment": interval, "wf_start_time": start} | more)

    with TdmsWriter(tmp_path / "a.tdms") as file:
        slow = channel("deck", np.array([32.0, 41.0, 50.0]), 1.0, 500, unit_string="Deg F")
        file.write_segment([channel("g", np.ones(400), 0.01, 0), slow])
    feed = RigFeed(rig(), tmp_path / "a.tdms")
    for _ in range(2):
        np.testing.assert_allclose(feed.read(1000)[:, 2], np.repeat([np.nan, 0, 5, 10], [50, 100, 100, 150]))


def test_data_in_memory_may_call_it_t():
    values = feed_of(rig({"temperature": "T"}), {"T": [np.nan, 4, np.nan], "g": [1, 2, 3]}).read(9)
    np.testing.assert_array_equal(values[:, [0, 2]].T, [[1, 2, 3], [np.nan, 4, 4]])


@given(st.integers(1, 700))
def test_a_silent_thermometer_becomes_nan_however_it_is_blocked(block):
    times, values, held = np.arange(700.0), np.full(700, np.nan), HeldReadings()
    values[[0, 100, 450, 451]] = 1, 2, 3, 4
    found = []
    for at in range(0, 700, block):
        held.add(times[at : at + block], values[at : at + block])
        found.append(held.at(times[at : at + block]))
    expected = np.repeat([1, 2, np.nan, 3, 4, np.nan], [100, 301, 49, 1, 61, 188])
    np.testing.assert_array_equal(np.concatenate(found), expected)


@pytest.mark.parametrize(("heading", "words"), [("dock", "did you mean 'dock'"), ("deck [V]", "in V")])
def test_a_wrong_column_is_refused(tmp_path, heading, words):
    with pytest.raises(InputError, match=words):
        RigFeed(rig(), table(tmp_path / "a.csv", f"time,g,{heading}", *np.tile(np.arange(9) / 100, (3, 1))))


@pytest.mark.parametrize("unit", [" [nm]", ""])
def test_a_free_grating_compensates_a_recording_of_wavelengths_and_is_a_thermometer(tmp_path, unit):
    time = np.arange(200) / 100
    strain, kelvin = 50 * np.sin(9 * time), 4 * time
    gauge, free = 1530 * (1 + 0.7e-6 * strain + 2.4 * 6.5e-6 * kelvin), 1560 * (1 + 6.5e-6 * kelvin)
    path = table(tmp_path / "a.csv", f"time,g{unit},other{unit},deck{unit}", time, gauge, gauge + 10, free)
    sensor = {"wavelength": 1530.0, "Pe": 0.3, "compensation": {"wavelength": 1560.0, "ratio": 2.4}}
    both = rig(sensor | {"temperature": "deck"}, thermometer=[{"name": "deck", "wavelength": 1560.0}])
    np.testing.assert_allclose(RigFeed(both, path).read(999)[:, [0, 2]].T, [strain, 20 + kelvin], atol=1e-6)
    with pytest.raises(InputError, match="no columns for the free grating at 1570"):
        RigFeed(rig(sensor | {"compensation": {"wavelength": 1570.0}}), path)
