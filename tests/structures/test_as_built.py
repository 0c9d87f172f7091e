"""Sections, segments, supports and loads, against handbook formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeforce.errors import InputError
from edgeforce.rig.cross_sections import CrossSection
from edgeforce.rig.loading import parse_rig
from edgeforce.structures.building import modal_model
from edgeforce.structures.discrete import sampled_modes

E, AREA, INERTIA, TOP, BOTTOM, LENGTH = 210e9, 0.089, 2.4e-3, 0.5, 0.35, 24.0
GIRDER = {
    "kind": "beam",
    "length": LENGTH,
    "section": {"area": AREA, "second_moment": INERTIA, "top": TOP, "bottom": BOTTOM},
    "youngs_modulus": E,
    "density": 7850.0,
    "supports": ["pinned", "pinned"],
}
UNITS = {"strain": "strain", "stress": "Pa", "displacement": "m", "acceleration": "m/s^2"}


def rig_of(structure, force, *outputs, **tables):
    """The model's outputs are a spare sensor, then `outputs`."""
    virtuals = [
        {"name": f"v{n}", "kind": kind, "at": at, "unit": UNITS[kind], **(more[0] if more else {})}
        for n, (kind, at, *more) in enumerate(outputs)
    ]
    sensor = {"name": "s", "kind": "strain", "at": 1, "unit": "strain"}
    document = {"sample_rate": 200.0, "structure": structure, "force": [{"name": "f", **force}]}
    return parse_rig(document | {"sensor": [sensor], "virtual": virtuals} | tables)


def response(rig, hertz=0.0):
    a, b, c, d = modal_model(rig).state_space()
    return (c @ np.linalg.solve(2j * np.pi * hertz * np.eye(len(a)) - a, b) + d)[1:]


def static(*arguments):
    return response(rig_of(*arguments)).real[:, 0]


@pytest.mark.parametrize(
    ("section", "inside"),
    [
        (
            {"shape": "I", "height": 1.0, "width": 0.6, "web": 0.1, "flange": 0.2},
            lambda x, y: (abs(x) < 0.05) | ((abs(x) < 0.3) & (abs(y) > 0.3)),
        ),
        (
            {"shape": "box", "height": 1.0, "width": 0.6, "wall": 0.1},
            lambda x, y: (abs(x) < 0.3) & ((abs(x) > 0.2) | (abs(y) > 0.4)),
        ),
        ({"shape": "tube", "diameter": 1.0, "wall": 0.1}, lambda x, y: abs(np.hypot(x, y) - 0.45) < 0.05),
        ({"shape": "round", "diameter": 1.0}, lambda x, y: np.hypot(x, y) < 0.5),
    ],
)
def test_named_shapes_match_a_count_of_squares(section, inside):
    x, y = np.meshgrid(*[np.linspace(-0.4995, 0.4995, 1000)] * 2)
    expected = [inside(x, y).mean(), (inside(x, y) * y**2).mean(), 0.5, 0.5]
    np.testing.assert_allclose(CrossSection(**section).properties(), expected, rtol=1e-3)


def test_the_default_mesh_gives_converged_strain_in_the_modes():
    at = [3.1, 7.0, 12.8]
    modal = modal_model(rig_of(GIRDER, {"at": 9.0}, *[("strain", x) for x in at]))
    waves = np.arange(1, 7) * np.pi / LENGTH
    peak = TOP * waves**2 * np.sqrt(2 / (7850 * AREA * LENGTH))
    assert (
        np.abs(np.abs(modal.output_shapes[1:, :6]) / peak - np.abs(np.sin(np.outer(at, waves)))).max() < 3e-3
    )


def test_a_fine_default_mesh_costs_no_more_modes_and_parameters_keep_their_numbers():
    assert len(sampled_modes(rig_of(GIRDER, {"at": 9.0, "prior": "white"})).omega) == 24
    tracked = rig_of(GIRDER, {"at": 9.0}, parameter=[{"name": "k", "kind": "stiffness", "at": 12}])
    assert tracked.structure.mesh_size == 12


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.5, 23.5), st.floats(0.5, 23.5), st.sampled_from([{}, {"elements": 5}]))
def test_stress_on_either_face_under_each_kind_of_load(load, at, mesh):
    def moment(force):
        bottom, top = static(GIRDER | mesh, force, ("stress", at, {"face": "bottom"}), ("strain", at))
        assert bottom / BOTTOM == pytest.approx(-top * E / TOP)
        return bottom * INERTIA / BOTTOM

    assert moment({"at": load}) == pytest.approx(-min(at, load) * (LENGTH - max(at, load)) / LENGTH, rel=1e-5)
    spread = moment({"kind": "distributed", "between": [0.0, LENGTH]})
    assert spread == pytest.approx(-at * (LENGTH - at) / (2 * LENGTH), rel=2e-3)
    assert moment({"kind": "base"}) == pytest.approx(-spread * 7850 * AREA * LENGTH)
    if abs(at - load) > 1e-3:
        assert moment({"kind": "moment", "at": load}) == pytest.approx(at / LENGTH - (at > load), rel=1e-5)


def test_an_inner_support_takes_the_moment_of_two_equal_spans():
    two = GIRDER | {"support": [{"at": 12.0}]}
    (over_pier,) = static(two, {"at": 6.0}, ("stress", 12.0, {"face": "bottom"}))
    assert over_pier * INERTIA / BOTTOM == pytest.approx(3 * 12 / 32, rel=1e-6)


def test_a_tapered_and_stepped_tower_on_a_rotational_spring_bends_as_virtual_work_says():
    def tube(diameter, wall):
        return {"shape": "tube", "diameter": diameter, "wall": wall}

    tower = GIRDER | {
        "supports": ["pinned", "free"],
        "section": tube(1.0, 0.01),
        "segment": [{"between": [0.0, 13.7], "section": tube(2.0, 0.02), "taper_to": tube(1.2, 0.02)}],
        "spring": [{"at": 0.0, "rotational": 3e9}],
    }
    x = (np.arange(240_000) + 0.5) / 10_000
    outer, wall = np.where(x < 13.7, [1 - 0.4 * x / 13.7, 0 * x + 0.02], [[0.5], [0.01]])
    inertia = np.pi / 4 * (outer**4 - (outer - wall) ** 4)
    tip, stress = static(tower, {"at": LENGTH}, ("displacement", LENGTH), ("stress", x[51_234].item()))
    assert tip == pytest.approx(LENGTH**2 / 3e9 + np.mean((LENGTH - x) ** 2 / inertia) * LENGTH / E, rel=2e-4)
    assert stress == pytest.approx(-((LENGTH - x) * outer / inertia)[51_234], rel=1e-5)


def test_a_free_beam_accelerates_as_its_mass_and_bends_by_its_inertia():
    rig = rig_of(
        GIRDER | {"supports": ["free", "free"]}, {"at": 12.0}, ("acceleration", 5.4), ("stress", 12.0)
    )
    modal, mass = modal_model(rig), 7850 * AREA * LENGTH
    assert modal.rigid == 2
    assert modal.omega[2] == pytest.approx(4.73004**2 * np.sqrt(E * INERTIA / (mass * LENGTH**3)), rel=1e-5)
    assert response(rig, 0.5)[0, 0] * mass == pytest.approx(1, abs=2e-3)
    assert response(rig)[1, 0].real == pytest.approx(
        LENGTH / 8 * TOP / INERTIA, rel=1e-4
    )  # the mesh: (1 / 96)^2


def test_a_free_chain_and_large_free_matrices_ring_alike():
    size = 600
    links = np.diff(np.eye(size), axis=0)
    chain = {"kind": "chain", "masses": [2.0] * size, "springs": [0.0] + [5e6] * (size - 1)}
    matrices = {"kind": "matrices", "mass": (2 * np.eye(size)).tolist(), "strain": links[:1].tolist()}
    matrices["stiffness"] = (5e6 * links.T @ links).tolist()
    for structure in (chain, matrices):
        modal = modal_model(rig_of(structure | {"free": True, "modes": 5}, {"at": 1}))
        expected = 2 * np.sqrt(2.5e6) * np.sin(np.arange(1, 5) * np.pi / (2 * size))
        np.testing.assert_allclose(modal.omega[modal.rigid :], expected, rtol=1e-6)


def test_on_moving_ground_an_accelerometer_reads_the_transmissibility():
    storey = {"kind": "chain", "masses": [2.0], "springs": [800.0], "dampers": [4.0]}
    rig = rig_of(storey, {"kind": "base"}, ("acceleration", 1), ("strain", 1, {"unit": "mm"}))
    s = 2j * np.pi * 4.0
    np.testing.assert_allclose(
        response(rig, 4.0)[:, 0], np.array([800 + 4 * s, -2]) / (2 * s**2 + 4 * s + 800)
    )
    assert rig.virtuals[1].to_si == 1e-3


def test_ambient_patterns_add_up_to_a_force_that_may_be_anywhere():
    at = np.array([4.0, 12.8])
    patterns = response(rig_of(GIRDER, {"kind": "ambient"}, *[("stress", x) for x in at.tolist()])).real
    x = np.linspace(0, LENGTH, 4801)
    lines = np.minimum.outer(at, x) * (LENGTH - np.maximum.outer(at, x)) / LENGTH * TOP / INERTIA
    np.testing.assert_allclose(patterns @ patterns.T, lines @ lines.T / len(x), rtol=1e-3)


@pytest.mark.parametrize(
    ("structure", "force", "output", "words"),
    [
        ({"width": 1.0, "thickness": 1.0}, {}, {}, "either width and thickness, or section"),
        ({"section": {"shape": "tube", "diameter": 1.0}}, {}, {}, "takes diameter, wall"),
        ({"section": {"shape": "tube", "diameter": 1.0, "wall": 12.0}}, {}, {}, "in metres"),
        ({"section": GIRDER["section"] | {"second_moment": 2.4e5}}, {}, {}, r"m\^4"),
        ({"segment": [{"between": [0.0, 9.0]}, {"between": [8.0, 12.0]}]}, {}, {}, "overlap"),
        ({"support": [{"at": 9.0}]}, {}, {}, "does not move"),
        ({}, {"kind": "base"}, {}, "at has no effect"),
        ({}, {"direction": [0.0, 1.0, 0.0]}, {}, "no effect"),
        ({}, {}, {"unit": "mm"}, "not a unit of strain"),
        ({}, {}, {"kind": "displacement", "unit": "m", "face": "top"}, "face has no effect"),
    ],
)
def test_slips_are_refused(structure, force, output, words):
    with pytest.raises(InputError, match=words):
        rig_of(GIRDER | structure, {"at": 9.0} | force, ("strain", 3.0, output))
