"""Files that a release wrote. They are never made again: every later release must open them as they are."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.support.commands import columns_of, edgeforce
from edgeforce import estimate, load_rig, read, report
from edgeforce.analysis.error import relative_error
from edgeforce.outputs.tracking_state import resumed

RELEASED = Path(__file__).parent / "released"


def test_files_of_format_1_still_open():
    columns = columns_of(RELEASED / "log-1")
    assert list(columns) == [
        "tip",
        "tip_std",
        "tip travel",
        "accelerometer",
        "root",
        "inner",
        "load cell",
        "status",
    ]
    expected = np.loadtxt(RELEASED / "log-1.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(np.column_stack(list(columns.values())), expected, rtol=1e-9)
    assert load_rig(RELEASED / "rig-1.toml").sensors[0].name == "accelerometer"


def test_a_calibrated_model_of_format_1_still_finds_the_force(tmp_path):
    """The hammer tutorial's model and recording, held to the error that the tutorial promises."""
    rig, recording = RELEASED / "model-1" / "calibrated.toml", RELEASED / "model-1" / "service.csv"
    edgeforce("estimate", rig, recording, "-o", "forces.csv", cwd=tmp_path)
    estimate, truth = columns_of(tmp_path / "forces.csv")["push"], columns_of(recording)["cell"][::2]
    assert relative_error(estimate, truth) < 5


def test_a_tuned_rig_and_its_tracked_shift_of_format_1_still_serve():
    """A cantilever as built and 5 % soft; without its correction the error is over 50 %."""
    folder = RELEASED / "tuned-1"
    rig, recording = load_rig(folder / "tuned.toml"), read(folder / "service.csv")
    result = estimate(rig, recording)
    assert relative_error(result["f1"], recording["cell"]) < 8 and not result.status.any()
    assert resumed(rig, folder).tracking.initial == 0.125


def test_influence_lines_of_format_1_still_weigh():
    """A lorry of 240 kN from the right, on a girder 20 % stiffer than its drawing."""
    folder = RELEASED / "influence-1"
    (lorry,) = report(folder / "lorry.csv", load_rig(folder / "calibrated.toml"))["events"]
    np.testing.assert_allclose([lorry["gross"], lorry["speed"]], [240e3, -20], rtol=0.02)
    np.testing.assert_allclose(lorry["spacings"], [4.0, 1.35], atol=0.15)


@pytest.mark.parametrize(
    ("file", "force"),
    [
        ("tuned-1/tuned.toml", "f1"),
        ("model-1/calibrated.toml", "push"),
        ("tuned-2/tuned.toml", "f1"),
        ("tuned-3/tuned.toml", "f1"),
    ],
)
def test_a_fitted_rig_gives_the_forces_that_its_release_gave(file, force):
    folder = (RELEASED / file).parent
    result = estimate(load_rig(RELEASED / file), folder / "service.csv")
    assert relative_error(result[force][::20], np.loadtxt(folder / "forces.csv")) < 1e-3


def test_a_fit_of_format_2_has_a_band_that_holds():
    recording = read(RELEASED / "tuned-2" / "service.csv")
    result = estimate(load_rig(RELEASED / "tuned-2" / "tuned.toml"), recording)
    error, std = (result["f1"] - recording["cell"])[500:], result["f1_std"][500:]
    assert np.mean(np.abs(error) < 2 * std) > 0.9 and std.mean() < 0.1 * recording["cell"].std()


def test_load_shapes_and_a_taught_channel_of_format_2_still_serve():
    """A tower under a rotor. Its temporary gauge read 1.3 times the beam's own strain."""
    folder = RELEASED / "ambient-2"
    recording = read(folder / "service.csv")
    result = estimate(load_rig(folder / "tuned.toml"), recording)
    settled = slice(100, -20)
    assert relative_error(result["modelled"][settled], recording["truth"][settled]) < 3
    assert relative_error(result["spot"][settled], 1.3 * recording["truth"][settled]) < 1
