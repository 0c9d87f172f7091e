"""How progress, health and errors read on the screen."""

import json
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from edgeforce.monitoring.wording import damage_text, life_text
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_PARTS = {"device_filter": "filter", "block": "block", "resampling": "resampling", "look_ahead": "look-ahead"}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


@contextmanager
def progress_bar(title: str = "Estimating") -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. Only a terminal shows the bar."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=1.0)
        yield lambda share: bar.update(task, completed=share)


def change_lines(rig: Rig, changes: Mapping[str, Any]) -> list[str]:
    """A line for each table that the fit has set keys in."""
    titles = [f"force {force.name!r}" for force in rig.forces]
    titles += [f"sensor {sensor.name!r} ({sensor.unit})" for sensor in rig.sensors]
    tables = zip(
        [*titles, "estimator"], [*changes["force"], *changes["sensor"], changes["estimator"]], strict=True
    )
    units = [{"rms": f" {force.unit}", "bandwidth": " Hz"} for force in rig.forces]
    units += [{}] * (len(rig.sensors) + 1)

    def shown(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):  # a force's lines
            return ", ".join(f"{line['frequency']:g}" for line in value) + " Hz"
        return f"{value:g}" if isinstance(value, float) else json.dumps(value)

    return [
        f"{title}: "
        + ", ".join(
            f"{key} = {shown(value)}{unit.get(key, '')}" for key, value in keys.items() if value is not None
        )
        for (title, keys), unit in zip(tables, units, strict=True)
        if keys
    ]


def correction_lines(rig: Rig) -> list[str]:
    """What a fit has moved in the model."""
    found = rig.correction
    if not found:
        return ["Model: unchanged. No correction is expected to predict new data better."]
    lines = [f"Model: all frequencies {100 * (found.frequency - 1):+.2f} %, damping x {found.damping:.2f}"]
    modes = zip(found.drawn, found.mode_frequencies, found.mode_damping, strict=False)
    for number, (drawn, frequency, damping) in enumerate(list(modes)[:12], 1):
        factor = frequency * found.frequency
        lines.append(
            f"  mode {number}: {drawn:.4g} -> {drawn * factor:.4g} Hz ({100 * (factor - 1):+.2f} %), "
            f"damping x {damping * found.damping:.2f}"
        )
    if any(force.is_ambient for force in rig.forces):
        return lines  # the sensors' factors are not fitted: they only keep the static response of each mode
    for name, own in found.sensors.items():
        # A large factor is a small move of a value that is nearly zero in the nominal model.
        shapes = ", ".join(f"{100 * (s - 1):+.0f} %" if 0 < s < 2 else "near a node" for s in own.shapes[:6])
        lines.append(f"  sensor {name!r}: gain {100 * (own.gain - 1):+.1f} %, shapes {shapes}")
    return lines


def error_lines(errors: Mapping[str, Mapping[str, float]]) -> list[str]:
    return [
        f"{name}: error {figures['error_percent']:.1f} % against the measured value; "
        f"{figures['within_two_std_percent']:.0f} % of samples within two standard deviations"
        for name, figures in errors.items()
    ]


def status_line(health: Mapping[str, Any]) -> str:
    """The most important first, because a terminal cuts the line."""
    trouble = [
        f"{name} {part['state']}"
        for group in ("sources", "outputs")
        for name, part in health[group].items()
        if part["problem"]
    ]
    alarms = list(dict.fromkeys(f"ALARM {alarm['name']}" for alarm in health["alarms"]))
    cautions = [counted(len(health["cautions"]), "caution")] if health["cautions"] else []
    forces = [
        f"{name} {'?' if value is None else format(value, '+.3g')} {health['force_units'][name]}"
        for name, value in health["forces_now"].items()
    ]
    latency = health["latency_ms"]
    parts = "+".join(f"{value:.3g}" for value in health["delay_parts_ms"].values())
    return " | ".join(
        [
            f"{health['seconds']:.1f} s",
            ", ".join(alarms + trouble + health["status"] + cautions) or "ok",
            *forces[:3],
            f"lost {health['lost_samples']}",
            f"misses {health['deadline_misses']}",
            f"p50/p99/max {latency['p50']:.2f}/{latency['p99']:.2f}/{latency['max']:.1f} ms",
            f"delay {health['total_delay_ms']['p50']:.1f} ms ({parts}+{latency['p50']:.2f})",
        ]
    )


def summary_lines(health: Mapping[str, Any]) -> list[str]:
    latency, outputs = health["latency_ms"], health["outputs"]
    parts = ", ".join(f"{_PARTS[name]} {value:.3g}" for name, value in health["delay_parts_ms"].items())
    lines = [
        f"{health['samples']} samples in {health['seconds']:.1f} s, {health['lost_samples']} lost",
        *error_lines(health["errors"]),
        f"latency from arrival to result: p50 {latency['p50']:.2f} ms, p99 {latency['p99']:.2f} ms, max "
        f"{latency['max']:.2f} ms; {counted(health['deadline_misses'], 'block')} "
        f"over the budget of {health['budget_ms']:g} ms",
        f"delay from sensor to output: {health['total_delay_ms']['p50']:.1f} ms "
        f"({parts}, computing {latency['p50']:.2f})",
    ]
    flagged = health["flagged_samples"]
    if flagged:
        lines.append("flagged samples: " + ", ".join(f"{count} {word}" for word, count in flagged.items()))
    lines += [
        f"source {name}: {counted(source['gaps'], 'gap')}, {counted(source['lost_samples'], 'sample')} lost "
        f"at its own rate of {source['rate']:g} Hz, {counted(source['reconnects'], 'reconnection')}"
        for name, source in health["sources"].items()
        if source["gaps"]
    ]
    serial, mqtt, files = outputs.get("serial"), outputs.get("mqtt"), outputs.get("log")
    if serial:
        delay = serial["decimation_delay_ms"]
        lag = f"; decimation adds {delay:.3g} ms" if delay else ""
        lines.append(f"serial: {serial['messages']} messages sent, {serial['dropped_messages']} dropped{lag}")
    if mqtt:
        lines.append(
            f"mqtt: {counted(mqtt['messages'], 'message')} delivered, {mqtt['waiting_messages']} left for the next run"
        )
    lines += monitoring_lines(health["event_counts"], health["fatigue"])
    lines += [f"Caution: {caution}" for caution in health["cautions"]]
    if outputs["summary"]["records"] or "log" not in outputs:
        lines.append(
            f"summary: {counted(outputs['summary']['records'], 'record')} in {outputs['summary']['directory']}"
        )
    if files:
        missing = f", without {counted(files['lost_samples'], 'sample')}" if files["lost_samples"] else ""
        lines.append(f"log: {counted(files['files'], 'file')} in {files['directory']}{missing}")
    return lines


def monitoring_lines(event_counts: Mapping[str, int], fatigue: Iterable[Mapping[str, Any]]) -> list[str]:
    lines = [f"{name}: {counted(count, 'event')}" for name, count in event_counts.items()]
    return lines + [
        f"{count['name']}: damage {damage_text(count)} from {count['cycles']:.12g} cycles; {life_text(count)}"
        + (f"; the worst angle is {count['angle']:g} degrees" if "angle" in count else "")
        for count in fatigue
    ]


def register_lines(registers: Iterable[Mapping[str, Any]]) -> list[str]:
    rows = [f"  {row['address']:7d}  {row['type']:7}  {row['holds']}" for row in registers]
    return (
        ["", "Modbus registers, for functions 3 and 4:", "  address  type     holds", *rows] if rows else []
    )
