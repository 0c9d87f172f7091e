"""Finds the correction: a scan of the frequencies, then ever freer fits, each judged on bins that it did not see."""

from dataclasses import dataclass

import numpy as np

from edgeforce.analysis.updating.periodogram import Periodogram, Spectra
from edgeforce.analysis.updating.response import Response
from edgeforce.analysis.updating.unknowns import PRIORS, Unknowns
from edgeforce.analysis.updating.whittle import State, Whittle
from edgeforce.numerics.arrays import Array
from edgeforce.structures.correction import Factors

FEWEST_BINS = 60
_SCAN = np.arange(-0.2, 0.2001, 0.01)  # logarithms of the factor on all frequencies
_BINS, _FEWER_BINS, _SCANNED_BINS = 4000, 1200, 800
_WORK = 6e9  # multiply-adds for one Fisher information
_CLEARLY_BETTER = 3.0  # in log-likelihood
_LEAST_SHRINK = 0.05
_IMPLAUSIBLE, _FAR, _LOW_MODES = 8.0, 5.0, 3  # standard deviations, and modes
_WHOLE = ("frequency", "damping")


@dataclass(frozen=True)
class Update:
    likelihood: Whittle
    state: State
    drawing: tuple[Whittle, State]
    """The best that the uncorrected model can do."""
    plausible: tuple[Unknowns, Array, Array]
    """What the real structure may be, as a mean and a covariance: even where the drawing stays, it is not sure."""

    @property
    def factors(self) -> Factors:
        return self.likelihood.unknowns.factors(self.state.values)

    @property
    def mismatch(self) -> float:
        """The share of a sensor's amplitude that the model leaves unexplained, where the forces are strongest."""
        return self.likelihood.typical_mismatch(self.state)

    @property
    def is_plausible(self) -> bool:
        """False if a low mode had to move so far beyond its prior that a sensor is more likely at fault."""
        unknowns = self.likelihood.unknowns
        sizes, low = np.abs(self.state.values / unknowns.spread), slice(_LOW_MODES)
        poles = sizes[self.free.get("mode_frequencies", slice(0))][low]
        shapes = sizes[self.free.get("shapes", slice(0))].reshape(len(self.state.noise), -1)[:, :1]
        return bool(np.all(poles < _IMPLAUSIBLE) and np.all(shapes < 1.5 * _IMPLAUSIBLE))

    @property
    def is_far_fetched(self) -> bool:
        """Whether the factors on all frequencies and all damping are too large to take without a spare sensor."""
        sizes = self.state.values / self.likelihood.unknowns.spread
        return sum(float(np.sum(sizes[self.free.get(name, slice(0))] ** 2)) for name in _WHOLE) > _FAR**2

    @property
    def free(self) -> dict[str, slice]:
        return self.likelihood.unknowns.groups


def scanned_frequency(response: Response, bins: Periodogram, noise: Array, each_alone: bool = False) -> float:
    """The logarithm of the likeliest factor on all the frequencies.

    With `each_alone` every sensor may have a force of its own, so that a wrong sign or gain does no harm.
    """
    bins = bins.thinned(_SCANNED_BINS, response.low_resonances)
    unknowns = Unknowns(response, ["frequency"], np.zeros(0, int), 0.0)
    likelihood = Whittle(unknowns, bins, bins, noise)

    def cost(value: float) -> float:
        if each_alone:
            transfer = response.at(bins.omega, unknowns.factors(np.array([value]))).transfer
            return likelihood.roughness(transfer) + (value / PRIORS["frequency"]) ** 2 / 2
        return likelihood.total(likelihood.start(np.array([value]), 0.1))

    coarse = min(_SCAN, key=cost)
    return float(min(coarse + np.arange(-0.0075, 0.008, 0.0025), key=cost))


def best_update(response: Response, spectra: Spectra, may_move: bool) -> Update | None:
    """The plainest model that no freer one clearly beats. None if too little of the spectrum is excited."""
    span = spectra.with_signal(ratio=3.0)
    if len(span) < FEWEST_BINS:
        return None
    first = scanned_frequency(response, span, spectra.noise) if may_move else 0.0
    natural = response.omega * np.exp(first)
    in_band = np.flatnonzero(response.is_elastic & (natural < 1.5 * span.omega[-1]))
    sensors, inputs = span.values.shape[1], len(response.owners)
    rows = 2 * sensors * min(sensors, inputs)
    count = int(np.clip(_WORK / (rows * (60 + len(in_band) * (sensors + 3)) ** 2), _FEWER_BINS, _BINS))
    modes = _most_visible(response, in_band, span, int((_WORK / (rows * count)) ** 0.5 / (sensors + 3)) + 1)
    bins = span.thinned(count, natural[in_band])
    is_held = np.arange(len(bins)) // 2 % 4 == 1  # in pairs, since the taper ties neighbours together

    def likelihood(free: tuple[str, ...], chosen: Periodogram) -> Whittle:
        return Whittle(
            Unknowns(response, free, modes, float(np.median(bins.seconds)), first),
            chosen,
            bins,
            spectra.noise,
        )

    ladder: list[tuple[str, ...]] = [()]
    if may_move:
        # A shaker's force dips at each resonance. With no spare sensor that would pass for damping, or a shifted mode.
        is_alone = sensors <= inputs == len(response.rig.forces)
        ladder.append(_WHOLE[:1] if is_alone else _WHOLE)
    # A load of unknown place is not independent from mode to mode, and a freer model would bend to suit that.
    if may_move and sensors > inputs == len(response.rig.forces):
        ladder.append(tuple(PRIORS))
    fits: list[tuple[Whittle, State, Array]] = []
    spreads = []
    for free in ladder:
        fitting = likelihood(free, bins[~is_held])
        values = np.zeros(len(fitting.unknowns.spread))
        if free:
            known = fits[-1][1].values if len(fits) > 1 else [first]
            values[: len(known)] = known
        state, covariance = _settled(fitting, fitting.start(values, 0.1))
        spreads.append((fitting.unknowns, state.values, covariance))
        fits.append((fitting, state, likelihood(free, bins[is_held]).costs(state)))
    best = 0
    for index in range(1, len(fits)):
        gains = fits[best][2] - fits[index][2]
        is_plausible = abs(fits[index][1].values[0]) < _SCAN[-1] + 0.02
        if is_plausible and gains.sum() > max(_CLEARLY_BETTER, gains.std() * len(gains) ** 0.5):
            best = index
    final = likelihood(ladder[best], bins)
    final.shrink = fits[best][0].shrink
    state, covariance = final.descend(fits[best][1], 6)
    plausible = spreads[1] if may_move and not best else (final.unknowns, state.values, covariance)
    return Update(final, state, fits[0][:2], plausible)


def _settled(likelihood: Whittle, state: State) -> tuple[State, Array]:
    """Descend; then narrow the prior of each group that the data show to be less wrong than was feared (MacKay)."""
    state, covariance = likelihood.descend(state, 20)
    unknowns = likelihood.unknowns
    groups = [place for name, place in unknowns.groups.items() if name not in (*_WHOLE, "gauges")]
    if not groups:
        return state, covariance
    # In units of the stated priors, and with the likelihood taken as Gaussian about the optimum.
    precision = np.linalg.inv(covariance / np.outer(unknowns.spread, unknowns.spread))
    pull, shrink, values = precision @ (state.values / unknowns.spread), likelihood.shrink, state.values
    information = precision - np.diag(unknowns.prior(values, shrink)[1] * unknowns.spread**2)
    for _ in range(8):
        weights = unknowns.prior(values, shrink)[1] * unknowns.spread**2
        posterior = np.linalg.inv(information + np.diag(weights))
        values = posterior @ pull * unknowns.spread
        told, sizes = 1 - np.diag(posterior) * weights, (values / unknowns.spread) ** 2 * weights
        for place in groups:
            ratio = (sizes[place].sum() + 0.01) / (max(told[place].sum(), 0.0) + 0.01)
            shrink[place] = np.clip(shrink[place] * np.sqrt(ratio), _LEAST_SHRINK, 1.0)
    return likelihood.descend(state, 5)


def _most_visible(response: Response, modes: np.ndarray, bins: Periodogram, count: int) -> np.ndarray:
    """Of these modes, the `count` that are strongest in the recording."""
    nearest = np.minimum(np.searchsorted(bins.omega, response.omega[modes]), len(bins) - 1)
    loudness = np.sum(bins.power[nearest] / bins.power.mean(axis=0), axis=1)
    return np.sort(modes[np.argsort(-loudness, kind="stable")[:count]])
