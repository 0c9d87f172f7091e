"""From a row for each sample to fewer messages, without aliasing and without losing a peak or a flag."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.resampler import Resampler
from edgeforce.recordings.recording import Channel
from edgeforce.rig.operation import SerialSettings
from edgeforce.runtime.columns import Column

LOOK_AHEAD = 8
"""Messages by which a decimated output lags."""
_CUTOFF = 0.39  # flat to a quarter of the message rate; what would alias below 0.45 of it is 80 dB down


class Places(NamedTuple):
    """The indices of the same channels in a message and in a row."""

    in_message: list[int]
    in_row: list[int]


class MessageLayout:
    """A message holds the estimates in the order of the log, then any peaks."""

    def __init__(self, settings: SerialSettings, columns: list[Column]) -> None:
        columns = [column for column in columns if not column.is_appended]  # receivers rely on the order
        self.sent = [column for column in columns if settings.std or column.role != "std"]
        self.peaks = [column for column in columns if settings.peaks and column.role == "force"]
        self.channels = [column.channel for column in self.sent]
        self.channels += [
            Channel(f"{column.channel.name}_peak", column.channel.unit) for column in self.peaks
        ]

    def places(self, *roles: str) -> Places:
        """Where the columns with these roles are in a message, and in a row."""
        chosen = [(place, column.index) for place, column in enumerate(self.sent) if column.role in roles]
        return Places([place for place, _ in chosen], [index for _, index in chosen])


class Decimator:
    """Takes unbroken rows from the sample `first` on, and gives a message for every `ratio` of them.

    Forces and virtual channels are low-pass filtered. Standard deviations and peaks are the largest since the
    message before; a tracked value is the latest, because a phase cannot be averaged. The status has the flags
    of every sample that the filter drew on.
    """

    def __init__(self, layout: MessageLayout, ratio: float, first: int) -> None:
        self._layout, self._ratio, self._first = layout, ratio, first
        self._smooth, self._std = layout.places("force", "virtual"), layout.places("std")
        self._tracked = layout.places("tracked")
        self._peaks = [column.index for column in layout.peaks]
        self._filter = (
            Resampler(len(self._smooth.in_message), ratio, 0.0, LOOK_AHEAD, _CUTOFF) if ratio > 1 else None
        )
        self._rows = self._messages = 0
        # A row for each interval whose message has not gone yet; the last may still be filling.
        self._largest = np.empty((0, len(self._std.in_message) + 2 * len(self._peaks)))
        self._latest = np.empty((0, len(self._tracked.in_message)))
        self._flags = np.zeros(LOOK_AHEAD, dtype=np.int64)  # begins that many intervals earlier

    def push(self, rows: Array) -> tuple[np.ndarray, np.ndarray, Array]:
        """The sample indices, the statuses and the values of the messages that are now complete."""
        if self._filter is None:
            samples = self._first + self._rows + np.arange(len(rows))
            self._rows += len(rows)
            columns = [column.index for column in self._layout.sent] + self._peaks
            return samples, rows[:, -1].astype(np.int64), rows[:, columns]
        self._summarise(rows)
        return self._emit(self._filter.push(rows[:, self._smooth.in_row]))

    def finish(self) -> tuple[np.ndarray, np.ndarray, Array]:
        """The messages that the filter still holds. The last also covers the samples after its own."""
        if self._filter is None:
            return self._emit(np.empty((0, len(self._smooth.in_message))))
        smooth = self._filter.finish()
        if 0 < len(smooth) < len(self._largest):
            self._largest[len(smooth) - 1] = np.fmax.reduce(self._largest[len(smooth) - 1 :])
        return self._emit(smooth)

    def _summarise(self, rows: Array) -> None:
        interval = np.ceil((self._rows - 0.5 + np.arange(len(rows))) / self._ratio)
        self._rows += len(rows)
        starts = np.flatnonzero(np.diff(interval, prepend=-1.0))
        forces = rows[:, self._peaks]
        largest = np.fmax.reduceat(np.hstack([rows[:, self._std.in_row], forces, -forces]), starts)
        flags = np.bitwise_or.reduceat(rows[:, -1].astype(np.int64), starts)
        whole = int(interval[0]) - self._messages
        if whole < len(self._largest):
            largest[0] = np.fmax(largest[0], self._largest[whole])
            flags[0] |= self._flags[-1]
        self._largest = np.vstack([self._largest[:whole], largest])
        self._latest = np.vstack(
            [self._latest[:whole], rows[np.append(starts[1:], 0) - 1][:, self._tracked.in_row]]
        )
        self._flags = np.append(self._flags[: LOOK_AHEAD + whole], flags)

    def _emit(self, smooth: Array) -> tuple[np.ndarray, np.ndarray, Array]:
        count, stds, peaks = len(smooth), len(self._std.in_message), len(self._peaks)
        values = np.empty((count, len(self._layout.channels)))
        if not count:
            return np.empty(0, dtype=int), np.empty(0, dtype=int), values
        highest, deepest = self._largest[:count, stds : stds + peaks], self._largest[:count, stds + peaks :]
        values[:, self._smooth.in_message] = smooth
        values[:, self._std.in_message] = self._largest[:count, :stds]
        values[:, self._tracked.in_message] = self._latest[:count]
        values[:, len(self._layout.sent) :] = np.where(highest >= deepest, highest, -deepest)
        around = sliding_window_view(np.append(self._flags, [0] * (LOOK_AHEAD + 1)), 2 * LOOK_AHEAD + 1)
        status = np.bitwise_or.reduce(around[:count], axis=1)
        offsets = np.floor((self._messages + np.arange(count)) * self._ratio + 0.5).astype(np.int64)
        self._largest, self._latest = self._largest[count:], self._latest[count:]
        self._flags, self._messages = self._flags[count:], self._messages + count
        return self._first + offsets, status, values
