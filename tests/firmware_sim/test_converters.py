"""The NI and HAT emulators, against the vendors' own Python and the data sheets."""

import inspect

import grpc
import nidaqmx
import nidaqmx.stream_readers
import numpy as np
import pytest

from edgeforce_sim.converter import Acquisition, Input
from edgeforce_sim.device import Setup
from edgeforce_sim.hat_client import BOARD_CALLS, Daqhats
from edgeforce_sim.mcc172 import Board, Mcc172Emulator
from edgeforce_sim.ni import NiEmulator
from edgeforce_sim.ni_chassis import Terminal
from tests.bench import constant


def parameters(function):
    return [(p.name, p.default) for p in inspect.signature(function).parameters.values() if p.name != "self"]


def test_the_stand_in_has_the_signatures_and_constants_of_daqhats():
    daqhats = pytest.importorskip("daqhats")
    assert sorted(BOARD_CALLS) == [name for name in dir(Board) if not name.startswith("_")]
    for name in BOARD_CALLS:
        assert parameters(getattr(Board, name)) == parameters(getattr(daqhats.mcc172, name))
    for name in ("hat_list", "mcc172"):
        assert parameters(getattr(Daqhats, name)) == parameters(getattr(daqhats, name))
    for constants in (Daqhats.HatIDs, Daqhats.OptionFlags, Daqhats.SourceType):
        for member in constants:
            assert getattr(daqhats, constants.__name__)[member.name] == member
    board = Board(Mcc172Emulator(Setup(constant()), {}))
    for rate in (1, 200, 777, 1000, 10_000, 40_000, 99_000):
        board.a_in_clock_config_write(0, rate)
        assert board.a_in_clock_config_read().sample_rate_per_channel == int(
            daqhats.mcc172.a_in_scan_actual_rate(rate)
        )


def test_a_plain_nidaqmx_script_runs_and_meets_the_usual_traps():
    terminals = [Terminal("Mod1/ai0", "iepe"), Terminal("Mod1/ai1", "voltage")]
    with (
        NiEmulator(Setup(constant(1.0, 2.0)), terminals) as device,
        grpc.insecure_channel(f"127.0.0.1:{device.port}", [("grpc.enable_http_proxy", 0)]) as channel,
        nidaqmx.Task("t", grpc_options=nidaqmx.GrpcSessionOptions(channel, "t")) as task,
    ):
        for name in ("Mod1/ai0", "Mod1/ai1"):
            task.ai_channels.add_ai_voltage_chan(name).ai_coupling = nidaqmx.constants.Coupling.DC
        for asked, given in [(1000, 1651.613), (2000, 2048), (5000, 5120), (10_000, 10_240)]:
            task.timing.cfg_samp_clk_timing(asked, samps_per_chan=10)
            assert task.timing.samp_clk_rate == pytest.approx(given)
        task.start()
        reader, data = nidaqmx.stream_readers.AnalogMultiChannelReader(task.in_stream), np.zeros((2, 10))
        reader.read_many_sample(data, 10)
        np.testing.assert_allclose(data[:, 0], [0, 2], atol=1e-6)  # no current, so no IEPE signal
        with pytest.raises(nidaqmx.errors.DaqReadError, match="beyond the final sample"):
            reader.read_many_sample(data, 10)  # the default mode is finite


def test_coupling_and_delay_match_the_closed_form():
    setup = Setup(lambda times: np.sin(2 * np.pi * 10 * times)[:, None])
    device = Mcc172Emulator(Setup(setup.signal, epoch=setup.epoch - 5), {0: False})
    scan = Acquisition(device, [Input(0, 5.0, ac_corner=5.0)], rate=2000, delay=0.02, buffer=10_000)
    values = np.concatenate([scan.read(50, 10.0), scan.read(50, 10.0)])[:, 0]
    response = 2j / (1 + 2j) * np.exp(2j * np.pi * 10 * (scan.ticks.times(0, 100) - 0.02))
    np.testing.assert_allclose(values, response.imag, atol=1e-4)
