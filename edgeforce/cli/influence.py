"""`edgeforce calibrate` for a moving load."""

from pathlib import Path

from edgeforce.errors import InputError


def calibrate_influence(
    rig: Path, recordings: list[Path], output: Path, plot: Path, band: object, sample_rate: float | None
) -> None:
    raise InputError("influence lines cannot be calibrated yet")
