"""Steady loads and steady speeds on free chains and shafts, against a truth that is stepped in its own coordinates."""

import numpy as np
import pytest

from benchmarks import shafts
from benchmarks.support.free_bodies import driven
from edgeforce.analysis.check.observability import sees_static_load
from edgeforce.analysis.identification.response import response_of
from edgeforce.estimators.problem import linear_problem
from edgeforce.rig.loading import rig_document
from edgeforce.rig.schema import Rig
from edgeforce.structures.building import modal_model
from edgeforce.structures.correction import corrected, shifted

MASSES, SPRINGS = [2.0, 1.0, 3.0], [9e4, 6e4]
NOISES = {"velocity": 2e-3, "acceleration": 0.1, "strain": 1e-5}


def free_chain(kind, **structure):
    places = [(kind, 1), (kind, 3), ("strain", 2)]
    units = {"velocity": "m/s", "acceleration": "m/s^2", "strain": "m"}
    return Rig.model_validate(
        {
            "sample_rate": 2000.0,
            "structure": {"kind": "chain", "masses": MASSES, "springs": [0.0, *SPRINGS], "free": True}
            | {"damping": {"ratio": 0.02}}
            | structure,
            "force": [{"name": f"f{at}", "at": at, "rms": 300.0, "bandwidth": 8.0} for at in (1, 3)],
            "sensor": [
                {"name": f"{kind}{at}", "kind": kind, "at": at, "unit": units[kind], "noise": NOISES[kind]}
                for kind, at in places
            ],
            "estimator": {"delay": 0.02},
        }
    )


@pytest.mark.parametrize(
    ("kind", "method", "structure"),
    [
        ("velocity", "akf", {}),
        ("velocity", "enakf", {}),
        ("velocity", "srckf", {"cubic_springs": [0.0, 1.0, 1.0]}),
        ("acceleration", "akf", {}),
        ("acceleration", "gdf", {}),
    ],
)
def test_a_free_chain_under_opposite_steady_loads(kind, method, structure):
    random, rig = np.random.default_rng(0), free_chain(kind, **structure)
    motion = driven(random, MASSES, SPRINGS, 0.02, rig.sample_rate, 4.0, steady=300.0, speed=20.0)
    ends = (motion.speeds if kind == "velocity" else motion.accelerations)[:, [0, 2]]
    readings = np.column_stack([ends, -motion.twists[:, 0]])
    readings += [sensor.noise for sensor in rig.sensors] * random.standard_normal(readings.shape)
    errors, covered, flagged = shafts.scored(rig, readings, motion.loads, method)
    assert errors.max() < 3 and covered > 0.9 and flagged < 0.01


@pytest.mark.parametrize("method", ["akf", "srckf"])
def test_a_fast_shaft_whose_two_speeds_disagree_by_one_percent(method):
    virtuals = [("torque", 2, "N m"), ("angle", 2, "deg"), ("speed", 2, "rpm")]
    rig = shafts.example(virtual=[{"name": k, "kind": k, "at": at, "unit": unit} for k, at, unit in virtuals])
    record = shafts.record(
        rig, np.random.default_rng(1), 3.0, rpm=12000.0, gains=np.array([1.005, 0.995, 1.0])
    )
    errors, covered, flagged = shafts.scored(rig, *record, method)
    assert errors.max() < 3 and covered > 0.9 and flagged == 0


def test_tune_corrects_a_stiffer_shaft_and_leaves_its_speed_alone():
    random, rig = np.random.default_rng(2), shafts.example()
    fitted = shafts.tuned(rig, shafts.record(rig, random, 8.0, stiffness=1.06)[0])
    assert fitted.fit.verdict == "good" and not any(sensor.offset for sensor in fitted.sensors)
    errors, covered, flagged = shafts.scored(fitted, *shafts.record(rig, random, 3.0, 600.0, stiffness=1.06))
    assert errors.max() < 2 and covered > 0.9 and flagged == 0


def test_a_steady_torque_needs_a_torque_sensor_besides_the_speeds():
    def seen(rig):
        return sees_static_load(rig, linear_problem(rig))

    rig = shafts.example()
    assert seen(rig) == [True, True]
    assert seen(rig.model_copy(update={"sensors": rig.sensors[:2]})) == [False, False]


def test_a_stiffer_shaft_passes_on_the_same_torque():
    rig = shafts.example()
    structure = rig_document(rig)["structure"]
    stiffer = shafts.example(
        structure=structure | {"stiffnesses": [1.21 * k for k in structure["stiffnesses"]]}
    )
    omega, response = np.array([3.0, 100.0, 700.0]), response_of(rig)

    def transfer(modal):
        a, b, c, d = modal.state_space()
        return np.array([c @ np.linalg.solve(1j * w * np.eye(len(a)) - a, b) + d for w in omega])

    factors, true = response.unchanged(1.1), transfer(modal_model(stiffer))
    assert transfer(shifted(modal_model(rig), 1.1)) == pytest.approx(true, rel=1e-5)
    assert transfer(corrected(modal_model(rig), factors)) == pytest.approx(true, rel=1e-5)
    assert response.at(omega, factors, virtuals=True).transfer == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize("kind", ["velocity", "acceleration"])
def test_no_state_and_no_variance_grows_without_bound(kind):
    problem = linear_problem(free_chain(kind))
    assert np.abs(np.linalg.eigvals(problem.transition)).max() < 1
    assert np.diag(problem.settled).max() < 1e3


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"structure": {"kind": "shaft", "inertias": [1, 1, 1], "stiffnesses": [1]}},
            "give 2, one for each section",
        ),
        (
            {"virtual": [{"name": "v", "kind": "torque", "at": 3, "unit": "N m"}]},
            "section number from 1 to 2",
        ),
        (
            {"virtual": [{"name": "v", "kind": "strain", "at": 1, "unit": "strain"}]},
            "a shaft gives no strain",
        ),
        ({"force": [{"name": "f", "kind": "base"}]}, "a shaft takes a torque at a disc"),
    ],
)
def test_a_shaft_refuses_what_it_lacks(tables, message):
    with pytest.raises(ValueError, match=message):
        shafts.example(**tables)
