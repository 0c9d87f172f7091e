"""From a rig and its responses to the levels: each force's prior, the noise, and the model error."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeforce.analysis.check.observability import faint_forces, layout_problem
from edgeforce.analysis.identification.validation import POOR_MODEL
from edgeforce.analysis.levels import PriorLevels, with_assumed_levels, with_levels
from edgeforce.analysis.tuning import excerpt
from edgeforce.analysis.tuning.level_search import most_likely
from edgeforce.errors import InputError
from edgeforce.estimators.linear.sensor_bias import drift_of, steady_response
from edgeforce.estimators.problem import linear_problem
from edgeforce.estimators.registry import method_of
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.imported import Measured
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Chain
from edgeforce.structures.chain import ChainAssembly
from edgeforce.structures.discrete import DiscreteModel, discrete_model
from edgeforce.structures.ports import ports_of

log = logging.getLogger(__name__)

_WORK = 4e8  # samples times (states + sensors)^2 in one evaluation of the likelihood
_FEWEST_SAMPLES = 4096  # that are fitted, however large the model
_MOST_SAMPLES = 32768  # more would hardly improve the levels
_LARGE_MODEL_ERROR = 0.25  # a larger fitted `model_error` marks a poor model
_LEAST_SIGNAL_TO_NOISE = 1.15  # rms / noise: if no sensor reaches this, no force acted
_WANDERING = 2.5  # times the scatter that chance gives the segments' means: beyond it, a bias wanders
_LEAKED = 5e-4  # the share of a vibration that passes the taper into such a mean


def refuse_unobservable_layout(rig: Rig) -> None:
    model = discrete_model(rig)
    assumed = with_assumed_levels(rig, model)
    refusal = layout_problem(assumed, linear_problem(assumed, model))
    if refusal:
        raise InputError(refusal)


def fit_levels(rig: Rig, responses: Array, refit: bool) -> tuple[dict[str, Any], list[str]]:
    """Fit what `rig` leaves out to `(samples, sensors)` in SI units. With `refit`, also the priors and the model
    error that it gives. Returns the changes to its tables, and the signs of a poor fit."""
    rig, stated = _stated(rig, refit)
    model = discrete_model(rig)
    segments = _segments(rig, model, responses)
    biases = _wandering_bias(rig, segments)
    segments = segments - biases - _gauges_drift(rig, model, segments)
    levels = most_likely(rig, model, segments, stated)
    silent = np.all(np.mean(segments**2, axis=(0, 1)) < (_LEAST_SIGNAL_TO_NOISE * levels.noise) ** 2)
    _raise_faint_forces(rig, model, levels, stated, bool(silent))
    fitted = with_levels(rig, levels)
    refusal = layout_problem(fitted, linear_problem(fitted, model))
    if refusal:
        raise InputError(f"with the force and noise levels of this recording, {refusal}")
    faults = _discarded_sensors(rig, segments, levels, stated)
    if (
        np.isnan(stated.model_error)
        and levels.model_error > _LARGE_MODEL_ERROR
        and not rig.structure.is_nonlinear
    ):
        faults.append(POOR_MODEL)
    changes = _changes(rig, levels, stated)
    may_find_zeros = (
        rig.estimator.find_zeros is None
        and method_of(rig).finds_bias
        and not isinstance(rig.structure, Measured)
    )
    if may_find_zeros and _has_wandering_bias(rig, segments, biases, levels):
        changes["estimator"]["find_zeros"] = True
    return changes, faults


def _has_wandering_bias(rig: Rig, segments: Array, biases: Array, levels: PriorLevels) -> bool:
    """Whether an accelerometer's `biases` `(segments, sensors)` scatter more than its noise and vibration explain."""
    is_accelerometer = [KINDS[sensor.kind].zero_wanders for sensor in rig.sensors]
    from_noise = 1.3 * levels.noise / len(segments) ** 0.5  # a Blackman taper raises a mean's scatter by 1.3
    expected_scatter = np.hypot(from_noise, _LEAKED * segments.std(axis=(0, 1)))
    return len(biases) >= 4 and bool(
        np.any((biases.std(axis=0) > _WANDERING * expected_scatter) & is_accelerometer)
    )


def _discarded_sensors(rig: Rig, segments: Array, levels: PriorLevels, stated: PriorLevels) -> list[str]:
    """Where sensors contradict each other, the likeliest explanation may be that a good one is all noise."""
    taper = np.hanning(len(segments))[:, None, None]
    power = np.mean(np.abs(np.fft.rfft(segments * taper, axis=0)) ** 2, axis=1) / np.sum(taper**2)
    white = np.sqrt(np.median(power, axis=0))  # real noise cannot be far above most of the spectrum
    discarded = (levels.noise > 0.5 * segments.std(axis=(0, 1))) & (levels.noise > 3 * white)
    return [
        f"sensor {rig.sensors[index].name!r} contradicts the model or the other sensors, and the fit treats its "
        "signal as noise, so the forces may have large errors or the wrong sign; check the sign, unit and position "
        "of every sensor"
        for index in np.flatnonzero(discarded & np.isnan(stated.noise))
    ]


def _changes(rig: Rig, levels: PriorLevels, stated: PriorLevels) -> dict[str, Any]:
    rounded = np.array([significant(value) for value in levels.values])
    fitted = levels.like(np.where(np.isnan(stated.values), rounded, np.nan))
    if np.isnan(stated.model_error) and stated.floor == 0:
        fitted.floor[:] = 0.0  # left out, it would follow the model error

    def table(**keys: float) -> dict[str, float]:
        return {key: float(value) for key, value in keys.items() if not np.isnan(value)}

    links = (
        {"link_error": np.nan_to_num(fitted.link_error).tolist()} if np.isnan(stated.link_error).any() else {}
    )
    return {
        "force": [
            table(rms=rms, bandwidth=bandwidth)
            for rms, bandwidth in zip(fitted.rms, fitted.bandwidth, strict=True)
        ],
        "sensor": [
            table(noise=significant(n / s.to_si)) for n, s in zip(fitted.noise, rig.sensors, strict=True)
        ],
        "estimator": table(model_error=fitted.model_error[0], noise_floor=fitted.floor[0]) | links,
    }


def _stated(rig: Rig, refit: bool) -> tuple[Rig, PriorLevels]:
    """The levels with NaN for those to fit, and a rig that has a place for each."""
    is_open = refit or not {"model_error", "link_error"} & rig.estimator.model_fields_set
    links = _unmodelled_links(rig) if is_open else np.zeros(0, bool)
    if links.any():
        unknown = rig.estimator.model_copy(update={"link_error": np.where(links, np.nan, 0.0).tolist()})
        rig = rig.model_copy(update={"estimator": unknown})
    stated = PriorLevels.stated(rig)
    if refit:
        stated.rms[:] = stated.model_error[:] = stated.floor[:] = np.nan
        stated.bandwidth[[force.prior != "white" for force in rig.forces]] = np.nan
    if np.isnan(stated.floor) and np.isnan(stated.noise).all():
        stated.floor[:] = 0.0  # the fitted noises already hold it
    return rig, stated


def _unmodelled_links(rig: Rig) -> NDArray[np.bool_]:
    """The links of a chain whose nonlinear force the method lacks, and the sensors can tell from the loads."""
    chain = rig.structure
    if not isinstance(chain, Chain) or method_of(rig).nonlinear or not all(f.is_located for f in rig.forces):
        return np.zeros(0, bool)
    none = [0.0] * len(chain.springs)
    assembly = ChainAssembly(chain)
    loads = ports_of(rig, assembly).loads
    unlike_loads = assembly.extension - assembly.extension @ loads @ np.linalg.pinv(loads)
    is_cubic = np.logical_or(chain.cubic_springs or none, chain.cubic_dampers or none)
    return is_cubic & (np.abs(unlike_loads).max(axis=1) > 1e-6)


def working_sensors(rig: Rig, samples: Array) -> list[int]:
    """The sensors that have changing values for most of the time that any has."""
    present, working = np.isfinite(samples), []
    for index, sensor in enumerate(rig.sensors):
        values = samples[present[:, index], index]
        if 2 * len(values) > present.sum(axis=0).max() and np.ptp(values) > 1e-30:
            working.append(index)
        elif sensor.noise is None:
            raise InputError(
                f"sensor {sensor.name!r} is constant or mostly missing in the recording, so its noise cannot be "
                "fitted; give its noise, or remove it"
            )
        else:
            log.warning("sensor %r is constant or mostly missing, and is left out of the fit", sensor.name)
    if len(working) < len(rig.forces):
        raise InputError("too few sensors have changing values in the recording; record while the forces act")
    return working


def _segments(rig: Rig, model: DiscreteModel, samples: Array) -> Array:
    budget = np.clip(_WORK / (len(model.a) + len(rig.sensors)) ** 2, _FEWEST_SAMPLES, _MOST_SAMPLES)
    segments = excerpt.segments_of(samples, int(budget))
    if segments is None:
        raise InputError(
            f"the fit needs {excerpt.SHORTEST} samples in a row with every sensor present, and works best with "
            "thousands; give a longer recording, or give rms, bandwidth and noise in the rig file"
        )
    return segments


def _wandering_bias(rig: Rig, segments: Array) -> Array:
    """Each segment's steady speeds and accelerometer biases, which the fit would take for a huge slow force."""
    taper = np.blackman(len(segments))  # keeps the vibration out of the mean
    means = np.tensordot(taper / taper.sum(), segments, 1)
    return means * [
        KINDS[sensor.kind].zero_wanders or rig.sees_steady_speed(sensor) for sensor in rig.sensors
    ]


def _gauges_drift(rig: Rig, model: DiscreteModel, segments: Array) -> Array | float:
    """The slow part of what drifting gauges read that no load explains, which the fit would take for model error."""
    if not any(sensor.drift for sensor in rig.sensors):
        return 0.0
    assumed = with_assumed_levels(rig, model)
    problem = linear_problem(assumed, model)
    per_si = problem.sensor_factors / np.array([sensor.recorded_to_si for sensor in rig.sensors])
    patterns = drift_of(assumed, problem)[0]
    shares = np.linalg.pinv(np.hstack([patterns, steady_response(assumed, problem)[0]]))[: patterns.shape[1]]
    powers = np.vander(np.linspace(-1, 1, len(segments)), 3)
    taper = np.hanning(len(segments))[:, None]
    slow = np.tensordot(powers, np.tensordot(np.linalg.pinv(powers * taper) * taper.T, segments, 1), 1)
    return slow * per_si @ (patterns @ shares).T / per_si


def _raise_faint_forces(
    rig: Rig, model: DiscreteModel, levels: PriorLevels, stated: PriorLevels, silent: bool
) -> None:
    """A force that did not act would get an rms near zero, and never be seen again."""

    def faint() -> NDArray[np.bool_]:
        trial = with_levels(rig, levels)
        return faint_forces(trial, linear_problem(trial, model)) & np.isnan(stated.rms)

    quiet = faint() | (silent & np.isnan(stated.rms))
    if quiet.all():
        raise InputError(
            "the recording shows no force above the sensors' noise; record while the forces act, "
            "or correct the sensors' noise and unit"
        )
    if not quiet.any():
        return
    levels.bandwidth[quiet & np.isnan(stated.bandwidth)] = np.median(levels.bandwidth[~quiet])
    levels.rms[quiet] = 1e-3 * levels.rms[~quiet].max()
    for _ in range(16):
        still = faint() & quiet
        if not still.any():
            break
        levels.rms[still] *= 2
    for index in np.flatnonzero(quiet):
        log.warning(
            "force %r does not show in this recording; its rms is set near the smallest force that the sensors "
            "can detect, so raise rms if the force can be larger",
            rig.forces[index].name,
        )
