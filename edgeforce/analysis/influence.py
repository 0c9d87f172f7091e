"""Influence lines from the passages of a known vehicle.

Each gauge's line is the model's, times a gain, plus three corrections: a smooth one along the beam, a fine one that
can round or move a corner, and one beyond the beam's ends, where a real deck still carries load. Each correction is a
sum of bells whose heights have a normal prior. The prior's size is set by the evidence (MacKay, 1992), so a beam that
is like its model keeps the model's shape. The lines, and each passage's speed and time, are fitted together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from edgeforce.estimators.passage_spectrum import PassageSpectrum, Spectra, flattened, joined, whitened
from edgeforce.numerics.arrays import Array
from edgeforce.rig.weighing import ReferenceVehicle
from edgeforce.structures.influence import InfluenceLines

LIKE_THE_MODEL = 0.05
"""With a smaller misfit, the model's lines have about the right shape."""
_APPROACH = 8.0  # m beyond each end, in which an axle may still be felt
_STEP = 0.1  # m between the stored points of a line: well below `_FINE_WIDTH`
_MOST_POINTS = 1000  # of a line; a longer beam gets a larger step
_SMOOTH_BELLS = 10  # along the beam
_FINE_WIDTH = 0.3  # m: about the length over which a deck spreads a wheel's load
_MOST_FINE_BELLS = 80  # it limits the unknowns on a long beam
_APPROACH_WIDTH = 0.8  # m: of the bells beyond the beam's ends, a tenth of `_APPROACH`
_FIRST_SIZES = (0.1, 0.05, 0.02, 0.05)  # of a line's height: the gain, and the three corrections
_SMALLEST_SIZE = 1e-4  # of a line's height; it keeps a prior's precision finite
_ROUNDS = 12  # of Gauss-Newton; the second half also fits the weights
_NUDGE = 1e-3  # of a speed, for its derivative
_LARGEST_MOVE = 0.5  # m in one round
_LARGEST_SPEED_CHANGE = 0.05  # of a speed, in one round


@dataclass(frozen=True)
class ReferencePassage:
    """One passage of the known vehicle."""

    spectrum: PassageSpectrum
    speed: float
    time: float
    """Of the first axle at the lines' centre, in seconds from the passage's start."""
    gains: Array
    """For each gauge, its reading divided by the model's."""
    misfit: float
    """Of the model's lines with those gains."""


def _train(vehicle: ReferenceVehicle, speed: float, frequencies: Array) -> Spectra:
    """The spectrum of its row of axles, with the first at time 0."""
    lags = np.cumsum([0.0, *vehicle.spacings]) / abs(speed)
    return np.array(vehicle.axles) @ np.exp(-2j * np.pi * np.outer(lags, frequencies))


def _response(
    lines: InfluenceLines, vehicle: ReferenceVehicle, speed: float, time: float, at: Array
) -> Spectra:
    """`(frequencies, lines)`."""
    train = _train(vehicle, speed, at) * np.exp(-2j * np.pi * time * at)
    return train[:, None] * lines.passing(np.array([speed]), at)[0]


def located(spectrum: PassageSpectrum, model: InfluenceLines, vehicle: ReferenceVehicle) -> ReferencePassage:
    """The speed and time at which the vehicle best matches a passage, whatever each gauge's gain and sign."""
    frequencies = spectrum.frequencies
    size = 4 * len(spectrum.frequencies)
    forward = model.trial_speeds(spectrum.seconds)
    power = np.sum(np.abs(spectrum.values) ** 2, axis=0)
    best = (-1.0, 0.0, 0.0)
    for speed in [*forward.tolist(), *(-forward).tolist()]:
        expected = _response(model, vehicle, speed, 0.0, frequencies)
        matches = size * np.fft.ifft(expected.conj() * spectrum.values, size, axis=0).real
        gains = matches / np.sum(np.abs(expected) ** 2, axis=0)
        explained = np.sum(gains * matches / power, axis=1)
        at = int(np.argmax(explained))
        if explained[at] > best[0]:
            best = explained[at], speed, at * spectrum.period / size
    _, speed, time = best
    expected = _response(model, vehicle, speed, time, frequencies)
    slow = expected.conj() * spectrum.slow_weights**2  # bounce must not enter a gain
    gains = np.sum(slow * spectrum.values, axis=0).real / np.sum(slow * expected, axis=0).real
    return ReferencePassage(spectrum, speed, time, gains, spectrum.misfit(gains * expected))


def on_stored_places(model: InfluenceLines) -> InfluenceLines:
    """The model's lines at the places of a measured one."""
    length = float(model.places[-1])
    step = _STEP * np.ceil((length + 2 * _APPROACH) / _STEP / _MOST_POINTS)
    places = -_APPROACH + step * np.arange(np.ceil((length + 2 * _APPROACH) / step) + 1)
    values = np.transpose([np.interp(places, model.places, line, 0.0, 0.0) for line in model.values.T])
    return replace(model, first=-_APPROACH, step=float(step), values=values)


def _bells(places: Array, length: float) -> list[Array]:
    """`(places, bells)` for each of the three corrections."""

    def row(start: float, end: float, width: float) -> Array:
        centres = np.linspace(start, end, round((end - start) / width) + 1)
        return np.exp(-(((places[:, None] - centres) / width) ** 2))

    on_beam = np.sqrt(np.sin(np.pi * np.clip(places / length, 0, 1)))[:, None]
    far, width = _APPROACH - 2 * _APPROACH_WIDTH, _APPROACH_WIDTH
    return [
        on_beam * row(0.0, length, length / _SMOOTH_BELLS),
        row(0.0, length, max(_FINE_WIDTH, length / _MOST_FINE_BELLS)),
        np.hstack([row(-far, 0.0, width), row(length, length + far, width)]),
    ]


def scaled_lines(runs: Sequence[ReferencePassage], model: InfluenceLines) -> InfluenceLines:
    """The model's lines with the gauges' gains, and no correction of their shape."""
    lines = on_stored_places(model)
    return replace(lines, values=lines.values * np.median([run.gains for run in runs], axis=0))


def fitted_lines(
    runs: Sequence[ReferencePassage], model: InfluenceLines, vehicle: ReferenceVehicle
) -> InfluenceLines:
    """From runs in one direction. The result keeps the model's `uncertainty`."""
    lines = scaled_lines(runs, model)
    nominal = lines.values
    heights = np.abs(nominal).max(axis=0)
    gauges = nominal.shape[1]
    bells = _bells(lines.places, float(model.places[-1]))
    shapes = np.hstack([nominal / heights, *bells])
    # An unknown is one shape's share in one gauge's line. A gauge takes its own nominal line, and every bell.
    shape_kinds = np.repeat(np.arange(4), [gauges, *(each.shape[1] for each in bells)])
    shape_of, gauge_of = np.nonzero(np.vstack([np.eye(gauges), np.ones((len(shape_kinds) - gauges, gauges))]))
    kinds = shape_kinds[shape_of]
    count = len(shape_of)
    basis = replace(lines, values=shapes)
    sizes, shares = np.array(_FIRST_SIZES), np.zeros(count)
    motions = np.array([[run.speed, run.time] for run in runs])
    # Weights that look past vibration lean on the ratios between the gauges. Where the model has those wrong,
    # they would shrink the lines; plain weights do not, but let some bounce into them.
    is_like_model = np.median([run.misfit for run in runs]) < LIKE_THE_MODEL
    weights = [
        run.spectrum.first_weights() if is_like_model else run.spectrum.plain_weights() for run in runs
    ]

    def lines_of(shares: Array) -> InfluenceLines:
        mix = np.zeros((shapes.shape[1], gauges))
        mix[shape_of, gauge_of] = shares
        return replace(lines, values=nominal + shapes @ mix * heights)

    for round_number in range(_ROUNDS):
        present = lines_of(shares)
        prior = np.append(sizes[kinds] ** -2, np.zeros(motions.size))
        normal = np.diag(prior)
        slope = -prior * np.append(shares, np.zeros(motions.size))
        for number, (run, (speed, time)) in enumerate(zip(runs, motions.tolist(), strict=True)):
            at = run.spectrum.frequencies
            response = _response(present, vehicle, speed, time, at)
            if round_number >= _ROUNDS // 2:
                after = run.spectrum.weights_after(response)
                weights[number] = after if is_like_model else joined(run.spectrum.plain_weights(), after)
            by_shape = _response(basis, vehicle, speed, time, at).T[shape_of, :, None]
            by_share = by_shape * (weights[number] * heights[:, None]).swapaxes(0, 1)[gauge_of]
            by_speed = (_response(present, vehicle, speed * (1 + _NUDGE), time, at) - response) / _NUDGE
            by_motion = whitened(np.array([by_speed, -2j * np.pi * at[:, None] * response]), weights[number])
            slopes = flattened(np.concatenate([by_share, by_motion]))
            unknowns = np.append(np.arange(count), count + 2 * number + np.arange(2))
            normal[np.ix_(unknowns, unknowns)] += slopes @ slopes.T
            slope[unknowns] += slopes @ flattened(whitened(run.spectrum.values - response, weights[number]))
        covariance = scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal), np.eye(len(normal)))
        step = covariance @ slope
        faster, later = step[count:].reshape(-1, 2).T
        moves = np.abs(later * motions[:, 0]).max() / _LARGEST_MOVE
        part = 1 / max(1.0, moves, np.abs(faster).max() / _LARGEST_SPEED_CHANGE)
        shares = shares + part * step[:count]
        motions = np.column_stack([motions[:, 0] * np.exp(part * faster), motions[:, 1] + part * later])
        # MacKay's update: a prior's variance is the sum of its squared shares / the number that the data determine.
        determined = np.bincount(kinds, 1 - (np.diagonal(covariance) * prior)[:count])
        by_evidence = np.sqrt(np.bincount(kinds, shares**2) / np.maximum(determined, 1e-9))
        sizes[1:] = np.maximum(by_evidence[1:], _SMALLEST_SIZE)
    return lines_of(shares)
