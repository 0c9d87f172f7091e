"""Records as spectra on one grid, with the noise at each frequency found before any model is fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import convolve1d, median_filter

from edgeforce.analysis.calibration.records import CalibrationRecord
from edgeforce.analysis.calibration.tones import at_tones
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, Complex

Band = tuple[float, float]

_LONGEST_PIECE = 32_768  # samples; it limits the work of the fit
_MOST_OPEN_PIECES = 8  # each adds the unknowns of its transient
_SILENCE = 0.2  # of a record's length: zeros that are put before one that starts at rest
_FEWEST_BINS = 24  # in the band, for a fit
# However clean the data, the fit ignores errors below these shares of the response.
_ENOUGH_IN_BAND = 0.01
_ENOUGH_OUTSIDE = 0.05
_FAINT_OUTSIDE = 1e-3  # of the power in the band: what an anti-alias filter leaves must not steer the fit


@dataclass(frozen=True)
class Spectra:
    """`responses = H forces + transient + noise` at each bin. A piece has a transient only if it is `open`:
    if it does not both start and end at rest. Sensors are in SI."""

    rate: float
    frequency: Array
    """(bins,), Hz; without 0, where offsets lie, and the Nyquist frequency."""
    band: Band
    responses: Complex
    """(pieces, bins, sensors)."""
    forces: Complex
    """(pieces, bins, forces)."""
    open: NDArray[np.bool_]
    noise: Array
    """(bins, sensors): the variance of `responses` that no smooth linear response explains."""
    samples: float
    """How many samples of a piece were recorded, on average; the rest are silence."""
    given_weights: Array | None = None
    is_lines: bool = False
    """The bins are a drive's tones or an analyser's lines, and hold no leakage."""

    @cached_property
    def spacing(self) -> float:
        """Hz between the bins, as a rule."""
        return float(np.median(np.diff(self.frequency)))

    @cached_property
    def z(self) -> Complex:
        return np.exp(2j * np.pi * self.frequency / self.rate)

    @cached_property
    def in_band(self) -> NDArray[np.bool_]:
        return (self.frequency >= self.band[0]) & (self.frequency <= self.band[1])

    @cached_property
    def power(self) -> Array:
        """(bins, sensors), of the responses."""
        return smoothed(np.mean(np.abs(self.responses) ** 2, axis=0), 3)

    @cached_property
    def weights(self) -> Array:
        """(bins, sensors). Inverting a response needs its valleys as much as its peaks, so errors are relative."""
        if self.given_weights is not None:
            return self.given_weights
        enough = np.where(self.in_band, _ENOUGH_IN_BAND, _ENOUGH_OUTSIDE)[:, None]
        faint = np.where(self.in_band, 1e-12, _FAINT_OUTSIDE)[:, None] * np.median(
            self.power[self.in_band], axis=0
        )
        return 1 / (self.noise + enough**2 * self.power + faint + 1e-200)

    @cached_property
    def force_products(self) -> Complex:
        """(bins, forces, forces), summed over the pieces."""
        return np.einsum("pki,pkj->kij", self.forces.conj(), self.forces)

    @cached_property
    def conjugate_forces(self) -> Complex:
        """(forces, pieces, bins), laid out for sums over the pieces."""
        return np.moveaxis(self.forces, 2, 0).conj().copy()

    @cached_property
    def coherence(self) -> Array:
        """(bins, sensors): the share of the responses' power that follows linearly from the forces."""
        return np.clip(1 - self.noise / (smoothed(self.power, 9) + 1e-300), 0, 1)

    def of_sensors(self, sensors: list[int]) -> "Spectra":
        return replace(self, responses=self.responses[..., sensors], noise=self.noise[:, sensors])

    def advanced(self, samples: int) -> "Spectra":
        """With the forces earlier by so many samples."""
        return replace(self, forces=self.forces * self.z[:, None] ** samples)

    def measured_response(self, width: int) -> Complex:
        """The H1 estimate (bins, sensors, forces), averaged over `width` bins."""
        products = smoothed(self.force_products, width)
        cross = smoothed(np.einsum("pki,pks->kis", self.forces.conj(), self.responses), width)
        return (np.linalg.pinv(products, hermitian=True) @ cross).transpose(0, 2, 1)


def through(transfer: Complex, inputs: Complex) -> Complex:
    """From `(bins, outputs, inputs)` and `(pieces, bins, inputs)`, the outputs `(pieces, bins, outputs)`."""
    return np.einsum("koi,pki->pko", transfer, inputs)


def band_passed(values: Array, rate: float, band: Band) -> Array:
    """Along the first axis, without the mean."""
    frequency = np.fft.rfftfreq(len(values), 1 / rate)
    spectrum = np.fft.rfft(values, axis=0)
    spectrum[(frequency < max(band[0], frequency[1])) | (frequency > band[1])] = 0
    return np.fft.irfft(spectrum, len(values), axis=0)


def smoothed(values: np.ndarray, width: int) -> np.ndarray:
    """Along the first axis. A direct sum, since a running one would drown the valleys in the peaks' round-off."""
    window = np.hanning(width + 2)[1:-1]
    return convolve1d(values, window / window.sum(), axis=0, mode="reflect") if width > 1 else values


def make_spectra(records: Sequence[CalibrationRecord], to_si: Array, rate: float, band: Band) -> Spectra:
    tables = [
        (record.centred(rate) * _equalising_gain(record, records), record.quiet_samples is not None)
        for record in records
    ]
    moving = [len(table) for table, rested in tables if not rested]
    length = min(moving) if moving else round(max(len(table) for table, _ in tables) * (1 + _SILENCE))
    length = min(_LONGEST_PIECE, length if moving else scipy.fft.next_fast_len(length))
    if length * (band[1] - band[0]) / rate < _FEWEST_BINS:
        raise InputError(
            f"the records are too short to resolve {band[0]:g} to {band[1]:g} Hz; record at least "
            f"{(_FEWEST_BINS + 40 * (band[1] - band[0]) / rate) / (band[1] - band[0]):.3g} s, or widen --band"
        )
    sensors = len(to_si)
    pieces = [piece for table, rested in tables for piece in _pieces(table, rested, length, sensors)]
    pieces = _strongest(pieces, sensors)
    if moving:
        tonal = _of_tones(np.array([piece for piece, _ in pieces]), to_si, rate, band)
        if tonal:
            return tonal
    spectra = np.array([scipy.fft.rfft(piece, axis=0)[1 : (length + 1) // 2] for piece, _ in pieces])
    responses = spectra[..., :sensors] * to_si
    forces = spectra[..., sensors:]
    is_open = np.array([is_open for _, is_open in pieces])
    frequency = np.arange(1, spectra.shape[1] + 1) * rate / length
    samples = float(np.mean([min(length, len(table)) for table, _ in tables]))
    noise = local_noise(responses, forces, is_open)
    return Spectra(rate, frequency, band, responses, forces, is_open, noise, samples)


def _of_tones(pieces: Array, to_si: Array, rate: float, band: Band) -> Spectra | None:
    sensors = len(to_si)
    found = at_tones(pieces, pieces.shape[2] - sensors, (band[0] / rate, band[1] / rate))
    if not found:
        return None
    shares, spectra, beside = found
    responses = spectra[..., :sensors] * to_si
    forces = spectra[..., sensors:]
    closed = np.zeros(len(pieces), bool)
    # Tones that lie far apart cannot be smooth enough for the local method, so its noise is capped.
    most = beside[:, :sensors] * to_si**2 + _ENOUGH_OUTSIDE**2 * np.mean(np.abs(responses) ** 2, axis=0)
    noise = np.minimum(local_noise(responses, forces, closed), most)
    samples = float(np.mean(np.abs(forces) ** 2) / np.mean(pieces[..., sensors:].var(axis=1)))
    return Spectra(rate, shares * rate, band, responses, forces, closed, noise, samples, is_lines=True)


def _equalising_gain(record: CalibrationRecord, records: Sequence[CalibrationRecord]) -> float:
    """Where a structure is not quite linear, the loudest record must not dominate the fit."""
    force = record.strongest_force
    levels = [other.forces[:, force].std() for other in records if other.strongest_force == force]
    return float(np.clip(np.median(levels) / record.forces[:, force].std(), 0.1, 2.0))


def _pieces(table: Array, rested: bool, length: int, sensors: int) -> Iterator[tuple[Array, bool]]:
    """Stretches of `length` samples, and whether each is open.

    Known silence before a hit is what tells the hit's response from a transient, which looks much the same.
    """
    if rested:
        table = np.pad(table, ((max(length - len(table), int(length * _SILENCE / 1.25)), 0), (0, 0)))
    count = -(-len(table) // length)
    starts = np.linspace(0, len(table) - length, count).astype(int)
    # A piece in which no force acts adds much work, and little else.
    force_stds = np.array([table[start : start + length, sensors:].std(axis=0) for start in starts])
    acting = force_stds > np.maximum(0.05 * force_stds.max(axis=0), 0.005 * force_stds.max())
    for start in starts[acting.any(axis=1)]:
        piece = table[start : start + length]
        levels = np.array([part.std(axis=0) for part in np.array_split(piece[:, :sensors], 50)])
        yield piece, not (rested and start == 0 and np.all(levels[-1] < 0.01 * levels.max(axis=0)))


def _strongest(pieces: list[tuple[Array, bool]], sensors: int) -> list[tuple[Array, bool]]:
    """Each open piece adds unknowns, so only so many are kept: for each force, those where it is strongest."""
    candidates = [at for at, (_, is_open) in enumerate(pieces) if is_open]
    strength = np.array([piece[:, sensors:].std(axis=0) for piece, _ in pieces])[candidates]
    ranked = dict.fromkeys(np.argsort(-strength, axis=0).ravel().tolist())
    dropped = {candidates[at] for at in list(ranked)[max(_MOST_OPEN_PIECES, 3 * strength.shape[1]) :]}
    return [piece for at, piece in enumerate(pieces) if at not in dropped]


def local_noise(responses: Complex, forces: Complex, is_open: NDArray[np.bool_]) -> Array:
    """The local rational method (McKelvey and Guérin, 2012): over a few bins a response is a ratio of
    quadratics, and what such a ratio leaves is noise.

    With quadratics `N`, `T` and `D` in the frequency, and `D(0) = 1`, each window of bins minimises

        sum of |D response - N forces - T|^2

    `T` is the transient of an open piece. The minimum, divided by the mean of `|D|^2` and by the degrees of freedom,
    is the noise's variance.
    """
    pieces, bins, sensors = responses.shape
    unknowns = 2 + 3 * (forces.shape[2] + int(is_open.sum()))
    width = min(bins, max(9, -(-(unknowns + 10) // pieces), 3 * forces.shape[2] + 4))
    starts = np.unique(np.minimum(np.arange(0, bins, width), bins - width))
    windows = starts[:, None] + np.arange(width)
    powers = np.linspace(-1, 1, width)[:, None] ** np.arange(3)
    transients = np.broadcast_to(np.eye(pieces)[:, None, is_open], (pieces, bins, int(is_open.sum())))
    drives = np.concatenate([forces, transients], axis=2)[:, windows].swapaxes(0, 1)
    numerator = (drives[..., None] * powers[:, None]).reshape(len(starts), pieces * width, -1)
    noise = np.empty((len(starts), sensors))
    for sensor in range(sensors):
        target = responses[:, windows, sensor].swapaxes(0, 1).reshape(len(starts), -1, 1)
        design = np.concatenate([numerator, -target * np.tile(powers[:, 1:], (pieces, 1))], axis=2)
        sizes = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        design = design / sizes
        adjoint = design.conj().swapaxes(1, 2)
        solution = np.linalg.solve(adjoint @ design + 1e-13 * np.eye(unknowns), adjoint @ target)
        denominator = 1 + powers[:, 1:] @ (solution / sizes.swapaxes(1, 2))[:, -2:]
        residual = np.sum(np.abs(target - design @ solution) ** 2, axis=(1, 2))
        noise[:, sensor] = residual / np.mean(np.abs(denominator) ** 2, axis=(1, 2))
    noise = smoothed(median_filter(noise, size=(3, 1), mode="nearest"), 5) / max(1, pieces * width - unknowns)
    return np.column_stack([np.interp(np.arange(bins), starts + width / 2, column) for column in noise.T])
