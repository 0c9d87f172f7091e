"""What can be wrong with an estimate. The values are part of the log and serial formats."""

from enum import IntFlag


class Status(IntFlag):
    """The flags in a row's `status`. A row with none is meant to lie within its error band.

    Examples
    --------
    >>> from edgeforce import Status
    >>> status = 33
    >>> bool(status & Status.MISFIT)
    True
    >>> [flag.name for flag in Status(status)]
    ['MISSING', 'MISFIT']
    """

    MISSING = 1
    """A sensor had no value; the others carried on."""
    BLIND = 2
    """No sensor had a value: the estimate is only a guess."""
    SETTLING = 4
    """The method has not seen enough samples yet."""
    OUTLIER = 8
    """A glitch was set aside."""
    SURPRISE = 16
    """A jump far beyond the force's prior was taken as real; the error band is too narrow."""
    MISFIT = 32
    """The sensors disagree with the model, the priors or the stated noise."""
    RESTARTED = 64
    """The filter diverged and was started again."""
    CLIPPED = 128
    """A sensor was at the end of its range, and was left out."""
    STUCK = 256
    """A sensor's value had stopped changing, and was left out."""
    SKIPPED = 512
    """The machine fell behind, and this sample was not estimated."""
    CHANGED = 1024
    """The structure's frequencies moved too far or too suddenly for weather."""
    ISOLATED = 2048
    """A sensor disagreed with the others, and was left out."""


def status_words(status: int) -> list[str]:
    return [str(flag.name).lower() for flag in Status if status & flag]
