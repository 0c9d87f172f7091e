"""Finds the stretches of calibration records in which something else moved the structure."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from edgeforce.analysis.calibration.partial_fractions import basis
from edgeforce.analysis.calibration.records import CalibrationRecord
from edgeforce.analysis.calibration.response_fit import Identified
from edgeforce.analysis.calibration.spectra import band_passed, smoothed
from edgeforce.analysis.calibration.vector_fitting import response
from edgeforce.estimators.linear.sensor_bias import is_static
from edgeforce.numerics.arrays import Array, true_runs
from edgeforce.numerics.rounding import significant
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_STRETCHES = 16  # equal parts of each record, which are judged one by one
_STANDS_OUT = 2.5  # times the usual fit error, for a part to count as disturbed
_MATTERS = 0.05  # of a sensor's rms: a smaller error or drift does the fit no harm


def undisturbed(
    records: Sequence[CalibrationRecord], to_si: Array, found: Identified
) -> list[CalibrationRecord] | None:
    """The records without those that the fit explains far worse than the rest; None if there are no such records.

    If a disturbed record is needed, only its disturbed part is removed. `found` may be a fit to all the records.
    """
    errors = np.array([_stretch_errors(record.advanced(found.lead), to_si, found) for record in records])
    if len(records) > 2:
        # Like with like: a sweep's or a hit's errors vary along each record in the same way.
        usual = np.maximum(np.median(errors, axis=0), np.median(errors.max(axis=1)) / 1.5)
    else:
        usual = 2 * np.quantile(errors, 0.8) * np.ones(_STRETCHES)
    is_disturbed = (errors > _STANDS_OUT * usual) & (errors > _MATTERS)
    clean = [
        record
        for record, disturbed_parts in zip(records, is_disturbed, strict=True)
        if not disturbed_parts.any()
    ]
    if len(clean) == len(records):
        return None
    kept = []
    needed = max(2, records[0].forces.shape[1] if not records[0].is_impact else 0)
    for record, disturbed_parts, sizes in zip(records, is_disturbed, errors, strict=True):
        if not disturbed_parts.any():
            kept.append(record)
            continue
        length = len(record.forces) / _STRETCHES
        first, last = np.flatnonzero(disturbed_parts)[[0, -1]]
        others = [
            r
            for r in clean
            if r.forces[:, record.strongest_force].std() > 0.3 * record.forces.std(axis=0).max()
        ]
        clear = max(true_runs(~disturbed_parts).tolist(), key=lambda run: run[1] - run[0], default=[0, 0])
        action = "the record is not used"
        if len(others) < needed and clear[1] - clear[0] >= _STRETCHES / 2:
            part = record.part(slice(round(clear[0] * length), round(clear[1] * length)))
            kept.append(replace(part, name=f"the rest of {record.name}"))
            action = "that part of the record is not used"
        elif not others:
            kept.append(record)
            action = "no other record can replace this one, so repeat the test"
        log.warning(
            "%s is disturbed between %.3g and %.3g s, where the fit error is %.0f times its usual size; %s",
            record.name,
            first * length / record.rate,
            (last + 1) * length / record.rate,
            (sizes / usual).max(),
            action,
        )
    return kept


def drift_keys(rig: Rig, records: Sequence[CalibrationRecord]) -> list[dict[str, float]]:
    """For each sensor, a `drift` if its slow reading wanders in a way that the measured forces do not explain."""
    keys: list[dict[str, float]] = [{} for _ in rig.sensors]
    for record in (record for record in records if not record.is_impact):
        sensors, forces = (
            np.array([part.mean(axis=0) for part in np.array_split(each, 2 * _STRETCHES)])
            for each in (record.sensors, record.forces)
        )
        known = np.column_stack([forces, np.ones(len(forces))])
        residual = sensors - known @ np.linalg.lstsq(known, sensors)[0]
        hours = len(record.forces) / record.rate / 3600
        wanders = residual.std(axis=0) > np.maximum(
            _MATTERS * record.sensors.std(axis=0), 1.5 * np.diff(residual, axis=0).std(axis=0)
        )
        for index in np.flatnonzero(wanders[: len(keys)]):
            sensor = rig.sensors[index]
            if is_static(rig, sensor) and not (sensor.drift or keys[index]):
                amount = float(np.ptp(residual[:, index])) * abs(sensor.scale)
                keys[index]["drift"] = significant(amount / min(hours, hours**0.5), 2)
                log.warning(
                    "sensor %r is drifting in %s; check its mounting and its temperature",
                    sensor.name,
                    record.name,
                )
    return keys


def _stretch_errors(record: CalibrationRecord, to_si: Array, found: Identified) -> Array:
    """(stretches,): the worst sensor's unexplained response, divided by its rms in the whole record."""
    rate, band = found.spectra.rate, found.spectra.band
    table = record.centred(rate)
    readings = table[:, : len(to_si)] * to_si
    forces = table[:, len(to_si) :]
    z = np.exp(2j * np.pi * np.fft.rfftfreq(len(table)))
    explained = (response(found.fit, z) @ scipy.fft.rfft(forces, axis=0)[:, :, None])[:, :, 0]
    residual = band_passed(readings - scipy.fft.irfft(explained, len(table), axis=0), rate, band)
    # The motion at the start, and what the transform wraps round from the end, both ring at the fit's poles.
    ringing = band_passed(scipy.fft.irfft(basis(found.fit.poles, z) * z, len(table)).T, rate, band)
    ringing /= np.linalg.norm(ringing, axis=0) + 1e-300
    residual -= ringing @ np.linalg.lstsq(ringing, residual, rcond=1e-6)[0]
    # Inverting a response magnifies what disturbs its valleys, so each frequency counts against its own size.
    frequency = np.fft.rfftfreq(len(table), 1 / rate)
    power = smoothed(found.spectra.power, 1 + len(found.spectra.z) // 200)
    weights = np.transpose(
        [np.interp(frequency, found.spectra.frequency, each**-0.5) for each in power.T + 1e-300]
    )
    residual, readings = (
        scipy.fft.irfft(weights * scipy.fft.rfft(each, axis=0), len(table), axis=0)
        for each in (residual, band_passed(readings, rate, band))
    )
    size = readings.std(axis=0)
    return np.array([np.max(part.std(axis=0) / size) for part in np.array_split(residual, _STRETCHES)])
