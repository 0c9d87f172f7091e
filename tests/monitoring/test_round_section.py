"""Fatigue at many angles round a section, from the channels at that section."""

import json
import tomllib

import numpy as np
import pytest
import rainflow

import edgeforce
from benchmarks import three_dimensions
from benchmarks.support import rigs
from edgeforce.errors import InputError
from edgeforce.examples import example_texts
from edgeforce.monitoring.channels import monitored_channels
from edgeforce.monitoring.counts import fatigue_figures, worst_of_sections
from edgeforce.monitoring.monitor import Monitor
from edgeforce.recordings.recording import Channel
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.simulation.simulator import Simulator

CURVE = {"slope": 3, "range": 1.0, "cycles": 1.0}


def monitor_of(rig):
    groups = ([Channel(own.name, own.unit) for own in tables] for tables in (rig.sensors, rig.virtuals))
    return Monitor(rig, monitored_channels(rig_document(rig), *groups), rig.sample_rate)


def figures(monitor):
    return worst_of_sections(fatigue_figures(count["definition"], count["total"]) for count in monitor.save())


def damage(values):
    return sum(cycles * size**3 for size, cycles in rainflow.count_cycles(values))


def tower(channel, **tables):
    table = {"name": "weld", "channel": channel, "curve": CURVE, "angles": 12}
    return rigs.changed(three_dimensions.tower_rig(), fatigue=[table], **tables)


@pytest.mark.parametrize(("channel", "axial"), [("foot30", 0.0), ("g3_120", 0.5)])
def test_each_angle_has_the_damage_of_its_own_stress_and_a_restart_carries_it_on(channel, axial):
    rig, (along, across, alike) = tower(channel), np.random.default_rng(0).standard_normal((3, 2000))

    def at(angle):
        return (
            3 * along * np.cos(np.radians(angle - 60))
            + across * np.sin(np.radians(angle - 60))
            + axial * alike
        )

    rows = np.column_stack([*(at(own.angle) for own in rig.outputs), np.zeros(2000)])
    first, second = monitor_of(rig), monitor_of(rig)
    first.push(rows[:700])
    second.restore(json.loads(json.dumps(first.save())))
    second.push(rows[700:])
    (count,) = figures(second)
    wanted = [damage(at(angle)) for angle in range(0, 360, 30)]
    assert [own["damage"] for own in count["around"]] == pytest.approx(wanted, rel=1e-6)
    assert (count["name"], count["angle"] % 180, count["damage"]) == ("weld", 60, pytest.approx(max(wanted)))


def test_a_box_is_counted_at_its_corners_with_its_axial_stress():
    document = tomllib.loads(example_texts()["frame"])
    faces = ([1, 0, 0], [0, 1, 0], [-1, 0, 0])
    document["virtual"] = [document["virtual"][0] | {"name": f"v{n}", "face": f} for n, f in enumerate(faces)]
    document["fatigue"] = [{"name": "leg", "channel": "v0", "curve": CURVE, "angles": 4}]
    monitor, wave = monitor_of(parse_rig(document)), np.random.default_rng(0).standard_normal(500)
    monitor.push(np.outer(wave, [1] * 6 + [1 + 2, 1 + 4, 1 - 2, 0]))
    (count,) = figures(monitor)
    assert (count["angle"], count["damage"]) == (45, pytest.approx(damage(7 * wave)))
    with pytest.raises(InputError, match="three different faces"):
        monitor_of(parse_rig(document | {"virtual": document["virtual"][:2]}))


def test_too_few_channels_are_refused():
    one = rig_document(three_dimensions.tower_rig())["virtual"][:1]
    with pytest.raises(InputError, match="two angles about 90 degrees apart"):
        monitor_of(tower("foot0", virtual=one))
    with pytest.raises(InputError, match="needs a strain or a stress"):
        monitor_of(tower("a0"))


def test_the_report_names_the_worst_angle_and_draws_the_rest(tmp_path):
    load = {"force": "wind", "shape": "random", "amplitude": 3000.0, "frequency": 1.0, "angle": 120.0}
    rig = tower("foot0", force={"rms": 3000.0, "bandwidth": 1.0}, simulation={"load": [load]})
    (count,) = edgeforce.report(Simulator(rig).take(2000).readings, rig, out=tmp_path / "page.html")[
        "fatigue"
    ]
    page = (tmp_path / "page.html").read_text("utf-8")
    assert count["angle"] % 180 == 120
    assert count["damage_low"] < count["damage"] < count["damage_high"]
    assert f"The worst is {count['angle']:g}°" in page
    assert "Damage around the section" in page
