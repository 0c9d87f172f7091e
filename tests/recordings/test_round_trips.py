"""Each format that is parsed here is written from its description, and read back."""

import gzip
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeforce import InputError
from tests.recordings.reading import read

examples = settings(max_examples=25, derandomize=True, deadline=None)
RATES = st.sampled_from([20.0, 100.0, 160.0, 2000.0])


@st.composite
def tables(draw):
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    table = random.standard_normal((draw(st.integers(8, 70)), draw(st.integers(1, 4))))
    table[random.random(table.shape) < 0.1] = -1.0
    return table * 10.0 ** draw(st.sampled_from([0, 0, -6, 5]))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("written") / "file"


def check(path, content, table, rate, names, unit, error=1e-5):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    recording, found = read(path)
    assert [(channel.name, channel.unit) for channel in recording.channels] == [(n, unit) for n in names]
    assert recording.rate == pytest.approx(rate, rel=1e-6)
    assert found == pytest.approx(table, abs=error * np.abs(table).max())


def names_of(table):
    return [f"Acc{number}" for number in range(table.shape[1])]


def timed_lines(table, rate, separator):
    return [separator.join([f"{n / rate:.6f}", *(f"{v:.6E}" for v in row)]) for n, row in enumerate(table)]


def wrapped(cells, count):
    return ["".join(cells[at : at + count]) for at in range(0, len(cells), count)]


@examples
@given(tables(), RATES, st.sampled_from([",.", ";,", "\t.", "\t,", " .", "|."]), st.booleans(), st.booleans())
def test_text(path, table, rate, marks, is_windows, is_zipped):
    heading = marks[0].join(["time [s]", *(f"{name} [g]" for name in names_of(table))])
    lines = [heading, *(line.replace(".", marks[1]) for line in timed_lines(table, rate, marks[0])), ""]
    content = ("\r\n" if is_windows else "\n").join(lines).encode("utf-16" if is_windows else "utf-8")
    check(path, gzip.compress(content) if is_zipped else content, table, rate, names_of(table), "g")


@examples
@given(tables(), RATES, st.sampled_from(".,"))
def test_labview(path, table, rate, decimal):
    def each(label, value):
        return "\t".join([label, *[value] * table.shape[1]])

    lines = ["LabVIEW Measurement\t", "Separator\tTab", f"Decimal_Separator\t{decimal}", "X_Columns\tOne"]
    lines += ["***End_of_Header***", "", f"Channels\t{table.shape[1]}", each("Y_Unit_Label", "g")]
    lines += [each("Delta_X", f"{1 / rate:.6f}"), "***End_of_Header***"]
    lines += ["\t".join(["X_Value", *names_of(table), "Comment"]), *timed_lines(table, rate, "\t"), ""]
    check(path, "\n".join(lines).replace(".", decimal), table, rate, names_of(table), "g")


@examples
@given(tables().filter(lambda table: table.shape[1] > 1), st.sampled_from([20.0, 100.0]))
def test_serial_monitor(path, table, rate):
    lines = [
        f"12:00:{n / rate:06.3f} -> " + ",".join(map("{}:{:.6e}".format, names_of(table), row))
        for n, row in enumerate(table)
    ]
    check(path, "\n".join([*lines, ""]), table, rate, names_of(table), None)


@examples
@given(tables(), RATES, st.sampled_from(["{:15.7E}", "{:12.5E}"]), st.integers(1, 8), st.booleans())
def test_peer(path, table, rate, form, count, is_old):
    sizes = (
        f"{len(table)} {1 / rate:.5f} NPTS, DT" if is_old else f"NPTS= {len(table)}, DT= {1 / rate:.5f} SEC"
    )
    lines = ["PEER", "Somewhere, 090", "VELOCITY TIME SERIES IN UNITS OF CM/SEC", sizes]
    lines += wrapped(list(map(form.format, table[:, 0])), count)
    check(path, "\n".join(lines), table[:, :1], rate, ["velocity"], "cm/s")
    path.write_text("\n".join(lines[:-1]))
    with pytest.raises(InputError, match="cut off"):
        read(path)


@examples
@given(tables(), RATES, st.sampled_from(["\t", "   "]))
def test_openfast_text(path, table, rate, gap):
    lines = [
        "",
        "Predictions were generated on 04-Mar-2025 at 10:00:00 using OpenFAST",
        "",
        "Description 5 MW",
        "",
    ]
    lines += [gap.join(["Time", *names_of(table)]), gap.join(["(s)", *["(kN-m)"] * table.shape[1]])]
    lines += [
        *timed_lines(table, rate, gap),
        "",
        "This output file was closed on 04-Mar-2025 at 10:00:09.",
        "",
    ]
    check(path, "\n".join(lines), table, rate, names_of(table), "kN-m")


@examples
@given(tables(), RATES, st.integers(1, 4))
def test_openfast_binary(path, table, rate, form):
    (length, width), letters = table.shape, 14 if form == 4 else 10
    slopes, offsets = np.float32(20000 / np.abs(table).max(axis=0)), np.full(width, 5000, np.float32)
    content = struct.pack("<h", form) + struct.pack("<h", letters) * (form == 4)
    content += struct.pack("<iidd", width, length, *((rate * 1e6, -2e9) if form == 1 else (0.0, 1 / rate)))
    content += (slopes.tobytes() + offsets.tobytes()) * (form != 3) + struct.pack("<i", 4) + b"Test"
    content += "".join(
        t.ljust(letters) for t in ["Time", *names_of(table), "(s)", *["(m/s^2)"] * width]
    ).encode()
    content += (np.arange(length) * 10**6 - 2 * 10**9).astype("<i4").tobytes() * (form == 1)
    content += (table if form == 3 else np.rint(table * slopes + offsets).astype("<i2")).tobytes()
    check(path, content, table, rate, names_of(table), "m/s^2", 3e-5)
    path.write_bytes(content[:-1])
    with pytest.raises(InputError, match="cut off"):
        read(path)


@examples
@given(
    tables(),
    RATES,
    st.sampled_from(["{:13.5E}", "{:13.6E}", "{:20.12E}", "{:14.6g}", "<f4", ">f4", "<f8"]),
    st.booleans(),
    st.sampled_from(["\n", "\r\n"]),
)
def test_universal(path, table, rate, form, is_even, end):
    content = end.join(
        ["    -1", "   164", f"{2:10}", f"{1 / 0.3048:25.17E}" * 3, f"{0:25.17E}", "    -1", ""]
    ).encode()
    for name, column in zip(names_of(table), table.T / 0.3048, strict=True):
        values = column if is_even else np.column_stack([np.arange(len(column)) / rate, column]).ravel()
        if "{" in form:
            opening, body = "    58", end.join([*wrapped(list(map(form.format, values)), 4), ""]).encode()
        else:
            body = values.astype(form).tobytes()
            opening = f"    58b{1 + (form[0] == '>'):6}{2:6}{11:12}{len(body):12}{0:6}{0:6}{0:12}{0:12}"
        kind = 4 if form in ("<f8", "{:20.12E}") else 2
        lines = ["    -1", opening, name, *["NONE"] * 4, f"{1:5}{0:10}{0:5}{0:10} {'NONE':10}{7:10}{3:4}"]
        lines += [f"{kind:10}{len(column):10}{is_even:10}{0:13.5E}{1 / rate:13.5E}{0:13.5E}"]
        lines += [f"{axis:10}{0:5}{0:5}{0:5} {'NONE':20} {'NONE':20}" for axis in (17, 12, 0, 0)]
        content += end.join([*lines, ""]).encode() + body + f"    -1{end}".encode()
    check(path, content, table, rate, names_of(table), "m/s^2")
    path.write_bytes(content[:-20])
    with pytest.raises(InputError, match="cut off"):
        read(path)
