import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeforce.errors import InputError
from edgeforce.runtime.latency import LatencyHistogram
from edgeforce.runtime.ring import Reader, Ring


@given(st.integers(1, 20), st.lists(st.tuples(st.integers(0, 45), st.integers(0, 25)), max_size=30))
def test_a_reader_gets_each_row_at_its_index_or_counts_it_lost(capacity, turns):
    ring, received = Ring(capacity, 1), 0
    reader = Reader(ring)
    for written, wanted in [*turns, (0, capacity)]:
        ring.write(ring.written + np.arange(written, dtype=float)[:, None])
        first, rows = reader.take(wanted)
        assert rows[:, 0].tolist() == list(range(first, first + len(rows)))
        received += len(rows)
    assert received + reader.lost == sum(written for written, _ in turns)


def test_a_huge_ring_is_refused():
    with pytest.raises(InputError, match="lower sample_rate"):
        Ring(10**8, 20)


def test_percentiles_are_close_and_never_too_low():
    latencies = np.random.default_rng(0).lognormal(-7, 1.5, 20000)
    histogram = LatencyHistogram(budget=0.01)
    for seconds in latencies:
        histogram.add(seconds)
    for percent in (50, 99):
        assert (
            1
            <= histogram.percentile(percent) / np.percentile(latencies, percent, method="inverted_cdf")
            < 1.024
        )
    assert (histogram.longest, histogram.misses) == (latencies.max(), np.sum(latencies > 0.01))
