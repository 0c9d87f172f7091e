import json

import numpy as np
import pytest

from benchmarks.support import imperfect, rigs
from benchmarks.support.commands import edgeforce, write_rig
from benchmarks.support.nonlinear_rigs import sprung_cantilever
from edgeforce import InputError
from edgeforce.analysis.locating import candidate_rigs, locate_load
from edgeforce.rig.loading import rig_document
from edgeforce.simulation.simulator import Simulator
from edgeforce.workflows.locate import locate as locate_in

PLACES = (0.16, 0.24, 0.32, 0.4, 0.48)


def with_forces(rig, places):
    forces = [{"name": f"at {at}", "at": at, "rms": 1.0, "bandwidth": 30.0} for at in places]
    return rigs.changed(rig, force=forces, simulation={"load": []})


def located(rig, loaded, places=PLACES, samples=1000):
    readings = Simulator(with_forces(rig, loaded)).take(samples).readings
    return locate_load(candidate_rigs(with_forces(rig, places)), np.array_split(readings, 3))


@pytest.mark.parametrize("loaded", PLACES)
def test_three_sensors_choose_among_five_points(loaded):
    location = located(rigs.cantilever(), [loaded])
    assert (location.verdict, location.likely) == ("found", [f"at {loaded}"])
    assert location.candidates[0].rms == pytest.approx(1.0, rel=0.3)


@pytest.mark.parametrize(("delay", "verdict"), [(0.0, "no load"), (0.016, "found")])
def test_a_fast_load_far_from_the_sensors_stands_out_with_the_rigs_delay(delay, verdict):
    near_the_clamp = rigs.sensors(("strain", 0.02), ("strain", 0.08), noise=0.5)
    rig = rigs.changed(rigs.cantilever(), sensor=near_the_clamp, estimator={"delay": delay})
    rig = rigs.changed(with_forces(rig, [0.48, 0.24]), force={"bandwidth": 150.0})
    readings = Simulator(rigs.changed(rig, force=rig_document(rig)["force"][:1])).take(1000).readings
    assert locate_load(candidate_rigs(rig), np.array_split(readings, 100)).verdict == verdict


def test_on_a_nonlinear_structure():
    assert located(sprung_cantilever(), [0.4], samples=500).likely == ["at 0.4"]


def test_says_when_it_cannot_tell():
    rig = rigs.changed(rigs.cantilever(), structure={"supports": ["pinned", "pinned"]}, force={"at": 0.12})
    middle = rigs.changed(rig, sensor=rigs.sensors(("strain", 0.24), ("acceleration", 0.24), noise=0.1))
    location = located(middle, [0.12], (0.12, 0.24, 0.36))
    assert (location.verdict, sorted(location.likely)) == ("ambiguous", ["at 0.12", "at 0.36"])


def test_says_when_no_one_point_will_do():
    assert located(sprung_cantilever(), [0.16, 0.4], samples=500).verdict == "poor fit"


def test_says_when_there_is_no_load():
    rig = with_forces(rigs.cantilever(), PLACES)
    noise = np.random.default_rng(0).standard_normal((1000, 3)) * [sensor.noise for sensor in rig.sensors]
    assert locate_load(candidate_rigs(rig), [noise]).verdict == "no load"


def test_refusals():
    rig = rigs.cantilever()
    with pytest.raises(InputError, match="only one"):
        candidate_rigs(rig)
    with pytest.raises(InputError, match="two or more"):
        candidate_rigs(rigs.changed(with_forces(rig, PLACES), sensor=rigs.sensors(("strain", 0.1))))
    with pytest.raises(InputError, match="too few"):
        located(rig, [0.4], samples=20)


def test_the_command(tmp_path):
    rig = rigs.cantilever()
    readings = Simulator(with_forces(rig, [0.32])).take(1000).readings
    table = np.column_stack([np.arange(1000) / rig.sample_rate, readings])
    np.savetxt(tmp_path / "record.csv", table, delimiter=",", header="time,s1,s2,s3", comments="")
    write_rig(tmp_path, rig_document(with_forces(rig, PLACES)))
    assert edgeforce("locate", "rig.toml", "record.csv", cwd=tmp_path).stdout.endswith(
        "The load is at 'at 0.32'.\n"
    )
    unsized = [{"name": f"at {at}", "at": at} for at in PLACES]
    write_rig(tmp_path, rig_document(rig) | {"force": unsized})
    found = json.loads(
        edgeforce("locate", "rig.toml", "record.csv", "--json", "--seconds", 0.3, cwd=tmp_path).stdout
    )
    assert (found["verdict"], found["force"], len(found["candidates"])) == ("found", "at 0.32", 5)


@pytest.mark.parametrize(("places", "verdict"), [((0.48, 0.36, 0.16), "found"), ((0.3, 0.16), "poor fit")])
def test_a_model_a_few_percent_off_still_finds_the_load_and_no_other(places, verdict):
    record = imperfect.record("cantilever", 0, as_built=True, seconds=4)
    rig = rigs.changed(
        record.drawing,
        force=[{"name": f"at {at}", "at": at, "rms": 1.0, "bandwidth": 150.0} for at in places],
    )
    location = locate_in(rig, record.readings, None, lambda share: None)
    assert location.verdict == verdict
    assert verdict != "found" or location.likely == ["at 0.48"]
