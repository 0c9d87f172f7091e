"""The sample counter, on a simulated clock."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeforce_drivers.base import StreamError
from edgeforce_drivers.counting import SampleCounter

DAY = 86_400
UPTIMES = [1, 1500, 29 * DAY, 400 * DAY]


def counted(counter, *serials_and_times):
    return [each.number for serial, time in serials_and_times for each in counter.count(serial, time, None)]


def after(uptime, modulus, slow=1.0002):
    """A counter at 1 kHz that has run so long, on a slow crystal; its last serial and count; and the time."""
    counter, last = SampleCounter(1000.0, modulus), 1000 * uptime
    # With a short counter the months cannot be leapt over, so it starts late on the same clock.
    first = 0 if modulus == 2**32 else max(0, last - 2_000_000)
    stride = min(modulus // 4, last // 500)
    recent = max(first, last - 600_000)
    counts = [*range(first, recent, stride), *range(recent, last, 100), *range(last, last + 1000)]
    found = counted(counter, *((count % modulus, slow * count / 1000) for count in counts))
    assert found == [count - first for count in counts]
    return counter, counts[-1], found[-1], slow * counts[-1] / 1000


@given(
    start=st.integers(0, 2**32),
    step=st.sampled_from([1, 4]),
    jumps=st.lists(st.integers(1, 5000), max_size=30),
)
def test_losses_are_counted_through_a_wrap(start, step, jumps):
    counts = [0]
    for jump in (*jumps, 1):
        counts.append(counts[-1] + jump)
    samples = (((start + step * n) % 2**32, n / 1000) for n in counts)
    assert counted(SampleCounter(1000.0, 2**32, step), *samples) == counts


@pytest.mark.parametrize("uptime", UPTIMES)
@pytest.mark.parametrize("modulus", [4096, 2**16, 2**32])
def test_a_damaged_digit_costs_one_sample(uptime, modulus):
    counter, serial, count, now = after(uptime, modulus)
    for damage in (-1000, -10, -1, 3, 100, 1000, 10_000):
        samples = (((serial + n) % modulus, now) for n in (1 + damage, 2, 3))
        assert counted(counter, *samples) == [count + 2, count + 3]
        serial, count, now = serial + 3, count + 3, now + 0.003


@pytest.mark.parametrize("uptime", UPTIMES)
@pytest.mark.parametrize("leap", [0, -700, 5000, 72_000_000])
def test_a_restart_or_a_frozen_counter_is_not_a_gap(uptime, leap):
    counter, serial, _, now = after(uptime, 2**32)
    with pytest.raises(StreamError, match="counter"):
        counted(counter, *(((serial + leap + n * bool(leap)) % 2**32, now + 0.1) for n in range(9)))


def test_a_backlog_may_end_in_a_loss():
    counter, serial, count, now = after(1500, 2**32)
    late = [(serial + n, now + 20) for n in (*range(1, 10_000), 20_000, 20_001)]
    assert counted(counter, *late)[-3:] == [count + 9999, count + 20_000, count + 20_001]
