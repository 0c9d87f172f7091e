"""`tune` on models that are wrong."""

import tomllib
from functools import cache

import numpy as np
import pytest

import edgeforce
from benchmarks.support import commands, imperfect, rigs
from edgeforce import InputError
from edgeforce.analysis.identification.response import response_of
from edgeforce.rig.loading import rig_document
from edgeforce.simulation.simulator import Simulator
from edgeforce.structures.discrete import discrete_model


@cache
def soft(part=0):
    return imperfect.record("cantilever", 0, stiffness=0.95, seconds=8, part=part)


def test_the_response_of_a_chain_with_dampers_is_that_of_its_matrices():
    rig, omega = rigs.chain(), np.array([3.0, 20.0, 55.0])

    def matrix(links):
        return np.diag(links) + np.diag([*links[1:], 0]) - np.diag(links[1:], 1) - np.diag(links[1:], -1)

    mass, damping, stiffness = (
        np.diag(rig.structure.masses),
        matrix(rig.structure.dampers),
        matrix(rig.structure.springs),
    )
    motion = np.array(
        [np.linalg.inv(1.21 * stiffness + 1.1j * w * damping - w**2 * mass)[:, 1] for w in omega]
    )
    expected = np.column_stack([-(omega**2) * motion[:, 1], -(omega**2) * motion[:, 3], motion[:, 0]])
    response = response_of(rig)
    np.testing.assert_allclose(
        response.at(omega, response.unchanged(1.1)).transfer[:, :, 0], expected, rtol=1e-9
    )


def test_a_soft_cantilever_is_corrected_and_its_error_is_predicted():
    rig = edgeforce.tune(soft().drawing, soft().readings)
    result = edgeforce.estimate(rig, soft(1).readings)
    error = soft(1).error(result)[0]
    assert rig.correction.frequency == pytest.approx(0.95**0.5, abs=0.002)
    assert error < 4 < 25 < soft(1).error(edgeforce.estimate(soft(1).typed, soft(1).readings))[0]
    assert 1 / 1.5 < edgeforce.check(rig).predicted["error_percent"]["f1"] / error < 1.5
    assert np.mean(result.status > 0) < 0.01 and rig.structure == soft().drawing.structure
    assert np.array_equal(
        *(Simulator(each).take(300).readings for each in (rig, rig.model_copy(update={"correction": None})))
    )
    with pytest.raises(InputError, match="has changed since"):
        discrete_model(rigs.changed(rig, structure={"thickness": 0.0031}))


def test_the_command_writes_and_draws_the_correction_of_a_cantilever_as_built(tmp_path):
    fitted, scored = (
        imperfect.record("cantilever", 1, as_built=True, seconds=12, part=part) for part in (0, 1)
    )
    readings = fitted.readings.copy()
    readings[np.random.default_rng(0).random(readings.shape) < 0.01] = np.nan
    table = np.column_stack([np.arange(len(readings)) / 2000, readings])
    np.savetxt(tmp_path / "data.csv", table, delimiter=",", header="time,s1,s2,s3", comments="")
    commands.write_rig(tmp_path, rig_document(fitted.drawing))
    said = commands.edgeforce("tune", "rig.toml", "data.csv", "-o", "new.toml", cwd=tmp_path).stdout
    assert (
        "mode 2: 66.71 -> 6" in said
        and "overall scale" in said
        and (tmp_path / "new-fit.png").stat().st_size > 10_000
    )
    assert set(tomllib.loads((tmp_path / "new.toml").read_text())["correction"]["sensors"]) == {
        "s1",
        "s2",
        "s3",
    }
    assert scored.error(edgeforce.estimate(edgeforce.load_rig(tmp_path / "new.toml"), scored.readings))[0] < 8


def test_levels_only_leaves_the_model_and_an_exact_one_is_left_nominal():
    assert edgeforce.tune(soft().drawing, soft().readings[:6000], levels_only=True).correction is None
    exact = imperfect.record("frame", 0, seconds=30)
    assert edgeforce.tune(exact.drawing, exact.readings).correction is None


def test_a_steady_sine_is_not_chased_but_becomes_a_line_of_the_prior():
    record = imperfect.record(
        "frame", 0, seconds=40, load=lambda t, f: 0.1 * f + 1000 * np.sin(2 * np.pi * 2.9 * t)
    )
    rig = edgeforce.tune(record.drawing, record.readings)
    assert [line.frequency for line in rig.forces[0].lines] == pytest.approx([2.9], rel=0.01)
    assert abs((rig.correction.frequency if rig.correction else 1) - 1) < 0.003


def test_with_no_redundant_sensor_the_frequencies_are_still_corrected(caplog):
    record = imperfect.record("frame", 0, stiffness=0.92, seconds=60)
    rig = edgeforce.tune(
        rigs.changed(record.drawing, sensor=rig_document(record.drawing)["sensor"][1:2]),
        record.readings[:, 1],
    )
    each = rig.correction.frequency * np.array(rig.correction.mode_frequencies)
    assert each == pytest.approx(0.92**0.5, abs=0.004)
    assert rig.fit.verdict == "unverified" and "no redundant sensor" in caplog.text
