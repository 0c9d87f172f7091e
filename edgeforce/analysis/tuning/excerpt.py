"""Picks the stretches of a recording that the fit sees, in fixed memory however long the recording is."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse.linalg
from numpy.lib.stride_tricks import sliding_window_view

from edgeforce.analysis.inspection.spikes import spikes_in
from edgeforce.numerics.arrays import Array, true_runs, windows_of

SHORTEST = 128
"""Samples in a segment of the likelihood, which needs a power of 2."""
_LONGEST = 2048  # samples in such a segment
_WINDOW = 2 * _LONGEST  # samples that are kept or dropped together
_WINDOWS = 24  # that are kept; it limits the memory
_GLITCH = 6.0  # times the largest neighbouring step: far beyond noise, or the peak of a hit's response
_LONGEST_FILLED = 4  # samples in a gap; a longer gap ends a segment
_ORDER = 24  # of the autoregression that fills gaps: two poles for each of a dozen modes


def sample_of(blocks: Iterable[Array], length: int = _WINDOW, windows: int = _WINDOWS) -> Array:
    """A short recording whole; of a long one, evenly spaced windows and the strongest, with NaN between them."""
    kept: dict[int, Array] = {}
    strongest: dict[int, Array] = {}
    highest_level, stride = -np.inf, 1
    for index, window in enumerate(windows_of(blocks, length)):
        level = _signal_level(window)
        if level > highest_level:
            strongest, highest_level = {index: window}, level
        if index % stride == 0:
            kept[index] = window
        if len(kept) > windows:
            stride *= 2
            kept = {at: held for at, held in kept.items() if at % stride == 0}
    kept |= strongest
    pieces = [
        kept[index]
        if index + 1 in kept
        else np.pad(kept[index], ((0, _LONGEST_FILLED + 1), (0, 0)), constant_values=np.nan)
        for index in sorted(kept)
    ]
    return np.concatenate(pieces) if pieces else np.empty((0, 0))


def without_glitches(samples: Array) -> Array:
    """With NaN for each single value that stands far out from all around it. One would be fitted as much noise."""
    cleaned = samples.copy()
    if len(samples) < SHORTEST:
        return cleaned
    for column in cleaned.T:
        column[spikes_in(column, _GLITCH)] = np.nan
    return cleaned


def with_short_gaps_filled(samples: Array) -> Array:
    """Scattered missing values become those that an autoregression of their own sensor finds likeliest (Janssen)."""
    filled = samples.copy()
    for column in filled.T:
        gaps = true_runs(np.isnan(column))
        is_short = np.diff(gaps)[:, 0] <= _LONGEST_FILLED
        unknown = np.zeros(len(column), bool)
        for first, end in gaps[is_short]:
            unknown[first:end] = True
        for first, end in true_runs(np.isfinite(column) | unknown):
            if end - first >= SHORTEST and 0 < unknown[first:end].mean() < 0.2:
                _fill(column[first:end], unknown[first:end])
    return filled


def _fill(values: Array, unknown: np.ndarray) -> None:
    """In place. It alternates between fitting the autoregression, and minimising its errors over the unknown values."""
    mean = values[~unknown].mean()
    places = np.flatnonzero(unknown)
    centred = values - mean
    centred[places] = np.interp(places, np.flatnonzero(~unknown), centred[~unknown])
    for _ in range(4):
        lagged = sliding_window_view(centred, _ORDER + 1)[:: 1 + len(values) // 20_000]
        taps = np.append(-np.linalg.lstsq(lagged[:, :-1], lagged[:, -1])[0], 1.0)
        errors = scipy.sparse.diags(
            taps, range(_ORDER + 1), (len(values) - _ORDER, len(values)), format="csc"
        )
        by_unknown = errors[:, places]
        normal = by_unknown.T @ by_unknown + 1e-6 * scipy.sparse.identity(len(places))
        centred[places] -= scipy.sparse.linalg.spsolve(normal.tocsc(), by_unknown.T @ (errors @ centred))
    values[places] = centred[places] + mean


def segments_of(samples: Array, budget: int) -> Array | None:
    """`(length, segments, sensors)` with no NaN and about `budget` samples; None if no stretch is long enough."""
    edges = true_runs(np.isfinite(samples).all(axis=1))
    spans = edges[:, 1] - edges[:, 0]
    if not np.any(spans >= SHORTEST):
        return None
    length = _LONGEST
    while spans[spans >= length].sum() < spans[spans >= SHORTEST].sum() / 2:
        length //= 2
    # Segments overlap a little, rather than leave the end of a stretch unseen.
    segments = [
        samples[start : start + length]
        for first, end in edges[spans >= length]
        for start in np.linspace(first, end - length, -((first - end) // length)).astype(int)
    ]
    segments.sort(key=_signal_level, reverse=True)
    chosen = np.linspace(0, len(segments) - 1, min(len(segments), max(2, budget // length))).astype(int)
    return np.stack([segments[index] for index in chosen], axis=1)


def _signal_level(samples: Array) -> float:
    """The sum of the logarithms of the sensors' variances, which ranks windows whatever the units and offsets.

    A window with long gaps ranks below any without.
    """
    present = np.isfinite(samples)
    count = np.maximum(present.sum(axis=0), 1)
    centred = np.where(present, samples - np.sum(samples, axis=0, where=present) / count, 0.0)
    variance = np.where(present.mean(axis=0) > 0.9, np.sum(centred**2, axis=0) / count, 0.0)
    return float(np.sum(np.log(np.where(variance > 0, variance, 1e-300))))
