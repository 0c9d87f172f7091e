import json

import numpy as np
import pytest
import scipy.signal

import edgeforce
from benchmarks.support import commands, rigs
from edgeforce.analysis.check.report import check_rig
from edgeforce.analysis.error import relative_error
from edgeforce.examples import example_texts
from edgeforce.simulation.simulator import Simulator
from edgeforce.structures.discrete import discrete_model
from edgeforce.workflows.preparing import prepare


def check(rig):
    return json.loads(json.dumps(check_rig(rig), allow_nan=False))


def forces(*places, rms=1.0):
    return [{"name": f"f{n}", "at": at, "rms": rms, "bandwidth": 5.0 * n} for n, at in enumerate(places, 1)]


def accelerometer_only(**estimator):
    return rigs.changed(rigs.chain(**estimator), sensor=rigs.sensors(("acceleration", 2), noise=0.05))


def test_natural_frequencies_of_a_uniform_chain():
    rig = rigs.changed(rigs.chain(), structure={"masses": [2.0] * 4, "springs": [800.0] * 4})
    expected = 2 * 20 * np.sin((2 * np.arange(1, 5) - 1) * np.pi / 18) / (2 * np.pi)
    np.testing.assert_allclose(check(rig)["natural_frequencies_hz"], expected)


@pytest.mark.parametrize(
    "rig",
    [
        lambda: rigs.chain(),
        lambda: rigs.chain(delay=0.1, model_error=1.0),
        lambda: rigs.chain(method="gdf"),
        lambda: rigs.chain(method="dkf"),
        lambda: accelerometer_only(delay=0.2),
        lambda: rigs.changed(rigs.chain(delay=0.1), sensor=rigs.sensors(("acceleration", 4), noise=0.05)),
    ],
)
def test_the_predicted_error_is_the_simulated_one(rig):
    rig = rig()
    truth = rigs.smooth_truth(rig, 12000)
    error = np.std((rigs.estimate(rig, truth.readings).forces - truth.forces)[1000:-100])
    assert check(rig)["predicted"]["error_percent"]["push"] == pytest.approx(100 * error / 5, rel=0.2)


def test_the_prediction_holds_on_a_finer_beam_under_another_spectrum():
    rig = rigs.cantilever()
    truth, report = Simulator(rig).take(10000), check(rig)
    for row in report["by_delay"][-3:]:
        result = rigs.estimate(rigs.changed(rig, estimator={"delay": row["delay"]}), truth.readings)
        error = relative_error(result.forces[:-100], truth.forces[:-100]).item()
        assert row["error_percent"]["tip"] == pytest.approx(error, rel=0.2)
    errors = {row["delay"]: row["error_percent"]["tip"] for row in report["by_delay"]}
    assert errors[0.0] > 10 * errors[report["recommended_delay"]] < 12 * min(errors.values())


def test_static_loads_need_a_dc_coupled_gauge_for_each_force():
    def seen(places, sensors):
        return list(
            check(rigs.changed(rigs.chain(), force=forces(*places), sensor=sensors))[
                "static_load_seen"
            ].values()
        )

    moving = rigs.sensors(("acceleration", 2), ("acceleration", 4), noise=0.01)
    gauge = {"name": "g", "kind": "displacement", "at": 1, "unit": "m", "noise": 1e-6}
    assert seen([2], moving) == [False]
    assert seen([2], [*moving, gauge]) == [True]
    assert seen([2], [*moving, gauge | {"highpass": 0.5}]) == [False]
    assert seen([2, 4], [*moving, gauge]) == [False, False]
    assert seen([2, 4], [*moving, gauge | {"kind": "strain", "at": 4, "unit": "strain"}]) == [False, True]


def test_an_unstable_inverse_is_refused_with_its_zero():
    rig = rigs.changed(rigs.chain(method="gdf"), sensor=rigs.sensors(("displacement", 2), noise=1e-7))
    model, report = discrete_model(rig), check(rig)
    zeros = np.roots(scipy.signal.ss2tf(model.a, model.b, model.c[:1], model.d[:1])[0][0])
    assert report["largest_zero"] == pytest.approx(np.abs(zeros).max(), rel=1e-4)
    assert report["stability"] == "refused"
    assert "transmission zero" in report["problems"][0]
    assert report["recommended_delay"] > 0


@pytest.mark.parametrize(
    ("method", "prior", "dummies", "stability"),
    [
        ("akf", "smooth", False, "stable"),
        ("akf", "random-walk", False, "drifts"),
        ("gdf", "smooth", False, "drifts"),
        ("mvu", "smooth", True, "stable"),
    ],
)
def test_drift_on_accelerometers_is_foretold(method, prior, dummies, stability):
    rig = rigs.changed(accelerometer_only(method=method, dummy_displacements=dummies), force={"prior": prior})
    report = check(rig)
    assert report["ok"]
    assert report["stability"] == stability
    assert any("dummy_displacements" in warning for warning in report["warnings"]) == (stability == "drifts")


PINNED = {"supports": ["pinned", "pinned"]}
MIDDLE = rigs.sensors(("acceleration", 0.24), ("strain", 0.24), noise=0.01)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"force": forces(0.2, 0.3, 0.4, 0.48)}, "3 sensors cannot tell 4 forces apart"),
        ({"force": forces(0.48, 0.48)}, "'f1' and 'f2' apart"),
        (
            {"force": [f | {"bandwidth": 50.0} for f in forces(0.1, 0.4799, 0.48)]},
            "forces 'f2' and 'f3' apart",
        ),
        ({"force": forces(0.12, 0.36), "structure": PINNED, "sensor": MIDDLE}, "'f1' and 'f2' apart"),
        ({"force": forces(0.48, rms=1e-6)}, "no sensor sees force 'f1'"),
        ({"estimator": {"method": "gdf"}}, 'method "gdf"'),
    ],
)
def test_check_and_prepare_refuse_alike(tables, words):
    rig = rigs.changed(rigs.cantilever(), **tables)
    report = check(rig)
    assert not report["ok"]
    assert words in report["problems"][0]
    with pytest.raises(edgeforce.InputError) as refusal:
        prepare(rig)
    assert str(refusal.value) == report["problems"][0]


def test_a_part_that_is_not_joined_to_the_sensors_is_refused_without_any_levels():
    rig = rigs.changed(
        rigs.chain(),
        structure={"springs": [1e3, 1e3, 0.0, 1e3, 1e3], "dampers": None},
        force=[{"name": "far", "at": 4}],
        sensor=[table | {"noise": None} for table in rigs.sensors(("acceleration", 1))],
    )
    assert "no sensor sees force 'far'" in check(rig)["problems"][0]


def test_without_levels_only_the_layout_is_checked():
    report = check(rigs.changed(rigs.chain(), force={"rms": None}))
    assert report["ok"]
    assert report["predicted"] is None
    assert "edgeforce tune" in report["warnings"][0]


def test_a_missing_delay_is_pointed_out(caplog):
    prepare(rigs.cantilever(delay=0.0))
    assert "delay = 0.008 in [estimator] would give" in caplog.text


def test_a_rate_that_no_machine_sustains_is_refused():
    report = check(
        rigs.changed(rigs.chain(method="enakf", members=20000), sample_rate=1e5, realtime={"block": 1e-4})
    )
    assert "cannot sustain" in report["problems"][0]


@pytest.mark.parametrize("name", example_texts())
def test_no_shipped_example_is_refused_or_warned_of(name, tmp_path):
    rig = commands.example_rig(name, tmp_path)
    if rig.structure.kind != "measured" and rig.estimator.method == "akf":
        report = check(rig)
        assert report["problems"] == report["warnings"] == []
