"""Keeping data back from the fit, so that the reported error is not optimistic."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgeforce.analysis.calibration.records import CalibrationRecord
from edgeforce.analysis.calibration.spectra import Band
from edgeforce.numerics.arrays import Array

_FITTED_SHARE = 0.7  # of a force's only record; the rest is held back
_ACTING = 0.05  # of a force's rms in its strongest record
_SHORTEST_PART = 1024  # samples: a shorter end of a record is no useful test


@dataclass(frozen=True)
class DataSplit:
    fitted: list[CalibrationRecord]
    held: list[CalibrationRecord]
    """Kept back from the fit; none if none could be spared."""
    is_synthetic: bool = False
    """The records are made from measured frequency responses, so they say nothing of offsets and noise."""

    @property
    def scored(self) -> list[CalibrationRecord]:
        """Those held back, and the fitted ones of any force that none of those tests."""
        sizes = np.array([record.forces.std(axis=0) for record in [*self.held, *self.fitted]])
        acts = sizes > _ACTING * sizes.max(axis=0)
        untested = ~acts[: len(self.held)].any(axis=0)
        needed = acts[len(self.held) :, untested].any(axis=1)
        return [
            *self.held,
            *(record for record, is_needed in zip(self.fitted, needed, strict=True) if is_needed),
        ]

    def advanced(self, seconds: float) -> "DataSplit":
        fitted, held = ([record.advanced(seconds) for record in each] for each in (self.fitted, self.held))
        return replace(self, fitted=fitted, held=held)


def split(records: Sequence[CalibrationRecord], band: Band) -> DataSplit:
    """Each force's last record is held back, or else the end of its only one."""
    fitted, held = [], []
    for force in sorted({record.strongest_force for record in records}):
        *others, last = (record for record in records if record.strongest_force == force)
        cut = int(_FITTED_SHARE * len(last.forces))
        choices = [(others, last)] if others else []
        if len(last.forces) - cut >= _SHORTEST_PART:
            end = replace(
                last.part(slice(cut, None)), name=f"the last {1 - _FITTED_SHARE:.0%} of {last.name}"
            )
            choices.append(([*others, last.part(slice(cut))], end))
        fair = next((choice for choice in choices if _is_fair(*choice, band)), None)
        fitted += fair[0] if fair else [*others, last]
        held += [fair[1]] if fair else []
    return DataSplit(fitted, held)


def _is_fair(fitted: Sequence[CalibrationRecord], held: CalibrationRecord, band: Band) -> bool:
    """Not the quiet end of a hit, nor the part of a sweep that the rest never reaches."""
    seen = sum(_force_power(record, band) for record in fitted)
    asked = _force_power(held, band)
    return bool(
        asked.sum() > 0.02 * np.sum(seen) / len(fitted)
        and asked[seen < 0.02 * asked].sum() < 0.05 * asked.sum()
    )


def _force_power(record: CalibrationRecord, band: Band) -> Array:
    """(forces, parts of the band)."""
    power = np.abs(np.fft.rfft(record.forces - record.forces.mean(axis=0), axis=0) / len(record.forces)) ** 2
    frequency = np.fft.rfftfreq(len(record.forces), 1 / record.rate)
    return np.array([np.histogram(frequency, 12, band, weights=column)[0] for column in power.T])
