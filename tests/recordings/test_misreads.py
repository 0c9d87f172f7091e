"""Files that could be read wrongly in silence, or be called damaged though they are whole."""

import gzip

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.spatial.transform import Rotation

from edgeforce import InputError, load_rig
from edgeforce.structures.matrix_files import read_matrix
from edgeforce.structures.meshes.store import open_result
from edgeforce.structures.mode_shapes import ModeAssembly
from edgeforce.tables.node_axes import NodeAxes
from tests.recordings.reading import read
from tests.recordings.test_awkward import ACC, FILES, TIME, headings, saved


@pytest.mark.parametrize(
    ("name", "rate", "rows", "channels", "first"),
    [
        ("uff_units_in_164.uff", 100, 21, "deck [mm/s^2]", [250, 500]),
        ("uff_wide_times.uff", 100, 21, "deck [g]", [0.25, 0.5]),
        ("uff_D_exponent.uff", 100, 21, "deck [g]", [0.25, 0.5]),
        ("uff_value_minus_one.uff", 100, 21, "deck [g]", [-2.25, -2]),
        ("sentence_above_numbers.txt", 100, 60, "column 2, column 3", [0, 0.000841471]),
        ("label_before_names.csv", 100, 60, "Ax, Ay, Az", [10, 17]),
        ("scope_names_far_above.csv", 100, 40, "CH 1 [V], CH 2 [V]", [0, 0.84]),
        ("peer_full_rows.AT2", 100, 100, "acceleration [g]", [0.002955, 0.005646]),
        ("peer_short_last_row.AT2", 100, 103, "acceleration [g]", [0.002955, 0.005646]),
        ("npz_with_one_object.npz", 100, 40, "signals 1, signals 2", [0.002955, 0.005646]),
        ("h5_delta_and_xunit.h5", 4, 40, "line.Axial force [N]", [1000, 1008.41471]),
    ],
)
def test_right_values(name, rate, rows, channels, first):
    recording, table = read(FILES / name)
    assert (recording.rate, len(table), headings(recording)) == (rate, rows, channels)
    assert table[:2, 0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("tdms_unknown_scale.tdms", "'acc' .* 'PieceWisePolynomial'"),
        ("tdms_reciprocal_scale.tdms", "'stroke' .* 'Reciprocal'"),
        ("tdms_rate_changes.tdms", "rate of 'acc' changes"),
        ("tdms_extended_float.tdms", "extended precision"),
    ],
)
def test_a_refusal_names_the_true_cause(name, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(FILES / name)
    assert "damaged" not in str(refusal.value) and "cut off" not in str(refusal.value)


def test_an_unknown_scale_costs_only_its_own_channel(tmp_path, caplog):
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Odd"}
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        kinds = {"raw": scale, "done": scale | {"NI_Scaling_Status": "scaled"}, "plain": {}}
        writer.write_segment([ChannelObject("g", name, ACC, keys) for name, keys in kinds.items()])
    assert headings(read(tmp_path / "a.tdms")[0]) == "done, plain" and "'raw' holds raw" in caplog.text
    with pytest.raises(InputError, match="'Odd'"):
        read(tmp_path / "a.tdms", "raw")


@pytest.mark.parametrize(
    ("milliseconds", "places"),
    [
        ([0, 40, 80], [0, 40, 80]),
        ([0, 0, 0], [0, 40, 80]),  # a writer that repeats its first properties
        ([0, 44, 81], [0, 40, 80]),  # a computer's stamps
        ([0, 45, 5000], [0, 45, 5000]),
    ],
)
def test_segments_stand_at_their_own_times(tmp_path, milliseconds, places):
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        for number, late in enumerate(milliseconds):
            start = np.datetime64("2025-03-04T10:00:00") + np.timedelta64(late, "ms")
            keys = {"wf_increment": 0.001, "wf_start_time": start}
            writer.write_segment([ChannelObject("g", "acc", ACC + number, keys)])
    recording, table = read(tmp_path / "a.tdms")
    assert recording.start_time.isoformat() == "2025-03-04T10:00:00+00:00"
    assert np.flatnonzero(np.isfinite(table)).tolist() == [at + n for at in places for n in range(40)]
    assert table[np.isfinite(table)].tolist() == np.concatenate([ACC, ACC + 1, ACC + 2]).tolist()


@pytest.mark.parametrize(
    ("header", "form", "channels"),
    [
        ("Time Acc X Acc Y\n", "{1} {2} {2}", "column 2, column 3"),
        ("Time   Acc X   Acc Y\n", "{1} {2} {2}", "Acc X, Acc Y"),
        ("# t | a | b\n", "{1} {2} {2}", "a, b"),
        ("Signal,time,a,b\nUnit,s,g,N\n", "{1},{2},{2}", "a [g], b [N]"),
        ("Signal,time,a,b\ns,g,N\n", "{1},{2},{2},", "a [g], b [N]"),
        ("time,a,b,comment\n", "{1},{2},{2}", "a, b, comment"),
        ("Signal,a,b\n", "{2},{2}", "column 1, column 2"),
    ],
)
def test_more_names_than_columns_shift_none(tmp_path, header, form, channels):
    recording, table = read(saved(tmp_path, header, TIME, ACC, form=form))
    assert (headings(recording), table.T[:2].tolist()) == (channels, [ACC.tolist()] * 2)


def test_a_closing_remark_is_no_cut_and_a_column_left_out_is_named(tmp_path, caplog):
    path = saved(tmp_path, "time,acc,debt\n", TIME, ACC, form="{},(30)")
    path.write_text(path.read_text() + "40 rows were written\n")
    assert read(path)[1][:, 0].tolist() == ACC.tolist() and "column 3 is left out" in caplog.text


def test_wide_arrays_are_read_or_named(tmp_path, caplog):
    assert len(read(FILES / "npz_1100_columns.npz")[0].channels) == 1101
    np.savez(tmp_path / "a.npz", t=TIME, strain=np.outer(ACC, np.arange(60)), cube=np.ones((40, 2, 2)))
    assert read(tmp_path / "a.npz")[1][:, 2].tolist() == (2 * ACC).tolist()
    assert "'cube' is left out" in caplog.text


@pytest.mark.parametrize(("unit", "rate"), [("ms", 500), ("Hz", None)])
def test_a_step_is_in_the_unit_beside_it(tmp_path, unit, rate):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("acc", data=ACC).attrs.update(increment=2.0, xunit=unit)
    assert read(tmp_path / "a.h5")[0].rate == rate


def test_a_table_in_hdf5_is_read_by_its_fields(tmp_path):
    table = np.zeros(40, [("time", "f8"), ("acc", "f8", 2)])
    table["time"], table["acc"][:, 1] = TIME, ACC
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["log"] = table
    recording, values = read(tmp_path / "a.h5")
    assert (recording.rate, values[:, 1].tolist()) == (100, ACC.tolist())


def test_a_complex_matrix_spoils_only_itself():
    path = FILES / "op4_with_complex_matrix.op4"
    assert read_matrix(path, "stiffness").toarray().tolist() == [[2000, -1000], [-1000, 1000]]
    with pytest.raises(InputError, match="not real"):
        read_matrix(path, "damping", "QHH")


def test_shapes_are_turned_from_the_nodes_axes(tmp_path):
    def shapes(path):
        result = open_result(path)
        return result.at("displacement", list(range(len(result.numbers))))

    path = FILES / "mesh_all_nodes_in_turned_axes.unv"
    (tmp_path / "a.unv").write_text(
        path.read_text().replace("1         2        11", "1         1        11")
    )
    local = shapes(tmp_path / "a.unv")
    assert local.any() and np.array_equal(shapes(path), local[..., ::-1] * [-1, 1, 1])


def test_a_modal_test_may_give_each_node_its_axes(tmp_path):
    structure = load_rig(FILES / "modal_test_with_node_axes.toml").structure
    before, _, after = (FILES / "modal_test_with_node_axes.unv").read_text().partition("CS4\n")
    rows = "0 1 0\n0 0 1\n1 0 0\n" + after.split("\n", 3)[3]  # node 4's z is the global x
    (tmp_path / "a.unv").write_text(f"{before}CS4\n{rows}")
    plain = ModeAssembly(structure)
    turned = ModeAssembly(structure.model_copy(update={"file": str(tmp_path / "a.unv")}))
    assert plain.file_omega / (2 * np.pi) == pytest.approx([12, 31])
    assert plain.motion("4z").all() and turned.motion("4x").tolist() == plain.motion("4z").tolist()


@pytest.mark.parametrize("kind", [0, 1, 2])
def test_local_directions_are_those_in_which_the_coordinates_grow(kind):
    axes, origin, local = Rotation.from_rotvec([0.3, -1, 0.6]).as_matrix(), np.array([1, 2, 3]), [2, 0.7, 1.9]

    def place(a, b, c):
        spherical = a * np.array([np.sin(b) * np.cos(c), np.sin(b) * np.sin(c), np.cos(b)])
        return origin + np.array([(a, b, c), (a * np.cos(b), a * np.sin(b), c), spherical][kind]) @ axes

    steps = np.array([place(*(local + step)) - place(*(local - step)) for step in 1e-5 * np.eye(3)])
    points = origin, origin + 2 * axes[0], origin + axes[0] + axes[2]
    by_points = (
        f"5 {kind} 0 8 1\nname\n{' '.join(map(str, np.append(*points[:2])))}\n{' '.join(map(str, points[2]))}"
    )
    by_rows = f"1\npart\n5 {kind} 8\nname\n" + "\n".join(" ".join(map(str, row)) for row in [*axes, origin])
    for dataset, text in ((18, by_points), (2420, by_rows)):
        nodes = NodeAxes(FILES)
        nodes.add(dataset, text.encode())
        nodes.add_nodes(np.array([[7, 0, 5, 0, *place(*local)]]))
        found = nodes.to_global(np.full(3, 7), np.eye(3))
        assert found == pytest.approx(steps / np.linalg.norm(steps, axis=1)[:, None], abs=1e-8)


@pytest.mark.parametrize("lost", range(1, 12))
def test_a_peer_file_cut_within_its_last_number_is_refused(tmp_path, lost):
    whole, path = (FILES / "peer_short_last_row.AT2").read_text().rstrip(), tmp_path / "a.AT2"
    path.write_text(whole)
    assert len(read(path)[1]) == 103
    path.write_text(whole[:-lost])
    with pytest.raises(InputError, match="cut off"):
        read(path)


@pytest.mark.parametrize("change", [{"NI_Scale[0]_Linear_Slope": 5.0}, {"unit_string": "kN"}])
def test_a_tdms_scale_that_changes_is_not_applied_to_the_samples_before(tmp_path, change):
    scale = {"Scale_Type": "Linear", "Linear_Slope": 2.0, "Linear_Y_Intercept": 0.0}
    stated = {f"NI_Scale[0]_{key}": value for key, value in scale.items()}
    stated |= {"NI_Number_Of_Scales": 1, "unit_string": "N", "wf_increment": 0.01}

    def written(name, *segments):
        with TdmsWriter(tmp_path / name) as writer:
            for count, properties in segments:
                writer.write_segment([ChannelObject("g", "load", np.ones(count), properties)])
        return tmp_path / name

    assert read(written("repeated.tdms", (20, stated), (20, stated)))[1].tolist() == [[2.0]] * 40
    assert len(read(written("corrected.tdms", (20, stated), (0, change)))[1]) == 20
    with pytest.raises(InputError, match="'load' changes after 20 samples"):
        read(written("changed.tdms", (20, stated), (20, change)))


@pytest.mark.parametrize(
    ("names", "channels", "words"),
    [
        ("time,acc (x, top),b", "column 2, column 3", "more names than there are columns"),
        ("time,acc, top,b", "acc, top, b", "no column for 'b'"),
    ],
)
def test_a_separator_within_a_name_never_shifts_names_in_silence(tmp_path, caplog, names, channels, words):
    (tmp_path / "a.csv").write_text(names + "".join(f"\n{row / 100},1.5,2.5" for row in range(30)) + "\n")
    assert headings(read(tmp_path / "a.csv")[0]) == channels
    assert words in caplog.text


def test_a_whole_gzip_file_with_bytes_after_it_is_not_called_cut_off(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"time,a\n0,1\n1,2\n") + b"signed")
    with pytest.raises(InputError, match="other bytes after"):
        read(tmp_path / "a.csv.gz")
