"""The health in Prometheus's text format, in base units."""

from collections.abc import Iterator, Mapping
from typing import Any

from edgeforce import __version__

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
_FATIGUE = (
    ("damage_ratio", "damage", "Miner's sum, over all runs."),
    ("cycles_total", "cycles", "Rainflow cycles, over all runs."),
    ("damage_low_ratio", "damage_low", "The lower end of the damage's 95 % interval."),
    ("damage_high_ratio", "damage_high", "The upper end of the damage's 95 % interval."),
    ("flagged_ratio", "flagged_share", "The share of the damage that came from flagged samples."),
    ("remaining_years", "remaining_years", "The life that is left at the rate so far."),
    ("counted_seconds", "seconds", "The length of the record from which that rate is computed."),
)
Samples = list[tuple[dict[str, str], Any]]


def _families(health: Mapping[str, Any]) -> Iterator[tuple[str, str, Samples]]:
    def each(group: str, label: str, key: str) -> Samples:
        return [({label: name}, part[key]) for name, part in health[group].items() if key in part]

    def labelled(label: str, values: Mapping[str, Any]) -> Samples:
        return [({label: name}, value) for name, value in values.items()]

    yield "info", "The release and the method.", [({"version": __version__, "method": health["method"]}, 1)]
    yield "samples_total", "Samples since the run began.", [({}, health["samples"])]
    yield (
        "lost_samples_total",
        "Samples that a source lost or the estimator skipped.",
        [({}, health["lost_samples"])],
    )
    yield (
        "flagged_samples_total",
        "Samples with each status flag.",
        labelled("flag", health["flagged_samples"]),
    )
    yield (
        "deadline_misses_total",
        "Blocks that took longer than the budget.",
        [({}, health["deadline_misses"])],
    )
    latencies = {name: milliseconds / 1000 for name, milliseconds in health["latency_ms"].items()}
    yield (
        "latency_seconds",
        "From a block's arrival to its result, since the run began.",
        labelled("statistic", latencies),
    )
    yield (
        "estimator_load_ratio",
        "The share of a core that the estimator uses.",
        [({}, health["estimator_load"])],
    )
    forces = [
        ({"force": name, "unit": health["force_units"][name]}, value)
        for name, value in health["forces_now"].items()
    ]
    yield "force", "The latest estimate of each force.", forces
    yield (
        "sensor_up",
        "1 while a sensor is in use.",
        labelled("sensor", {n: s == "ok" for n, s in health["sensors"].items()}),
    )
    streaming = {name: source["state"] == "streaming" for name, source in health["sources"].items()}
    yield "source_up", "1 while a source delivers.", labelled("source", streaming)
    yield "source_gaps_total", "Gaps in a source's samples.", each("sources", "source", "gaps")
    yield (
        "source_reconnects_total",
        "How often a source has reconnected.",
        each("sources", "source", "reconnects"),
    )
    working = {name: not output["problem"] for name, output in health["outputs"].items()}
    yield "output_up", "1 while an output works.", labelled("output", working)
    losses = ("lost_samples", "dropped_messages", "lost_messages", "lost_records", "lost_waveforms")
    lost = [
        (labels | {"what": key.partition("_")[2]}, count)
        for key in losses
        for labels, count in each("outputs", "output", key)
    ]
    yield "output_lost_total", "What an output has lost.", lost
    yield (
        "output_waiting_messages",
        "Messages in an output's spool.",
        each("outputs", "output", "waiting_messages"),
    )
    alarms = dict.fromkeys(health["event_counts"], 0) | {alarm["name"]: 1 for alarm in health["alarms"]}
    yield "alarm", "1 while an alarm is on.", labelled("name", alarms)
    yield "events_total", "Events since the run began.", labelled("name", health["event_counts"])
    for short, key, meaning in _FATIGUE:
        yield f"fatigue_{short}", meaning, labelled("name", {c["name"]: c[key] for c in health["fatigue"]})
    yield (
        "cautions",
        "The number of cautions. Their texts are in health.json.",
        [({}, len(health["cautions"]))],
    )


def metrics_text(health: Mapping[str, Any]) -> str:
    lines = []
    for short, meaning, samples in _families(health):
        name, kind = f"edgeforce_{short}", "counter" if short.endswith("_total") else "gauge"
        lines += [f"# HELP {name} {meaning}", f"# TYPE {name} {kind}"] if samples else []
        for labels, value in samples:
            pairs = ",".join(f'{key}="{text.translate(_ESCAPES)}"' for key, text in labels.items())
            lines.append(
                f"{name}{f'{{{pairs}}}' if pairs else ''} {'NaN' if value is None else float(value)}"
            )
    return "\n".join(lines) + "\n"
