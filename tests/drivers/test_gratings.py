import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeforce_drivers.gratings import FbgSensor, Grating, GratingArray, Scan

GRATINGS = [Grating(2, 1530.0, 2.0), Grating(1, 1533.0, 1.0), Grating(1, 1530.0, 2.0)]


def scan(*channels):
    return Scan(0, 0.0, tuple(map(len, channels)), np.array([peak for c in channels for peak in c], float))


peaks = st.lists(st.integers(15260, 15360).map(lambda n: n / 10 + 0.05) | st.floats(), max_size=4)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(st.tuples(peaks, peaks), min_size=1, max_size=4))
def test_matching_agrees_with_a_plain_search(sweeps):
    array = GratingArray([FbgSensor(grating) for grating in GRATINGS])
    for row, sweep in zip(array.match([scan(*sweep) for sweep in sweeps]), sweeps, strict=True):
        for found, grating in zip(row, array.gratings, strict=True):
            near = [p for p in sweep[grating.channel - 1] if abs(p - grating.wavelength) < grating.window]
            np.testing.assert_equal(found, near[0] if len(near) == 1 else np.nan)


def test_strain_follows_the_photoelastic_law_and_a_free_grating_removes_temperature():
    free = Grating(2, 1560.0, 2.0)
    array = GratingArray(
        [
            FbgSensor(Grating(1, 1550.0, 2.0), 0.22, 1e6),
            FbgSensor(Grating(1, 1540.0, 2.0), 0.25, 1e6, free, thermal_ratio=2.0),
        ]
    )
    warm = 6.7e-6 * 20
    loaded = [1540 * (1 + 0.75 * 300e-6 + 2 * warm), 1551.209]
    np.testing.assert_allclose(array.strain([scan(loaded, [1560 * (1 + warm)])]), [[1000, 300]])
    np.testing.assert_allclose(array.strain([scan(loaded, [])]), [[1000, np.nan]])


def test_a_grating_that_missed_the_tare_never_reads_a_strain():
    array = GratingArray([FbgSensor(grating) for grating in GRATINGS[1:]])
    array.tare([scan([1530.4]), scan([1530.6])])
    np.testing.assert_allclose(array.strain([scan([1530.5, 1533.0])]), [[np.nan, 0.0]], atol=1e-12)
