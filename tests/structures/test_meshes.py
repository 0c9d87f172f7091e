"""Finite-element results: real CalculiX output against beam theory, and the same mesh as a universal file."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import edgeforce
from benchmarks.support import meshes
from edgeforce.errors import InputError
from edgeforce.examples import companions
from edgeforce.rig.loading import parse_rig
from edgeforce.structures.building import assemble, modal_model
from edgeforce.structures.meshes import store

needs_ccx = pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (calculix-ccx) is not installed")
TIP, UP, ALONG = [0.5, 0.005, 0.0025], [0, 0, 1], [1, 0, 0]
RIGIDITY = 210e9 * 0.01 * 0.005**3 / 12
UNITS = {"strain": "strain", "stress": "Pa", "displacement": "m", "acceleration": "m/s^2"}


def rig_of(file, forces, *outputs, **structure):
    tables = [
        {"name": f"o{n}", "kind": kind, "at": at, "unit": UNITS[kind]} | ({"direction": way} if way else {})
        for n, (kind, at, way) in enumerate(outputs)
    ]
    document = {
        "sample_rate": 1000.0,
        "structure": {"kind": "modes", "file": str(file), "damping": {"ratio": 0.01}} | structure,
        "force": [{"name": f"f{n}", "rms": 1.0, "bandwidth": 20.0} | force for n, force in enumerate(forces)],
        "sensor": [tables[0] | {"noise": 1e-8}],
        "virtual": tables[1:],
    }
    return parse_rig(document)


def static(*arguments, **structure):
    return modal_model(rig_of(*arguments, **structure)).lowest(0).residual


@pytest.fixture(scope="module")
def bar(tmp_path_factory):
    """In mm, with 37 N at the tip, which stays on while 200 N is added at the middle."""
    mesh = meshes.bar()
    loads = [[(mesh.node(TIP), 3, 37.0)], [(mesh.node([0.24, 0.005, 0.0025]), 3, 200.0)]]
    return meshes.solve(
        mesh.deck(4, loads, millimetres=True, keep=True), tmp_path_factory.mktemp("bar"), "bar"
    )


@pytest.fixture
def bracket(tmp_path):
    (tmp_path / "bracket.frd").write_bytes(companions("bracket")["bracket.frd"])
    return tmp_path / "bracket.frd"


@needs_ccx
def test_a_meshed_bar_agrees_with_beam_theory(bar):
    gauge = [0.1, 0.005, 0.005]
    forces = [{"at": at, "direction": UP} for at in (TIP, [0.24, 0.005, 0.0025])]
    outputs = ("strain", gauge, ALONG), ("strain", gauge, [3**0.5, 1, 0]), ("stress", gauge, ALONG)
    rig = rig_of(bar, forces, *outputs, ("displacement", TIP, UP), units="mm")
    modal, strain = modal_model(rig), -np.array([0.4, 0.14]) * 0.0025 / RIGIDITY
    bending = np.array([1.87510, 4.69409]) ** 2 * np.sqrt(RIGIDITY / (7850 * 5e-5 * 0.5**4))
    np.testing.assert_allclose(modal.omega[[0, 2]], bending, rtol=0.01)
    found = modal.lowest(0).residual
    np.testing.assert_allclose(found[:3], np.outer([1, 0.75 - 0.3 / 4, 210e9], strain), rtol=0.01)
    assert found[3, 0] == pytest.approx(0.5**3 / (3 * RIGIDITY), rel=0.01)
    steps = edgeforce.check(rig).imported["mesh"]["static_steps"]
    assert steps["f0"] == [{"step": 1, "load": pytest.approx(37, rel=0.01)}]


@needs_ccx
def test_a_moment_on_a_solid_bends_it_evenly_and_a_missing_static_step_is_said(bar):
    moment = {"kind": "moment", "at": TIP, "direction": [0, -1, 0]}
    rig = rig_of(bar, [moment], ("strain", [0.1, 0.005, 0.005], ALONG), ("displacement", TIP, UP), units="mm")
    two_modes = 4 * (1.37651 / 1.87510**4 + 4.78078 / 4.69409**4)  # of the whole series' 1 / 2
    assert modal_model(rig).lowest(0).residual[1, 0] == pytest.approx(two_modes * 0.5**2 / RIGIDITY, rel=0.01)
    assert "no static step" in " ".join(edgeforce.check(rig).warnings)


@needs_ccx
def test_the_ground_s_acceleration_bends_a_mesh_as_its_weight_would(bar):
    listing = bar.with_suffix(".dat").read_text().split("P A R T I C I P A T I O N   F A C T O R S")[1]
    factors = [float(row.split()[3]) for row in re.findall(r"^ +[1-4] +\S.*", listing, re.MULTILINE)[:4]]
    ground = {"kind": "base", "direction": UP, "participation": factors}
    sag = static(bar, [ground], ("displacement", TIP, UP), units="mm").item()
    assert sag == pytest.approx(-7850 * 5e-5 * 0.5**4 / (8 * RIGIDITY), rel=0.01)


@needs_ccx
def test_units_are_never_assumed_in_silence(bar):
    with pytest.raises(InputError, match='units = "mm"'):
        static(bar, [{"at": "3z"}], ("displacement", "3z", None))
    with pytest.raises(InputError, match="from the nearest node"):
        static(bar, [{"at": [500, 5, 2.5], "direction": UP}], ("displacement", "3z", None), units="mm")


@needs_ccx
def test_a_free_mesh_accelerates_as_its_mass(tmp_path):
    file = meshes.solve(meshes.bar().deck(9, clamped=False), tmp_path, "free")
    middle = [0.25, 0.005, 0.0]
    modal = modal_model(rig_of(file, [{"at": middle, "direction": UP}], ("acceleration", middle, UP)))
    assert modal.rigid == 6
    assert modal.output_shapes[0, :6] @ modal.participation[:6, 0] == pytest.approx(
        1 / (7850 * 2.5e-5), rel=1e-3
    )


@needs_ccx
def test_a_binary_result_is_refused_with_the_remedy(tmp_path):
    deck = meshes.bar().deck(1).replace("NODE FILE", "NODE OUTPUT").replace("EL FILE", "ELEMENT OUTPUT")
    with pytest.raises(InputError, match="NODE FILE"):
        static(meshes.solve(deck, tmp_path, "binary"), [{"at": "3z"}], ("displacement", "3z", None))


FORCES = [{"at": list(meshes.BRACKET_TOP), "direction": way} for way in (ALONG, [0, 1, 0])]
GAUGES = [("strain", [0.05, 0.02, 0.01], way) for way in ([1, 1, 0], [0, 1, 2], [3, 0, 1])]


def universal_copy(frd, on_elements=False, shear=1.0):
    """The same numbers, by the format's own description: mode shapes with a modal mass of 4, in millimetres."""
    result, mesh = store.open_result(frd), meshes.bracket()

    def dataset(number, *lines):
        return "\n".join(["    -1", f"{number:6}", *lines, "    -1", ""])

    def row(values, form="13.5E"):
        return "".join(format(value, form) for value in values)

    text = dataset(164, f"{5:10}mm", row([1e3, 1.0, 1.0], "25.17E").replace("E", "D"), row([0.0], "25.17E"))
    nodes = [f"{row([n, 1, 1, 11], '10')}\n{row(1e3 * at, '25.16E')}" for n, at in enumerate(mesh.points, 1)]
    order = [0, 8, 1, 9, 2, 10, 3, 11, 16, 17, 18, 19, 4, 12, 5, 13, 6, 14, 7, 15]
    elements = np.array(mesh.elements)[:, order]
    lines = [
        "\n".join(row(part, "10") for part in ([n, 116, 1, 1, 7, 20], own[:8], own[8:16], own[16:]))
        for n, own in enumerate(elements, 1)
    ]
    text += dataset(2411, *nodes) + dataset(2412, *lines)
    motion, strain = (result.at(field, np.arange(len(nodes))) for field in ("displacement", "strain"))
    for case in range(len(motion)):
        is_mode = case < len(result.modes)
        scale = 2 * np.sqrt(1e3) / 1e3 if is_mode else 1.0  # per root of tonne, of a shape read in mm
        tensor = scale * strain[case][:, [0, 3, 1, 5, 4, 2]] * [1, shear, 1, shear, shear, 1]
        for kind, values in ((8, 1e3 * scale * motion[case]), (3, tensor)):
            lines = [f"{n:10}\n{row(own)}" for n, own in enumerate(values, 1)]
            if located := kind == 3 and on_elements:
                lines = [
                    "\n".join([row([n, 1, 20, 6], "10"), *map(row, values[own - 1])])
                    for n, own in enumerate(elements, 1)
                ]
            heading = ["1", "name", "3" if located else "1", *["NONE"] * 5]
            heading += [row([1, 1 + is_mode, 2 if kind == 8 else 4, kind, 2, values.shape[1]], "10")]
            heading += [
                row([0, 0, 1, 0, case * (not is_mode), (case + 1) * is_mode, 0, 0], "10"),
                row([0, 0], "10"),
            ]
            heading += [row([0, result.modes[case, 0] if is_mode else 0, 0, 4 * is_mode, 0, 0]), row([0] * 6)]
            text += dataset(2414, *heading, *lines)
    frd.with_suffix(".unv").write_text(text)
    return frd.with_suffix(".unv")


@pytest.mark.parametrize(("on_elements", "shear"), [(False, "tensor"), (True, "engineering")])
def test_a_universal_file_gives_the_same_model(bracket, on_elements, shear):
    copy = universal_copy(bracket, on_elements, 2.0 if shear == "engineering" else 1.0)
    rigs = rig_of(bracket, FORCES, *GAUGES), rig_of(copy, FORCES, *GAUGES, shear=shear)
    expected, found = map(modal_model, rigs)
    for field in ("omega", "participation", "output_shapes", "residual"):
        size = np.abs(getattr(expected, field)).max()
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-3 * size)
    assert len({len(assemble(rig.structure).places("strain")) for rig in rigs}) == 1


def test_what_a_universal_file_leaves_open_is_asked_for(bracket, caplog):
    copy = universal_copy(bracket)
    static(copy, FORCES, *GAUGES)
    assert "shear" in caplog.text
    copy.write_text(copy.read_text().replace("  4.00000E+00  0.00000E+00", "  0.00000E+00  0.00000E+00"))
    with pytest.raises(InputError, match="mass_normalised"):
        static(copy, FORCES, *GAUGES)


def test_modes_with_no_mesh_are_found_by_node():
    file = Path(__file__).parent / "data" / "model_modes_2414.uff"
    modal = modal_model(rig_of(file, [{"at": "2z"}], ("acceleration", "1z", None)))
    np.testing.assert_allclose(modal.omega / (2 * np.pi), [3.55881, 7.11763])
    np.testing.assert_allclose(modal.output_shapes, [[0.408248, 0.57735]], rtol=1e-6)


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: re.sub(rb"(\d\.\d{5}E[-+])(\d\d)", rb"\g<1>0\2", text),
    ],
    ids=["UTF-16", "line ends", "long exponents"],
)
def test_a_result_from_windows_reads_the_same(bracket, respell):
    other = bracket.with_name("windows.frd")
    other.write_bytes(respell(bracket.read_bytes()))
    np.testing.assert_array_equal(static(other, FORCES, *GAUGES), static(bracket, FORCES, *GAUGES))


@pytest.mark.parametrize("kept", [0.0, 0.01, 0.5, 0.999])
def test_a_cut_off_result_is_refused(bracket, kept):
    bracket.write_bytes(bracket.read_bytes()[: int(kept * bracket.stat().st_size)])
    with pytest.raises(InputError, match="cut off"):
        static(bracket, FORCES, *GAUGES)


def test_a_large_result_is_parsed_once_until_it_changes(bracket, tmp_path, monkeypatch):
    expected, parses, parse = static(bracket, FORCES, *GAUGES), [], store._parsed
    monkeypatch.setenv("EDGEFORCE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(store, "CACHED_FROM_BYTES", 0)
    monkeypatch.setattr(store, "_parsed", lambda *arguments: parses.append(1) or parse(*arguments))

    def parses_after_a_start():
        store._opened.cache_clear()
        np.testing.assert_array_equal(static(bracket, FORCES, *GAUGES), expected)
        return len(parses)

    assert [parses_after_a_start(), parses_after_a_start()] == [1, 1]
    bracket.write_bytes(bracket.read_bytes() + b"\n")
    assert parses_after_a_start() == 2
    next(tmp_path.glob("cache/meshes/*.npz")).write_bytes(b"spoilt")
    assert parses_after_a_start() == 3
    monkeypatch.setenv("EDGEFORCE_CACHE", str(bracket))  # not a folder
    assert parses_after_a_start() == 4


def test_too_few_modes_for_the_band_are_warned_of(bracket):
    rig = rig_of(bracket, [FORCES[0] | {"bandwidth": 9000.0}], GAUGES[0]).model_copy(
        update={"sample_rate": 1e5}
    )
    assert "export them up to 1.8e+04 Hz" in " ".join(edgeforce.check(rig).warnings)


def test_ansys_without_its_extra_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ansys.mapdl.reader", None)
    (tmp_path / "file.rst").write_bytes(b"\0" * 100)
    with pytest.raises(InputError, match=r"edgeforce\[ansys\]"):
        static(tmp_path / "file.rst", FORCES, *GAUGES)


def test_the_sample_from_ansys_bends_as_a_beam():
    """A 1 by 1 by 5 block, clamped at z = 0: its strain along a face is the slope of its motion along it."""
    examples = pytest.importorskip("ansys.mapdl.reader.examples", reason="the ansys extra is not installed")
    outputs = [("displacement", [0, 0.5, z], UP) for z in (1.0, 2.0)] + [("strain", [0, 0.5, 1.5], UP)]
    rig = rig_of(
        examples.rstfile, [{"at": [0, 0, 5], "direction": ALONG}], *outputs, mass_normalised=True, units="m"
    )
    below, above, strain = modal_model(rig).output_shapes
    np.testing.assert_allclose(strain[:2], (above - below)[:2], rtol=0.05)
