"""Small files in the layouts of real loggers, oscilloscopes and solvers, and others of each kind."""

import tomllib
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.io.wavfile
import scipy.sparse

from edgeforce.errors import InputError
from edgeforce.recordings.feeding.feed import RigFeed
from edgeforce.recordings.opening import open_selection
from edgeforce.rig.loading import parse_rig
from edgeforce.structures.matrix_files import read_matrix
from tests.recordings.reading import read

FILES = Path(__file__).parent / "awkward"
RIG = tomllib.loads((FILES / "rig.toml").read_text())
ACC = np.round(np.sin(np.arange(40) / 3), 4)
TIME = np.arange(40) / 100


def headings(recording):
    return ", ".join(channel.heading for channel in recording.channels)


def saved(tmp_path, header, *columns, form="{}"):
    rows = (form.format(",".join(map(str, row)), *row) for row in zip(*columns, strict=True))
    (tmp_path / "a.csv").write_text(header + "\n".join(rows) + "\n")
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("name", "rate", "channels", "said"),
    [
        ("toa5_units.dat", 100, "RECORD, acc [g], root [microstrain], PTemp [Deg C]", ""),
        ("epoch_ms.csv", 100, "acc, root", "milliseconds since 1970"),
        ("arduino_monitor.txt", 100, "column 1, column 2", ""),
        ("lvm_rounded_delta_x.lvm", 6400, "acc [g], root [microstrain]", "is rounded"),
        ("catman_ascii.asc", 100, "acc CH=2 [g], root CH=3 [µm/m]", ""),
        ("sensorconnect_unix_ns.csv", 100, "100:ch1, 100:ch2", "nanoseconds since 1970"),
        ("mat_shaft_rate_and_sr.mat", 1000, "bearing.gs", "1000 Hz is used"),
        ("one_late_sample.csv", 100, "Acceleration x [m/s^2]", "10 to 15.5 ms"),
        ("tektronix_side_header.csv", 100, "CH1 [V]", "taken as time"),
        ("rate_as_data_rate.csv", 100, "count, a_x, a_y", ""),
        ("testlab.mat", 100, "acc [m/s^2]", "labelled g"),
        ("headerless_time_first.csv", 100, "column 2", "taken as time"),
        ("table.xlsx", 100, "acc [g]", ""),
        ("table.npz", 100, "acc", ""),
        ("table.npy", None, "column 1", ""),
        ("table.wav", 100, "column 1", "full scale"),
        ("table.h5", 100, "acc", ""),
        ("lvm_side_columns.lvm", 100, "acc [g], base [g]", "another rate: Untitled"),
        ("lvm_no_x_heading.lvm", 100, "acc [g], base [g]", ""),
    ],
)
def test_the_samples(caplog, name, rate, channels, said):
    recording, table = read(FILES / name)
    assert (len(table), recording.rate, headings(recording)) == (40, rate, channels)
    assert table[0, int(channels.startswith(("RECORD", "count")))] == 0.25 and np.isfinite(table).all()
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.parametrize(
    ("name", "words"),
    [("first_time_cell_spoilt.csv", "line 2: 'about 0'"), ("mat_spectra_only.mat", "spectra")],
)
def test_the_refusals(name, words):
    with pytest.raises(InputError, match=words):
        open_selection(FILES / name, [], 100.0)


@pytest.mark.parametrize("name", ["toa5_units.dat", "catman_ascii.asc", "table.xlsx"])
def test_a_rig_gets_the_files_unit(name):
    assert RigFeed(parse_rig(RIG), FILES / name).read(99)[0, 0] == pytest.approx(0.25 * 9.80665)


def test_rate_and_channel_settle_what_a_file_leaves_open(tmp_path):
    def rate_of(path, rate, *names):
        return open_selection(path, names, rate)[0].rate

    assert rate_of(FILES / "lvm_rounded_delta_x.lvm", 6420.0) == 6420
    assert rate_of(FILES / "mat_shaft_rate_and_sr.mat", 25.0) == 25
    assert rate_of(FILES / "headerless_time_first.csv", 7.0, "column 1") == 7
    assert rate_of(saved(tmp_path, "time,acc\n", 10 * np.arange(40), ACC), 100.0) == 100
    assert rate_of(saved(tmp_path, "time,acc\n", np.arange(40) % 7, ACC), 100.0) == 100
    assert rate_of(saved(tmp_path, "# scan rate 10 Hz\n# data rate 50 Hz\nacc\n", ACC), 50.0) == 50
    assert read(FILES / "lvm_side_columns.lvm", "Untitled")[1].tolist() == [[10], [20], [30]]
    with pytest.raises(InputError, match="leave out --rate"):
        rate_of(FILES / "lvm_rounded_delta_x.lvm", 6500.0)


@pytest.mark.parametrize(
    ("header", "times", "said"),
    [
        ("time,acc,a,b,c\ns,g,deg,mT,counts\n", TIME, ""),
        ("time,acc,a,b,c\nAI 0,AI 1,AI 2,AI 3,AI 4\nUnit,g,deg,mT,counts\n", TIME, ""),
        ("Start time,12:00,,,\ntime,acc [g],a,b,c\nGain,1,2,2,2\n", TIME, "neither units nor a sample"),
        ("Units: g\ntime,acc,a,b,c\n", TIME, "every channel"),
        ("Time unit: ms\ntime,acc [g],a,b,c\n", 10 * np.arange(40), ""),
        ("Channel,Unit\nacc,g\n\ntime,acc,a,b,c\n", TIME, ""),
        ("timestamp,acc [g],a,b,c\n", 1741946400_000_000 + 10_000 * np.arange(40), "microseconds"),
        ("time,acc [g],a,b,c\n", 45730.5 + TIME / 86_400, "days"),
    ],
)
def test_what_a_header_says_is_used_or_reported(tmp_path, caplog, header, times, said):
    recording, table = read(saved(tmp_path, header, times, ACC, ACC, ACC, ACC))
    assert (recording.rate, recording.channels[0].heading) == (100, "acc [g]") and said in caplog.text
    np.testing.assert_array_equal(table[:, 0], ACC)


@pytest.mark.parametrize(
    ("header", "form", "channels"),
    [
        ("CH1,Start,Increment,\nVolt,-6e-3,1e-2\n", "{1},", "CH1 [Volt]"),
        ("acc,Sample Rate (Hz)\n", "{1},100", "acc, Sample Rate [Hz]"),
        ("time,acc,seconds_elapsed,b\n", "{3},{1},{2},{1}", "acc, b"),
        ("Report,\n", "{2},{1}", "column 2"),
    ],
)
def test_other_places_for_the_rate(tmp_path, header, form, channels):
    stamps = 1741946400_000 + 10 * np.arange(40)
    recording, table = read(saved(tmp_path, header, ACC, TIME, stamps, form=form))
    assert (recording.rate, headings(recording), table[:, 0].tolist()) == (100, channels, ACC.tolist())


def test_of_two_rows_of_names_the_wanted_one_is_taken_and_a_guess_is_said(tmp_path, caplog):
    path = saved(tmp_path, "acc,root\nDeck sensor,Root gauge\ng,ue\n", ACC, ACC)
    assert headings(read(path, "acc")[0]) == "acc [g], root [ue]" and not caplog.text
    assert read(path) and "not from the one above" in caplog.text


def test_settings_to_the_right_and_a_second_time_column(tmp_path):
    beside = [",,Sample rate,100", ",,Operator,Ann", *[""] * 38]
    recording, table = read(saved(tmp_path, "acc,b\n", ACC, ACC, beside, form="{1},{2}{3}"))
    assert (recording.rate, headings(recording), len(table)) == (100, "acc, b", 40)
    slow = [f"{n / 10},{20 + n}" if n < 4 else "," for n in range(40)]
    path = saved(tmp_path, "Time 1 [s],acc,Time 2 [s],T\n", TIME, ACC, slow)
    rig = parse_rig(RIG | {"sensor": [RIG["sensor"][0] | {"temperature": "T"}]})
    np.testing.assert_array_equal(RigFeed(rig, path).read(99)[:, [0, 2]].T, [ACC, 20 + np.arange(40) // 10])


def test_a_serial_monitor_with_labels_and_stamps_in_bunches(tmp_path, caplog):
    arrivals = np.ceil(np.arange(1, 2001) / 100 / 0.0313) * 0.0313
    arrivals[np.arange(2000) % 40 > 30] += 0.016
    stamps = [f"10:00:{moment:06.3f}" for moment in np.maximum.accumulate(arrivals)]
    path = saved(tmp_path, "10:00:00.000 -> Ready\n", stamps, range(2000), form="{1} -> n:{2}, y:-1.5")
    recording, table = read(path)
    assert (recording.rate, headings(recording)) == (100, "n, y") and "bunches" in caplog.text
    np.testing.assert_array_equal(table[:, 0], np.arange(2000))


@pytest.mark.parametrize("start", [0, 60_000], ids=["throughout", "late in the file"])
def test_jitter_is_resampled_and_a_gap_stays_a_gap(tmp_path, caplog, start):
    times = np.arange(100_000) / 200
    times[start + 1 :] += np.random.default_rng(0).uniform(-0.35, 0.35, 99_999 - start) / 200
    times = np.delete(times, slice(80_000, 80_100)).round(7)
    recording, table = read(saved(tmp_path, "time,acc\n", times, np.sin(2 * np.pi * 11 * times).round(7)))
    error = table[:, 0] - np.sin(2 * np.pi * 11 * np.arange(len(table)) / 200)
    assert recording.rate == 200 and len(table) in (99_999, 100_000) and "uneven" in caplog.text
    assert np.isnan(error[80_000:80_100]).all() and np.isnan(error).sum() <= 102
    # Taking the rows as even would be wrong by up to 0.12.
    assert np.nanmax(np.abs(error)) < 0.003


def test_a_change_of_rate_is_refused(tmp_path):
    times = np.append(np.arange(3000) / 100, 30 + np.arange(1000) / 330)
    with pytest.raises(InputError, match="the rate changes"):
        read(saved(tmp_path, "time,acc\n", times, times))


def test_other_arrays_workbooks_and_sounds(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("run/acc", data=ACC[:, None]).attrs.update(units="g")
        file["run"].attrs["sample_rate"], file["gains"] = 100, [1, 2, 3]
    np.save(tmp_path / "a.npy", np.c_[TIME, ACC])
    np.savez(tmp_path / "a.npz", acc=ACC, acc_unit="g", Fs=100, settings=[1, 2])
    book = openpyxl.Workbook()
    book.active.append(["Notes", 1])
    sheet = book.create_sheet("Data")
    for row in [("time", "acc"), ("s", "g"), *zip(TIME.tolist(), ACC.tolist(), strict=True)]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    scipy.io.wavfile.write(tmp_path / "a.wav", 100, np.rint(ACC * 32767).astype(np.int16))
    expected = {
        "h5": "run.acc [g]",
        "npy": "column 2",
        "npz": "acc [g]",
        "xlsx": "acc [g]",
        "wav": "column 1",
    }
    for suffix, heading in expected.items():
        path = tmp_path / f"a.{suffix}"
        recording, table = read(path)
        assert (recording.rate, headings(recording)) == (100, heading)
        np.testing.assert_allclose(table[:, 0], ACC, atol=5e-5)
        del recording
        path.with_name("cut").write_bytes(path.read_bytes()[:-30])
        with pytest.raises(InputError, match="cut off"):
            RigFeed(parse_rig(RIG), path.with_name("cut"))


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (b"MULTI_STREAM_FILE_VER02105", "Dewesoft"),
        (b"\x94\x13\x10\x20\0\0", "catman"),
        (b"|CF,2,1,1;|CK,1,3,1,1;", "imc"),
        (b"\x1a\x45\xdf\xa3", "enDAQ"),
        (b"FORMAT".ljust(32, b"\0") + b"BINARY", "RPC III"),
    ],
)
def test_a_vendors_binary_is_named(tmp_path, start, words):
    (tmp_path / "a").write_bytes(start + bytes(99))
    with pytest.raises(InputError, match=f"is an? {words}.*(export|convert) it"):
        read(tmp_path / "a")


@pytest.mark.parametrize("name", ["abaqus_STIF1.mtx", "no_banner.mtx", "ansys.hb", "nastran.op4"])
def test_solvers_matrices(name):
    lower = np.tril(read_matrix(FILES / f"model_{name}", "stiffness").toarray())
    np.testing.assert_array_equal(lower, [[3000, 0], [-1000, 1000]])


def test_other_matrices_of_those_kinds(tmp_path):
    def matrix(content, role="stiffness"):
        (tmp_path / "k.mtx").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_matrix(tmp_path / "k.mtx", role).toarray()

    dense = scipy.sparse.random_array((30, 30), density=0.3, rng=0).toarray() - 0.1 * np.eye(30)
    scipy.io.hb_write(tmp_path / "k.hb", scipy.sparse.csc_matrix(dense))
    np.testing.assert_allclose(read_matrix(tmp_path / "k.hb", "stiffness").toarray(), dense)
    end = "       4       1       1\n 1.000000000E+00\n"
    op4 = "       3       3       6       1KAA     1P,5E16.9\n       2       0       3\n  196610\n"
    op4 += " 5.000000000E+00-6.000000000E+00\n"
    op4 += (
        end
        + "       3      -3       6       1MAA     1P,5E16.9\n"
        + "       3       0       3\n       2       3\n 7.000000000-100\n"
    )
    assert matrix(op4 + end)[1:, 1].tolist() == [5, -6] and matrix(op4 + end, "mass")[2, 2] == 7e-100
    assert matrix("10,2, 10,2, 4.\n2,3, 2,3, 1.\n10,1, 10,1, 2.5e0\n").diagonal().tolist() == [1, 2.5, 4]
    assert matrix("1 1 2.0\n2 2 3.0\n1 2 -1.0\n2 1 -1.0\n").tolist() == [[2, -1], [-1, 3]]
    for content, words in [
        (op4, "OP4.*no end"),
        (b"\x18\0\0\0" + bytes(16) + b"KAA", "binary OP4"),
        ("DMIG KAAX 0", "punch"),
    ]:
        with pytest.raises(InputError, match=words):
            matrix(content)
