"""Each sensor's offset and noise, from the unloaded structure."""

import logging
from collections.abc import Sequence
from typing import Any

from edgeforce.analysis.inspection.zeros import Zero, find_zeros
from edgeforce.errors import InputError
from edgeforce.recordings.timing.span import Span
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.workflows.read import Data, feed_of_span, require_rig

log = logging.getLogger(__name__)

_MOST_VALUES = 1 << 23  # 64 MB of samples, which bounds the memory
_LISTENING_SECONDS = 5.0  # long enough to average the noise, and short enough to wait for
_LISTENING_SAMPLES = 256  # at the least, for a slow rig


def zero(rig: Rig, data: Data = None) -> Rig:
    """Measure each sensor's offset and noise while the structure has no load.

    A warning is logged if the structure was not at rest.

    Parameters
    ----------
    rig : Rig
        The rig, from `load_rig`.
    data : path, Signals, DataFrame, dict or array, optional
        A recording with no load, in any form that `estimate` takes. By default the rig's sources are read for 5 s.

    Returns
    -------
    Rig
        A new rig with each sensor's `offset` and `noise`. `save_rig` writes it to a file.

    Raises
    ------
    InputError
        If the data cannot be read or are too short, or if there are no data and the rig has no `[[source]]`.
    RunError
        If a device cannot be read.

    Examples
    --------
    `edgeforce init` writes the rig.toml of this example: a simulated cantilever.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> import numpy as np
    >>> at_rest = np.random.default_rng(0).normal([0.0, 120.0, -35.0], [0.3, 1.0, 1.0], (2000, 3))
    >>> zeroed = edgeforce.zero(rig, at_rest)
    >>> [round(sensor.offset) for sensor in zeroed.sensors]
    [0, 120, -35]
    """
    require_rig(rig)
    return with_changes(rig, changes_of(zeros_of(rig, data, Span(), None)))


def changes_of(zeros: Sequence[Zero]) -> dict[str, Any]:
    return {"sensor": [each.keys for each in zeros]}


def zeros_of(rig: Rig, data: Data, span: Span, seconds: float | None) -> list[Zero]:
    most = _MOST_VALUES // (len(rig.sensors) + len(rig.forces))
    if data is None:
        if not rig.sources:
            raise InputError("the rig has no [[source]] to listen to; add one, or give a recording at rest")
        if span:
            raise InputError("--from and --to choose a part of a recording; give one, or use --seconds")
        from edgeforce.runtime.listening import listen

        usual = max(_LISTENING_SECONDS * rig.sample_rate, _LISTENING_SAMPLES)
        samples = min(most, round(seconds * rig.sample_rate if seconds else usual))
        log.info("Listening for %.3g s; keep the structure still and unloaded.", samples / rig.sample_rate)
        inputs, own_rates = listen(rig, samples)
    else:
        feed = feed_of_span(rig, data, span)
        inputs = feed.read(min(most, round(seconds * feed.rate)) if seconds else most)
        own_rates = [feed.recording.rate] * len(rig.sensors)
        if len(inputs) == most:
            log.warning("%s: only its first %.4g s are used", feed.recording.path, most / feed.rate)
    zeros = find_zeros(rig, inputs, rig.sample_rate, own_rates)
    for each in zeros:
        if each.remark:
            log.warning("sensor %r %s", each.sensor.name, each.remark)
    moved = [each for each in zeros if each.motion]
    if moved:
        worst = max(moved, key=lambda each: each.motion / each.keys["noise"])
        log.warning(
            "the structure was not at rest, or the wiring picks up hum: %r varied by %.3g times its noise. "
            "Vibration averages out, but a steady load is now part of the offsets. If there was a load, zero again",
            *(worst.sensor.name, worst.motion / worst.keys["noise"]),
        )
    return zeros
