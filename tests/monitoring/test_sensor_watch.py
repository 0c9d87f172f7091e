import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support.commands import example
from edgeforce import Status
from edgeforce.analysis.inspection.sensor_watch import AT_LIMIT, CLIPPED, SensorWatch
from edgeforce.outputs.modbus.registers import RegisterMap, Registers
from edgeforce.rig.loading import parse_rig
from edgeforce.runtime import acquisition, timeline
from edgeforce.runtime.columns import describe_estimates
from edgeforce_drivers.base import Block, StreamInfo

RATE, LIMIT = 200.0, 100.0


def swell(seed=0, period=100.0):
    """A sine whose middle cycles pass the limit."""
    samples = np.arange(4000)
    size = 40 + 110 * np.exp(-(((samples - 2000) / 400) ** 2))
    return size * np.sin(2 * np.pi * samples / period) + np.random.default_rng(seed).normal(0, 0.5, 4000)


def reviewed(readings, status=0, cuts=()):
    watch, rows = SensorWatch(1, RATE), np.column_stack(np.broadcast_arrays(readings, status))
    parts = [watch.review(part) for part in np.split(rows, sorted(cuts))]
    return (np.concatenate(part)[:, 0] for part in zip(*parts, strict=True))


def left_out(readings, status=0.0):
    readings, rows = readings[:, None].copy(), np.zeros((len(readings), 1)) + np.reshape(status, (-1, 1))
    SensorWatch(1, RATE).leave_out(readings, rows)
    return np.isnan(readings[:, 0])


def from_a_source(values, rate):
    """As a source with limits delivers them, and their status."""
    aligner = timeline.Aligner(RATE, 1, 0.0, origin=None)
    aligner.opened(StreamInfo(rate, limits=((-LIMIT, LIMIT),)))
    blocks = (Block(values[at : at + 7, None], at, at / rate) for at in range(0, len(values), 7))
    rows = np.vstack([rows for block in blocks for _, rows in aligner.place(block)])
    return rows[:, 0], np.isnan(rows[:, timeline.CLIPPED]) * float(Status.CLIPPED)


@given(
    st.integers(0, 1000),
    st.floats(8, 3000),
    st.sampled_from([1e-9, 0.1, 1.0, 10.0]),
    st.sampled_from([1, 1, 4]),
)
def test_a_sound_sensor_is_never_clipped_however_coarse_or_slow(seed, period, quantum, repeats):
    readings = np.repeat(np.round(swell(seed, period) / quantum) * quantum, repeats)
    states, counted = reviewed(readings)
    assert not (states & AT_LIMIT).any() and np.isnan(counted).mean() < 0.001


@given(st.integers(0, 1000), st.floats(20, 300), st.lists(st.integers(0, 4000), max_size=6))
def test_a_plateau_at_the_extreme_is_clipped_however_the_rows_are_blocked(seed, period, cuts):
    readings = np.clip(swell(seed, period), -LIMIT, LIMIT)
    states, counted = reviewed(readings, cuts=cuts)
    is_clipped = states & CLIPPED > 0
    assert (
        is_clipped.sum() > 0.3 * np.sum(np.abs(readings) == LIMIT)
        and (abs(readings[is_clipped]) == LIMIT).all()
    )
    assert np.array_equal(counted, readings) and np.array_equal(states, next(reviewed(readings)))


@pytest.mark.parametrize("rate", [RATE, 256.0])
def test_a_live_clip_counts_to_its_limit_and_reaches_no_estimator_live_or_from_the_log(rate):
    readings, status = from_a_source(swell(), rate)
    states, counted = reviewed(readings, status)
    assert (np.nanmin(counted), np.nanmax(counted)) == (-LIMIT, LIMIT) and (states & CLIPPED).any()
    is_clipped = ~(np.abs(readings) < LIMIT)
    assert np.array_equal(left_out(readings, status), is_clipped) and np.array_equal(
        left_out(readings), is_clipped
    )


def test_the_short_way_of_a_source_marks_clips_as_the_long_way_does():
    aligner, ring = timeline.Aligner(RATE, 1, 0.0, origin=None), np.empty((4000, 4))
    aligner.opened(StreamInfo(RATE, limits=((-LIMIT, LIMIT),)))
    acquisition._stamp(ring, 0, swell()[:, None].copy(), aligner.limits, 0.0)
    np.testing.assert_array_equal(ring[:, 0], from_a_source(swell(), RATE)[0])


@pytest.mark.parametrize("first", [0, 1000])
def test_a_jump_to_the_rail_is_no_peak(first):
    values = swell()[:1500] / 10
    values[first:1100] = values[1200:1210] = 2 * LIMIT
    readings, status = from_a_source(values, RATE)
    states, counted = reviewed(readings, status)
    assert np.nanmax(counted) < 10 and not (states & CLIPPED)[first + 1 : 1100].any()
    assert np.array_equal(left_out(readings, status), values > LIMIT)


def test_modbus_has_bits_for_a_lost_sensor_and_a_caution_beside_a_rigs_own_event_of_that_name():
    own = {"name": "sensor lost", "channel": "weld", "above": 1.0}
    rig = parse_rig(example("bridge", event=[own], modbus={"port": 5020}))
    registers = Registers(RegisterMap(rig, describe_estimates(rig)))
    assert registers.read(["sensor lost"])[8:16] == [1, 0, 4, 0, 0, 0, 0, 0]
    registers.has_cautions = True
    assert registers.read([rig.lost_event])[8:16] == [1, 0, 0, 0, 0, 0, 1, 1]
