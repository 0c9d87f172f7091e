"""A live run: acquire, estimate, log and publish."""

import contextlib
import logging
import os
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from edgeforce.analysis.check.headroom import measure_headroom, refuse_overload
from edgeforce.errors import InputError
from edgeforce.estimators.registry import is_tracked
from edgeforce.outputs.log import LogOutput
from edgeforce.outputs.log_folder import LogFolder
from edgeforce.outputs.summary import SummaryOutput
from edgeforce.outputs.tracking_state import TrackingState, resumed
from edgeforce.rig.schema import Rig
from edgeforce.runtime.pipeline import Output, Pipeline
from edgeforce.runtime.sources import connect_sources
from edgeforce.workflows.callback import CallbackOutput
from edgeforce.workflows.preparing import prepare
from edgeforce.workflows.read import require_rig
from edgeforce.workflows.signals import Signals

log = logging.getLogger(__name__)


def run(
    rig: Rig,
    seconds: float | None = None,
    on_result: Callable[[Signals], object] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    view: str | int | None = None,
) -> dict[str, Any]:
    """Run live: read the rig's sources, estimate the forces, write the log and feed the rig's outputs.

    Parameters
    ----------
    rig : Rig
        The rig, from `load_rig`. It needs at least one `[[source]]`.
    seconds : float, optional
        Stop after this many seconds of samples. By default, stop at Ctrl-C or at the end of a replayed file.
    on_result : callable, optional
        Called with each new block of results as `Signals`, in a separate thread. A slow function loses blocks,
        and the summary counts them. If the function raises an exception, `run` closes the log and raises it too.
    out : path, optional
        The folder for the logs. By default the rig's `[log] directory`.
    view : int or str, optional
        Serve the live view on this port of this computer, or on "ADDRESS:PORT".

    Returns
    -------
    dict
        The summary of the run, as `edgeforce run --summary` writes it. The main keys are:

        - `samples`, `seconds` and `lost_samples`;
        - `cautions`: sentences to read before you trust the results, such as what could not be stored;
        - `errors`: for each estimate with a `measured` channel, its `error_percent` and the share of the samples
          `within_two_std_percent`;
        - `flagged_samples`: the number of samples with each status flag;
        - `latency_ms` (from a block's arrival to its result) and `total_delay_ms` (from sensor to output), each
          with `p50`, `p99` and `max`; and `deadline_misses`, the number of blocks later than `budget_ms`;
        - `alarms`, `events`, `event_counts` and `fatigue`;
        - `sensors`, `sources` and `outputs`: the state of each, by name.

    Raises
    ------
    InputError
        If the rig fails the tests of `check`, or if the log folder cannot be used.
    RunError
        If the run cannot start or continue, for example because a device is missing.

    Examples
    --------
    `edgeforce init` writes the rig.toml of this example: a simulated cantilever.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> blocks = []
    >>> summary = edgeforce.run(rig, seconds=0.25, on_result=blocks.append, out="short-run")
    >>> summary["samples"], blocks[0].units["tip"]
    (500, 'N')
    """
    require_rig(rig)
    if seconds is not None and not (isinstance(seconds, Real) and 0 < float(seconds) < 1e12):
        raise InputError(f"seconds = {seconds!r} is not a duration; give a number above 0")
    if on_result is not None and not callable(on_result):
        raise InputError("on_result must be a function that takes one block of results")
    live = LiveRun(rig, Path(out or rig.log.directory), None if view is None else str(view))
    callback = on_result and CallbackOutput(on_result, live.pipeline)
    with contextlib.suppress(KeyboardInterrupt):
        live.run(seconds, lambda: "", [callback] if callback else [])
    if callback and callback.error:
        raise callback.error
    if live.summary.loss_at_stop:
        log.warning("%s", live.summary.loss_at_stop)
    return live.pipeline.health()


class LiveRun:
    """Constructing it makes every check and warms every kernel; no device has been touched by then."""

    def __init__(self, rig: Rig, directory: Path, view: str | None) -> None:
        rig = resumed(rig, directory)
        estimator = prepare(rig)
        connections = connect_sources(rig)
        headroom = measure_headroom(rig, estimator)
        refuse_overload(rig, headroom)
        if headroom.load_when_changing > 1:
            log.warning("while a sensor keeps dropping out, this computer will fall behind and skip samples")
        computing = headroom.load * rig.realtime.block
        if computing > rig.realtime.budget:
            log.warning(
                "a block takes %.1f ms on this computer, more than the [realtime] budget", 1000 * computing
            )
        self.pipeline = Pipeline(rig, estimator, connections)
        self._outputs: list[Output] = []
        if rig.serial:
            from edgeforce.outputs.serial.output import SerialOutput

            self._outputs.append(SerialOutput(rig.serial, self.pipeline.stream, self.pipeline.monitor))
        if rig.modbus:
            from edgeforce.outputs.modbus.output import ModbusOutput

            self._outputs.append(ModbusOutput(rig.modbus, self.pipeline))
        if view is not None:
            from edgeforce.outputs.view.output import ViewOutput

            self._outputs.append(ViewOutput(view, self.pipeline))
        self._folder = LogFolder(directory)
        self.log = LogOutput(rig.log, self._folder, self.pipeline)
        self.summary = summary = SummaryOutput(self._folder, self.pipeline)
        self._outputs += [self.log, summary] if rig.log.keep == "all" else [summary]
        if rig.mqtt:
            from edgeforce.outputs.mqtt.output import MqttOutput

            self._outputs.append(MqttOutput(rig.mqtt, self.pipeline, summary))
        if is_tracked(rig):
            self._outputs.append(TrackingState(self.pipeline.stream, directory))

    def run(self, seconds: float | None, tick: Callable[[], str], more: Sequence[Output] = ()) -> None:
        """`tick` is called a few times a second from this thread, and gives a line of status for systemd."""
        try:
            self.pipeline.run([*self._outputs, *more], seconds, tick)
        finally:
            self._folder.release()
