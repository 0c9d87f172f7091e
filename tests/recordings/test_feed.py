"""A recording as a rig sees it, and the commands that only read."""

import numpy as np
import pytest

from benchmarks.support.commands import write_rig
from edgeforce.cli.export import export
from edgeforce.cli.plot import plot
from edgeforce.errors import InputError
from edgeforce.recordings.feeding.feed import RigFeed
from edgeforce.rig.loading import load_rig, parse_rig

TONE = np.sin(2 * np.pi * 10 * np.arange(400) / 500)
SENSOR = {"name": "acc", "kind": "acceleration", "at": 1, "unit": "m/s^2"}
RIG = {
    "sample_rate": 500.0,
    "structure": {"kind": "chain", "masses": [1.0], "springs": [100.0]},
    "force": [{"name": "f", "at": 1, "measured": "load cell"}],
    "sensor": [SENSOR],
}


def saved(tmp_path, header, values=TONE):
    table = np.column_stack([np.arange(len(values)) / 500, values, values])
    np.savetxt(tmp_path / "a.csv", table, "%.9f", ",", header=f"time,{header}", comments="")
    return tmp_path / "a.csv"


def fed(path, **tables):
    return RigFeed(parse_rig(RIG | tables), path).read(10_000)


@pytest.mark.parametrize(
    "header", ["acc [g],load cell [kN]", "ACC (g),Load_Cell (kN)", "acc_g,load cell / kN"]
)
def test_the_files_units_are_used_and_the_difference_is_reported(tmp_path, caplog, header):
    np.testing.assert_allclose(fed(saved(tmp_path, header)), np.outer(TONE, [9.80665, 1000]), atol=1e-6)
    assert "in g and the rig in m/s^2" in caplog.text


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("acc [mm],x", "in mm, but the rig expects acceleration"),
        ("acc [V],x", "set the sensor's scale"),
        ("accel,x", "no column 'acc'.*did you mean 'accel'"),
        ("Acc,ACC", "several columns"),
    ],
)
def test_a_column_that_does_not_fit_is_refused(tmp_path, header, cause):
    with pytest.raises(InputError, match=cause):
        fed(saved(tmp_path, header))


def test_wavelengths_become_strain(tmp_path):
    grating = SENSOR | {"kind": "strain", "unit": "microstrain", "wavelength": 1550.0}
    path = saved(tmp_path, "acc [nm],x", 1550 * (1 + 0.78 * 100e-6 * TONE))
    np.testing.assert_allclose(fed(path, sensor=[grating])[:, 0], 100 * TONE, atol=1e-5)


def test_a_lower_rate_does_not_alias(tmp_path):
    path = saved(tmp_path, "acc,x", TONE + np.sin(2 * np.pi * 90 * np.arange(400) / 500))
    np.testing.assert_allclose(fed(path, sample_rate=100.0)[20:-20, 0], TONE[::5][20:-20], atol=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_rig_opens_as_windows_saves_it(tmp_path, encoding):
    path = write_rig(tmp_path, RIG)
    path.write_text("# µε\n" + path.read_text(), encoding, newline="\r\n")
    assert load_rig(path) == parse_rig(RIG)


@pytest.mark.parametrize(("command", "name"), [(export, "out.csv"), (plot, "out.png")])
def test_a_failure_late_in_a_file_leaves_the_old_output(tmp_path, command, name):
    path = saved(tmp_path, r"$\bad{,x")
    command(path, tmp_path / name)
    before = (tmp_path / name).read_bytes()
    path.write_text(path.read_text()[:-20])
    with pytest.raises(InputError, match="cut off"):
        command(path, tmp_path / name)
    assert len(before) > 1000 and (tmp_path / name).read_bytes() == before
    assert {file.name for file in tmp_path.iterdir()} == {"a.csv", name}


def test_export_takes_a_rate_and_channels(tmp_path):
    (tmp_path / "a.txt").write_text("a;b\n1,5;2\n2,5;3\n")
    with pytest.raises(InputError, match="--rate"):
        export(tmp_path / "a.txt", tmp_path / "b.csv")
    export(tmp_path / "a.txt", tmp_path / "b.csv", channel=["A"], rate=4.0)
    assert (tmp_path / "b.csv").read_text() == "time [s],a\n0,1.5\n0.25,2.5\n"
