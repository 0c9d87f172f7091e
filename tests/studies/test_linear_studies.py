"""Short runs of studies A, B and C."""

import pytest

from benchmarks.studies import a3, b, c, hardening_chain


def test_a_sine_on_the_hardening_chain():
    rig, readings = hardening_chain.simulate(100, 4, seed=0)
    for settings in ({"method": "mvu", "dummy_displacements": True}, {"method": "gdf"}):
        amplitude, frequency, _ = hardening_chain.measure(rig, readings, **settings)
        assert amplitude < 2
        assert frequency < 0.02


def test_tune_alone_meets_the_paper_on_a_short_hardening_chain():
    assert max(a3.errors(20, 0.01, seed=0, methods=("gdf", "akf")).values()) < 3.64


def test_no_drift_on_two_accelerometers():
    errors = b.errors(b.white_force(0), 0)
    assert errors["`bayes`"] < 8
    assert errors["`akf`, 0.5 s delay"] < 4
    assert min(errors["`gdf`"], errors["textbook AKF"]) > 10 * errors["`akf`"]


@pytest.mark.slow
def test_only_both_kinds_of_sensor_give_both_bands():
    errors = {
        layout: c.band_errors(0, layout, samples=4096, levels_only=True) for layout in ("gauges", "both")
    }
    assert errors["both"][0] < 20
    assert errors["both"][1] < 0.7 * errors["gauges"][1]
