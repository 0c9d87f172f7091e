import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support.commands import example
from edgeforce.rig.loading import parse_rig
from edgeforce.runtime.acquisition import Acquisition
from edgeforce.runtime.handover import Handover
from edgeforce.runtime.sources import connect_sources
from edgeforce.runtime.wall_clock import RowClock
from edgeforce_drivers.base import Block, StreamInfo

RIG = parse_rig(example())
(CONNECTION,) = connect_sources(RIG)


def test_a_source_estimates_only_while_that_is_allowed_and_quick(monkeypatch):
    now, costs, slow = [100.0], [0.001, 0.5, 0.001, "fault"], []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def work():
        now[0] += costs.pop(0)
        return True

    handover = Handover(work, slow.append)
    handover.set()
    assert len(costs) == 4
    handover.rest(allow_direct=True)
    for _ in range(5):
        handover.set()
    assert len(costs) == 2 and slow == [pytest.approx(100.501)]
    now[0] += 10
    handover.set()
    handover.set()
    with pytest.raises(TypeError), handover.turn():
        pass


@given(st.lists(st.tuples(st.integers(1, 9000), st.sampled_from([0, 0, 0, 5])), min_size=2, max_size=8))
def test_the_short_way_into_the_ring_gives_the_rows_of_the_long_way(sizes_and_losses):
    short, long = (Acquisition(RIG, CONNECTION, None, Handover(bool, print)) for _ in range(2))
    first, random, appended = 0, np.random.default_rng(0), 0
    for source in (short, long):
        source.aligner.opened(StreamInfo(2000.0, limits=[(-2.0, 2.0), None, None, None]))
    for size, lost in sizes_and_losses:
        block = Block(random.normal(size=(size, 4)).astype(np.float32), first + lost, 1.0 + first / 2000)
        first += lost + size
        if short._append(block):
            appended += 1
        else:
            short._store(short.aligner.place(block), block.arrived, live=True)
        long._store(long.aligner.place(block), block.arrived, live=True)
    np.testing.assert_equal(short.ring.read(0, 10**6), long.ring.read(0, 10**6))
    assert appended == sum(not lost for _, lost in sizes_and_losses[1:])


def test_the_rows_clock_follows_a_year_of_drift_and_a_step_but_not_a_late_block():
    clock = RowClock(1.0)
    clock.start(1e9)
    for row in range(0, 365 * 86400, 300):
        clock.compare(1e9 + 20e-6 * row + 5 * (row % 7 == 0), row)
        assert abs(clock.origin_at(row) - 1e9 - 20e-6 * row) < 0.25
    for look in range(20):
        clock.compare(2e9, row + 1 + look)
    assert clock.origin_at(row + 20) == pytest.approx(2e9, abs=1e-3) and clock.origin_at(row) < 1.1e9
