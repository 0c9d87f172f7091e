"""Frames against closed forms, textbook elements and CalculiX's solids."""

import itertools
import re
import shutil
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import edgeforce
from benchmarks import three_dimensions
from benchmarks.support import frames, meshes
from edgeforce.analysis.check.picture import draw_rig
from edgeforce.errors import InputError
from edgeforce.examples import example_texts
from edgeforce.rig.cross_sections import CrossSection
from edgeforce.rig.frame import Frame
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.structures.building import modal_model
from edgeforce.structures.frame import FrameAssembly

STEEL = {"kind": "frame", "youngs_modulus": 210e9, "density": 7850.0}
BOX = {"shape": "box", "height": 0.08, "width": 0.05, "wall": 0.004}
TUBE = {"shape": "tube", "diameter": 0.06, "wall": 0.003}
X, Y, Z = np.eye(3).tolist()


def gauge(at, face):
    return {"kind": "strain", "at": at, "face": face, "unit": "strain"}


def motion(at, direction, kind="displacement"):
    return {
        "kind": kind,
        "at": at,
        "direction": direction,
        "unit": "m" if kind == "displacement" else "m/s^2",
    }


def model(structure, forces, sensors):
    named = [[{"name": f"n{n}"} | table for n, table in enumerate(own)] for own in (forces, sensors)]
    document = {"sample_rate": 1000.0, "structure": STEEL | structure, "force": named[0], "sensor": named[1]}
    return modal_model(parse_rig(document))


def static(modal):
    return modal.output_shapes / modal.omega**2 @ modal.participation + modal.residual


def test_a_bent_cantilever_bends_twists_and_stretches_as_castigliano_says():
    area, second_moment, _, torsion, radius, _ = frames.tube(0.06, 0.003)
    elbow = {"nodes": [[0, 0, 0], [2, 0, 0], [2, 1, 0]], "members": [[1, 2], [2, 3]], "clamped": [1]}
    forces = [{"at": "3z"}, {"at": 3, "direction": X}, {"kind": "moment", "at": 3, "direction": Y}]
    sensors = [motion(3, Z), gauge([0.5, 0, 0], Z), gauge([0.5, 0, 0], [0, 1, 1])]
    found = 210e9 * static(model(elbow | {"section": TUBE}, forces, sensors))
    bending = radius / second_moment
    assert found[0, 0] == pytest.approx((8 + 1) / (3 * second_moment) + 2.6 * 2 / torsion, rel=1e-6)
    assert found[1] == pytest.approx([-1.5 * bending, 1 / area, bending], rel=1e-6)
    assert found[2, 1] == pytest.approx(1 / area + bending / 2**0.5, rel=1e-6)


@pytest.mark.parametrize("kind", ["point", "moment"])
def test_a_load_beside_a_gauge_on_one_element_gives_the_exact_strain(kind):
    area, upright, sideways, _, half_height, half_width = frames.box(0.08, 0.05, 0.004)
    bar = {"nodes": [[0, 0, 0], [1.2, 0, 0]], "members": [[1, 2]], "clamped": [1], "section": BOX}
    forces = [{"kind": kind, "at": [0.606, 0, 0], "direction": way} for way in (X, Y, Z)]
    sensors = [gauge([at, 0, 0], face) for at in (0.602, 0.608) for face in (Y, Z)]
    found = 210e9 * static(model(bar, forces, sensors))
    aside, up = half_width / sideways, half_height / upright
    pushed, turned = [[1 / area, -0.004 * aside, 0], [1 / area, 0, -0.004 * up]], [[0, 0, -aside], [0, up, 0]]
    assert found == pytest.approx(
        np.vstack([pushed if kind == "point" else turned, np.zeros((2, 3))]), abs=0.1
    )


def test_a_free_bar_has_six_rigid_motions_and_the_textbook_frequencies():
    area, upright, sideways, *_ = frames.box(0.08, 0.05, 0.004)
    bar = {"nodes": [[0, 0, 0], [2, 1, 2]], "members": [[1, 2]], "free": True, "section": BOX}
    modal = model(bar, [{"at": "2z"}], [motion(1, Z, "acceleration")])
    wanted = 4.73004**2 / 9 * np.sqrt(210e9 * np.array([sideways, upright]) / (7850 * area))
    assert modal.rigid == 6
    assert modal.omega[6:8] == pytest.approx(wanted, rel=1e-4)


def test_ground_motion_springs_and_masses():
    post = {"nodes": [[0, 0, 0], [0, 0, 2]], "members": [[1, 2]], "pinned": [1], "section": TUBE}
    post |= {
        "spring": [{"at": 1, "rotational": [1e5, 2e5, 1e5]}],
        "mass": [{"at": [0, 0, 1.5], "mass": 30.0}],
    }
    sensors = [gauge([0, 0, 0], X), motion(2, [1, 1, 0], "acceleration"), motion([0, 0, 0.001], X)]
    modal = model(post, [{"kind": "base", "direction": X}], sensors)
    area, second_moment, _, _, radius, _ = frames.tube(0.06, 0.003)
    moment = 30 * 1.5 + 7850 * area * 2
    assert static(modal)[0, 0] == pytest.approx(moment * radius / (210e9 * second_moment), rel=1e-4)
    assert static(modal)[2, 0] == pytest.approx(-0.001 * moment / 2e5, rel=5e-3)
    assert modal.carried[1, 0] == pytest.approx(0.5**0.5)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_frame_at_any_attitude_agrees_with_textbook_elements(seed):
    random = np.random.default_rng(seed)
    nodes = np.array([[0, 0, 0], [2, 0, 0], [0, 0, 1], [2, 0, 1], [1, 1, 1]]) + random.uniform(
        -0.3, 0.3, (5, 3)
    )
    nodes = Rotation.random(random_state=seed).apply(nodes)
    members = [(0, 2), (3, 1), (2, 3), (3, 4)]
    ups = [np.cross(nodes[a] - nodes[b], random.standard_normal(3)).tolist() for a, b in members]
    section = frames.box(0.08, 0.05, 0.004)
    bars = [(*ends, section, up, 210e9, 7850) for ends, up in zip(members, ups, strict=True)]
    truth = frames.SpaceFrame(nodes, bars, {0: np.inf, 1: 0.0})
    table = {
        "nodes": nodes.tolist(),
        "members": (np.array(members) + 1).tolist(),
        "clamped": [1],
        "pinned": [2],
    }
    table |= {"section": BOX, "member": [{"numbers": [n], "up": up} for n, up in enumerate(ups, 1)]}
    way, at = random.standard_normal(3).tolist(), (0.7 * nodes[0] + 0.3 * nodes[2]).tolist()
    faces = [ups[0], np.cross(ups[0], nodes[2] - nodes[0]).tolist()]
    modal = model(table, [{"at": 5, "direction": way}], [gauge(at, face) for face in faces])
    moved = np.linalg.solve(truth.stiffness, truth.row(nodes[4], way))
    wanted = np.array([truth.row(at, face=face) @ moved for face in faces])
    assert modal.omega[:8] == pytest.approx(truth.modes()[0][:8], rel=4e-3)  # the walls' own torsion differs
    assert static(modal)[:, 0] == pytest.approx(wanted, abs=4e-3 * np.abs(wanted).max())


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_a_crank_in_space_agrees_with_calculix(tmp_path):
    """A bar of 10 by 10 mm along x, then y, then z. Solid corners are a little stiffer than beams."""
    ranges = [
        (range(80), range(2), range(2)),
        ((78, 79), range(2, 60), range(2)),
        ((78, 79), (58, 59), range(2, 40)),
    ]
    solid = meshes.Bricks([cell for own in ranges for cell in itertools.product(*own)], np.full(3, 0.005))
    nodes = [[0, 0.005, 0.005], [0.395, 0.005, 0.005], [0.395, 0.295, 0.005], [0.395, 0.295, 0.2]]
    loads = [[(solid.node(nodes[3]), axis, 1.0)] for axis in (1, 2, 3)]
    places = [
        (at, face) for at, own in (([0.1, 0.005, 0.005], Y), ([0.395, 0.1, 0.005], X)) for face in (own, Z)
    ]
    hertz, strains = [], []
    for block in meshes.solve(solid.deck(6, loads), tmp_path, "crank").read_text().split("  100CL")[1:]:
        head, name, *lines = block.splitlines()
        hertz += [float(head[5:17])] * ("DISP" in name and "MODAL" in head)
        if "TOSTRAIN" in name and "MODAL" not in head:
            rows = [line for line in lines if line.startswith(" -1")]
            own = [rows[solid.node(np.add(at, np.multiply(face, 0.005))) - 1] for at, face in places]
            strains.append([float(row[13 + 12 * (n // 2) :][:12]) for n, row in enumerate(own)])
    table = {"nodes": nodes, "members": [[1, 2], [2, 3], [3, 4]], "clamped": [1]}
    table["section"] = {"shape": "rectangle", "height": 0.01, "width": 0.01}
    modal = model(table, [{"at": f"4{axis}"} for axis in "xyz"], [gauge(*place) for place in places])
    assert modal.omega[:6] / (2 * np.pi) == pytest.approx(hertz, rel=0.025)
    assert static(modal) == pytest.approx(np.transpose(strains), abs=0.005 * np.abs(strains).max())


def test_sections_match_the_steel_tables():
    beam = CrossSection(
        shape="I", height=0.3, width=0.15, web=0.0071, flange=0.0107
    )  # IPE 300, with no fillets
    assert beam.sideways().second_moment == pytest.approx(604e-8, rel=0.005)
    assert beam.torsion() == pytest.approx(15.5e-8, rel=0.05)
    assert (*beam.fibre(0), *beam.fibre(90)) == pytest.approx((0.15, 0, 0, 0.00355))
    assert CrossSection(shape="rectangle", height=2, width=1).torsion() == pytest.approx(0.458, rel=0.005)


def test_a_node_on_a_member_is_joined_to_it():
    nodes, ends = [[0, 0, 0], [2, 0, 0], [1, 0, 0], [1, 1, 0]], {"clamped": [1, 2], "section": TUBE}
    whole, cut = (
        model(ends | {"nodes": nodes, "members": members}, [{"at": "4z"}], [motion(4, Z)])
        for members in ([[1, 2], [3, 4]], [[1, 3], [3, 2], [3, 4]])
    )
    assert whole.omega[:6] == pytest.approx(cut.omega[:6], rel=1e-5)


def test_equal_frequencies_keep_to_one_axis_each_whatever_the_rounding():
    table = tomllib.loads(example_texts()["frame"])["structure"] | {"section": TUBE, "member": [], "mass": []}
    table["nodes"] = [[min(x, 1.0), y, z] for x, y, z in table["nodes"]]
    sensors = [motion([1, 0.5, 1.2], X), motion([0.5, 1, 1.2], Y), gauge([0, 0, 0.2], X)]
    one, other = (
        model(table | {"density": 7850 * (1 + rounding)}, [{"at": 7, "direction": [1, 2, 3]}], sensors)
        for rounding in (0, 1e-13)
    )
    assert one.omega[1] == pytest.approx(one.omega[0], rel=1e-4)
    assert abs(one.output_shapes[1, 0]) < 0.01 * abs(one.output_shapes[0, 0])
    terms = [(modal.output_shapes * modal.participation.T)[:, :20] for modal in (one, other)]
    assert np.all(np.abs(terms[0] - terms[1]).max(axis=1) < 1e-4 * np.abs(terms[0]).max(axis=1))


def test_a_frame_comes_back_from_its_document():
    rig = parse_rig(tomllib.loads(example_texts()["frame"]))
    assert parse_rig(rig_document(rig)) == rig


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[8, 5]]", "[8, 5], [3, 3]]", "member 9 = [3, 3] has no length"),
        ("[8, 5]]", "[8, 5], [5, 8]]", "members 8 and 9 lie in each other"),
        ("[8, 5]]", "[8, 9]]", "member 8 = [8, 9] is off the frame"),
        ("[0.0, 1.0, 1.2],\n", "[0.0, 1.0, 1.2], [3, 3, 3]", "node 9 belongs to no member"),
        ("clamped = [1, 2, 3, 4]", "pinned = [1, 4]", "mechanism: it can turn about [0, 1, 0]"),
        ("clamped = [1, 2, 3, 4]", "", "mechanism: it has no support"),
        ("clamped = [1, 2, 3, 4]", "clamped = [0]", "clamped names node 0"),
        ("[1.5, 0.0, 0.05]", "[1.5, 0.2, 0.05]", "'leg': at = [1.5, 0.2, 0.05] is on no member's axis"),
        ("[1.5, 0.0, 0.05]", "6", "joint of members 2, 5, 6"),
        ("face = [1.0, 0.0, 0.0]", "face = [0, 0, -1]", "'g1': face = [0, 0, -1] points along member 1"),
        ("face = [1.0, 0.0, 0.0]", 'face = "top"', "such as face = [1, 0, 0]"),
        ("face = [1.0, 0.0, 0.0]", "face = [0, 0, 0]", "a direction such as"),
        ("face = [1.0, 0.0, 0.0]", "angle = 0.0", "angle has an effect only on a beam"),
        ("direction = [1.0, 0.0, 0.0]", "", "'fx': say which way it points"),
        ("at = [1.5, 1.0, 1.2]", "at = 3", "node 3, a support"),
        ("up = [0.0, 0.0, 1.0]", "up = [1, 0, 0]", "not a direction across member 5"),
        ("at = [0.6, 0.0, 1.2]", "at = [0.6, 0.5, 1.2]", "a mass's at = [0.6, 0.5, 1.2] is on no member"),
        ("members = [", "members = [" + "[1, 2], " * 500, "508 members, and a frame may have 500"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(old, new, words):
    with pytest.raises(InputError, match=re.escape(words)):
        parse_rig(tomllib.loads(example_texts()["frame"].replace(old, new, 1)))


def test_a_part_that_floats_is_named():
    apart = {
        "nodes": [[0, 0, 0], X, Y, [1, 1, 0]],
        "members": [[1, 2], [3, 4]],
        "clamped": [1],
        "section": BOX,
    }
    with pytest.raises(InputError, match="the part with member 2, which is not joined to the rest"):
        model(apart, [{"at": "2z"}], [motion(2, Z)])


def test_place_moves_the_sensors_to_faces_and_directions_that_exist():
    rig = parse_rig(tomllib.loads(example_texts()["frame"].replace("1000.0", "250.0")))
    placed = edgeforce.place(rig, within=["strain=:,:,0.4:1"], keep=["ax", "g1", "g2"])
    assert all(0.4 <= sensor.at[2] <= 1 and sensor.face[2] == 0 for sensor in placed.sensors[2:4])
    assert max(edgeforce.check(placed)["predicted"]["error_percent"].values()) < 5


def test_tune_mends_a_gantry_that_is_five_percent_off():
    rig, first, second = three_dimensions.gantry_records(seed=10, seconds=8)
    figures = three_dimensions.judged(
        edgeforce.tune(rig, first[0]), second[0], ["fx", "fy", "leg"], second[1]
    )[0]
    assert figures["error"].max() < 6
    assert figures["in band"].min() > 85


def test_the_picture_shows_each_channel_and_the_lowest_modes(tmp_path):
    draw_rig(parse_rig(tomllib.loads(example_texts()["frame"])), tmp_path / "frame.svg")
    text = (tmp_path / "frame.svg").read_text()
    assert all(words in text for words in (" g4 ", " fy ", " leg ", "clamped", "Mode 1: 27.88 Hz", "Mode 4"))


def test_a_point_where_two_braces_cross_names_neither():
    document = tomllib.loads(example_texts()["frame"])
    document["structure"]["members"] += [[1, 6], [2, 5]]
    for height in (1.1, 1.2, 1.3, 1.4):  # some of these have a possible place at the middle of a brace
        nodes = [[x, y, z and height] for x, y, z in document["structure"]["nodes"]]
        frame = Frame.model_validate(document["structure"] | {"nodes": nodes, "mass": []})
        for place in FrameAssembly(frame).places("displacement"):
            frame.check_place(place, "displacement")
    document["sensor"][1]["at"] = [0.75, 0.0, 0.6]
    with pytest.raises(InputError, match=r"'g2'.* members (9 and 10|10 and 9) cross with no joint"):
        parse_rig(document)
    document["structure"]["mass"][0]["at"] = [0.75, 0.0, 0.6]
    with pytest.raises(InputError, match=r"a mass's at .* cross with no joint"):
        parse_rig(document)
