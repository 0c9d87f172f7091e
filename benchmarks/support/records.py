"""Made-up rows for the monitors, and logs and summaries of them."""

from datetime import UTC, datetime

import numpy as np
import tomlkit

from edgeforce.monitoring.channels import monitored_channels
from edgeforce.monitoring.monitor import Monitor
from edgeforce.recordings.recording import Channel
from edgeforce.recordings.stored.log_format import LogEncoder, LogHeader
from edgeforce.rig.monitoring import MonitoringTables

MONDAY = datetime(2026, 3, 2, tzinfo=UTC).timestamp()


def header_of(tables, rate=100.0, sensors=("gauge",), estimates=(("weld", "MPa"),), thermometers=()):
    """Of a rig that has only what the monitors read. Its first estimate is a load."""
    document = {
        "sample_rate": rate,
        "sensor": [{"name": name} for name in sensors],
        "virtual": [{"name": estimates[0][0]}],
        "log": {"keep": "all"},
        **tables,
    }
    inputs = [Channel(name, "microstrain") for name in sensors] + [
        Channel(name, "degC") for name in thermometers
    ]
    return LogHeader(
        rate, inputs, [Channel(*estimate) for estimate in estimates], {}, tomlkit.dumps(document)
    )


def monitor_of(header):
    document = tomlkit.parse(header.rig_text).unwrap()
    tables = {key: document[key] for key in ("statistics", "fatigue", "event") if key in document}
    channels = monitored_channels(document, header.inputs, header.estimates)
    return Monitor(MonitoringTables.model_validate(tables), channels, header.rate)


def write_log(folder, header, number, first_sample, rows, began=MONDAY, run="run"):
    """One file of a live run that `began` at that many seconds since 1970."""
    start = datetime.fromtimestamp(began + first_sample / header.rate, UTC)
    path = folder / f"edgeforce-{number:08d}-{start:%Y%m%dT%H%M%S}Z.tdms"
    with path.open("wb") as file:
        encoder = LogEncoder(
            file, header, start, {"run": run, "file_number": number, "first_sample": first_sample}
        )
        for part in np.array_split(rows, -(-len(rows) // 2000)):
            encoder.append(part)
    return path
