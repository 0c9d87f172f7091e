"""What a rig must say before a driver is made from it."""

import pytest

from edgeforce.errors import InputError
from edgeforce.rig.devices import check_hat_stack
from edgeforce.rig.gratings import grating_windows
from tests.bench import wired_rig

NI, HAT = {"kind": "ni"}, {"kind": "mcc172"}
FBG = {"kind": "sm130", "host": "127.0.0.1"}
SERIAL = {"kind": "serial", "port": "unused", "rate": 100.0, "counter": 1}
ACCEL = {"kind": "acceleration", "unit": "g", "sensitivity": "100 mV/g", "channel": "Mod1/ai0"}
GRATING = {"channel": 1, "wavelength": 1550.0}


@pytest.mark.parametrize(
    ("source", "sensors", "words"),
    [
        (NI, [{"kind": "acceleration", "unit": "g", "channel": "Mod1/ai0"}], "needs sensitivity"),
        (NI, [ACCEL | {"channel": "Mod1/ai0:3"}], "one NI input"),
        (NI, [ACCEL, ACCEL | {"channel": "mod1/AI0"}], "same input"),
        (NI, [ACCEL | {"excitation": 4.0}], "amperes"),
        (NI, [ACCEL | {"wavelength": 1550.0}], "wavelength has no meaning"),
        (NI, [{"channel": "Mod1/ai0"}], "needs bridge"),
        (NI, [{"channel": "Mod1/ai0", "bridge": "full-1", "excitation": 0.002}], "volts"),
        (HAT, [ACCEL | {"channel": 2}], "0 or 1"),
        (HAT, [ACCEL | {"channel": 0, "coupling": "dc"}], "AC-coupled"),
        (HAT, [ACCEL | {"channel": 0, "excitation": 0.002}], "4 mA"),
        (FBG, [{"channel": 1}], "needs wavelength"),
        (FBG, [GRATING | {"channel": 5}], "1 to 4"),
        (FBG, [GRATING | {"channel": "A1"}], "1 to 4"),
        (FBG, [GRATING, GRATING], "same input"),
        (FBG, [GRATING | {"compensation": {"wavelength": 1550.0}}], "free grating"),
        (FBG, [GRATING | {"window": 3.0}, GRATING | {"wavelength": 1552.0}], "overlap"),
        (FBG, [ACCEL], "measures strain"),
        (SERIAL, [{"channel": 1}], "not the place of the counter"),
        (SERIAL, [{"channel": 3}, {}], "needs channel"),
    ],
)
def test_bad_wiring_loads_but_cannot_run(source, sensors, words):
    rig = wired_rig(source, *sensors)
    with pytest.raises(ValueError, match=words):
        rig.sources[0].check_wiring(rig.sensors)


@pytest.mark.parametrize("text", [100.0, "100", "100 mV/N", "0 mV/g", "2 mV/V", "-1 V/g", "1e999 V/g"])
def test_a_sensitivity_needs_a_fitting_unit(text):
    with pytest.raises(InputError, match="sensitivity"):
        wired_rig(NI, ACCEL | {"sensitivity": text})


@pytest.mark.parametrize("source", [{"kind": "sm130"}, FBG | {"host": "a:1852"}, FBG | {"host": "unix:/a"}])
def test_an_interrogator_needs_a_plain_host(source):
    with pytest.raises(InputError, match="host"):
        wired_rig(source, GRATING)


def test_default_windows_keep_clear_of_neighbours():
    sensors = [GRATING, GRATING | {"wavelength": 1551.0}, GRATING | {"wavelength": 1560.0, "window": 8.75}]
    rig = wired_rig(FBG, *sensors, GRATING | {"channel": 2})
    assert list(grating_windows(rig.sensors).values()) == [0.5, 0.25, 8.75, 2.0]


def test_coupling_reaches_the_model():
    sensors = [ACCEL, ACCEL | {"coupling": "dc"}, ACCEL | {"excitation": 0.0}, {"bridge": "full-1"}]
    rig = wired_rig(NI, *sensors, ACCEL | {"highpass": 3.4})
    assert [rig.highpass_of(sensor) for sensor in rig.sensors] == [0.5, 0, 0, 0, 3.4]


def test_a_stack_of_hats_has_a_limit():
    pair = [ACCEL | {"channel": channel} for channel in (0, 1)]
    rigs = [wired_rig(HAT | {"address": n, "rate": 51200.0}, *pair) for n in range(4)]
    stack = [(rig.sources[0], rig.sensors) for rig in rigs]
    check_hat_stack(stack[:3])
    with pytest.raises(ValueError, match="307200"):
        check_hat_stack(stack)
    with pytest.raises(ValueError, match="same address"):
        check_hat_stack(stack[:1] * 2)
