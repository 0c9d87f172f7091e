"""A first look at any recording, with no rig."""

import json
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.analysis.inspection.survey import Survey, survey
from edgeforce.errors import InputError
from edgeforce.files import check_writable, replacing
from edgeforce.recordings.recording import Channel, Recording
from edgeforce.recordings.stored.log_format import SENSORS, STATUS
from edgeforce.recordings.timing.span import Moment, Span
from edgeforce.workflows.read import Data, selection_of

log = logging.getLogger(__name__)

_NOMINAL_RATE = 1000.0  # Hz, for the checks that count in seconds, where a recording gives no rate


def inspect(
    data: Data,
    *,
    channels: Sequence[str] = (),
    rate: float | None = None,
    start: Moment = None,
    end: Moment = None,
    out: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Find each channel's range, noise and faults, and the structure's modes. No rig is needed.

    Parameters
    ----------
    data : path, Signals, DataFrame, dict or array
        A file or a folder of logs, what `read` returns, columns by name, or an array `(samples, channels)`.
    channels : list of str, optional
        The names of the channels to inspect. By default all.
    rate : float, optional
        The sample rate in Hz, for data that have no times.
    start, end : float, datetime or str, optional
        Use only this part of the data, without the sample at `end`. Give seconds from the first sample, or a
        date such as "2026-03-17T06:00Z". A date with no time zone is UTC.
    out : path, optional
        Also write the result to this file: .html for a page with plots, or .json.

    Returns
    -------
    dict
        The content of the JSON file, with these keys:

        - `recording`, `format`, `rate` (Hz, or None) and `samples`;
        - `problems`: a sentence for each fault that was found;
        - `modes`: for each mode, its `frequency` (Hz) and its `damping` (a fraction of critical damping);
        - `tones`: the frequencies (Hz) of steady sinusoids that are not modes;
        - `channels`: by name, the `unit`; the `min`, `max`, `mean`, `rms`, `std` and `noise` in that unit; and
          the fractions of the samples that are `missing` and `clipped`.

    Raises
    ------
    InputError
        If the data cannot be read, are empty or lack one of `channels`, or if `out` cannot be written.

    Examples
    --------
    `edgeforce init` and `edgeforce run rig.toml --seconds 2` write the files of this example.

    >>> import edgeforce
    >>> found = edgeforce.inspect("logs", channels=["root"])
    >>> root = found["channels"]["root"]
    >>> print(f"noise {root['noise']:.0f} {root['unit']}")
    noise 1 microstrain
    """
    output = None if out is None else Path(out)
    if output and output.suffix.lower() not in (".html", ".htm", ".json"):
        raise InputError(f"cannot tell the format of the output {output}; end its name in .html or .json")
    names = [channels] if isinstance(channels, str) else channels
    source, columns = selection_of(data, names, rate, Span.of(start, end))
    if output:
        check_writable(output, [source.path])
    is_whole_log = source.log_properties is not None and not names
    columns = [at for at in dict.fromkeys(columns) if not (is_whole_log and source.channels[at] == STATUS)]
    chosen = _distinct([source.channels[at] for at in columns])
    # A log's estimates are no measurements: they have no noise of their own, and no modes.
    is_judged = np.array([not is_whole_log or each.aliases[0].startswith(f"{SENSORS}/") for each in chosen])
    found = survey(
        source.blocks(columns), [each.name for each in chosen], source.rate or _NOMINAL_RATE, is_judged
    )
    if found is None:
        raise InputError(f"{source.path} holds no samples there; give a recording with data")
    figures = _figures(source, chosen, found)
    if output:
        with replacing(output) as draft:
            draft.write_text(_text(figures, found, output.suffix.lower()), encoding="utf-8")
    return figures


def _distinct(channels: Sequence[Channel]) -> list[Channel]:
    """Equal names get numbers, since the result is by name."""
    named: dict[str, Channel] = {}
    for channel in channels:
        name, number = channel.name, 1
        while name in named:
            number += 1
            name = f"{channel.name} ({number})"
        named[name] = Channel(name, channel.unit, channel.aliases)
    return list(named.values())


def _figures(source: Recording, channels: Sequence[Channel], found: Survey) -> dict[str, Any]:
    tally, resonances, problems = found.tally, found.resonances, list(found.problems)
    columns = {
        "min": tally.lowest,
        "max": tally.highest,
        "mean": tally.mean,
        "rms": np.hypot(tally.mean, tally.std),
        "std": tally.std,
        "noise": found.noises,
        "missing": 1 - tally.present / tally.samples,
        "clipped": tally.clipped / tally.samples,
    }
    if source.cut_off:
        problems.insert(0, "The file is cut off; only the samples before the cut are here.")
    if not source.rate:
        problems.insert(
            0, "The recording gives no times and no rate, so it shows no frequencies; give --rate."
        )
    return {
        "recording": source.path.resolve().name,
        "format": source.format,
        "rate": source.rate,
        "samples": tally.samples,
        "problems": problems,
        "modes": [{"frequency": m.frequency, "damping": m.damping} for m in resonances.modes if source.rate],
        "tones": resonances.tones if source.rate else [],
        "channels": {
            channel.name: {"unit": channel.unit}
            | {key: float(values[at]) if np.isfinite(values[at]) else None for key, values in columns.items()}
            for at, channel in enumerate(channels)
        },
    }


def _text(figures: Mapping[str, Any], found: Survey, suffix: str) -> str:
    if suffix == ".json":
        return json.dumps(figures, indent=2, allow_nan=False) + "\n"
    from edgeforce.outputs.first_look.page import page

    return page(figures, found)
