"""The formats of instruments and analysis programs."""

import h5py
import numpy as np
import pytest
import pyuff
import scipy.io
from nptdms import ChannelObject, TdmsFile, TdmsWriter

from edgeforce.cli.export import export
from edgeforce.errors import InputError
from edgeforce.recordings.formats import tdms as tdms_reader
from edgeforce.recordings.opening import open_recording
from tests.recordings.reading import DATA, needs_data, read

VALUES = np.round(np.random.default_rng(0).normal(size=(300, 2)), 4)


def headings(recording):
    return [channel.heading for channel in recording.channels]


def waveform(name, values, interval=0.002, group="fast", **properties):
    return ChannelObject(group, name, np.array(values), {"wf_increment": interval, **properties})


def tdms(tmp_path, *segments):
    with TdmsWriter(tmp_path / "data.tdms") as writer:
        for channels in segments:
            writer.write_segment(channels)
    return tmp_path / "data.tdms"


def test_tdms_groups_at_different_rates(tmp_path, caplog):
    segments = [
        [waveform("a", part[:, 0], unit_string="g"), waveform("b", part[:, 1])]
        for part in np.split(VALUES, 3)
    ]
    path = tdms(tmp_path, *segments, [waveform("air", [20.0, 21.0], 60.0, "slow")])
    recording, table = read(path)
    assert (recording.rate, headings(recording)) == (
        500,
        ["a [g]", "b"],
    ) and "another rate: air" in caplog.text
    np.testing.assert_array_equal(table, VALUES)
    recording, table = read(path, "air")
    assert recording.rate == pytest.approx(1 / 60) and table.tolist() == [[20.0], [21.0]]


def test_a_tdms_time_channel_outranks_the_interval_and_keeps_gaps(tmp_path):
    kept = np.delete(np.arange(300), slice(100, 110))
    recording, table = read(tdms(tmp_path, [waveform("Time", kept / 250), waveform("a", VALUES[kept, 0])]))
    assert recording.rate == 250 and np.isnan(table[100:110]).all()
    np.testing.assert_array_equal(table[kept, 0], VALUES[kept, 0])


def test_a_large_tdms_segment_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(tdms_reader, "_PIECE_BYTES", 200)
    path = tdms(tmp_path, [waveform("a", VALUES[:, 0]), waveform("b", VALUES[:, 1])])
    with TdmsFile.open(path) as file:
        assert len(list(tdms_reader._pieces(file._reader._segments[0]))) == 24
    np.testing.assert_array_equal(read(path)[1], VALUES)


def test_a_cut_off_tdms_is_marked_and_can_be_rescued(tmp_path):
    path = tdms(tmp_path, *[[waveform("a", part)] for part in np.split(VALUES[:, 0], 3)])
    path.write_bytes(path.read_bytes()[:-83])
    assert open_recording(path).cut_off
    export(path, tmp_path / "rescued.csv")
    np.testing.assert_array_equal(read(tmp_path / "rescued.csv")[1][:200, 0], VALUES[:200, 0])


def lvm(rows, timed, interval="0,002000", first=0):
    header = (
        "Channels\t2\t\nSamples\t150\t150\nY_Unit_Label\tg\tNewtons\nX_Dimension\tTime\tTime\n"
        f"X0\t{first / 500}\t{first / 500}\nDelta_X\t{interval}\t{interval}\n"
        "***End_of_Header***\nX_Value\tacc\tcell\tComment \n"
    )
    body = "".join(f"{n / 500 if timed else ''}\t{a}\t{b}\n" for n, (a, b) in enumerate(rows, first))
    return (header + body).replace(".", ",") + "\n"


@pytest.mark.parametrize(("timed", "interval"), [(False, "0,002000"), (True, "0,002000"), (True, "1,000000")])
def test_lvm_with_a_header_before_each_segment(tmp_path, timed, interval):
    start = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\n***End_of_Header***\n\n"
    (tmp_path / "a.lvm").write_text(
        start + lvm(VALUES[:150], timed, interval) + lvm(VALUES[150:], timed, interval, 150)
    )
    recording, table = read(tmp_path / "a.lvm")
    assert (recording.rate, headings(recording)) == (500, ["acc [g]", "cell [Newtons]"])
    np.testing.assert_array_equal(table, VALUES)


def universal(path, binary):
    """Written here from the format's description, because pyuff is what reads it."""
    with path.open("wb") as file:
        for node, (name, values) in enumerate(zip(("acc", "cell"), VALUES.T, strict=True), 1):
            kind = f"b{1:6}{2:6}{11:12}{values.nbytes:12}{0:6}{0:6}{0:12}{0:12}" if binary else ""
            lines = ["    -1", f"    58{kind}", name, *["NONE"] * 4]
            lines.append(f"{1:5}{0:10}{0:5}{0:10} {'NONE':10}{node:10}{3:4} {'NONE':10}{0:10}{0:4}")
            lines.append(f"{4:10}{len(values):10}{1:10}{0:13.5e}{0.002:13.5e}{0:13.5e}")
            units = ((17, "s"), (12, "g" if node == 1 else "N"), (0, "NONE"), (0, "NONE"))
            lines += [f"{code:10}{0:5}{0:5}{0:5} {'NONE':20} {unit:20}" for code, unit in units]
            text = "".join("".join(f"{v:20.12e}" for v in four) + "\n" for four in values.reshape(-1, 4))
            file.write("".join(f"{line:80}\n" for line in lines).encode())
            file.write((values.astype("<f8").tobytes() if binary else text.encode()) + b"    -1\n")
    return path


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("line_end", [True, False])
def test_universal_files(tmp_path, binary, line_end):
    path = universal(tmp_path / "a.uff", binary)
    assert list(pyuff.UFF(str(path)).get_set_types()) == [58, 58]
    path.write_bytes(path.read_bytes()[: None if line_end else -1])
    recording, table = read(path)
    assert (recording.rate, headings(recording)) == (500, ["acc [g]", "cell [N]"])
    assert "2z" in recording.channels[1].names
    np.testing.assert_allclose(table, VALUES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_universal_file_that_an_editor_saved(tmp_path, encoding):
    path = universal(tmp_path / "a.uff", binary=False)
    path.write_text("\ufeff" + path.read_text(), encoding, newline="\r\n")
    recording, table = read(path)
    assert (recording.rate, headings(recording)) == (500, ["acc [g]", "cell [N]"])
    np.testing.assert_allclose(table, VALUES)


@pytest.mark.parametrize(
    "variables",
    [
        {"fs": 500, "a": VALUES[:, 0], "b": VALUES[:, 1]},
        {"dt": 0.002, "data": VALUES},
        {"run": {"t": np.arange(300, dtype=np.float32) / 500, "a": VALUES[:, 0], "b": VALUES[:, 1]}},
        {"time": np.arange(300) / 500, "fs": 1000, "data": VALUES.T, "spectrum": np.ones(151)},
    ],
)
def test_matlab_files(tmp_path, variables):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    recording, table = read(tmp_path / "a.mat")
    assert recording.rate == 500
    np.testing.assert_array_equal(table, VALUES)


def test_matlab_version_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["Fs"], file["data"] = [[500.0]], VALUES.T
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    recording, table = read(tmp_path / "a.mat")
    assert recording.rate == 500
    np.testing.assert_array_equal(table, VALUES)


@pytest.mark.parametrize("suffix", [".mat", ".uff", ".tdms"])
def test_a_cut_off_binary_file_is_refused(tmp_path, suffix):
    scipy.io.savemat(tmp_path / "data.mat", {"fs": 500, "data": VALUES})
    universal(tmp_path / "data.uff", binary=True)
    path = tdms(tmp_path, [waveform("a", VALUES[:, 0])]).with_suffix(suffix)
    path.write_bytes(path.read_bytes()[: 40 if suffix == ".tdms" else -500])
    with pytest.raises(InputError, match=r"cut off|damaged"):
        read(path)


def test_an_enlight_peak_that_drops_out_does_not_shift_the_others(tmp_path):
    expected = np.array([1530.0, 1550.0]) + VALUES / 10
    expected[100, 0] = np.nan
    lines = ["4", "Culture: pt-PT", "ENLIGHT Version: 1.18", "Timestamp\t# CH 1\t# CH 2"]
    for n, row in enumerate(expected):
        peaks = [f"{peak:.5f}" for peak in row[np.isfinite(row)]]
        lines.append(
            "\t".join([f"20/03/2025 14:03:{n / 100:08.5f}", "0", str(len(peaks)), *peaks]).replace(".", ",")
        )
    (tmp_path / "Peaks.txt").write_text("\n".join(lines) + "\n", newline="\r\n")
    recording, table = read(tmp_path / "Peaks.txt")
    assert (recording.rate, headings(recording)) == (100, ["CH 2 peak 1 [nm]", "CH 2 peak 2 [nm]"])
    np.testing.assert_allclose(table, expected, atol=1e-9)


def test_an_fbgs_log_stamped_in_whole_seconds_keeps_its_gap(tmp_path):
    kept = np.delete(np.arange(300), slice(130, 135))
    rows = (f"2022-04-14T13:00:{n // 20:02}+02:00\t\t{n + 1}\t0;0;0\t{VALUES[n, 0]}\n" for n in kept)
    (tmp_path / "log.txt").write_text("Date\tTime\tLineNumber\tSystem status\tW-01\n" + "".join(rows))
    recording, table = read(tmp_path / "log.txt")
    assert (recording.rate, headings(recording)) == (20, ["W-01"]) and np.isnan(table[130:135]).all()
    np.testing.assert_array_equal(table[kept, 0], VALUES[kept, 0])


@needs_data
@pytest.mark.parametrize(
    ("name", "shape", "rate", "unit"),
    [
        ("analyser_export.mat", (4096, 2), 1280, None),
        ("cdaq_semicolon_decimal_comma.csv", (12_446, 1), 1651, None),
        ("daqmx_raw.tdms", (2000, 7), 50_000, "Volts"),
        ("fbgs_bridge_strain.txt.gz", (12_000, 72), 20, None),
        ("hammer_decimal_comma.lvm", (50_030, 2), 50_000, "g"),
        ("multi_time_column.lvm", (3, 2), 51_200, "Volts"),
        ("owi_bridge_multirate.tdms", (15_000, 8), 250, "g"),
        ("short.lvm", (10, 2), 25_600, "Newtons"),
        ("uff58_catman_short.uff", (13, 1), 20_000, "m/s²"),
        ("uff58b_binary.uff", (79_292, 1), 65_536, "Pa"),
        ("with_empty_fields.lvm", (7, 7), 1000, None),
    ],
)
def test_files_from_real_instruments_export(tmp_path, name, shape, rate, unit):
    export(DATA / "formats" / name, tmp_path / "out.csv")
    recording, table = read(tmp_path / "out.csv")
    assert (table.shape, recording.channels[0].unit) == (shape, unit)
    assert recording.rate == pytest.approx(rate) and np.isfinite(table[:, 0]).all()
