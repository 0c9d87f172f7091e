"""The interrogator emulators, read with a bare socket and no driver."""

import socket
import struct

import pytest

from edgeforce_sim.device import Setup, loopback
from edgeforce_sim.faults import Fault
from edgeforce_sim.hyperion import HyperionEmulator
from edgeforce_sim.serial_sender import SerialEmulator
from edgeforce_sim.sm130 import Sm130Emulator
from tests.bench import constant, needs_terminals


def wire(port):
    with socket.create_connection(("127.0.0.1", port), 10) as link:
        return link.makefile("rwb")


def send(link, data):
    link.write(data)
    link.flush()


def test_sm130_bytes():
    with Sm130Emulator(Setup(constant(1550.123456, 1530.0)), [1, 1]) as device, wire(device.port) as link:
        send(link, b"#GET_DATA\n#NONSENSE\n#SET_STREAMING_DATA 1\n")
        assert link.read(10) == b"0000000096"
        dataset = link.read(96)
        assert (dataset[16:18] + dataset[72:76] + dataset[88:]).hex() == "020040420f0080f2315bc001655c"
        assert b"!Invalid command or argument" in link.read(int(link.read(10)))
        assert link.read(34) == b"0000000024Streaming data enabled.\n"
        assert link.read(114).endswith(b"XXXXXXXX")
        send(link, b"#SET_STREAMING_DATA 0\n")
        while (packet := link.read(int(link.read(10)))).endswith(b"XXXXXXXX"):
            pass
        assert packet == b"Streaming data disabled.\nZZZZZZZZ"


def test_hyperion_bytes_and_a_close_in_mid_packet():
    setup = Setup(constant(1550.0, 1540.0), [Fault("close", 0.05)])
    with HyperionEmulator(setup, [1, 2]) as device, wire(device.port) as commands:
        for request, status in [
            (bytes.fromhex("0000120004000000") + b"#SetLaserScanSpeed1000", 0),
            (bytes.fromhex("0000120001000000") + b"#SetLaserScanSpeed7", 1),
            (bytes.fromhex("0000180000000000") + b"#enablepeakdatastreaming", 0),
        ]:
            send(commands, request)
            answer, _, message, content = struct.unpack("<BBHI", commands.read(8))
            assert (answer, len(commands.read(message + content))) == (status, message + content)
        with wire(device.port + 1) as peaks:
            stream = peaks.read()
    assert stream[:10].hex() == "0000000048000000" + "3800"
    assert stream[32:36].hex() == "01000100"
    assert stream[64:72].hex() == "0000000000389840"
    assert len(stream) % 80 == 40


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "example.invalid", ""])
def test_only_loopback_is_served(host):
    with pytest.raises(ValueError, match="loopback"):
        loopback(host)


@needs_terminals
def test_the_serial_emulator_replaces_nothing(tmp_path):
    (tmp_path / "port").write_text("kept")
    with pytest.raises(OSError, match="exists"), SerialEmulator(Setup(constant(1.0)), tmp_path / "port", 100):
        pass
    assert (tmp_path / "port").read_text() == "kept"
