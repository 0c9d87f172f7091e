"""`tune` under loads of unknown place, against truths that use none of the product's models."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import edgeforce
from benchmarks.ambient import UNDER_A_TRAIN, lowest_frequency, score
from benchmarks.random_rigs import ambient
from benchmarks.support import outside
from edgeforce.analysis.identification.load_shares import ScaledSpectra, cost_and_gradient, shares_of
from edgeforce.cli.screen import correction_lines
from edgeforce.rig.rewrite import with_changes

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_records = pytest.mark.skipif(not (DATA / "turbine").exists(), reason="the outside records are not here")


def _spectra(shares, seed):
    """Exact cross spectra of four sensors, with another level in each band."""
    random = np.random.default_rng(seed)
    transfers = random.normal(size=(len(shares), 60, 4, 1)) + 1j * random.normal(size=(len(shares), 60, 4, 1))
    shapes = transfers @ transfers.conj().swapaxes(2, 3)
    levels = 10 ** random.uniform(2, 4, (60, 1, 1))
    return ScaledSpectra(levels * np.tensordot(shares, shapes, 1) + np.eye(4), shapes, np.full(60, 5.0))


@pytest.mark.parametrize("seed", range(3))
def test_the_shares_of_exact_spectra_are_found(seed):
    data = _spectra([0.7, 0.0, 0.25, 0.05, 0.0], seed)
    np.testing.assert_allclose(shares_of(data), [0.7, 0.0, 0.25, 0.05, 0.0], atol=0.01)
    logs = np.linspace(-2, 1, 5)
    by_steps = approx_fprime(logs, lambda own: cost_and_gradient(own, data)[0], 1e-3)
    np.testing.assert_allclose(cost_and_gradient(logs, data)[1], by_steps, atol=0.01 * np.abs(by_steps).max())


@cache
def _tuned_tower():
    site = ambient.tower(6, seconds=200.0, load="rotor")
    return site, edgeforce.tune(site.rig, site.fitted)


@pytest.mark.slow
def test_a_rotor_is_found_at_the_top_and_its_tones_do_not_drag_the_model():
    site, rig = _tuned_tower()
    learnt, anywhere = (
        score(own, site.scored, "truth") for own in (rig, with_changes(rig, {"load_shapes": None}))
    )
    assert learnt.error < min(3, anywhere.error / 2) and learnt.inside > 85 and learnt.flagged < 5
    assert lowest_frequency(rig) == pytest.approx(site.lowest, rel=0.03)


def test_shapes_that_were_learnt_for_other_places_are_refused():
    site, rig = _tuned_tower()
    with pytest.raises(edgeforce.InputError, match="learnt for other places"):
        edgeforce.estimate(with_changes(rig, {"force": [{"between": [10.0, 50.0]}]}), site.scored)


def test_evenly_spaced_lorries_do_no_harm_and_the_band_follows_them(caplog):
    site = ambient.bridge(4, seconds=40.0, load="convoy")
    rig = edgeforce.tune(site.rig, site.fitted)
    found = score(rig, site.scored, "truth", above=20.0)
    assert rig.fit.verdict == "unverified" and found.error < 10 and found.inside > 85 and found.flagged < 5
    assert lowest_frequency(rig) == pytest.approx(site.lowest, rel=0.03)
    assert "An ambient load may act anywhere, so it leaves no redundant sensor" in caplog.text
    printed = "\n".join(correction_lines(rig))
    assert "mode 1" in printed and "shapes" not in printed
    std, size = edgeforce.estimate(rig, site.scored)["spot_std"], np.abs(site.scored["truth"])
    assert np.median(std[size > size.max() / 2]) > 2 * np.median(std[size < size.max() / 10])


@needs_records
@pytest.mark.parametrize(
    ("axis", "gauges", "wanted", "limit"),
    [("x", (33, 50, 77), 0, 1.5), ("y", (33, 50, 77), 0, 6), ("x", (7, 24, 50), 77, 10)],
)
def test_the_openfast_turbine(axis, gauges, wanted, limit):
    fitted, scored = outside.halves(outside.columns_of(DATA / "turbine", "wind7"))
    found = score(edgeforce.tune(outside.turbine(axis, gauges, wanted), fitted), scored, f"g{axis}{wanted}")
    assert found.error < limit and found.inside > 85 and found.flagged < 5
    assert wanted or abs(found.damage - 1) < 0.15


@needs_records
def test_the_real_railway_bridge_with_and_without_a_temporary_gauge():
    fitted, scored = (
        outside.columns_of(DATA / "railway", *own) for own in (["train3", "train4"], ["train5"])
    )
    rig = edgeforce.tune(outside.railway(measured="mid"), fitted)
    taught, blind = (
        score(own, scored, "mid", UNDER_A_TRAIN) for own in (rig, with_changes(rig, {"taught": None}))
    )
    assert taught.error < 10 and abs(taught.damage - 1) < 0.15 and taught.inside > 85
    assert blind.inside > 80 and not blind.flagged
