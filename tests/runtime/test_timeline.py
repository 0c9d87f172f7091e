import numpy as np
import pytest

from benchmarks.support.clocks import misalignment
from edgeforce.runtime.clock import DeviceClock
from edgeforce.runtime.timeline import CLIPPED, GAP, Aligner
from edgeforce_drivers.base import Block, StreamInfo


@pytest.mark.slow
def test_two_clocks_stay_within_a_tenth_of_a_sample_for_an_hour():
    # Blocks five times the usual length make this quick, and give the tracking a fifth of the evidence.
    apart = misalignment(3600, seed=0, block_seconds=0.05)
    assert np.isfinite(apart).all()
    assert np.abs(apart[3_000:]).max() < 0.1


@pytest.mark.parametrize("ppm", [-50, 0, 3000])
def test_a_clock_is_tracked_through_late_arrivals(ppm):
    clock, random = DeviceClock(1000.0), np.random.default_rng(1)
    for count in range(9, 40_000, 10):
        clock.observe(count, 5 + count / 1000 / (1 + 1e-6 * ppm) + random.exponential(0.002))
    assert 1e6 * (1 / (1 + clock.skew) - 1) == pytest.approx(ppm, abs=2)


def placed(aligner, *blocks):
    return {
        index + n: row
        for block in blocks
        for index, rows in aligner.place(block)
        for n, row in enumerate(rows)
    }


def test_lost_and_clipped_samples_keep_their_indices():
    aligner = Aligner(1000.0, 2, 0.0, origin=None)
    aligner.opened(StreamInfo(1000.0, limits=((-5.0, 5.0), None)))
    rows = placed(
        aligner, Block(np.array([[1.0, 9.0], [5.0, 9.0]]), 0, 0.001), Block(np.ones((1, 2)), 4, 0.004)
    )
    table = np.array([rows[index] for index in range(5)])
    np.testing.assert_array_equal(table[:, :2].T, [[1, np.nan, np.nan, np.nan, 1], [9, 9, np.nan, np.nan, 1]])
    assert np.isnan(table[:, GAP]).tolist() == [False, False, True, True, False]
    assert np.isnan(table[:, CLIPPED]).tolist() == [False, True, False, False, False]


def test_a_reconnection_leaves_a_gap_as_long_as_the_absence():
    aligner = Aligner(1000.0, 1, 0.0, origin=None)
    aligner.opened(StreamInfo(1000.0))
    placed(aligner, Block(np.ones((10, 1)), 0, 100.009))
    aligner.opened(StreamInfo(1000.0))
    assert min(placed(aligner, Block(np.ones((10, 1)), 0, 107.009))) == 7000


def test_a_users_offset_moves_a_source_earlier():
    def value_at_2000(offset):
        aligner = Aligner(1000.0, 1, offset, origin=0.0)
        aligner.opened(StreamInfo(1000.0, block=10))
        times = 1 + np.arange(2000).reshape(-1, 10, 1) / 1000
        return placed(aligner, *(Block(t, 10 * n, t[-1, 0]) for n, t in enumerate(times)))[2000][0]

    assert value_at_2000(0.0033) - value_at_2000(0.0) == pytest.approx(0.0033, abs=1e-6)
