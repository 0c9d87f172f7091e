"""The report's HTML. Every text passes through `escape`, here or in the charts' library."""

from collections import Counter
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from edgeforce.estimators.status import Status
from edgeforce.monitoring.channels import NO_ESTIMATE
from edgeforce.monitoring.digest import size_of
from edgeforce.monitoring.weighing.tally import is_vehicle
from edgeforce.monitoring.wording import duration_text, life_text
from edgeforce.numerics.rounding import significant
from edgeforce.outputs.report import charts, markup
from edgeforce.outputs.report.findings import Findings, interval_trend
from edgeforce.recordings.recording import Channel
from edgeforce.rig.monitoring import ISOLATED_EVENT
from edgeforce.runtime.health import MEANINGS

# These limits keep the page short. The JSON report has everything.
_TRENDS = 12  # plots
_LISTED_OF_A_KIND = 10  # rows in a table of events
_LISTED_AXLES = 8  # for each vehicle
_SHIFT = "frequency_shift"


def page(findings: Findings) -> str:
    figures = findings.figures
    with charts.drawing():
        body = "\n".join(
            part
            for section in (_headline, _trends, _fatigue, _vehicles, _events, _frequency, _health)
            for part in section(findings)
        )
    period = f"{_moment(figures, 'from')} to {_moment(figures, 'to')}"
    footer = (
        "Forces and virtual channels are estimated from the sensors and a model. " * bool(findings.loads)
        + f"Counted from the recording's {figures['counted_from']} by edgeforce {figures['edgeforce_version']}."
    )
    return markup.document(f"Monitoring report: {figures['recording']}", period, body, footer)


def _number(value: float | None, unit: str = "") -> str:
    if value is None:
        return "–"
    return (
        f"{value:,.0f} {unit}".replace(",", "\u202f").strip()
        if 1e4 <= abs(value) < 1e10
        else f"{value:.4g} {unit}".strip()
    )


def _percent(share: float) -> str:
    return "100 %" if share > 1 - 1e-9 else f"{min(100 * share, 99.99):.4g} %"


def _moment(table: Mapping[str, Any], key: str = "time", digits: int = 0) -> str:
    utc = table.get("utc" if key == "time" else f"{key}_utc")
    return f"{utc[: 19 + digits + bool(digits)].replace('T', ' ')} UTC" if utc else f"{table[key]:.3f} s"


def _headline(findings: Findings) -> Iterator[str]:
    figures = findings.figures
    cards = [
        (
            "Monitored",
            duration_text(figures["uptime"]["seconds"]),
            f"{_percent(figures['uptime']['share'])} of the period",
        )
    ]
    cards += [(c["name"], f"damage {c['damage']:.3g}", _interval_and_life(c)) for c in figures["fatigue"]]
    for name, count in figures["event_counts"].items():
        largest = max((event for event in figures["events"] if event["name"] == name), key=size_of)
        if is_vehicle(largest):
            weights = [each["heaviest"] for each in figures["vehicles"]["by_axles"]]
            heaviest = f"heaviest unflagged {_kilonewtons(max(weights))} kN" if weights else "all flagged"
            cards.append((name, f"{count} vehicle{'s' * (count != 1)}", heaviest))
            continue
        size = (
            f"longest {duration_text(largest['duration'])}"
            if largest["peak"] is None
            else f"largest {_number(largest['peak'], largest['unit'])}"
        )
        cards.append((name, f"{count} event{'s' * (count != 1)}", size))
    cells = (
        f"<div>{escape(name)}<b>{escape(value)}</b><small>{escape(more)}</small></div>"
        for name, value, more in cards
    )
    for caution in figures["cautions"]:
        yield markup.note(f"Caution: {caution}", "caution")
    yield f'<div class="cards">{"".join(cells)}</div>'


def _interval(count: Mapping[str, Any]) -> str:
    return (
        "not known"
        if count["damage_high"] is None
        else f"{count['damage_low']:.2g} to {count['damage_high']:.2g}"
    )


def _interval_and_life(count: Mapping[str, Any]) -> str:
    return f"95 % interval {_interval(count)}; {life_text(count)}"


def _heading(findings: Findings, name: str) -> str:
    return Channel(name, findings.figures["channels"][name]["unit"].replace("degC", "°C")).heading


def _trends(findings: Findings) -> Iterator[str]:
    channels, intervals = findings.figures["channels"], findings.figures["statistics"]
    others = [
        name
        for name in channels
        if name not in findings.sensors and not name.rstrip("_").endswith(("_std", "_at", "_phase"))
    ]
    names = list(
        dict.fromkeys(
            [*findings.loads, *(count["channel"] for count in findings.figures["fatigue"]), *others]
        )
    )
    names = [name for name in names if name != _SHIFT and channels[name]["samples"]][:_TRENDS]
    yield "<h2>Trends</h2>"
    if names and not findings.trends and len(intervals) == 1:
        yield markup.note("The period is within one statistics interval, and has no samples to plot.")
    elif names:
        each = (
            f"in each {duration_text(intervals[-1]['interval'])}; the line is the mean"
            if not findings.trends
            else "at each moment"
        )
        yield markup.note(f"The shaded area shows the minimum and the maximum {each}.")
        yield charts.trends(
            [(_heading(findings, name), findings.trend(name)) for name in names], findings.origin
        )
    keys = ("min", "max", "mean", "rms")
    listed = [name for name in dict.fromkeys([*findings.loads, *channels]) if name not in findings.sensors]
    samples = findings.figures["samples"]
    yield markup.table(
        ("Channel", "Minimum", "Maximum", "Mean", "RMS", "Counted"),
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
    counts = findings.figures["fatigue"]
    for count in counts:
        factor = f", with ranges multiplied by {count['factor']:g}" * (count["factor"] != 1)
        yield f"<h2>Fatigue: {escape(count['name'])}</h2>"
        yield markup.note(
            f"Rainflow count (ASTM E1049) of {count['channel']}, with the residue as half cycles. Miner's sum on "
            f"{count['curve']}{factor}. The fatigue life is used up at a damage of 1. Damage outside this period, "
            "during outages and while the channel had no valid value is not included. The 95 % interval covers only "
            "the measurement error, not the uncertainty of the S-N curve or of future loads."
        )
        if "around" in count:
            yield markup.note(
                f"Cycles were counted at {len(count['around'])} angles around the cross-section. The worst is "
                f"{count['angle']:g}° from the top face, and the figures below are for that angle."
            )
            yield charts.round_section(count)
        cells = _count_cells(count) | {
            f"Equivalent range at {_number(count['equivalent_cycles'])} cycles": _number(
                count["equivalent_range"], count["unit"]
            ),
            "at 1 Hz": _number(count["equivalent_range_1hz"], count["unit"]),
        }
        yield markup.table(list(cells), [list(cells.values())])
        used = f", after a damage of {count['used']:g} from before the monitoring" * bool(count["used"])
        yield markup.note(f"Life{used}: {life_text(count)}.", "life")
        if count["histogram"]["cells"]:
            time, damage = findings.damage_curve(count.get("worst", count["name"]))
            yield charts.fatigue(count, time, damage, findings.origin)
    stored = findings.figures.get("stored", {}).get("fatigue", [])
    if any(not np.isclose(each["seconds"], [c["seconds"] for c in counts]).any() for each in stored):
        yield "<h2>Fatigue since the monitoring began</h2>"
        yield markup.table(
            ("Count", *_count_cells(stored[0]), "Life"),
            ((each["name"], *_count_cells(each).values(), life_text(each)) for each in stored),
        )


def _count_cells(count: Mapping[str, Any]) -> dict[str, str]:
    return {
        "Damage": f"{count['damage']:.4g}",
        "95 % interval": _interval(count),
        "From flagged samples": f"{100 * count['flagged_share']:.0f} %",
        "Cycles": _number(count["cycles"]),
        "Counted for": duration_text(count["seconds"]),
    }


def _kilonewtons(newtons: float) -> str:
    return f"{newtons / 1e3:.0f}"


def _vehicles(findings: Findings) -> Iterator[str]:
    tally = findings.figures.get("vehicles")
    if not tally:
        return
    yield "<h2>Vehicles</h2>"
    yield markup.note(f"{tally['note']} 10 kN is about one tonne.")
    if tally["flagged"]:
        flags = ", ".join(f"{word} {count}" for word, count in tally["flags"].items())
        yield markup.note(
            f"Flagged vehicles are not in the histogram or in the table by axles: {tally['flagged']} of "
            f"{tally['count']} ({flags})."
        )
    if tally["by_axles"]:
        yield charts.vehicles(tally["histogram"])
        yield markup.table(
            (
                "Axles",
                "From the left",
                "From the right",
                "Mean speed [km/h]",
                "Mean gross [kN]",
                "Heaviest [kN]",
            ),
            (
                (
                    *(each[key] for key in ("axles", "from_left", "from_right")),
                    f"{3.6 * each['mean_speed']:.0f}",
                    *(_kilonewtons(each[key]) for key in ("mean_gross", "heaviest")),
                )
                for each in tally["by_axles"]
            ),
        )
    weighed = (event for event in findings.figures["events"] if event.get("gross"))
    heaviest = sorted(weighed, key=size_of, reverse=True)[:_LISTED_OF_A_KIND]
    if heaviest:
        yield "<h3>The heaviest</h3>"
        rows = [_vehicle_cells(vehicle) for vehicle in heaviest]
        headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
        yield markup.table(headings, ([row[heading] for heading in headings] for row in rows))


def _vehicle_cells(vehicle: Mapping[str, Any]) -> dict[str, str]:
    def listed(texts: list[str]) -> str:
        return ", ".join(texts[:_LISTED_AXLES]) + f" and {len(texts) - _LISTED_AXLES} more" * (
            len(texts) > _LISTED_AXLES
        )

    return {
        "Time": _moment(vehicle),
        "From": "left" if vehicle["speed"] > 0 else "right",
        "Speed [km/h]": f"{3.6 * abs(vehicle['speed']):.0f}",
        "Gross ± std [kN]": f"{_kilonewtons(vehicle['gross'])} ± {significant(vehicle['gross_std'] / 1e3, 2):g}",
        "Axles [kN]": listed([_kilonewtons(load) for load in vehicle["axles"]]),
        "Spacings [m]": listed([f"{spacing:.1f}" for spacing in vehicle["spacings"]]),
        "Flags": ", ".join(vehicle["flags"]),
    }


def _events(findings: Findings) -> Iterator[str]:
    events = sorted((e for e in findings.figures["events"] if not is_vehicle(e)), key=size_of, reverse=True)
    yield "<h2>Events</h2>"
    if not events:
        yield markup.note("None was recorded.")
    shown = [
        (f"{event['name'][:16]}, {_moment(event).removesuffix(' UTC')}", event, waveform)
        for event, waveform in findings.largest_events
        if waveform and event["peak"] is not None
    ]
    if shown:
        yield charts.waveforms(shown)
    for name, count in findings.figures["event_counts"].items():
        largest = [event for event in events if event["name"] == name][:_LISTED_OF_A_KIND]
        if not largest:
            continue
        yield f"<h3>{escape(name)}: {f'the {len(largest)} largest of ' * (count > len(largest))}{count}</h3>"
        rows = [_event_cells(event) for event in largest]
        headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
        yield markup.table(headings, ([row[heading] for heading in headings] for row in rows))


def _event_cells(event: Mapping[str, Any]) -> dict[str, str]:
    has_peak = event["peak"] is not None
    return {
        "Time": _moment(event, digits=3),
        "Sensor": event.get("sensor", ""),
        "Peak": _number(event["peak"], event["unit"]) if has_peak else "",
        "Place": f"{event['at']:.4g} ± {event.get('at_std', 0):.2g}" if "at" in event else "",
        "Duration": "over " * event.get("unfinished", False) + duration_text(event["duration"]),
        "Impulse": _number(event["impulse"], f"{event['unit']} s") if has_peak else "",
        "Flags": ", ".join(event["flags"]),
    }


def _frequency(findings: Findings) -> Iterator[str]:
    channels, intervals = findings.figures["channels"], findings.figures["statistics"]
    if not channels.get(_SHIFT, {}).get("samples"):
        return
    yield "<h2>Natural frequency</h2>"
    yield markup.note(
        "The difference between the structure's natural frequencies and the model's. "
        "Weather moves the frequencies up and down. Damage causes a permanent step."
    )
    yield charts.trends([(_heading(findings, _SHIFT), findings.trend(_SHIFT))], findings.origin)
    for name in [name for name, figures in channels.items() if figures["unit"] == "degC"][:2]:
        pairs = np.array([interval_trend(intervals, each).mean for each in (name, _SHIFT)])
        temperature, shift = pairs[:, np.isfinite(pairs).all(axis=0)]
        if len(shift) > 2 and np.ptp(temperature) > 0.1:
            line = np.polyfit(temperature, shift, 1)
            scatter = np.std(shift - np.polyval(line, temperature))
            yield markup.note(
                f"Against {name}: {line[0]:+.3g} % for each kelvin, with a scatter of {scatter:.2g} % about that line."
            )
            yield charts.against_temperature(temperature, shift, name, line)


def _health(findings: Findings) -> Iterator[str]:
    figures, uptime = findings.figures, findings.figures["uptime"]
    yield "<h2>Uptime and sensors</h2>"
    yield markup.note(
        f"Samples cover {_percent(uptime['share'])} of the period. Outages: {uptime['outages'] or 'none'}."
    )
    if uptime["outages"]:
        yield markup.table(
            ("Outage from", "Duration"),
            ((_moment(o), duration_text(o["seconds"])) for o in uptime["longest_outages"][:10]),
        )
    excluded = figures.get("excluded")
    if excluded:
        yield markup.table(
            ("Excluded from", "To"), ((_moment(each, "from"), _moment(each, "to")) for each in excluded)
        )
    isolated = Counter(event.get("sensor") for event in figures["events"] if event["name"] == ISOLATED_EVENT)
    yield markup.table(
        ("Sensor", "Available", "Times left out", "Minimum", "Maximum", "Mean", "RMS"),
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
        yield markup.table(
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
