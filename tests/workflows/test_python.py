"""The public functions, as a program uses them."""

import re
import time
from functools import cache
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest

import edgeforce
from benchmarks.support import commands, rigs
from edgeforce import InputError, Status
from edgeforce.estimators.registry import METHODS
from edgeforce.rig.loading import parse_rig
from edgeforce.rig.methods import Method
from edgeforce.simulation.simulator import Simulator

ROOT = Path(__file__).parents[2]
FRAME = ROOT.parent / "shared" / "data" / "frame"


@cache
def chain():
    rig = rigs.chain(delay=0.1)
    truth = Simulator(rig).take(1500)
    return rig, truth, edgeforce.estimate(rig, truth.readings)


def frame():
    return pd.DataFrame(chain()[1].readings, columns=["s1", "s2", "s3"])


def test_each_row_is_its_own_instant_with_names_and_units():
    _, truth, result = chain()
    np.testing.assert_allclose(result.time, np.arange(1500) / 200)
    assert np.std(result["push"] - truth.forces[:, 0]) < 0.04 * np.std(truth.forces)
    assert (result.units["push_std"], result.units["top"], result.units["s3"]) == ("N", "mm", "m")
    table = result.to_pandas()
    assert (
        table.index.name == "time"
        and table["status"].dtype == np.uint16
        and table.attrs["units"] == result.units
    )
    with pytest.raises(KeyError, match="did you mean 'push'"):
        result["pusj"]


@pytest.mark.parametrize(
    "given",
    [
        lambda: frame()[["s3", "s1", "s2"]].assign(remark="text"),
        lambda: {name: frame()[name].tolist() for name in ("s2", "s3", "s1")},
        lambda: frame().to_records(index=False)[["s2", "s1", "s3"]],
        lambda: frame().set_index(pd.date_range("2026-01-01", periods=1500, freq="5ms")),
        lambda: frame().rename(columns={"s3": "s3 [mm]"}) * [1, 1, 1000],
        lambda: chain()[2],
    ],
)
def test_data_are_read_by_name(given):
    np.testing.assert_allclose(edgeforce.estimate(chain()[0], given())["push"], chain()[2]["push"], atol=1e-8)


def test_a_time_column_gives_the_rate():
    rig = chain()[0]
    fast = Simulator(rig, oversampling=2).take(3000)
    result = edgeforce.estimate(
        rig, dict(zip(["s1", "s2", "s3"], fast.readings.T, strict=True), time=np.arange(3000) / 400)
    )
    assert np.std((result["push"][:1450] - fast.forces[:2900:2, 0])[50:]) < 0.04 * np.std(fast.forces)


def test_an_estimator_reads_by_name_too_and_in_order_where_no_name_fits(caplog):
    rig, truth, _ = chain()
    expected = edgeforce.make_estimator(rig).process(truth.readings).forces
    for block in (frame()[["s3", "s1", "s2"]], frame().set_axis(list("abc"), axis=1)):
        np.testing.assert_array_equal(edgeforce.make_estimator(rig).process(block).forces, expected)
    assert "taken in the rig's order" in caplog.text
    with pytest.raises(InputError, match="no column 's3'"):
        edgeforce.make_estimator(rig).process(frame().set_axis(["s2", "s1", "x"], axis=1))


def test_a_masked_value_is_missing():
    rig, truth, _ = chain()
    spoilt, missing = truth.readings.copy(), truth.readings.copy()
    spoilt[400:500, 0], missing[400:500, 0] = -999.0, np.nan
    masked, expected = np.ma.masked_equal(spoilt, -999.0), edgeforce.estimate(rig, missing)["push"]
    np.testing.assert_array_equal(edgeforce.estimate(rig, masked)["push"], expected)
    np.testing.assert_array_equal(rigs.estimate(rig, masked).forces[:, 0], expected)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (np.zeros((10, 2)), "give .samples, 3."),
        (object(), "give a path"),
        ({"s1": [1.0]}, "no column 's2'"),
        ({"s1": [1.0], "s2": [1.0, 2.0]}, "shapes"),
    ],
)
def test_data_that_cannot_serve_are_refused(data, words):
    with pytest.raises(InputError, match=words):
        edgeforce.estimate(chain()[0], data)


def test_more_forces_than_sensors_warn_and_flag_every_row(caplog):
    rig, truth, _ = chain()
    rig = rigs.changed(
        rig, force=[{"name": f"f{at}", "at": at, "rms": 5.0, "bandwidth": 5.0} for at in range(1, 5)]
    )
    assert np.all(edgeforce.make_estimator(rig).process(truth.readings).status & Status.MISFIT)
    assert "3 sensors cannot tell 4 forces apart" in caplog.text
    verdict = edgeforce.check(rig)
    assert not verdict.ok and verdict.problems == verdict["problems"] != []


def test_a_saved_rig_leads_to_the_same_files_from_another_folder(tmp_path):
    (tmp_path / "sub").mkdir()
    source = [{"name": "file", "kind": "replay", "file": "data.csv"}]
    rig = edgeforce.load_rig(commands.write_rig(tmp_path, commands.example("chain", source=source)))
    edgeforce.save_rig(rig, tmp_path / "sub" / "copy.toml")
    assert 'file = "../data.csv"' in (tmp_path / "sub" / "copy.toml").read_text()
    copy = edgeforce.load_rig(tmp_path / "sub" / "copy.toml")
    assert (
        Path(copy.sources[0].file).resolve() == (tmp_path / "data.csv").resolve()
        and copy.sensors == rig.sensors
    )


def live(speed):
    return parse_rig(
        commands.example(
            source=[{"name": "sim", "kind": "simulated", "speed": speed}], realtime={"max_backlog": 30.0}
        )
    )


def test_a_callback_gets_the_rows_that_the_log_holds(tmp_path):
    blocks = []
    summary = edgeforce.run(live(4.0), 1.0, blocks.append, out=tmp_path)
    logged = edgeforce.read(tmp_path)
    np.testing.assert_array_equal(np.concatenate([block["tip"] for block in blocks]), logged["tip"])
    np.testing.assert_allclose(np.concatenate([block.time for block in blocks]), logged.time)
    np.testing.assert_array_equal(edgeforce.estimate(live(4.0), logged)["tip"], logged["tip"])
    assert summary["outputs"]["callback"]["lost_samples"] == 0


def test_a_slow_callback_loses_blocks_and_they_are_counted(tmp_path):
    seen = []

    def slow(block):
        seen.append(len(block))
        while len(seen) == 1 and not (
            any(tmp_path.glob("*.tdms")) and len(edgeforce.read(tmp_path)) > seen[0] + 9000
        ):
            time.sleep(0.2)

    summary = edgeforce.run(live(10.0), 12.0, slow, out=tmp_path)
    lost = summary["outputs"]["callback"]["lost_samples"]
    assert lost > 0 and lost + sum(seen) == summary["samples"] == len(edgeforce.read(tmp_path))


def test_a_callback_that_raises_ends_the_run_with_its_log_closed(tmp_path):
    with pytest.raises(ZeroDivisionError):
        edgeforce.run(live(1.0), on_result=lambda block: 1 / 0, out=tmp_path)
    assert len(edgeforce.read(tmp_path)) > 0


def test_the_rig_file_and_the_registry_name_the_same_methods():
    assert set(get_args(Method)) == set(METHODS)


def test_the_manuals_example_works_as_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    commands.edgeforce("init", "-o", "rig.toml", cwd=tmp_path)
    names = {}
    for cell in re.findall(
        r"```python\n(.*?)```",
        (ROOT / "docs" / "how-to" / "python.md").read_text(encoding="utf-8"),
        re.DOTALL,
    ):
        exec(cell, names)
    assert names["verdict"].ok and names["error"] < 5


@pytest.mark.skipif(not FRAME.exists(), reason="the public measurements are not beside the project")
def test_the_command_and_python_give_the_same_force_on_a_real_frame(tmp_path):
    commands.edgeforce("estimate", FRAME / "rig.toml", FRAME / "floor1.csv", "-o", tmp_path / "out.tdms")
    result = edgeforce.estimate(edgeforce.load_rig(FRAME / "rig.toml"), edgeforce.read(FRAME / "floor1.csv"))
    np.testing.assert_array_equal(result["shaker"], edgeforce.read(tmp_path / "out.tdms")["shaker"])
    assert np.linalg.norm(result["shaker"] - result["force"]) < 0.33 * np.linalg.norm(result["force"])
