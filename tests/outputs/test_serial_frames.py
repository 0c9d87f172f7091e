import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeforce.outputs.serial.decimation import LOOK_AHEAD, Decimator, MessageLayout
from edgeforce.outputs.serial.frames import FORMATS, LONGEST_FRAME, Announcement, Data, longest_data_frame
from edgeforce.outputs.serial.receiver import Receiver
from edgeforce.recordings.recording import Channel
from edgeforce.rig.operation import SerialSettings
from edgeforce.runtime.columns import Column

MANUAL = (Path(__file__).parents[2] / "docs" / "reference" / "serial-format.md").read_text(encoding="utf-8")
CHANNELS = [Announcement(1, 2, 2000.0, 100.0, "tip", "N"), Announcement(2, 2, 2000.0, 100.0, "tip_std", "N")]
EXAMPLE = [*CHANNELS, Data(7, 140, 0, [-1.5, 0.25])]
formats = pytest.mark.parametrize("form", FORMATS.values(), ids=FORMATS)


def listing(language):
    return re.search(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


def wire(form, frames):
    return b"".join(map(form.encode, frames))


def messages(numbers):
    return [Data(number % 65536, 20 * number, 0, [number % 100 / 4, 0.0]) for number in numbers]


def test_the_manuals_bytes_are_those_that_are_sent():
    assert wire(FORMATS["text"], EXAMPLE) == listing("text").replace("\n", "\r\n").encode()
    assert wire(FORMATS["binary"], EXAMPLE) == bytes.fromhex(listing("hex"))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_manuals_receiver_in_c_decodes_them(tmp_path):
    (tmp_path / "receiver.c").write_text(listing("c"))
    subprocess.run(["cc", "-Wall", "-Werror", "receiver.c", "-o", "receiver"], cwd=tmp_path, check=True)
    long = FORMATS["binary"].encode(Data(65535, 2**40, 513, [0.1] * 100))
    stream = bytes.fromhex(listing("hex")) + long[:50] + b"\0" + long
    printed = subprocess.run([tmp_path / "receiver"], input=stream, capture_output=True, check=True).stdout
    assert printed.decode().splitlines() == ["7 140 0 -1.5 0.25", f"65535 {2**40} 513" + " 0.1" * 100]


@formats
@given(name=st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=64))
def test_any_name_stays_one_field(form, name):
    frame = Announcement(1, 1, 1651.6, 50.0, name, "µm/s²,*$")
    raw = form.encode(frame)
    assert raw.count(form.end) == 1 and form.decode(raw[:-1]) == frame


@formats
@given(values=st.lists(st.floats(width=32), min_size=1, max_size=30))
def test_no_frame_is_longer_than_the_baud_check_assumes(form, values):
    raw = form.encode(Data(65535, 10**12, 1023, values))
    assert len(raw) <= longest_data_frame(form, len(values))
    np.testing.assert_allclose(form.decode(raw[:-1]).values, values, rtol=1e-5)


@formats
@given(
    cut=st.integers(0, 2000),
    length=st.integers(1, 80),
    noise=st.binary(max_size=30),
    piece=st.integers(1, 200),
)
def test_damage_loses_messages_and_never_changes_one(form, cut, length, noise, piece):
    sent, receiver = messages(range(200)), Receiver()
    head, body = wire(form, [*CHANNELS, sent[0]]), wire(form, sent[1:])
    stream = head + body[:cut] + noise + body[cut + length :]
    received = [m for at in range(0, len(stream), piece) for m in receiver.feed(stream[at : at + piece])]
    assert all(message == sent[message.sequence] for message in received)
    assert len(received) + receiver.lost == 200 and receiver.lost <= 6


@formats
def test_a_late_listener_long_gaps_and_restarts(form):
    receiver = Receiver()
    assert not list(receiver.feed(wire(form, messages([5, 6]))[3:]))
    assert list(receiver.feed(wire(form, CHANNELS))) == messages([6])
    assert list(receiver.feed(wire(form, messages([200_007])))) and receiver.lost == 200_000
    # The sender came back unseen, perhaps with other channels: the old names may not be used.
    assert not list(receiver.feed(wire(form, messages([3])))) and receiver.restarts == 1


def test_endless_noise_takes_bounded_memory():
    receiver = Receiver()
    assert not [message for _ in range(50) for message in receiver.feed(b"x" * 10_000)]
    assert max(map(len, receiver._unfinished.values())) <= LONGEST_FRAME


def decimated(rows, ratio, cuts=()):
    """Rows are [force, std, tracked, status]; a message is [force, std, tracked, peak]."""
    columns = [Column(Channel(role), role, index) for index, role in enumerate(["force", "std", "tracked"])]
    decimator = Decimator(MessageLayout(SerialSettings(port="p", peaks=True), columns), ratio, 1000)
    parts = [decimator.push(block) for block in np.split(rows, sorted(cuts)) if len(block)]
    return [np.concatenate(part) for part in zip(*parts, decimator.finish(), strict=True)]


def test_decimation_keeps_slow_content_and_removes_what_would_alias():
    times, rows = np.arange(4000) / 2000, np.zeros((4000, 4))
    rows[:, 0] = np.sin(2 * np.pi * 20 * times) + np.sin(2 * np.pi * 93 * times)
    samples, _, values = decimated(rows, 20.0)
    assert np.abs(values[:, 0] - np.sin(2 * np.pi * 20 * times[samples - 1000]))[10:-10].max() < 2e-3


@given(
    st.sampled_from([1.0, 1.3, 2.0, 16.516, 20.0]),
    st.integers(0, 999),
    st.lists(st.integers(0, 999), max_size=6),
)
def test_a_one_sample_impact_and_its_flag_always_get_through(ratio, at, cuts):
    rows = np.zeros((1000, 4))
    rows[:, 2], rows[at, [0, 1, 3]] = 1000 + np.arange(1000), (-50.0, 9.0, 16)
    samples, status, values = decimated(rows, ratio, cuts)
    (carrier,) = np.flatnonzero(values[:, 3] == -50)
    assert abs(samples[carrier] - 1000 - at) <= ratio and values[carrier, 1] == 9.0
    assert (status[values[:, 0] != 0] == 16).all()
    assert np.abs(np.flatnonzero(status) - carrier).max() <= LOOK_AHEAD + 1
    np.testing.assert_array_equal(values[:, 2], samples)
