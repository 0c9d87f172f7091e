"""Heavy vehicles and failing sensors on a girder, against a truth that shares nothing with the product."""

import html
from functools import cache

import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient

import edgeforce
from benchmarks.monitoring import true_damage
from benchmarks.support.commands import ambient_bridge
from benchmarks.support.servers import free_port
from benchmarks.support.truths import girder_under_traffic
from edgeforce.cli.screen import summary_lines
from edgeforce.outputs.report import charts
from edgeforce.outputs.view.metrics import metrics_text
from edgeforce.rig.loading import parse_rig
from edgeforce.workflows.run import LiveRun

RATE, SECONDS, GAUGES = 200, 120, slice(0, 4)
MPA_PER_MICROSTRAIN = 0.21
TABLES = [
    {"name": "weld life", "channel": "weld", "curve": "EN1993:71"},
    {"name": "gauge life", "channel": "g2", "curve": "EN1993:71", "factor": MPA_PER_MICROSTRAIN},
]


@cache
def rig():
    return parse_rig(ambient_bridge(fatigue=TABLES))


@cache
def _traffic():
    return girder_under_traffic(rig(), 1, SECONDS, stiffness=1.0)


def traffic():
    return tuple(part.copy() for part in _traffic())


def counted(readings):
    figures = edgeforce.report(readings, rig())
    return figures, *figures["fatigue"]


def losses(figures):
    return sorted(event["sensor"] for event in figures["events"] if event["name"] == "sensor lost")


@pytest.mark.parametrize("times", [3, 7])
def test_one_very_heavy_vehicle_counts_in_the_damage_and_the_maximum(times):
    readings, stress = traffic()
    peak = int(stress.argmax())
    # The structure is linear, so a load that swells slowly swells its response.
    swell = 1 + (times - 1) * np.exp(-(((np.arange(len(stress)) - peak) / (2 * RATE)) ** 2))
    figures, weld, _ = counted(readings * swell[:, None])
    assert weld["damage"] == pytest.approx(true_damage(stress * swell), rel=0.1)
    assert figures["channels"]["weld"]["max"] == pytest.approx(times * stress.max(), rel=0.05)


def test_noisier_sensors_than_stated_leave_the_damage_as_it_was():
    readings, stress = traffic()
    noise = [2 * sensor.noise for sensor in rig().sensors] * np.random.default_rng(0).normal(
        size=readings.shape
    )
    _, weld, _ = counted(readings + noise)
    assert weld["damage"] == pytest.approx(counted(readings)[1]["damage"], rel=0.02)
    assert weld["damage_low"] < true_damage(stress) < weld["damage_high"] < 2 * weld["damage"]


@pytest.mark.parametrize("fault", ["missing", "stuck", "zero"])
def test_lost_gauges_stop_the_clock_and_raise_an_alarm_though_accelerometers_live(fault):
    readings, _ = traffic()
    half = len(readings) // 2
    _, *before = counted(readings[:half])
    readings[half:, GAUGES] = {"missing": np.nan, "stuck": readings[half, GAUGES], "zero": 0.0}[fault]
    figures, *counts = counted(readings)
    for count, right in zip(counts, before, strict=True):
        assert count["seconds"] == pytest.approx(right["seconds"], abs=0.05)
        assert count["life_years"] == pytest.approx(right["life_years"], rel=0.05)
    assert losses(figures) == ["g1", "g2", "g3", "g4"]
    assert sum("blind for 60 s" in caution for caution in figures["cautions"]) == 2


@pytest.mark.parametrize("decimals", [0, 12])
def test_a_peak_that_a_file_clips_counts_to_its_limit_and_the_other_gauges_give_the_weld(decimals):
    readings, stress = traffic()
    readings[:, GAUGES] = readings[:, GAUGES].round(decimals)
    unclipped, *_ = counted(readings)
    assert "clipped" not in unclipped["flags"] and not any(
        "clipped" in text for text in unclipped["cautions"]
    )
    readings[:, 1] = np.minimum(readings[:, 1], 150)
    figures, weld, gauge = counted(readings)
    assert gauge["damage"] == pytest.approx(true_damage(MPA_PER_MICROSTRAIN * readings[:, 1]), rel=0.01)
    assert weld["damage"] > 0.7 * true_damage(stress) > 2 * gauge["damage"]
    assert sum("lower bound" in caution for caution in figures["cautions"]) == 2 and not losses(figures)


@pytest.mark.parametrize(("samples", "is_flat"), [(4, False), (4, True), (600, True)])
def test_a_spike_on_one_gauge_adds_no_damage(samples, is_flat):
    readings, stress = traffic()
    clean, *before = counted(readings)
    spike = slice(stress.argmin(), stress.argmin() + samples)
    readings[spike, 1] = 3000 + readings[spike, 1] * (not is_flat)
    figures, *counts = counted(readings)
    assert [count["damage"] for count in counts] == pytest.approx([c["damage"] for c in before], rel=0.1)
    assert figures["channels"]["g2"]["max"] <= clean["channels"]["g2"]["max"] and not clean["cautions"]


def replaying(folder, readings, speed, **tables):
    names = ",".join(sensor.name for sensor in rig().sensors)
    np.savetxt(folder / "readings.csv", readings, delimiter=",", header=names, comments="")
    source = {"name": "file", "kind": "replay", "file": str(folder / "readings.csv"), "speed": speed}
    document = ambient_bridge(fatigue=TABLES, source=[source], realtime={"max_backlog": 30.0}, **tables)
    del document["simulation"]
    return parse_rig(document)


@pytest.fixture(scope="module")
def dying_run(tmp_path_factory):
    """A replay whose second gauge clips, and whose sensors all die after 20 of its 30 seconds."""
    folder, (readings, stress) = tmp_path_factory.mktemp("dying"), traffic()
    readings = readings[max(0, stress.argmax() - 8 * RATE) :][: 30 * RATE]
    readings[:, 1] = np.minimum(readings[:, 1], 0.9 * readings[: 20 * RATE, 1].max())
    readings[20 * RATE :] = readings[20 * RATE]
    return folder / "logs", edgeforce.run(replaying(folder, readings, 20.0), out=folder / "logs")


def test_with_every_sensor_dead_no_output_shows_a_guess_and_each_has_the_cautions(dying_run):
    _, health = dying_run
    assert health["forces_now"] == {"weld": None, "sag": None}
    assert health["event_counts"]["sensor lost"] == 6
    metrics = dict(line.rsplit(" ", 1) for line in metrics_text(health).splitlines())
    assert metrics['edgeforce_force{force="weld",unit="MPa"}'] == "NaN"
    assert float(metrics["edgeforce_cautions"]) == len(health["cautions"]) >= 4
    for name, key in (("damage_low_ratio", "damage_low"), ("remaining_years", "remaining_years")):
        assert float(metrics[f'edgeforce_fatigue_{name}{{name="weld life"}}']) == health["fatigue"][0][key]
    said = "\n".join(summary_lines(health))
    assert all(caution in said for caution in health["cautions"]) and "from only 20 s of record" in said


def test_a_recount_of_the_log_equals_the_live_count(dying_run):
    logs, health = dying_run
    (log,) = logs.glob("*.tdms")
    recount = edgeforce.report(log)
    assert recount["counted_from"] == "samples" and len(losses(recount)) == 6
    for live, again in zip(health["fatigue"], recount["fatigue"], strict=True):
        figures = {key: value for key, value in live.items() if not isinstance(value, str)}
        assert {key: again[key] for key in figures} == pytest.approx(figures, rel=1e-9)
        assert live["clipped_seconds"] > 0 and live["damage"] > 0


def test_the_page_begins_with_the_cautions_and_draws_a_short_period_from_its_samples(
    dying_run, tmp_path, monkeypatch
):
    drawn, draw = [], charts.fatigue
    monkeypatch.setattr(charts, "fatigue", lambda *given: drawn.append(given) or draw(*given))
    (log,) = dying_run[0].glob("*.tdms")
    figures = edgeforce.report(log, out=tmp_path / "report.html")
    top = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8").partition("<h2>")[0])
    assert all(caution in top for caution in figures["cautions"]) and "from only 20 s of record" in top
    count, time, damage, _ = drawn[0]
    assert len(time) > 100 and damage[-1] == pytest.approx(count["damage"])
    stress = edgeforce.read(log)["weld"]
    for at in (len(time) // 4, len(time) // 2):
        assert damage[at] == pytest.approx(true_damage(stress[: round((time[at] - time[0]) * RATE) + 1]))


def test_modbus_shows_the_alarm_the_caution_and_no_guess_while_the_gauges_are_lost(tmp_path):
    readings = traffic()[0]
    readings[RATE:, GAUGES] = np.nan
    port = free_port()
    live = LiveRun(replaying(tmp_path, readings, 4.0, modbus={"port": port}), tmp_path / "logs", None)
    seen = []

    def look():
        with ModbusTcpClient("127.0.0.1", port=port) as client:
            seen[:] = client.read_holding_registers(14, count=4).registers if client.connected else seen
        if seen[:2] == [1, 1]:
            live.pipeline.stop.set()
        return ""

    live.run(None, look)
    assert seen[:2] == [1, 1] and np.isnan(np.array(seen[2:], ">u2").view(">f4")).all()
