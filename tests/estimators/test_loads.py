"""Traffic and ground motion from end to end, with truths that were made apart from the product."""

import numpy as np
import pytest

import edgeforce
from benchmarks.structures import percent
from benchmarks.support import commands, rigs, truths
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator
from edgeforce.workflows.draw import draw


def test_stress_between_gauges_under_traffic_on_a_girder_that_is_stiffer_than_its_model(tmp_path):
    rig = commands.example_rig("bridge", tmp_path)
    readings, stress = truths.girder_under_traffic(rig, 11, 40)
    result = edgeforce.estimate(rig, readings)
    assert percent(result["weld"], stress) < 5
    assert np.mean(np.abs(result["weld"] - stress) < 2 * result["weld_std"]) > 0.9
    assert percent(stress + result["weld_std"], stress) < 5 and not result.status.any()
    with pytest.raises(KeyError):
        result["traffic"]


def test_the_ground_under_a_building(tmp_path):
    rig = commands.example_rig("building", tmp_path)
    readings, ground = truths.building_in_earthquake(rig, 11, 20, stiffness=1.0)
    assert percent(edgeforce.estimate(rig, readings)["ground"], ground) < 4


def test_a_simulated_lorry_gives_the_textbook_moment(tmp_path):
    lorry = {"force": "traffic", "shape": "traffic", "amplitude": -1e5, "speed": 2.0, "frequency": 0.05}
    rig = rigs.changed(
        commands.example_rig("bridge", tmp_path), simulation={"load": [lorry | {"duration": 1.0}]}
    )
    truth, section = Simulator(rig).take(6000), rig.structure.section_at(12.8)
    weight = -truth.forces.min()
    assert 1e5 / 3 <= weight <= 1e5
    assert 1e6 * truth.virtuals[:, 0].max() == pytest.approx(
        weight * 12.8 * 11.2 / 24 * 0.7 / section.second_moment, rel=0.02
    )


@pytest.mark.parametrize("method", ["akf", "srckf"])
def test_a_free_beam_is_its_own_load_cell(method):
    free = {key: value for key, value in rigs.BEAM.items() if key != "elements"} | {
        "supports": ["free", "free"]
    }
    document = {
        "sample_rate": 2000.0,
        "structure": free,
        "force": [{"name": "f", "at": 0.4, "rms": 1.0, "bandwidth": 60.0}],
        "sensor": rigs.sensors(("acceleration", 0.05), ("acceleration", 0.3), noise=0.05),
        "estimator": {"delay": 0.01, "method": method},
    }
    truth = Simulator(rig := parse_rig(document)).take(3000)
    assert percent(edgeforce.estimate(rig, truth.readings)["f"], truth.forces[:, 0]) < 3


@pytest.mark.parametrize("example", ["tower", "truss", "building"])
def test_a_structure_can_be_drawn(example, tmp_path):
    draw(rig := commands.example_rig(example, tmp_path), tmp_path / "rig.svg")
    assert all(sensor.name in (tmp_path / "rig.svg").read_text() for sensor in rig.sensors)
