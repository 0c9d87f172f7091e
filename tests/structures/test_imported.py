"""Matrices and mode shapes from files, against the closed form of a chain of equal masses."""

import numpy as np
import pytest
import pyuff
import scipy.io
import scipy.sparse

from benchmarks.support.commands import write_rig
from edgeforce.errors import InputError
from edgeforce.rig.loading import load_rig, parse_rig
from edgeforce.rig.rewrite import rewrite_rig
from edgeforce.structures.building import modal_model

MASS, SPRING = 2.0, 1.5e6


def matrices(size):
    """Fixed at one end and free at the other."""
    stretch = scipy.sparse.eye_array(size) - scipy.sparse.eye_array(size, k=-1)
    return scipy.sparse.csr_array(MASS * scipy.sparse.eye_array(size)), scipy.sparse.csr_array(
        SPRING * stretch.T @ stretch
    )


def exact(size, modes):
    """Angular frequencies, and mass-normalised shapes (places, modes)."""
    angle = (2 * np.arange(modes) + 1) * np.pi / (2 * size + 1)
    shapes = np.sin(np.outer(np.arange(1, size + 1), angle)) * np.sqrt(4 / (MASS * (2 * size + 1)))
    return 2 * np.sqrt(SPRING / MASS) * np.sin(angle / 2), shapes


def document(structure, force=4, sensor=2):
    return {
        "sample_rate": 2000.0,
        "structure": structure,
        "force": [{"name": "f", "at": force}],
        "sensor": [{"name": "s", "kind": "displacement", "at": sensor, "unit": "m"}],
    }


def model(folder, structure, **places):
    return modal_model(parse_rig(document(structure, **places), folder))


def static(modal):
    return (modal.output_shapes / modal.omega**2 @ modal.participation + modal.residual).item()


def assert_is_the_chain(modal, rtol=1e-8):
    np.testing.assert_allclose(modal.omega, exact(4, 4)[0], rtol=rtol)
    assert static(modal) == pytest.approx(2 / SPRING, rel=rtol)


def listed(matrix):
    entries = scipy.sparse.triu(matrix, format="coo")
    rows = zip(entries.data, entries.row + 1, entries.col + 1, strict=True)
    return "Value;Row;Column;note\n" + "".join(f"{v};{r};{c};ok\n".replace(".", ",") for v, r, c in rows)


def market_from_notepad(path, matrix):
    scipy.io.mmwrite(path, matrix)
    path.write_text(path.read_text(), "utf-16", newline="\r\n")


WRITERS = {
    "a.mtx": lambda path, matrix: scipy.io.mmwrite(path, matrix, symmetry="symmetric"),
    "notepad.mtx": market_from_notepad,
    "sparse.mat": lambda path, matrix: scipy.io.savemat(path, {"anything": matrix}),
    "sparse.npz": scipy.sparse.save_npz,
    "dense.npy": lambda path, matrix: np.save(path, matrix.toarray()),
    "full.csv": lambda path, matrix: np.savetxt(path, matrix.toarray(), delimiter=","),
    "triangle.csv": lambda path, matrix: path.write_text(listed(matrix), "utf-8-sig"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_of_matrix_file(tmp_path, name):
    for role, matrix in zip("mk", matrices(4), strict=True):
        WRITERS[name](tmp_path / f"{role}-{name}", matrix)
    assert_is_the_chain(model(tmp_path, {"kind": "matrices", "mass": f"m-{name}", "stiffness": f"k-{name}"}))


def test_one_file_of_several_matrices_is_found_from_a_moved_rig(tmp_path):
    mass, stiffness = matrices(4)
    scipy.io.savemat(
        tmp_path / "fe.mat", {"M": mass.diagonal(), "Kgg": stiffness / 1000, "C": 1e-5 * stiffness}
    )
    structure = {"kind": "matrices", "mass": "fe.mat", "damping": "fe.mat", "stiffness_scale": 1000.0}
    source = write_rig(tmp_path, document(structure | {"stiffness": {"file": "fe.mat", "variable": "Kgg"}}))
    (tmp_path / "elsewhere").mkdir()
    rewrite_rig(source, tmp_path / "elsewhere" / "rig.toml", lambda _: None)
    modal = modal_model(load_rig(tmp_path / "elsewhere" / "rig.toml"))
    assert_is_the_chain(modal)
    np.testing.assert_allclose(np.diag(modal.damping), 1e-5 * modal.omega**2)


def test_fifty_thousand_rows_are_reduced_with_their_static_response(tmp_path):
    for name, matrix in zip(("m.npz", "k.npz"), matrices(50_000), strict=True):
        scipy.sparse.save_npz(tmp_path / name, matrix)
    structure = {"kind": "matrices", "mass": "m.npz", "stiffness": "k.npz", "modes": 8}
    modal, (omega, shapes) = model(tmp_path, structure, force=50_000, sensor=12_345), exact(50_000, 8)
    np.testing.assert_allclose(modal.omega, omega, rtol=1e-6)
    np.testing.assert_allclose(
        modal.output_shapes[0] * modal.participation[:, 0], shapes[12_344] * shapes[-1], rtol=1e-4
    )
    assert static(modal) == pytest.approx(12_345 / SPRING, rel=1e-6)


def free(size):
    stiffness = matrices(size)[1].tolil()
    stiffness[0, 0] = SPRING
    return stiffness.tocsr()


@pytest.mark.parametrize(
    ("size", "stiffness", "cause"),
    [
        (4, matrices(5)[1], "stiffness is 5 by 5; give 4 by 4"),
        (3, matrices(3)[1], "at = 4 is not on the structure"),
        (4, matrices(4)[1] + scipy.sparse.eye_array(4, k=1) * 1e5, "not symmetric"),
        (4, matrices(4)[1] * np.nan, "missing or infinite"),
        (4, free(4), "mechanism"),
        (3000, free(3000), "mechanism"),
        (50_001, matrices(50_001)[1], "limit is 50000"),
    ],
)
def test_unusable_matrices_are_refused(tmp_path, size, stiffness, cause):
    scipy.sparse.save_npz(tmp_path / "m.npz", matrices(size)[0])
    scipy.sparse.save_npz(tmp_path / "k.npz", stiffness)
    with pytest.raises(InputError, match=cause):
        model(tmp_path, {"kind": "matrices", "mass": "m.npz", "stiffness": "k.npz"})


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.7])
def test_an_empty_or_cut_off_matrix_file_is_refused(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS[name](path, matrices(4)[1])
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError):
        model(tmp_path, {"kind": "matrices", "mass": np.eye(4).tolist(), "stiffness": name})


@pytest.mark.parametrize("across", [True, False])
def test_a_table_of_modes(tmp_path, across):
    omega, shapes = exact(4, 4)
    columns = {"Frequency [Hz]": omega / (2 * np.pi), "damping [%]": [2.0] * 4, "modal mass": [9.0] * 4}
    columns |= {"Tip": 3 * shapes[3], "mid span": 3 * shapes[1]}
    table = np.array([[name, *map(str, values)] for name, values in columns.items()])
    np.savetxt(tmp_path / "modes.csv", table.T if across else table, "%s", ",")
    structure = {"kind": "modes", "file": "modes.csv"}
    modal = model(tmp_path, structure, force="tip", sensor="mid span")
    assert_is_the_chain(modal)
    np.testing.assert_allclose(np.diag(modal.damping), 0.04 * omega)
    with pytest.raises(InputError, match="did you mean 'tip'"):
        model(tmp_path, structure, force="tipp", sensor="mid span")


@pytest.mark.parametrize("form", ["normal", "complex", "millimetres"])
def test_modes_from_a_universal_file(tmp_path, form):
    datasets = []
    if form == "millimetres":
        datasets.append(
            {
                "type": 164,
                "units_code": 9,
                "temp_mode": 1,
                "length": 1e3,
                "force": 1.0,
                "temp": 1.0,
                "temp_offset": 0.0,
            }
        )
    for number, (omega, shape) in enumerate(zip(exact(4, 4)[0], exact(4, 4)[1].T, strict=True), 1):
        pole = omega * (-0.01 + 1j * np.sqrt(1 - 1e-4))
        if form == "complex":
            shape = shape * (1 + 1j)
            mode = {"analysis_type": 3, "eig": pole, "modal_a": 2j * pole.imag * (1 + 1j) ** 2}
        else:
            mode = {"analysis_type": 2, "freq": omega / (2 * np.pi), "modal_damp_vis": 0.01}
            mode["modal_m"] = 1e-3 if form == "millimetres" else 1.0  # in tonnes
        common = {"type": 55, "data_ch": 2, "spec_data_type": 8, "load_case": 1, "mode_n": number}
        datasets.append(
            common | mode | {"node_nums": np.arange(11, 15), "r1": 0 * shape, "r2": 0 * shape, "r3": shape}
        )
    pyuff.UFF(str(tmp_path / "modes.uff")).write_sets(datasets, "overwrite")
    modal = model(tmp_path, {"kind": "modes", "file": "modes.uff"}, force="14z", sensor="12Z")
    assert_is_the_chain(modal, rtol=1e-4)
    np.testing.assert_allclose(np.diag(modal.damping), 0.02 * modal.omega, rtol=1e-4)
