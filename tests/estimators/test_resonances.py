"""`[tracking]` under traffic and under ground motion."""

from functools import cache

import numpy as np
import pytest

import edgeforce
from benchmarks.monitoring import true_damage
from benchmarks.support import commands, rigs, truths
from edgeforce import Status
from edgeforce.rig.loading import parse_rig


@cache
def example(name, **tracking):
    rig = parse_rig(commands.example(name))
    return rigs.changed(rig, tracking=tracking)


@cache
def traffic(seed, stiffness):
    return truths.girder_under_traffic(example("bridge"), seed, 200, stiffness)[0]


def noise(seconds):
    rig = example("bridge")
    return truths.noisy(np.random.default_rng(0), np.zeros((round(seconds * rig.sample_rate), 6)), rig)


@pytest.mark.parametrize(("seed", "stiffness", "lost"), [(10, 0.9, []), (11, 1.08, []), (10, 0.9, [1, 4])])
def test_the_shift_under_traffic_is_found_within_its_band(seed, stiffness, lost):
    readings = traffic(seed, stiffness).copy()
    readings[1000:, lost] = np.nan
    result = edgeforce.estimate(example("bridge"), readings)
    shift, std = result["frequency_shift"][-1], result["frequency_shift_std"][-1]
    assert abs(shift - 100 * (stiffness**0.5 - 1)) < 3 * std < 1.5
    assert np.abs(np.diff(result["frequency_shift"])).max() < 0.11
    assert not (result.status & Status.CHANGED).any()


@pytest.mark.parametrize(
    ("change", "cause", "is_known"),
    [
        ({"mass": 1.1}, "unknown", True),
        ({"stiffness": 0.92}, "unknown", True),
        ({"modulus": 0.92}, "unknown", False),
        ({"modulus": 0.92}, "modulus", True),
    ],
    ids=["heavier", "weaker section", "softer", "softer, and said to be"],
)
def test_stress_follows_the_shift_only_if_its_cause_is_the_modulus(change, cause, is_known):
    rig = example("bridge", cause=cause, initial=-4.0)
    readings, stress = truths.girder_under_traffic(rig, 14, 120, **{"stiffness": 1.0} | change, finer=4)
    result, is_loaded = edgeforce.estimate(rig, readings), stress > 10
    assert result["weld"] @ stress / (stress @ stress) == pytest.approx(1 if is_known else 1 / 0.92, abs=0.02)
    if "modulus" not in change:
        assert true_damage(result["weld"]) == pytest.approx(true_damage(stress), rel=0.1)
    error, std = (result["weld"] - stress)[is_loaded], result["weld_std"][is_loaded]
    assert np.mean(np.abs(error) < 2 * std) > 0.9 and np.median(std / stress[is_loaded]) < 0.07


def test_a_sudden_loss_of_stiffness_under_traffic_is_flagged():
    before, after = np.vstack([traffic(10, 0.9), traffic(12, 0.9)]), traffic(13, 0.86)
    result = edgeforce.estimate(example("bridge"), np.vstack([before, after]))
    assert 0 < np.flatnonzero(result.status & Status.CHANGED)[0] - len(before) < 90 * result.rate
    assert result["frequency_shift"][-1] == pytest.approx(100 * (0.86**0.5 - 1), abs=1)


@pytest.mark.parametrize("hum", [0.0, 0.001, 0.01, 1.0])
def test_it_holds_still_with_no_traffic_and_beside_a_machine(hum):
    readings = noise(200)
    readings[:, 4:] += hum * np.sin(2 * np.pi * 3.9 * np.arange(len(readings)) / 200)[:, None]
    result = edgeforce.estimate(example("bridge", initial=1.0), readings)
    assert np.ptp(result["frequency_shift"]) == 0 and result["frequency_shift_std"][-1] >= 2


def test_neither_blocking_nor_finishing_changes_the_rows():
    readings, estimator = traffic(10, 0.9)[:12_000], edgeforce.make_estimator(example("bridge"))
    whole, parts = estimator.process(readings), []
    estimator.reset()
    for block in np.array_split(readings, 777):
        parts.append(estimator.process(block))
        estimator.finish()
    assert whole.parameters[-1, 0] < -1
    for field in ("parameters", "parameter_std", "virtuals"):
        np.testing.assert_array_equal(
            np.vstack([getattr(part, field) for part in parts]), getattr(whole, field)
        )


def test_a_building_that_has_softened_is_followed_in_its_first_earthquake_and_keeps_no_offset():
    rig = rigs.changed(example("building"), estimator={"find_zeros": True})
    readings, ground = truths.building_in_earthquake(rig, 3, 40, shocks=2, stiffness=0.94)
    result, half = edgeforce.estimate(rig, readings), len(ground) // 2
    assert result["frequency_shift"][half] == pytest.approx(
        -3.0, abs=0.7
    )  # the storeys are up to 2 % off besides
    assert abs(np.mean((result["ground"] - ground)[half:])) < 0.03 * ground.std()
