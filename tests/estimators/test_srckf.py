"""The cubature filters on nonlinear structures that the simulator integrates its own way."""

import bisect
from functools import partial

import numpy as np
import pytest

import edgeforce
from benchmarks.support import rigs
from benchmarks.support.nonlinear_rigs import PLATE_STRIP, sine, sprung_cantilever
from edgeforce import InputError, RestoringForce, Status
from edgeforce.analysis.error import relative_error
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator


def error(rig, truth, method="srckf", **extras):
    result = rigs.estimate(rig, truth.readings, edgeforce.make_estimator(rig, method, **extras))
    assert method == "akf" or not (result.status & Status.RESTARTED).any()
    return relative_error(result.forces[100:], truth.forces[100:]).max()


@pytest.fixture(scope="module")
def sprung():
    rig = sprung_cantilever()
    return rig, Simulator(rig).take(1500)


def test_the_cubic_tip_spring(sprung):
    assert error(*sprung) < 1
    assert error(*sprung, "srckf-rls") < 10
    assert error(*sprung, delay=0.01) < 0.7 * error(*sprung)


def test_a_linear_method_says_that_it_uses_the_linear_part(sprung, caplog):
    assert error(*sprung, "akf") > 30
    assert "only its linear part" in caplog.text


def test_a_nonlinear_virtual_channel_with_a_gauge_missing():
    tip = {"name": "shake", "kind": "acceleration", "at": 0.48, "unit": "g"}
    rig = rigs.changed(sprung_cantilever(method="srckf", delay=0.01), virtual=[tip])
    truth = Simulator(rig).take(1000)
    truth.readings[300:, 0] = np.nan
    result = rigs.estimate(rig, truth.readings)
    assert relative_error(result.virtuals[100:-10], truth.virtuals[100:-10]) < 15
    assert np.mean(np.abs(result.forces - truth.forces) < 2 * result.force_std) > 0.9


def stretching_beam():
    places = rigs.sensors(("strain", 0.05), ("strain", 0.3), ("strain", 0.7), ("acceleration", 0.5))
    return rigs.changed(
        sprung_cantilever(delay=0.01),
        structure=PLATE_STRIP | {"spring": [], "elements": 6},
        force={"at": 0.5, "rms": 1500.0},
        sensor=places,
        simulation={"load": [sine("tip", 2000.0, 5.0)]},
    )


def beam_against_a_stop():
    stop = {"at": 0.48, "table": [[-1.0, 0.0], [0.005, 0.0], [0.006, 2.0]]}
    return rigs.changed(sprung_cantilever(delay=0.01), structure={"spring": [stop]})


def chain_on_ac_coupled_accelerometers():
    places = rigs.sensors(("acceleration", 2), ("acceleration", 4))
    cubic = {"cubic_springs": [1e7] * 4, "cubic_dampers": [50.0] * 4}
    rig = rigs.changed(rigs.chain(delay=0.2), structure=cubic, sensor=places)
    return rigs.changed(rig, sensor={"highpass": 0.2}, simulation={"load": [sine("push", 7.0, 3.0)]})


def very_stiff_dampers():
    links = {
        "springs": [3e5] * 4,
        "dampers": [30.0] * 4,
        "cubic_springs": [6e7] * 4,
        "cubic_dampers": [250.0] * 4,
    }
    return rigs.changed(
        rigs.chain(delay=0.02),
        structure={"masses": [10.0] * 4} | links,
        sample_rate=1000.0,
        force={"rms": 1.5e5, "bandwidth": 20.0},
        sensor=rigs.sensors(*(("displacement", at) for at in (1, 2, 3)), ("acceleration", 2)),
        simulation={"load": [sine("push", 2e5, 15.0)]},
    )


def softening_chain():
    return rigs.changed(rigs.chain(delay=0.05), structure={"cubic_springs": [-4e4] * 4, "dampers": [6.0] * 4})


@pytest.mark.parametrize(
    ("build", "bound"),
    [
        (stretching_beam, 1),
        (beam_against_a_stop, 2),
        (very_stiff_dampers, 5),
        (softening_chain, 2),
        (chain_on_ac_coupled_accelerometers, 20),
    ],
)
def test_follows_what_a_linear_model_cannot(build, bound):
    rig = rigs.with_noise(build(), 0.005, 1000)
    truth = Simulator(rig).take(1000)
    assert error(rig, truth) < min(bound, error(rig, truth, "akf") / 2)


def test_recovers_from_a_gap_on_a_very_stiff_structure():
    rig = rigs.with_noise(very_stiff_dampers(), 0.005, 1000)
    truth = Simulator(rig).take(1000)
    truth.readings[200:500] = np.nan
    result = rigs.estimate(rig, truth.readings, edgeforce.make_estimator(rig, "srckf"))
    assert relative_error(result.forces[600:], truth.forces[600:]) < 5


def test_an_axial_and_a_transverse_force_together():
    document = {
        "sample_rate": 500.0,
        "structure": PLATE_STRIP | {"supports": ["clamped", "free"]},
        "force": [
            {"name": "pull", "at": "1.0x", "rms": 700.0, "bandwidth": 2.0},
            {"name": "push", "at": 1.0, "rms": 15.0, "bandwidth": 5.0},
        ],
        "sensor": rigs.sensors(("strain", 0.1), ("strain", 0.5), ("strain", 1.0), ("displacement", 1.0)),
        "estimator": {"delay": 0.04},
        "simulation": {"load": [sine("pull", 1000.0, 1.0), sine("push", 20.0, 3.0)]},
    }
    rig = rigs.with_noise(parse_rig(document), 0.005, 1000)
    truth = Simulator(rig).take(1000)
    assert error(rig, truth) < 5 < 20 < error(rig, truth, "akf")


def test_a_users_own_law_equals_the_rig_files(sprung, caplog):
    rig, truth = sprung
    plain = rigs.changed(rig, structure={"spring": [{"at": 0.48, "stiffness": 50.0}]})
    expected = edgeforce.make_estimator(rig, "srckf").process(truth.readings[:60]).forces
    for law, is_compiled in (
        (lambda x, v: 1.5e6 * x**3, True),
        (lambda x, v: 1.5e6 * x**3 * bisect.bisect([0], 1), False),
    ):
        own = edgeforce.make_estimator(plain, "srckf", restoring=[RestoringForce(law, at=0.48)])
        np.testing.assert_allclose(own.process(truth.readings[:60]).forces, expected, atol=1e-3)
        assert ("cannot compile" not in caplog.text) == is_compiled


def test_a_users_damper_between_two_places():
    rig = rigs.changed(rigs.chain(), structure={"cubic_dampers": [0.0, 0.0, 300.0, 0.0]})
    truth, own = Simulator(rig).take(600), RestoringForce(lambda x, v: 300 * v**3, at=3, relative_to=2)
    assert error(rigs.chain(), truth, restoring=[own]) == pytest.approx(error(rig, truth), rel=1e-3)
    assert error(rigs.chain(), truth) > 2 * error(rig, truth)


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_law_that_fails_is_flagged(sprung, caplog, is_compiled):
    def law(x, v):
        if abs(x) > 0.004:
            raise ValueError("off the table")
        return 0.0

    own = RestoringForce(law if is_compiled else partial(law), 0.48)
    result = edgeforce.make_estimator(sprung[0], "ekf", restoring=[own]).process(sprung[1].readings[:100])
    assert (result.status & Status.RESTARTED).any()
    assert caplog.text.count("off the table") == (not is_compiled)


@pytest.mark.parametrize(
    ("method", "restoring", "said"),
    [
        ("akf", [RestoringForce(max, 0.48)], "is linear"),
        ("srckf", lambda x, v: x, "list of"),
        ("srckf", [RestoringForce(max, 3.0)], "not on the beam"),
        ("srckf", [RestoringForce(lambda x: x, 0.48)], "displacement and velocity"),
        ("srckf", [RestoringForce(lambda x, v: np.nan, 0.48)], "finite at rest"),
    ],
)
def test_a_bad_law_is_refused(sprung, method, restoring, said):
    with pytest.raises(InputError, match=said):
        edgeforce.make_estimator(sprung[0], method, restoring=restoring)


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"structure": {"elements": 70, "large_deflection": True}}, "limit is 256"),
        (
            {"structure": {"elements": 20, "large_deflection": True}, "estimator": {"substeps": 64}},
            "at most 25",
        ),
        ({"structure": {"elements": 70, "modes": 130}}, "262 states"),
        ({"structure": {"elements": 30, "modes": 50}, "estimator": {"delay": 8.0}}, "shorten delay"),
    ],
)
def test_limits_are_stated(sprung, tables, said):
    with pytest.raises(InputError, match=said):
        edgeforce.make_estimator(rigs.changed(sprung[0], **tables), "srckf")


def test_two_stages_refuse_a_force_too_quick_for_them():
    with pytest.raises(InputError, match="cannot follow"):
        edgeforce.make_estimator(rigs.cantilever(), "srckf-rls")
