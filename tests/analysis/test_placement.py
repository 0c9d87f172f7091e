"""Placing sensors."""

import itertools

import numpy as np
import pytest

import edgeforce
from benchmarks.support import commands, rigs
from edgeforce import InputError
from edgeforce.analysis.placement.candidates import PlacementLimits
from edgeforce.workflows.place import placement_of


def predicted(rig):
    return np.sqrt(
        np.mean(np.square(list(edgeforce.check(rig).predicted["with_model_error_percent"].values())))
    )


@pytest.fixture(scope="module")
def beam():
    return rigs.changed(rigs.cantilever(delay=0.004), virtual=[])


def test_its_figures_are_those_of_check_and_it_keeps_to_its_limits(beam):
    limits = PlacementLimits(within=["0:0.3"], avoid=["strain=0:0.05"], keep=["s3"], spacing=0.04)
    found = placement_of(beam, limits)
    new = rigs.changed(beam, sensor=[s | found.moves[s["name"]] for s in rigs.rig_document(beam)["sensor"]])
    assert found.before[0] == pytest.approx(predicted(beam), rel=1e-3)
    assert found.by_count[3][0] == pytest.approx(predicted(new), rel=1e-3)
    accelerometer, gauge, kept = (sensor.at for sensor in new.sensors)
    assert accelerometer <= 0.3 and 0.05 < gauge <= 0.3 and kept == 0.15 and abs(gauge - kept) >= 0.04
    errors = [whole for whole, _ in found.by_count.values()]
    assert list(found.by_count) == [1, 2, 3, 4, 5] and errors == sorted(errors, reverse=True)


def test_on_a_small_chain_it_is_as_good_as_trying_everything(tmp_path):
    rig = rigs.changed(commands.example_rig("building", tmp_path), virtual=[], estimator={"delay": 0.01})
    tables = rigs.rig_document(rig)["sensor"][:2]
    every = [
        predicted(
            rigs.changed(rig, sensor=[table | {"at": at} for table, at in zip(tables, floors, strict=True)])
        )
        for floors in itertools.combinations(range(2, 6), 2)
    ]
    new = edgeforce.place(rig, sensors=2, avoid="1")
    assert len(new.sensors) == 2 and predicted(new) == pytest.approx(min(every))


def test_the_command_on_a_mesh_keeps_comments_and_puts_gauges_along_the_surface(tmp_path):
    commands.edgeforce("init", "bracket", cwd=tmp_path)
    options = "--sensors", "9", "--within", ":0.1,:,0.01:0.01"
    said = commands.edgeforce("place", "rig.toml", "-o", "new.toml", *options, cwd=tmp_path).stdout
    sensors = edgeforce.load_rig(tmp_path / "new.toml").sensors
    assert "the new rig" in said and "# of the file" in (tmp_path / "new.toml").read_text()
    assert len({(*sensor.at, *sensor.direction) for sensor in sensors}) == 9
    assert all(
        sensor.at[2] == 0.01 and sensor.direction[2] == 0 and sensor.noise == 0.2 for sensor in sensors
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"within": "2:3"}, "no place is left"),
        ({"within": "near the root"}, "not a region"),
        ({"keep": "s9"}, "no sensor is called"),
        ({"sensors": 0}, "1 to 32"),
        ({"within": "0:0.1", "spacing": 0.2}, "no room"),
    ],
)
def test_limits_that_cannot_be_met_are_refused(beam, options, words):
    with pytest.raises(InputError, match=words):
        edgeforce.place(beam, **options)
