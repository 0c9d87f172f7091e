"""Recordings for programs, and whatever a program gives as one."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.feeding.feed import RigFeed, wanted_names
from edgeforce.recordings.memory import recording_in_memory
from edgeforce.recordings.opening import open_selection, select
from edgeforce.recordings.recording import Recording, with_jumps
from edgeforce.recordings.timing.span import Span, excerpt_of, open_span
from edgeforce.rig.schema import Rig
from edgeforce.workflows.signals import Signals, gathered

Data = Any
"""What `read` returns, a path, a DataFrame or dict by name, or an array with the rig's sensors in order."""


class FileSignals(Signals):
    """The samples are loaded when they are first asked for. The workflows stream the file instead."""

    def __init__(self, path: Path, channels: Sequence[str], rate: float | None) -> None:
        self.recording, self._selected = open_selection(path, channels, rate)
        self.is_as_found = not channels and rate is None
        selected = [self.recording.channels[column] for column in self._selected]
        super().__init__(
            selected, np.empty((0, 0)), np.empty(0), self.recording.rate, self.recording.start_time
        )

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        source = self.recording
        table = gathered(source.blocks(self._selected), len(self._selected), "choose fewer `channels`")
        table.flags.writeable = False  # an edit would never reach a workflow
        return table, source.first_time + with_jumps(np.arange(len(table)) / (self.rate or 1.0), source.jumps)

    def _loaded(self) -> tuple[Array, Array]:
        return self._samples

    @property
    def time(self) -> Array:
        if self.rate is None:
            raise InputError(f"{self.recording.path} gives no times; state its rate with read(path, rate=HZ)")
        return super().time


def read(path: str | os.PathLike[str], channels: Sequence[str] = (), rate: float | None = None) -> Signals:
    """Open a recording in any supported format, or a folder of logs.

    Parameters
    ----------
    path : path
        The file or folder. The format is found from the content.
    channels : list of str, optional
        The names of the channels to read. By default all. In a file with several sample rates, the channels
        also choose the rate.
    rate : float, optional
        The sample rate in Hz, for a file that has no times.

    Returns
    -------
    Signals
        The channels, in the file's units. The samples are loaded at their first use, and are read-only.

    Raises
    ------
    InputError
        If the file cannot be read or lacks one of `channels`. Also at the first use of the samples, if they
        need more than 2 GB of memory.

    Examples
    --------
    `edgeforce init` and `edgeforce run rig.toml --seconds 2` write the files of this example.

    >>> import edgeforce
    >>> recording = edgeforce.read("logs", channels=["root", "inner"])
    >>> recording.rate, recording["root"].shape, recording.units["root"]
    (2000.0, (4000,), 'microstrain')
    """
    return FileSignals(Path(path), [channels] if isinstance(channels, str) else channels, rate)


def selection_of(
    data: Data, names: Sequence[str], rate: float | None, span: Span
) -> tuple[Recording, list[int]]:
    """`data` with no rig: a recording of the samples in `span`, and the columns of `names`, or all of them."""
    if isinstance(data, str | os.PathLike):
        return open_span(Path(data), names, rate, span)
    if isinstance(data, FileSignals):
        own = [] if data.is_as_found else list(data)
        return open_span(data.recording.path, names or own, rate or data.rate, span)
    source = recording_in_memory(_by_heading(data) if isinstance(data, Signals) else data, None, names, rate)
    return excerpt_of(source, span), select(source, names, rate)


def _by_heading(data: Signals) -> dict[str, Array]:
    return {"time": data.time} | {f"{name} [{data.units[name] or ''}]": data[name] for name in data}


def require_rig(rig: object) -> None:
    if not isinstance(rig, Rig):
        raise InputError(f"the rig is a {type(rig).__name__}; give what edgeforce.load_rig(path) returns")


def feed_of_span(rig: Rig, data: Data, span: Span) -> RigFeed:
    if span and isinstance(data, str | os.PathLike) and Path(data).is_dir():
        return RigFeed(rig, open_span(Path(data), (), None, span)[0])
    feed = feed_of(rig, data)
    if span:
        feed.recording.rate = feed.recording.rate or rig.sample_rate
        return RigFeed(rig, excerpt_of(feed.recording, span))
    return feed


def feed_of(rig: Rig, data: Data, own_rate: bool = False) -> RigFeed:
    """`data` as the rig sees it."""
    if isinstance(data, str | os.PathLike):
        return RigFeed(rig, Path(data), own_rate)
    if isinstance(data, FileSignals):
        # Opened afresh, a file with several rates gives the one that has the rig's sensors.
        return RigFeed(rig, data.recording.path if data.is_as_found else data.recording, own_rate)
    if isinstance(data, Signals):
        data = _by_heading(data)
    order = [sensor.name for sensor in rig.sensors]
    order += [*(str(rig.forces[index].measured) for index in rig.known_loads), *rig.thermometer_names]
    return RigFeed(rig, recording_in_memory(data, order, wanted_names(rig), rig.sample_rate), own_rate)
