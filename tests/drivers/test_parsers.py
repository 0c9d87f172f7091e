"""The packet parsers, on bytes that the emulators encode."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeforce_drivers.base import DeviceError, StreamError
from edgeforce_drivers.gratings import FbgSensor, Grating, GratingArray
from edgeforce_drivers.hyperion import HyperionParser
from edgeforce_drivers.interrogator import MAX_PACKET
from edgeforce_drivers.serial_lines import LineParser
from edgeforce_drivers.sm130 import Sm130Parser
from edgeforce_sim.device import Setup
from edgeforce_sim.hyperion import HyperionEmulator
from edgeforce_sim.pusher import Frame
from edgeforce_sim.sm130 import Sm130Emulator, Sm130Quirks
from tests.bench import constant

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
CHANNELS = [1, 1, 3]
FRAMES = [
    Frame(n, 1_700_000_000, n / 8, np.array([1530 + n / 4, np.nan if n == 2 else 1550.0, 1540.5]))
    for n in range(6)
]
EXPECTED = [[value for value in frame.values if np.isfinite(value)] for frame in FRAMES]


def sm130_stream(inside, **quirks):
    device = Sm130Emulator(Setup(constant()), CHANNELS, quirks=Sm130Quirks(**quirks))
    datasets = [device.dataset(frame) for frame in FRAMES]
    packets = [device.framed(d + b"X" * 8) if inside else device.framed(d) + b"X" * 8 for d in datasets]
    return device.framed(b"Streaming data enabled.\n") + b"".join(packets)


def hyperion_stream():
    contents = map(HyperionEmulator(Setup(constant()), CHANNELS).peaks_content, FRAMES)
    return b"".join(bytes(4) + len(content).to_bytes(4, "little") + content for content in contents)


LINES = b"# boot\n" + b"".join(", ".join(map(str, row)).encode() + b"\r\n" for row in EXPECTED)
streams = pytest.mark.parametrize(
    ("parser", "stream"),
    [
        pytest.param(Sm130Parser, sm130_stream(True), id="sm130"),
        pytest.param(Sm130Parser, sm130_stream(False, padding=" ", granularity=1000), id="sm130 otherwise"),
        pytest.param(HyperionParser, hyperion_stream(), id="hyperion"),
        pytest.param(LineParser, LINES, id="serial"),
    ],
)


@streams
@seeded
@given(cuts=st.lists(st.floats(0, 1), max_size=40))
def test_any_split_gives_the_same_samples(parser, stream, cuts):
    edges = [0, *sorted(round(cut * len(stream)) for cut in cuts), len(stream)]
    reader = parser()
    records = [r for a, b in pairwise(edges) for r in reader.feed(stream[a:b])]
    assert [list(getattr(record, "wavelengths", record)) for record in records] == EXPECTED
    assert not reader.buffer


@streams
@seeded
@given(
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 20), st.binary(max_size=20)), min_size=1, max_size=4
    )
)
def test_any_corruption_gives_samples_or_a_clean_error_in_bounded_memory(parser, stream, edits):
    damaged = bytearray(stream)
    for place, removed, inserted in edits:
        at = int(place * len(damaged))
        damaged[at : at + removed] = inserted
    reader, array = parser(), GratingArray([FbgSensor(Grating(1, 1550.0, 2.0))])
    with suppress(DeviceError):
        for piece in [bytes(damaged), *[b"\x07" * 30_000] * 5]:
            records = list(reader.feed(piece))
            assert len(reader.buffer) <= MAX_PACKET + 10
            if records and parser is not LineParser:
                found = array.match(records)
                assert (np.isnan(found) | (abs(found - 1550) <= 2)).all()
        pytest.fail("an endless run of junk went unnoticed")


@streams
@seeded
@given(place=st.floats(0.2, 0.7), lost=st.integers(1, 7))
def test_lost_bytes_end_a_binary_stream_and_lines_recover(parser, stream, place, lost):
    at = int(place * len(stream))
    damaged = stream[:at] + stream[at + lost :]
    if parser is LineParser:
        assert list(parser().feed(damaged))[-1] == tuple(EXPECTED[-1])
    else:
        with pytest.raises(StreamError):
            list(parser().feed(damaged + stream * 100))


def test_sm130_bytes_laid_out_by_hand():
    header = bytearray(88)
    header[16], header[28], header[72:76] = 2, 7, bytes.fromhex("40420f00")
    (scan,) = Sm130Parser().feed(b"0000000096" + header + bytes.fromhex("80f2315b c001655c"))
    assert (scan.serial, scan.counts, list(scan.wavelengths)) == (7, (2, 0, 0, 0), [1530.0, 1550.123456])


def test_hyperion_with_a_longer_header_laid_out_by_hand():
    header = bytearray(64)
    header[0], header[8], header[26] = 64, 9, 1
    (scan,) = HyperionParser().feed(
        bytes.fromhex("00000000 48000000") + header + bytes.fromhex("0000000000389840")
    )
    assert (scan.serial, scan.counts[:3], list(scan.wavelengths)) == (9, (0, 1, 0), [1550.0])


@pytest.mark.parametrize(("code", "kept"), [(9, False), (129, True)])
def test_sm130_error_codes_are_reported_once(code, kept, caplog):
    scans = list(Sm130Parser().feed(sm130_stream(True, error_code=code)))
    assert np.isfinite(scans[0].wavelengths).all() == kept
    assert caplog.text.count(f"error code {code}") == 1


def test_sm130_end_token_ends_the_stream():
    with pytest.raises(StreamError, match="ended"):
        list(Sm130Parser().feed(b"0000000033Streaming data disabled.\nZZZZZZZZ"))


def test_lines_take_any_usual_separator_and_mark_junk():
    lines = list(LineParser().feed(b"1 2\t3\n1;2;3;\n\n1,,3\nready\n1,inf,3\n"))
    assert lines[:4] == [(1, 2, 3), (1, 2, 3), (), ()]
    assert np.isnan(lines[4][1])
