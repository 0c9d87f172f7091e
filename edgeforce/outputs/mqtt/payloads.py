"""What the messages hold: versioned JSON, or InfluxDB's lines. docs/reference/mqtt.md specifies both."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from edgeforce.monitoring.counts import fatigue_figures, worst_of_sections
from edgeforce.monitoring.records import with_utc
from edgeforce.monitoring.weighing.tally import is_vehicle
from edgeforce.recordings.stored.summary_file import Record

MQTT_FORMAT = 1  # the version of the messages' layout
TOPICS = {"statistics": "statistics", "event": "events"}
_EVENT_TAGS = ("name", "channel", "unit", "sensor")


def as_json(body: Mapping[str, Any]) -> str:
    return json.dumps({"format": MQTT_FORMAT, **body}, separators=(",", ":"), allow_nan=False)


def _public(record: Record) -> dict[str, Any]:
    """Histograms stay on the node; each fatigue count comes as its total, and what this interval added."""
    if record.kind == "event":
        return record.body
    counts = [
        fatigue_figures(entry, entry["total"]) | {"damage_added": entry["damage"]}
        for entry in record.body["fatigue"]
    ]
    return record.body | {"fatigue": worst_of_sections(counts)}


def json_payload(node: str, series: str, sequence: int, record: Record) -> str:
    return as_json({"node": node, "series": series, "sequence": sequence, **with_utc(_public(record))})


def influx_payload(node: str, series: str, sequence: int, record: Record) -> str:
    """A point is the same whenever it is sent, so the database stores a duplicate once."""
    stamp = round(record.span[0] * 1e6) * 1000
    return "".join(
        f"edgeforce_{name}{_tags({'node': node, **tags})} {_fields({'sequence': sequence, **fields})} {stamp}\n"
        for name, tags, fields in _points(record.kind, _public(record))
    )


def influx_status(
    node: str, now: float, health: Mapping[str, Any], known: Iterable[tuple[str, str]], is_online: bool
) -> list[str]:
    """A line for each `known` alarm, by its name and sensor, which says whether it is on; and one for the node."""
    on = {(alarm["name"], alarm.get("sensor", "")): alarm for alarm in health["alarms"]}
    points: list[tuple[str, dict[str, Any], dict[str, Any]]] = []
    for name, sensor in sorted(known):
        alarm = on.get((name, sensor), {})
        fields = {"active": int(bool(alarm)), "since": alarm.get("since"), "peak": alarm.get("peak")}
        points.append(("alarm", {"name": name, "sensor": sensor}, fields))
    counts = {"online": int(is_online), "alarms": len(on), "cautions": len(health["cautions"])}
    points.append(("status", {}, counts | {"caution_text": " ".join(health["cautions"])}))
    stamp = round(now * 1e6) * 1000
    return [
        f"edgeforce_{name}{_tags({'node': node, **tags})} {_fields(fields)} {stamp}\n"
        for name, tags, fields in points
    ]


def _points(kind: str, body: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    def split(table: Mapping[str, Any], tags: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
        return {key: table.get(key) for key in tags}, {key: table[key] for key in table if key not in tags}

    if kind == "event":
        fields = {key: value for key, value in body.items() if key != "time"}
        if is_vehicle(body):  # a field cannot hold a list
            fields["axle_count"] = len(body["axles"])
            for key, name in (("axles", "axle"), ("spacings", "spacing")):
                fields |= {f"{name}_{number}": value for number, value in enumerate(fields.pop(key), 1)}
        yield "event", *split(fields | {"flags": " ".join(body["flags"])}, _EVENT_TAGS)
        return
    yield "interval", {}, {"seconds": body["seconds"], "samples": body["samples"], **body["flags"]}
    for name, figures in body["channels"].items():
        yield "statistics", *split(figures | {"channel": name}, ("channel", "unit"))
    for count in body["fatigue"]:
        yield "fatigue", *split(count, ("name", "channel", "unit", "curve"))


def _tags(tags: Mapping[str, Any]) -> str:
    # InfluxDB's versions disagree on how a tag escapes a backslash, so it becomes a slash.
    escapes = str.maketrans({"\\": "/", ",": r"\,", "=": r"\=", " ": r"\ ", "\n": r"\ ", "\r": r"\ "})
    return "".join(f",{key}={str(value).translate(escapes)}" for key, value in sorted(tags.items()) if value)


def _field(value: str | float) -> str:
    if isinstance(value, str):
        printable = "".join(character if character.isprintable() else " " for character in value)
        return '"' + printable.replace("\\", "/").replace('"', '\\"') + '"'
    return json.dumps(value if isinstance(value, bool) else float(value))


def _fields(fields: Mapping[str, Any]) -> str:
    """Every number is a float, so that no field can change its type."""
    return ",".join(
        f"{key}={_field(value)}"
        for key, value in fields.items()
        if isinstance(value, str) or (value is not None and math.isfinite(value))
    )
