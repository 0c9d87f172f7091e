import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeforce.errors import InputError
from edgeforce.numerics.resampler import Resampler, resample


def tone(frequency, rate, count):
    return np.sin(2 * np.pi * frequency * np.arange(count) / rate + 0.3)[:, None]


@pytest.mark.parametrize(("rate_in", "rate_out"), [(1651.6129, 1000), (1000, 2560), (25600, 500)])
def test_a_tone_in_the_band_keeps_its_size_and_phase(rate_in, rate_out):
    frequency = 0.38 * min(rate_in, rate_out)
    out = np.concatenate(list(resample([tone(frequency, rate_in, int(rate_in))], rate_in, rate_out)))
    assert abs(len(out) - rate_out) < 4
    assert np.abs(out - tone(frequency, rate_out, len(out)))[60:-60].max() < 1e-3


@pytest.mark.parametrize("share", [0.53, 0.7, 1.3])
def test_a_tone_above_the_band_does_not_alias(share):
    out = np.concatenate(list(resample([tone(share * 1000, 5120, 5120)], 5120, 1000)))
    assert np.abs(out[30:-30]).max() < 1e-4


@given(st.floats(0.2, 9.0), st.lists(st.integers(0, 900), max_size=8))
def test_any_blocking_gives_the_same_samples(ratio, cuts):
    record = np.random.default_rng(0).standard_normal((900, 2))
    whole, pieces = (
        np.concatenate(list(resample(blocks, ratio, 1.0)))
        for blocks in ([record], np.split(record, sorted(cuts)))
    )
    np.testing.assert_array_equal(pieces, whole)


def test_a_missing_value_stays_in_its_column_and_near_its_time():
    record = np.ones((1000, 2))
    record[500, 1] = np.nan
    out = np.concatenate(list(resample([record], 2.0, 1.0)))
    np.testing.assert_allclose(out[:, 0], 1.0)
    missing = np.flatnonzero(np.isnan(out[:, 1]))
    assert 250 in missing and np.abs(missing - 250).max() <= 20


def test_an_absurd_ratio_is_refused():
    with pytest.raises(InputError, match="time unit"):
        Resampler(1, 1e7)
