"""Loads with `known = true`: from Python, from files and in `tune`."""

import numpy as np
import pytest
import scipy.integrate
import scipy.signal

import edgeforce
from benchmarks import known_loads
from benchmarks.known_loads import cantilever, record, scored
from edgeforce.errors import InputError
from edgeforce.estimators.status import Status
from edgeforce.rig.loading import parse_rig, rig_document


@pytest.fixture(scope="module")
def shaken():
    return record(cantilever(), np.random.default_rng(0), 1.5)


@pytest.mark.parametrize("method", ["akf", "enakf", "srckf"])
def test_a_known_shaker_no_longer_hides_the_force_beside_it(shaken, method):
    error, covered, flagged = scored(cantilever(), *shaken, method)
    assert error < 8 and covered > 0.9 and flagged == 0
    assert scored(cantilever(known=False), *shaken)[0] > 3 * error


def test_a_recording_gives_what_python_does_and_needs_the_column(shaken):
    rig, columns = cantilever(), shaken[0]
    estimator = edgeforce.make_estimator(rig)
    stepped = [estimator.step(row)[0] for row in np.column_stack(list(columns.values()))]
    in_kilonewtons = {name: own for name, own in columns.items() if name != "cell"}
    with pytest.raises(InputError, match="no column 'cell' for the known load 'shaker'"):
        edgeforce.estimate(rig, in_kilonewtons)
    in_kilonewtons["cell [kN]"] = columns["cell"] / 1000
    filed = edgeforce.estimate(rig, in_kilonewtons)["f"]
    np.testing.assert_allclose(filed[: -estimator.delay], stepped[estimator.delay :], atol=1e-7)


def test_a_missing_known_load_is_flagged_and_estimated_within_a_wider_band(shaken):
    columns, force = {name: own.copy() for name, own in shaken[0].items()}, shaken[1]
    columns["cell"][1000:2000] = np.nan
    for name in ("s0", "s1", "s2"):
        columns[name][2500:2510] = np.nan
    result = edgeforce.estimate(cantilever(), columns)
    status, gap = result["status"].astype(int), slice(1100, 1900)
    assert np.all(status[1000:2000] == Status.MISSING) and not status[:1000].any()
    assert np.all(status[2500:2510] & Status.BLIND)
    assert np.median(result["f_std"][gap]) > 3 * np.median(result["f_std"][:900])
    assert np.mean(np.abs(result["f"] - force)[gap] < 2 * result["f_std"][gap]) > 0.9


def test_tune_takes_the_scale_from_the_known_load():
    random, heavier = np.random.default_rng(1), {"mass": 1.1, "stiffness": 1.1}
    document = rig_document(cantilever())
    del document["force"][1]["noise"]
    rig = edgeforce.tune(parse_rig(document), record(cantilever(), random, 6, **heavier)[0])
    assert rig.fit.verdict == "good" and rig.fit.scale_doubt < 0.005 and len(rig.sensors) == 3
    assert rig.forces[1].noise < 2 * known_loads.CELL_NOISE
    columns, force = record(rig, random, 2, **heavier)
    found = edgeforce.estimate(rig, columns)["f"]
    assert found @ force / (force @ force) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("where", [{"at": 1}, {"kind": "base"}], ids=["force", "ground"])
def test_a_hardening_chain_with_a_known_shaker(where):
    is_ground = "kind" in where

    def shaker(time):
        return 50 * np.sin(23 * time) + 50 * np.sin(61 * time)

    def force(time):
        return 10 * np.sin(17 * time) + 10 * np.sin(43 * time)

    def rates(time, state):
        stretch, speed = np.diff(state[:2], prepend=0.0), np.diff(state[2:], prepend=0.0)
        links = 2e3 * stretch + 5 * speed + 1e6 * stretch**3
        pushes = shaker(time) * np.array([-1, -1] if is_ground else [1, 0])
        return [*state[2:], *(pushes + np.array([links[1] - links[0], force(time) - links[1]]))]

    times, random = np.arange(1500) / 500, np.random.default_rng(2)
    states = scipy.integrate.solve_ivp(rates, (0, 3), np.zeros(4), t_eval=times, rtol=1e-8, atol=1e-10).y
    relative = np.array([rates(*each)[3] for each in zip(times, states.T, strict=True)])
    true = {"a": relative + is_ground * shaker(times), "cell": shaker(times)}
    columns = {name: own + 0.05 * random.standard_normal(len(times)) for name, own in true.items()}
    chain = {"masses": [1.0] * 2, "springs": [2e3] * 2, "dampers": [5.0] * 2, "cubic_springs": [1e6] * 2}
    known = {"measured": "cell", "known": True, "noise": 0.05}
    rig = parse_rig(
        {
            "sample_rate": 500.0,
            "structure": {"kind": "chain"} | chain,
            "force": [
                {"name": "f", "at": 2, "rms": 10.0, "bandwidth": 8.0},
                {"name": "shaker", "rms": 50.0, "bandwidth": 8.0} | known | where,
            ],
            "sensor": [{"name": "a", "kind": "acceleration", "at": 2, "unit": "m/s^2", "noise": 0.05}],
            "estimator": {"delay": 0.1, "start": "rest", "model_error": 0.001},
        }
    )
    errors = {method: scored(rig, columns, force(times), method)[0] for method in ("srckf", "ekf", "akf")}
    assert max(errors["srckf"], errors["ekf"]) < 0.3 * errors["akf"], errors


def test_a_measured_structure_takes_a_known_load():
    """One mode, `x[k+1] = pole x[k] + f + 2 shaker`, and one sensor for the two forces."""
    random, mode = np.random.default_rng(3), {"frequency": 50.0, "damping": 0.05, "shape": [[1.0, 0.0]]}
    model = {
        "format": 1,
        "sample_rate": 1e3,
        "band": [0.0, 400.0],
        "forces": ["shaker", "f"],
        "sensors": ["s"],
    }
    model |= {"feedthrough": [[3.0, 4.0]], "modes": [mode | {"participation": [[2.0, 0.0], [1.0, 0.0]]}]}
    white = {"prior": "white", "rms": 1.0}
    rig = parse_rig(
        {
            "sample_rate": 1e3,
            "structure": {"kind": "measured", "model": model},
            "force": [{"name": "f"} | white, {"name": "shaker", "measured": "cell", "known": True} | white],
            "sensor": [{"name": "s", "kind": "force", "unit": "kN", "noise": 1e-5}],
        }
    )
    force, shaker = random.standard_normal((2, 1000))
    pole = np.exp(2 * np.pi * 0.05 * (-0.05 + 1j * np.sqrt(1 - 0.05**2)))
    newtons = scipy.signal.lfilter([0, 1], [1, -pole], force + 2 * shaker).real + 3 * shaker + 4 * force
    assert scored(rig, {"s": newtons / 1000, "cell": shaker}, force)[0] < 8


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"known": True}, "a known load is read from a channel"),
        ({"noise": 1.0}, "set known = true"),
        ({"measured": "cell"}, "another force has measured = 'cell' too"),
    ],
)
def test_refusals(keys, message):
    document = rig_document(cantilever())
    document["force"][0] |= keys
    with pytest.raises(InputError, match=message):
        parse_rig(document)
