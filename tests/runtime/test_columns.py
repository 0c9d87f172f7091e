"""Every virtual channel has a band, and no released column moves for it."""

import tomllib
from pathlib import Path

import numpy as np

from edgeforce import estimate, make_estimator
from edgeforce.outputs.serial.decimation import MessageLayout
from edgeforce.rig.operation import SerialSettings
from edgeforce.rig.schema import Rig
from edgeforce.runtime.columns import describe_estimates

RELEASED = tomllib.loads((Path(__file__).parents[1] / "released" / "rig-1.toml").read_text())


def test_a_virtual_channels_band_follows_the_released_columns_and_stays_out_of_serial_messages():
    rig = Rig.model_validate(RELEASED | {"harmonics": {}})
    columns = describe_estimates(rig)
    names = [column.channel.name for column in columns]
    assert names[:3] == ["tip", "tip_std", "tip travel"] and names[-1] == "tip travel_std"
    message = MessageLayout(SerialSettings(port="none", peaks=True), columns)
    assert [channel.name for channel in message.channels] == [*names[:-1], "tip_peak"]
    readings = np.random.default_rng(0).standard_normal((400, 3)) * [sensor.noise for sensor in rig.sensors]
    band = make_estimator(rig).process(readings).virtual_std[rig.delay_samples :, 0]
    columns = {sensor.column: column for sensor, column in zip(rig.sensors, readings.T, strict=True)}
    np.testing.assert_allclose(estimate(rig, columns)["tip travel_std"][: len(band)], band)


def test_a_channel_that_has_a_bands_name_keeps_it():
    (travel,) = RELEASED["virtual"]
    rig = Rig.model_validate(RELEASED | {"virtual": [travel, travel | {"name": "tip travel_std"}]})
    origins = {column.channel.name: column.origin for column in describe_estimates(rig)}
    assert origins["tip travel_std"] == ("virtuals", 1) and origins["tip travel_std_"] == ("virtual_std", 0)
