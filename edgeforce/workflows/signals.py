"""Named channels against time: what `read` and `estimate` return, and what `run` hands to its callback."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeforce.errors import InputError, suggest
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.recording import Channel

MAX_BYTES = 2_000_000_000  # a clear error is better than a computer that runs out of memory


class Signals:
    """Named channels on one time axis. `read` and `estimate` return them, and `run` passes them to `on_result`.

    `signals[name]` is one channel, as an array `(samples,)`. `len(signals)` is the number of samples. Iterating
    gives the names. Programs do not construct this class themselves.

    Attributes
    ----------
    names : list of str
        The channels' names. If a sensor has the name of an estimate, the sensor is "sensors/NAME".
    units : dict
        Each channel's unit, by name. None if the unit is not known.
    time : array (samples,)
        The time of each row, in s.
    status : array (samples,) of uint16
        The `Status` flags of each row, or 0 if it has none. Only results and logs have a status.
    rate : float or None
        The sample rate, in Hz. None if the file has no times.
    start_time : datetime or None
        The date and time at which the recording or the run began, if it is known.

    Raises
    ------
    KeyError
        From `signals[name]`, if there is no such channel. The message suggests the nearest name.

    Examples
    --------
    `edgeforce init` and `edgeforce run rig.toml --seconds 2` write the files of this example.

    >>> import edgeforce
    >>> signals = edgeforce.read("logs", channels=["tip", "status"])
    >>> signals.names, len(signals), signals.units["tip"]
    (['tip', 'status'], 4000, 'N')
    >>> unflagged = signals["tip"][signals.status == 0]
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        table: Array,
        time: Array,
        rate: float | None,
        start: datetime | None,
    ) -> None:
        """Of channels that share a name, the last keeps it, and the others become `sensors/NAME`."""
        self._columns: dict[str, int] = {}
        for column, channel in enumerate(channels):
            is_shadowed = any(later.name == channel.name for later in channels[column + 1 :])
            self._columns[f"sensors/{channel.name}" if is_shadowed else channel.name] = column
        self._table, self._time = table, time
        self.units = {name: channels[column].unit for name, column in self._columns.items()}
        self.rate = rate
        """Samples a second; None if a file gives no times."""
        self.start_time = start
        """The wall clock at the first sample of the recording or run, if it is known."""

    def _loaded(self) -> tuple[Array, Array]:
        return self._table, self._time

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    @property
    def time(self) -> Array:
        """(samples,), seconds."""
        return self._loaded()[1]

    @property
    def status(self) -> NDArray[np.uint16]:
        """(samples,): `Status` flags, 0 where the row can be trusted."""
        return np.nan_to_num(self["status"]).astype(np.uint16)

    def keys(self) -> list[str]:
        """The channels' names, so that `dict(signals)` works."""
        return self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._loaded()[0])

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns:
            raise KeyError(f"there is no channel {name!r}; {suggest(str(name), self._columns)}")
        return self._loaded()[0][:, self._columns[name]]

    def __repr__(self) -> str:
        latest = ", ".join(
            f"{name} {self[name][-1]:.4g} {unit or ''}".rstrip() if len(self._table) else name
            for name, unit in self.units.items()
        )
        span = f"{len(self._table)} rows to {self._time[-1]:.3f} s: " if len(self._time) else ""
        return f"<Signals {span}{latest}>"

    def to_pandas(self) -> Any:
        """Copy the channels into a pandas DataFrame.

        Returns
        -------
        pandas.DataFrame
            One column for each channel. The index is `time`, in s. The units are in `attrs["units"]`.

        Raises
        ------
        InputError
            If pandas is not installed.
        """
        try:
            import pandas
        except ImportError as error:
            raise InputError("to_pandas needs pandas; install edgeforce with its `pandas` extra") from error
        columns = {name: self.status if name == "status" else self[name] for name in self}
        frame = pandas.DataFrame(columns, index=pandas.Index(self.time, name="time"))
        frame.attrs["units"] = dict(self.units)
        return frame


def gathered(blocks: Iterator[Array], width: int, remedy: str) -> Array:
    """The blocks as one table, or a refusal as soon as they pass `MAX_BYTES`."""
    held: list[Array] = [np.empty((0, width))]
    size = 0
    for block in blocks:
        held.append(block)
        size += block.nbytes
        if size > MAX_BYTES:
            raise InputError(f"the samples would take over {MAX_BYTES // 10**9} GB of memory; {remedy}")
    return np.concatenate(held)
