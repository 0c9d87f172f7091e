"""The report's HTML. Every text passes through `escape`, here or in the charts' library."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

import numpy as np

from edgeforce.estimators.status import Status
from edgeforce.monitoring.channels import NO_ESTIMATE
from edgeforce.monitoring.digest import size_of
from edgeforce.outputs.report import charts
from edgeforce.outputs.report.findings import Findings, interval_trend
from edgeforce.recordings.recording import Channel
from edgeforce.rig.monitoring import ISOLATED_EVENT
from edgeforce.runtime.health import MEANINGS

_TRENDS, _LISTED_OF_A_KIND = 12, 10
_SHIFT = "frequency_shift"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def page(findings: Findings) -> str:
    figures, title = findings.figures, escape(findings.figures["recording"])
    style = (resources.files(__package__) / "report.css").read_text(encoding="utf-8")
    with charts.drawing():
        body = "\n".join(
            part
            for section in (_headline, _trends, _fatigue, _events, _frequency, _health)
            for part in section(findings)
        )
    period = f"{_moment(figures, 'from')} to {_moment(figures, 'to')}"
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>Monitoring report: {title}</title>\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{style}</style></head><body>\n'
        f"<h1>Monitoring report: {title}</h1>{_note(period)}\n{body}\n"
        f"<footer>Forces and virtual channels are estimated from the sensors and a model. Counted from "
        f"the recording's {figures['counted_from']} by edgeforce {figures['edgeforce_version']}."
        "</footer></body></html>\n"
    )


def _number(value: float | None, unit: str = "") -> str:
    if value is None:
        return "–"
    return (
        f"{value:,.0f} {unit}".replace(",", "\u202f").strip()
        if 1e4 <= abs(value) < 1e10
        else f"{value:.4g} {unit}".strip()
    )


def _duration(seconds: float) -> str:
    for unit, length, least in (("days", 86400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 1)):
        if seconds >= least * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{1000 * seconds:.3g} ms"


def _life(count: Mapping[str, Any]) -> str:
    years = count["life_years"]
    if years is None or years > 1e4:
        return "no damage" if years is None else "over 10 000 years"
    return f"{float(f'{years:.3g}'):g} years" if years >= 1 else _duration(years * 365.25 * 86400)


def _percent(share: float) -> str:
    return "100 %" if share > 1 - 1e-9 else f"{min(100 * share, 99.99):.4g} %"


def _moment(table: Mapping[str, Any], key: str = "time", digits: int = 0) -> str:
    utc = table.get("utc" if key == "time" else f"{key}_utc")
    return f"{utc[: 19 + digits + bool(digits)].replace('T', ' ')} UTC" if utc else f"{table[key]:.3f} s"


def _note(text: str, kind: str = "note") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"


def _headline(findings: Findings) -> Iterator[str]:
    figures = findings.figures
    cards = [
        (
            "Monitored",
            _duration(figures["uptime"]["seconds"]),
            f"{_percent(figures['uptime']['share'])} of the period",
        )
    ]
    cards += [
        (c["name"], f"damage {c['damage']:.3g}", f"life at this rate: {_life(c)}") for c in figures["fatigue"]
    ]
    for name, count in figures["event_counts"].items():
        largest = max((event for event in figures["events"] if event["name"] == name), key=size_of)
        size = (
            f"longest {_duration(largest['duration'])}"
            if largest["peak"] is None
            else f"largest {_number(largest['peak'], largest['unit'])}"
        )
        cards.append((name, f"{count} event{'s' * (count != 1)}", size))
    cells = (
        f"<div>{escape(name)}<b>{escape(value)}</b><small>{escape(more)}</small></div>"
        for name, value, more in cards
    )
    yield f'<div class="cards">{"".join(cells)}</div>'
    for caution in figures["cautions"]:
        yield _note(f"Caution: {caution}", "caution")


def _heading(findings: Findings, name: str) -> str:
    return Channel(name, findings.figures["channels"][name]["unit"].replace("degC", "°C")).heading


def _trends(findings: Findings) -> Iterator[str]:
    channels, intervals = findings.figures["channels"], findings.figures["statistics"]
    others = [
        name
        for name in channels
        if name not in findings.sensors and not name.endswith(("_std", "_at", "_phase"))
    ]
    names = list(
        dict.fromkeys(
            [*findings.loads, *(count["channel"] for count in findings.figures["fatigue"]), *others]
        )
    )
    names = [name for name in names if name != _SHIFT and channels[name]["samples"]][:_TRENDS]
    yield "<h2>Trends</h2>"
    if names:
        each = (
            f"in each {_duration(intervals[-1]['interval'])}; the line is the mean"
            if not findings.trends
            else "at each moment"
        )
        yield _note(f"The band spans the least and the greatest value {each}.")
        yield charts.trends(
            [(_heading(findings, name), findings.trend(name)) for name in names], findings.origin
        )
    keys = ("min", "max", "mean", "rms")
    listed = [name for name in dict.fromkeys([*findings.loads, *channels]) if name not in findings.sensors]
    samples = findings.figures["samples"]
    yield _table(
        ("Channel", "Least", "Greatest", "Mean", "RMS", "Counted"),
        (
            (
                _heading(findings, name),
                *(_number(channels[name][key]) for key in keys),
                _percent(channels[name]["samples"] / samples),
            )
            for name in listed
        ),
    )


def _fatigue(findings: Findings) -> Iterator[str]:
    intervals = findings.figures["statistics"]
    for count in findings.figures["fatigue"]:
        factor = f", with ranges multiplied by {count['factor']:g}" * (count["factor"] != 1)
        yield f"<h2>Fatigue: {escape(count['name'])}</h2>"
        yield _note(
            f"Rainflow count (ASTM E1049) of {count['channel']}, with the residue as half cycles. Miner's sum on "
            f"{count['curve']}{factor}; the detail is spent at a damage of 1. Damage before this period, in outages "
            "and in samples that were not counted is not included."
        )
        headings = (
            "Damage",
            "Cycles",
            "Counted for",
            "Life at this rate",
            f"Equivalent range at {_number(count['equivalent_cycles'])} cycles",
            "at 1 Hz",
        )
        ranges = (_number(count[key], count["unit"]) for key in ("equivalent_range", "equivalent_range_1hz"))
        yield _table(
            headings,
            [
                (
                    f"{count['damage']:.4g}",
                    _number(count["cycles"]),
                    _duration(count["seconds"]),
                    _life(count),
                    *ranges,
                )
            ],
        )
        if count["histogram"]["cells"]:
            time = np.array(
                [intervals[0]["time"], *(interval["time"] + interval["seconds"] for interval in intervals)]
            )
            damage = np.cumsum([0.0, *(interval["damage"].get(count["name"], 0.0) for interval in intervals)])
            yield charts.fatigue(count, time, damage, findings.origin)


def _events(findings: Findings) -> Iterator[str]:
    events = sorted(findings.figures["events"], key=size_of, reverse=True)
    yield "<h2>Events</h2>"
    if not events:
        yield _note("None was recorded.")
    shown = [
        (f"{event['name'][:16]}, {_moment(event).removesuffix(' UTC')}", event, waveform)
        for event, waveform in findings.largest_events
        if waveform and event["peak"] is not None
    ]
    if shown:
        yield charts.waveforms(shown)
    for name, count in findings.figures["event_counts"].items():
        largest = [event for event in events if event["name"] == name][:_LISTED_OF_A_KIND]
        yield f"<h3>{escape(name)}: {f'the {len(largest)} largest of ' * (count > len(largest))}{count}</h3>"
        rows = [_event_cells(event) for event in largest]
        headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
        yield _table(headings, ([row[heading] for heading in headings] for row in rows))


def _event_cells(event: Mapping[str, Any]) -> dict[str, str]:
    has_peak = event["peak"] is not None
    return {
        "Time": _moment(event, digits=3),
        "Sensor": event.get("sensor", ""),
        "Peak": _number(event["peak"], event["unit"]) if has_peak else "",
        "Place": f"{event['at']:.4g} ± {event.get('at_std', 0):.2g}" if "at" in event else "",
        "Duration": "over " * event.get("unfinished", False) + _duration(event["duration"]),
        "Impulse": _number(event["impulse"], f"{event['unit']} s") if has_peak else "",
        "Flags": ", ".join(event["flags"]),
    }


def _frequency(findings: Findings) -> Iterator[str]:
    channels, intervals = findings.figures["channels"], findings.figures["statistics"]
    if not channels.get(_SHIFT, {}).get("samples"):
        return
    yield "<h2>Natural frequency</h2>"
    yield _note(
        "How far the structure's frequencies are from the model's. "
        "Weather moves them back and forth; damage leaves a step."
    )
    yield charts.trends([(_heading(findings, _SHIFT), findings.trend(_SHIFT))], findings.origin)
    for name in [name for name, figures in channels.items() if figures["unit"] == "degC"][:2]:
        pairs = np.array([interval_trend(intervals, each).mean for each in (name, _SHIFT)])
        temperature, shift = pairs[:, np.isfinite(pairs).all(axis=0)]
        if len(shift) > 2 and np.ptp(temperature) > 0.1:
            line = np.polyfit(temperature, shift, 1)
            scatter = np.std(shift - np.polyval(line, temperature))
            yield _note(
                f"Against {name}: {line[0]:+.3g} % for each kelvin, with a scatter of {scatter:.2g} % about that line."
            )
            yield charts.against_temperature(temperature, shift, name, line)


def _health(findings: Findings) -> Iterator[str]:
    figures, uptime = findings.figures, findings.figures["uptime"]
    yield "<h2>Uptime and sensors</h2>"
    yield _note(
        f"Samples cover {_percent(uptime['share'])} of the period. Outages: {uptime['outages'] or 'none'}."
    )
    if uptime["outages"]:
        yield _table(
            ("Outage from", "Lasting"),
            ((_moment(o), _duration(o["seconds"])) for o in uptime["longest_outages"][:10]),
        )
    isolated = Counter(event.get("sensor") for event in figures["events"] if event["name"] == ISOLATED_EVENT)
    yield _table(
        ("Sensor", "Had a value", "Times left out", "Least", "Greatest", "Mean", "RMS"),
        (
            (
                _heading(findings, name),
                _percent(sensor["available"]),
                "?" if isolated[None] else isolated[name],
                *(_number(figures["channels"][name][key]) for key in ("min", "max", "mean", "rms")),
            )
            for name, sensor in figures["sensors"].items()
        ),
    )
    flags = {Status[word.upper()]: count for word, count in figures["flags"].items()}
    if flags:
        yield _table(
            ("Flag", "Samples", "Counted as load", "Meaning"),
            (
                (
                    str(flag.name).lower(),
                    _number(count),
                    "no" if flag & NO_ESTIMATE else "yes",
                    MEANINGS[flag].partition(";")[0],
                )
                for flag, count in flags.items()
            ),
        )
