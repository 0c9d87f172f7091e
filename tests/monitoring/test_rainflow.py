from collections import Counter

import numpy as np
import pytest
import rainflow
from hypothesis import given
from hypothesis import strategies as st

from edgeforce.monitoring.cycles import MEAN_BINS, RANGE_BINS, CycleTally
from edgeforce.monitoring.rainflow import MAX_REVERSALS, Rainflow
from edgeforce.rig.sn_curves import sn_curve

ASTM = np.array([-2.0, 1, -3, 5, -1, 3, -4, 4, -2])


def unit_curve(slope=3):
    return sn_curve({"slope": slope, "range": 1.0, "cycles": 1})


def cycles_of(blocks, gate=0.0):
    """A new counter takes over from the last one's saved state at each block."""
    counter, found = Rainflow(unit_curve(), gate=gate), []
    for block in blocks:
        saved, counter = counter.save(), Rainflow(unit_curve(), gate=gate)
        counter.restore(saved)
        found += counter.closed_by(block)[:, :3].tolist()
    return sorted(map(tuple, found + counter.residue()[:, :3].tolist()))


def tally_of(values, curve):
    counter, tally = Rainflow(curve), CycleTally()
    counter.push(values, tally)
    return counter.count(counter.residue(), tally)


def test_the_example_of_astm_e1049():
    by_range = Counter()
    for size, _, count in cycles_of([ASTM]):
        by_range[size] += count
    assert by_range == {3: 0.5, 4: 1.5, 6: 0.5, 8: 1.0, 9: 0.5}
    assert [tally_of(ASTM, unit_curve(slope)).damage for slope in (3, 4, 5)] == [1094, 8449, 67838]


@given(st.integers(0, 10**6), st.lists(st.integers(0, 2000), max_size=8), st.sampled_from([0, 1, 12]))
def test_it_equals_the_rainflow_package_however_blocked(seed, cuts, decimals):
    steps = np.random.default_rng(seed).normal(size=2000)
    values = np.round(steps.cumsum() * (seed % 2) + 3 * steps, decimals)  # rounding makes ties and plateaus
    expected = sorted(cycle[:3] for cycle in rainflow.extract_cycles(values))
    assert cycles_of(np.split(values, sorted(cuts))) == expected


def test_a_gate_drops_exactly_the_small_cycles():
    values = np.concatenate([[50.0], np.random.default_rng(1).normal(size=2000), [-50.0]])
    assert cycles_of([values], gate=1.5) == [cycle for cycle in cycles_of([values]) if cycle[0] > 1.5]


def test_a_long_ring_down_is_bounded_and_costs_almost_nothing():
    turns = np.arange(6 * MAX_REVERSALS)
    values = np.append((-1.0) ** turns * np.exp(-turns / 20_000), [3.0, -3.0])
    counter = Rainflow(unit_curve())
    counter.push(values[:-2], CycleTally())
    assert len(counter.save()["reversals"]) <= MAX_REVERSALS
    expected = sum(count * size**3 for size, count in rainflow.count_cycles(values))
    assert tally_of(values, unit_curve()).damage == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("curve", "size", "life"),
    [
        ("EN1993:71", 100, 715_822),
        ("EN1993:71", 40, 1.913e7),
        ("EN1993:71", 28.7, np.inf),
        ("DNV:D", 100, 1.459e6),
        ("DNV:D", 40, 3.942e7),
        ("DNV:D:cathodic", 100, 10**11.764 / 100**3),
        ("DNV:B1", 200, 10**15.117 / 200**4),
        ({"slope": 3, "range": 71, "knee": 5e6, "second_slope": 5, "cutoff": 1e8}, 40, 1.913e7),
    ],
)
def test_curves_give_the_published_lives(curve, size, life):
    assert tally_of(np.array([0.0, size, 0.0]), sn_curve(curve)).damage == pytest.approx(
        1 / life, rel=5e-4, abs=0
    )


@given(st.integers(0, 1000), st.floats(1e-6, 1e6), st.floats(-30, 30))
def test_the_histogram_is_numpys_and_its_parts_add_up(seed, scale, mean):
    values = scale * (mean + np.random.default_rng(seed).normal(size=600) * np.linspace(0.01, 1, 600))
    cycles, counter, whole = np.array(cycles_of([values])), Rainflow(unit_curve()), CycleTally()
    for part in np.array_split(cycles, 4):
        whole.add(CycleTally.from_plain(counter.count(np.pad(part, ((0, 0), (0, 3))), CycleTally()).plain()))
    edges = (
        np.arange(RANGE_BINS + 1) * whole.widths[0],
        (np.arange(MEAN_BINS + 1) - MEAN_BINS / 2) * whole.widths[1],
    )
    np.testing.assert_array_equal(whole.counts, np.histogram2d(*cycles.T[:2], edges, weights=cycles[:, 2])[0])
    np.testing.assert_array_equal(whole.counts, tally_of(values, unit_curve()).counts)
    assert whole.counts[RANGE_BINS // 2 :].any()
