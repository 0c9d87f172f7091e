"""Tracking stiffness, damping and mass together with the forces."""

from itertools import pairwise

import numpy as np
import pytest

import edgeforce
from benchmarks.studies import e1, e3
from benchmarks.support import rigs
from benchmarks.support.commands import example
from benchmarks.support.nonlinear_rigs import detrended_error, five_masses, sine, sprung_cantilever
from edgeforce import InputError, Status
from edgeforce.analysis.error import relative_error
from edgeforce.estimators.nonlinear.identifiability import unidentifiable
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator

FINAL = [200.0, 120.0, 200.0, 200.0]


def parameters(*parts):
    return [{"name": f"{kind[0]}{at}", "kind": kind, "at": at} for kind, at in parts]


@pytest.fixture(scope="module")
def five():
    rig = five_masses()
    return rig, Simulator(rig).take(5001)


def test_five_masses(five):
    """The drift of a double integral differs much from one record to the next, so the force's bound is on a median.

    Over many records that median is close to the bound: see `python -m benchmarks.studies.e2`.
    """
    errors = []
    for seed in range(100, 109):
        truth = Simulator(rigs.changed(five[0], simulation={"seed": seed})).take(5001)
        result = rigs.estimate(five[0], truth.readings)
        assert result.parameters[-1, 1] == pytest.approx(120.0, rel=0.02)
        assert (np.abs(result.parameters[-1] - FINAL) < 3 * result.parameter_std[-1]).all()
        errors.append(detrended_error(result.forces, truth.forces))
    assert (np.median(errors, axis=0) < [4, 6]).all()


def test_a_start_in_motion_settles_without_a_false_steady_load(five):
    truth = Simulator(five[0]).take(30_000)
    result = rigs.estimate(five[0], truth.readings[777:])
    error = result.forces - truth.forces[777:]
    assert np.abs(error[1000:]).max() < 3 and np.abs(error[-3000:].mean(axis=0)).max() < 0.5
    np.testing.assert_allclose(result.parameters[-1], FINAL, rtol=0.03)


def test_with_no_prior_it_is_the_unbiased_filter():
    rig = rigs.changed(rigs.chain(model_error=0.0), force={"prior": "white", "rms": 5e3, "hold": "zero"})
    readings = Simulator(rigs.chain()).take(1500).readings
    ours, unbiased = (
        edgeforce.make_estimator(rig, method).process(readings).forces[1000:] for method in ("ekf", "gdf")
    )
    assert relative_error(ours, unbiased) < 0.1


@pytest.mark.parametrize("kind", ["acceleration", "strain"])
def test_a_quiet_spell_moves_no_parameter_and_widens_the_bands_only_so_far(kind):
    loads = [sine(force, 1.0, 2.0) | {"duration": 2.0} for force in ("f1", "f2")]
    rig = rigs.changed(
        five_masses(kind=kind), simulation={"load": loads, "change": []}, parameter={"drift": 0.1}
    )
    result = rigs.estimate(rig, Simulator(rig).take(25_000).readings)
    assert np.mean(np.abs(result.parameters[2000:] - 200) < 2 * result.parameter_std[2000:]) > 0.9
    np.testing.assert_allclose(result.parameters[15_000:] / result.parameters[-1], 1, rtol=1e-3)  # rung down
    assert 0.25 < (result.parameter_std / result.parameters)[-3000:].max() < 0.32


def test_blocking_glitches_and_gaps_leave_the_tracking_alone(five):
    rig, readings = rigs.changed(five[0], estimator={"delay": 0.01}), five[1].readings.copy()
    readings[1000:1100, 2] = readings[2000:2020] = np.nan
    readings[2559, 3] += 5.0
    estimator = edgeforce.make_estimator(rig)
    whole = estimator.process(readings)
    estimator.reset()
    parts = [estimator.process(readings[a:b])._table for a, b in pairwise([0, 0, 1, 64, 65, 700, 2560, 5001])]
    np.testing.assert_array_equal(np.vstack(parts), whole._table)
    assert np.flatnonzero(whole.status & Status.OUTLIER).tolist() == [2569]
    np.testing.assert_allclose(whole.parameters[-1], FINAL, rtol=0.03)


def test_wild_readings_leave_the_parameters_physical(five):
    readings = np.random.default_rng(0).standard_normal((1500, 5)) * np.logspace(0, 12, 1500)[:, None]
    estimator = edgeforce.make_estimator(five[0])
    result = estimator.process(readings)
    assert (result.status & Status.RESTARTED).any()
    values = result.parameters[np.isfinite(result.parameters).all(axis=1)] / [120, 220, 160, 180]
    assert values.min() > 0.999e-3 and values.max() < 1.001e3


def chain_damper():
    tracked = [{"name": "p", "kind": "damping", "at": 3}]
    return rigs.changed(rigs.chain(), parameter=tracked), 1.0, 2.0


def nonlinear_beam_stiffness():
    tracked = [{"name": "p", "kind": "stiffness", "at": 2}]
    return rigs.changed(sprung_cantilever(delay=0.01), parameter=tracked), 4.651, 3.5


def lumped_beam_stiffness():
    rig = rigs.changed(nonlinear_beam_stiffness()[0], structure={"lumped": True, "spring": []})
    return rig, 4.651, 3.5


def beam_mass():
    places = rigs.sensors(*(("acceleration", at) for at in (0.16, 0.32, 0.48)), ("strain", 0.02))
    tracked = [{"name": "p", "kind": "mass", "at": 3}]
    rig = rigs.changed(rigs.cantilever(), structure={"elements": 6}, sensor=places, parameter=tracked)
    return rigs.changed(rig, force={"bandwidth": 80.0}, simulation={"mesh_factor": 2}), 0.2421, 0.3


def truss_member(kind="stiffness"):
    rig = parse_rig(example("truss", parameter=[{"name": "p", "kind": kind, "at": 2}]))
    value = edgeforce.make_estimator(rig, "ekf")._problem.initial[0]
    return rig, value, value * (0.75 if kind == "stiffness" else 1.5)


@pytest.mark.parametrize(
    "build",
    [
        chain_damper,
        nonlinear_beam_stiffness,
        lumped_beam_stiffness,
        beam_mass,
        truss_member,
        lambda: truss_member("mass"),
    ],
)
def test_follows_a_change(build):
    rig, before, after = build()
    seconds = 4000 / rig.sample_rate
    change = {"parameter": "p", "to": after, "start": 0.3 * seconds, "duration": 0.3 * seconds}
    rig = rigs.changed(
        rig, simulation={"change": [change]}, parameter={"drift": 0.1}, estimator={"method": "ekf"}
    )
    rig = rigs.with_noise(rig, 0.005, 1000)
    truth = Simulator(rig).take(4000)
    result = rigs.estimate(rig, truth.readings)
    found = result.parameters[800:1200].mean(), result.parameters[-400:].mean()
    assert relative_error(result.forces[3000:], truth.forces[3000:]).max() < 3
    assert found == pytest.approx((before, after), rel=0.02)


def test_names_what_cannot_be_told_from_a_force(five):
    def hidden(rig, *parts):
        return unidentifiable(rigs.changed(rig, parameter=parameters(*parts), simulation={"change": []}))

    assert not unidentifiable(five[0])
    springs = hidden(five[0], *(("stiffness", at) for at in range(1, 7)), ("mass", 2), ("mass", 3))
    assert list(springs) == ["s1", "s2", "m2"] and "'m2' cannot be told from a force" in springs["m2"]
    lumps = hidden(e3.cantilever(), *(("mass", at) for at in range(1, 7)))
    assert list(lumps) == ["m6"] and "together with 'm1', 'm2'" in lumps["m6"]
    two = rigs.changed(five[0], sensor=rigs.sensors(("acceleration", 1), ("acceleration", 4)))
    assert "more sensors than forces" in hidden(two, ("stiffness", 4))["s4"]


def test_a_tracked_masss_band_owns_the_stiffness_behind_it():
    rig = rigs.changed(e1.three_masses(), sample_rate=500.0, parameter=parameters(("mass", 2)))
    rig = rigs.with_noise(rigs.changed(rig, simulation={"stiffness_factor": 0.97}), 0.01, 2500)
    result = rigs.estimate(rig, Simulator(rig).take(2500).readings)
    error, std = abs(result.parameters[-1, 0] / 3.0 - 1), result.parameter_std[-1, 0] / 3.0
    assert 0.01 < error < 2 * std < 0.08


def test_holds_such_a_parameter_and_says_so(caplog):
    rig = e1.three_masses()
    rig = rigs.changed(rig, sample_rate=500.0, parameter=parameters(("mass", 1), ("mass", 2)))
    rig = rigs.with_noise(rig, 0.01, 2500)
    result = rigs.estimate(rig, Simulator(rig).take(2500).readings)
    assert "'m1' cannot be told from a force" in caplog.text
    np.testing.assert_allclose(result.parameters[:, 0], 1.0, rtol=1e-9)
    np.testing.assert_allclose(result.parameter_std[:, 0], 0.3, rtol=1e-9)
    assert result.parameters[-1, 1] == pytest.approx(3.0, rel=0.02)


def test_another_method_says_that_it_tracks_nothing(five, caplog):
    assert edgeforce.make_estimator(five[0], "srckf").process(five[1].readings[:5]).parameters.shape == (5, 0)
    assert "tracks no [[parameter]]" in caplog.text


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"parameter": parameters(("mass", 6))}, "mass number from 1 to 5"),
        ({"parameter": parameters(("damping", 2))}, "give initial, in N s/m"),
        ({"parameter": {"at": 4}}, "remove one"),
        ({"parameter": {"initial": -1.0}}, "greater than 0"),
        ({"simulation": {"change": [{"parameter": "K4", "to": 1.0}]}}, "did you mean 'k4'"),
    ],
)
def test_bad_parameters_are_refused(five, tables, said):
    with pytest.raises(InputError, match=said):
        rigs.changed(five[0], **tables)
