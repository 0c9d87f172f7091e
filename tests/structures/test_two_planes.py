"""Beams with `angle`."""

import re

import numpy as np
import pytest

import edgeforce
from benchmarks import three_dimensions
from benchmarks.support import rigs
from edgeforce.analysis.check.picture import draw_rig
from edgeforce.analysis.placement.candidates import PlacementLimits, candidates_for
from edgeforce.errors import InputError
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.simulation.simulator import Simulator
from edgeforce.structures.building import assemble, modal_model

TUBE = {"shape": "tube", "diameter": 0.5, "wall": 0.01}
MAST = {"kind": "beam", "length": 10.0, "youngs_modulus": 210e9, "density": 7850.0, "section": TUBE}
MAST |= {"supports": ["clamped", "free"], "damping": {"ratio": 0.02}}


def rig(forces, sensors, structure=None, **more):
    units = {"strain": "strain", "displacement": "m", "acceleration": "m/s^2"}
    return parse_rig(
        {
            "sample_rate": 100.0,
            "structure": MAST | (structure or {}),
            "force": [{"name": f"f{n}"} | table for n, table in enumerate(forces)],
            "sensor": [{"name": f"s{n}", "unit": units[own["kind"]]} | own for n, own in enumerate(sensors)],
        }
        | more
    )


def ring(*angles, kind="strain", at=2.03):
    return [{"kind": kind, "at": at, "angle": float(angle)} for angle in angles]


def static(modal):
    return modal.output_shapes / modal.omega**2 @ modal.participation + modal.residual


@pytest.mark.parametrize(
    "load",
    [
        {"at": 2.05},
        {"kind": "moment", "at": 7.0},
        {"kind": "distributed", "between": [1, 9]},
        {"kind": "base"},
    ],
)
def test_a_tube_responds_by_the_cosine_of_the_angle_between_load_and_sensor(load):
    kinds = ("strain", "displacement", "acceleration")
    flat = modal_model(rig([load], [{"kind": kind, "at": 2.03} for kind in kinds]))
    turned = modal_model(rig([load | {"angle": 50.0}], [ring(170, kind=kind)[0] for kind in kinds]))
    assert static(turned) == pytest.approx(-0.5 * static(flat), rel=1e-4)
    assert turned.carried == pytest.approx(-0.5 * flat.carried)
    assert turned.omega == pytest.approx(np.repeat(flat.omega, 2), rel=1e-5)


def test_each_of_a_pair_of_modes_keeps_to_its_plane():
    shapes = np.abs(modal_model(rig([{"at": 10.0}], ring(0, 90, kind="displacement", at=10.0))).output_shapes)
    assert shapes[1, 0::2].max() + shapes[0, 1::2].max() < 1e-3 * shapes[0, 0]


def test_the_planes_may_differ_in_section_and_in_support():
    bar = {"section": {"shape": "rectangle", "height": 0.2, "width": 0.1}, "supports": ["pinned", "free"]}
    bar["spring"] = [{"at": 0.0, "rotational": 1e7, "rotational_sideways": 2e7}]
    corner = np.degrees(np.arctan2(0.1, 0.2))
    sensors = [*ring(0, 90, kind="displacement", at=10.0), *ring(corner, at=2.0)]
    found = static(modal_model(rig([{"at": 10.0}, {"at": 10.0, "angle": 90.0}], sensors, bar)))
    rigidity = 210e9 * np.array([0.1 * 0.2**3, 0.2 * 0.1**3]) / 12
    assert found[:2] == pytest.approx(np.diag(1000 / (3 * rigidity) + [1e-5, 5e-6]), rel=1e-4, abs=1e-12)
    assert found[2] == pytest.approx(-8 * np.array([0.1, 0.05]) / rigidity, rel=1e-4)


@pytest.mark.parametrize(("keys", "ratio"), [({}, 1.0), ({"angle": 30.0}, 3**-0.5)])
def test_an_ambient_load_acts_in_both_planes_unless_it_has_an_angle(keys, ratio):
    virtual = [{"name": "foot", "kind": "stress", "at": 0.0, "unit": "MPa"}]
    load = {"force": "f0", "shape": "random", "amplitude": 100.0, "frequency": 20.0}
    wind = rig([{"kind": "ambient"} | keys], ring(0, 90), virtual=virtual, simulation={"load": [load]})
    modelled = np.linalg.norm(static(modal_model(wind)), axis=1)
    simulated = Simulator(wind).take(6000).readings.std(axis=0)
    assert modelled[1] / modelled[0] == pytest.approx(ratio, rel=1e-3)
    assert simulated[1] / simulated[0] == pytest.approx(ratio, rel=0.3)


@pytest.mark.parametrize(
    ("sensor", "structure", "words"),
    [
        ({"angle": 9.0, "face": "top"}, {}, "face and angle both"),
        ({"face": [1, 0, 0]}, {}, "for another side, give angle"),
        ({"angle": 9.0}, {"large_deflection": True}, "one plane only"),
        ({}, {"mass": [{"at": 1.0, "mass": 1.0, "inertia_sideways": 1.0}]}, "inertia_sideways has no effect"),
        (
            {"angle": 9.0},
            {"section": {"area": 1.0, "second_moment": 0.1, "top": 0.5, "bottom": 0.5}},
            "needs second_moment_sideways",
        ),
    ],
)
def test_a_mistake_is_named(sensor, structure, words):
    with pytest.raises(InputError, match=re.escape(words)):
        rig([{"at": 10.0}], [{"kind": "strain", "at": 1.0} | sensor], structure)


@pytest.mark.parametrize("angles", [(0.0, 120.0, 240.0), (0.0, 90.0, 180.0)])
def test_the_common_strain_of_a_ring_is_not_read_as_bending(angles):
    tower = rigs.changed(three_dimensions.tower_rig(angles), force={"rms": 3000.0, "bandwidth": 0.5})
    truth = Simulator(tower).take(3000)
    heat = np.outer(np.linspace(-80, -60, 3000), [sensor.kind == "strain" for sensor in tower.sensors])
    cold, warm = (edgeforce.estimate(tower, truth.readings + own) for own in (0.0, heat))
    assert np.abs(warm["foot90"] - cold["foot90"])[100:].max() < 0.05  # MPa; 80 microstrain are 17 MPa
    assert not warm.status[500:].any()


def test_place_chooses_angles():
    tower = rigs.changed(
        three_dimensions.tower_rig(), force={"rms": 3000.0, "bandwidth": 0.5}, sample_rate=10.0
    )
    tower = rigs.changed(tower, sensor=[own | {"angle": 0.0} for own in rig_document(tower)["sensor"][2:5]])
    angles = np.radians([sensor.angle for sensor in edgeforce.place(tower).sensors])
    assert np.linalg.cond([np.cos(angles), np.sin(angles)]) < 2


def test_the_picture_shows_each_ring(tmp_path):
    draw_rig(three_dimensions.tower_rig(), tmp_path / "tower.svg")
    text = (tmp_path / "tower.svg").read_text()
    assert all(words in text for words in ("g12_240", "At 3 m", "1.013 Hz, at 90°"))


def windy_mast(sensors):
    virtual = [
        own | {"name": f"foot{own['angle']:g}", "unit": "MPa"} for own in ring(0, 90, kind="stress", at=0.0)
    ]
    wind, gauges = (
        {"kind": "ambient", "rms": 500.0, "bandwidth": 0.5},
        [own | {"noise": 5e-7} for own in sensors],
    )
    return rig([wind], gauges, {"modes": 4}, virtual=virtual, sample_rate=20.0)


def test_place_moves_a_ring_as_a_whole():
    mast = windy_mast(ring(20, 140, 260, at=5.0) + ring(0, 90, 180, 270, at=8.0))
    placed = edgeforce.place(mast, avoid=["0:1", "7:9"]).sensors
    assert [sensor.angle for sensor in placed] == [sensor.angle for sensor in mast.sensors]
    (first,), (second,) = {sensor.at for sensor in placed[:3]}, {sensor.at for sensor in placed[3:]}
    assert 1 < min(first, second) < 1.5
    assert not 7 <= max(first, second) <= 9
    assert [sensor.at for sensor in edgeforce.place(mast, keep=["s1", "s6"]).sensors] == [5.0] * 3 + [8.0] * 4
    with pytest.raises(InputError, match="no place is left for the ring of 's0'"):
        edgeforce.place(mast, within=["s0=0:2", "s1=3:4"])


def test_a_gauge_leaves_room_for_one_on_the_opposite_side():
    mast = windy_mast(ring(0, 180, 0))
    found = candidates_for(mast, assemble(mast.structure, 60.0), PlacementLimits())
    assert found.crowded_by(0)[:3].tolist() == [True, False, True]
