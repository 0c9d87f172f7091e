"""What the instruments' modules share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.devices import SourceBase
from edgeforce_sim.device import Setup, loopback

COPY_REMEDY = "add -o rehearsal.toml to write a copy of the rig that points at the emulators"


def network_keys(link: Path) -> dict[str, str | int]:
    return {"host": "127.0.0.1", "port": 0}


def optional_path(text: str | None) -> Path | None:
    return Path(text) if text else None


def mapped(setup: Setup, gains: Sequence[float] | Array, offsets: Array | float = 0.0) -> Setup:
    """Scale the signal's columns, by one gain each or by a matrix."""
    matrix = np.diag(gains) if np.ndim(gains) == 1 else np.asarray(gains)
    return replace(setup, signal=lambda times: setup.signal(times) @ matrix + offsets)


def local_host(source: SourceBase, host: str | None) -> str:
    try:
        return loopback(host or "")
    except ValueError:
        raise InputError(
            f"source {source.name!r} is at {host or 'the local NI driver'}, "
            f"and emulators listen only on 127.0.0.1; {COPY_REMEDY}"
        ) from None
