"""Text tables as people save them give the samples of the clean file, or a message that names the cause."""

import gzip
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeforce.errors import InputError
from edgeforce.recordings.csv_writer import CsvWriter
from edgeforce.recordings.recording import Channel
from tests.recordings.reading import read

VALUES = np.round(np.random.default_rng(0).normal(size=(60, 2)) * [1, 900], 4)
HEADER = "time [s],acc [g],Déformation [µε]\n"
ROWS = [f"{n / 500:.3f},{a:.4f},{b:.4f}\n" for n, (a, b) in enumerate(VALUES)]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
UNTIMED = [row.partition(",")[2] for row in ROWS]


def saved(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "data.csv"


def stamped(form, start=datetime(2024, 3, 14, 23, 59, 59, 950_000)):
    rows = (f"{start + timedelta(seconds=n / 500):{form}},{row}" for n, row in enumerate(UNTIMED))
    return HEADER.replace("time [s]", "Timestamp") + "".join(rows)


ORDINARY = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": CLEAN.replace(",", "   "),
    "decimal comma": EUROPEAN,
    "decimal comma between tabs": EUROPEAN.replace(";", "\t"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "Windows code page": CLEAN.replace("µε", "µm/m").encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "no last line end": CLEAN.rstrip(),
    "titles": "Bridge 7\nOperator,Ann\nGain,10\n\n" + CLEAN,
    "comment header": "# made today\n# " + CLEAN,
    "units row": "time,acc,Déformation\ns,g,µε\n" + BODY,
    "round brackets": CLEAN.replace("[", "(").replace("]", ")"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "blank rows": HEADER + "\n" + "".join(ROWS[:9]) + "\n,,\n" + "".join(ROWS[9:]) + ",,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "joined files": HEADER + "".join(ROWS[:30]) + HEADER + "".join(ROWS[30:]),
    "milliseconds": HEADER.replace("time [s]", "TIME (ms)")
    + "".join(f"{2 * n},{r}" for n, r in enumerate(UNTIMED)),
    "stale header": "Sample rate: 1000 Hz\n" + CLEAN,
    "stated rate": "Sample rate: 500 Hz\n" + HEADER.partition(",")[2] + "".join(UNTIMED),
    "first time missing": HEADER + "#N/A," + UNTIMED[0] + "".join(ROWS[1:]),
    "ISO stamps": stamped("%Y-%m-%dT%H:%M:%S.%fZ"),
    "day first": stamped("%d/%m/%Y %H:%M:%S.%f"),
    "twelve hours": stamped("%m/%d/%Y %I:%M:%S.%f %p"),
    "clock alone": stamped("%H:%M:%S.%f"),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_like_a_clean_one(tmp_path, name):
    recording, table = read(saved(tmp_path, ORDINARY[name]))
    assert recording.rate == 500
    assert [channel.name for channel in recording.channels] == ["acc", "Déformation"]
    assert recording.channels[0].unit == "g"
    np.testing.assert_array_equal(table, VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows of numbers"),
        (CLEAN[:-12], "cut off"),
        (CLEAN[:-3], "cut off"),
        (gzip.compress(CLEAN.encode())[:-30], "cut-off gzip"),
        (b"PK\x03\x04" + bytes(50), "workbook"),
        (bytes(range(256)), "not text"),
        (CLEAN.replace(ROWS[20], "0.040,broken,1.0\n"), "line 22: 'broken' is not a number"),
        (CLEAN.replace(ROWS[0], "0.000,about 0.5,1.0\n"), "line 2: 'about 0.5' is not a number"),
        (CLEAN.replace(ROWS[20], ROWS[20].rstrip() + ",7\n"), "line 22: 4 cells"),
        (HEADER + "".join(ROWS[:30] + ROWS[10:]), "line 32: the time goes backwards"),
        (CLEAN.replace(".", ","), "decimal commas"),
        ("a\tb\n" + "1,234\t5,678\n" * 30, "thousands"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_doubtful_file_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path, content))


@pytest.mark.parametrize("row", [0, 20])
@pytest.mark.parametrize("cell", ["", "NaN", "#DIV/0!", "inf"])
def test_a_missing_cell_keeps_its_row(tmp_path, row, cell):
    rows, expected = list(UNTIMED), VALUES.copy()
    rows[row], expected[row, 0] = f"{cell},{VALUES[row, 1]}\n", np.nan
    recording, table = read(saved(tmp_path, "acc,gauge\n-,-\n" + "".join(rows)))
    assert recording.rate is None and [channel.heading for channel in recording.channels] == ["acc", "gauge"]
    np.testing.assert_array_equal(table, expected)


def test_a_status_column_does_not_decide_the_separator(tmp_path):
    rows = (row.rstrip() + ",ok;0;ok\n" for row in ROWS)
    np.testing.assert_array_equal(
        read(saved(tmp_path, HEADER.rstrip() + ",status\n" + "".join(rows)))[1], VALUES
    )


@given(
    rate=st.sampled_from([20.0, 1651.0, 2048.0, 25_600.0]),
    start=st.integers(50, 300),
    lost=st.integers(1, 90),
    form=st.sampled_from(["%.9f", "%.6g"]),
)
def test_a_gap_in_time_stays_a_gap(tmp_path_factory, rate, start, lost, form):
    kept = np.delete(np.arange(500), slice(start, start + lost))
    text = "time,n\n" + "".join(f"{form % (n / rate)},{n}\n" for n in kept)
    recording, table = read(saved(tmp_path_factory.getbasetemp(), text))
    assert recording.rate == pytest.approx(rate, rel=1e-6)
    np.testing.assert_array_equal(
        table[:, 0], np.where(np.isin(np.arange(500), kept), np.arange(500), np.nan)
    )


def test_a_file_of_many_batches_comes_back_as_written(tmp_path):
    values = np.random.default_rng(1).normal(size=(90_000, 2))
    values[50_000, 1] = np.nan
    channels = [Channel("=cmd()", "N"), Channel('a, "b"')]
    with CsvWriter(tmp_path / "big.csv", channels, 25_600.0, first_time=3.0) as writer:
        writer.write(values)
    assert (tmp_path / "big.csv").read_text().startswith("time [s],'=cmd()")
    recording, table = read(tmp_path / "big.csv")
    assert (recording.rate, recording.first_time, recording.channels) == (25_600, 3.0, channels)
    assert max(map(len, recording.blocks([0]))) < len(values) / 2
    np.testing.assert_allclose(table, values, rtol=1e-9)
