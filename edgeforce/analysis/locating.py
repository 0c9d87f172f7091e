"""Which of several candidate points carries a load.

Each candidate gets a filter of its own, in which only that force acts, and the likeliest explanation of the
sensors wins. Unlike estimating every force at once, this works with fewer sensors than candidates.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from edgeforce.analysis.identification.hypotheses import diagnose
from edgeforce.analysis.identification.response import response_of
from edgeforce.analysis.identification.spectra import FEWEST_BANDS, bands_of
from edgeforce.analysis.identification.validation import why_poor
from edgeforce.analysis.tuning.model_fit import fit_model
from edgeforce.analysis.tuning.observations import cleaned_responses, observe
from edgeforce.errors import InputError
from edgeforce.estimators.heat import HeatCompensation
from edgeforce.estimators.inputs import Inputs
from edgeforce.estimators.nonlinear.ekf import ExtendedKalman
from edgeforce.estimators.nonlinear.srckf import CubatureKalman
from edgeforce.estimators.registry import method_of
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.rig.fitted import Correction
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig

_CLEAR_LEAD = 10.0  # in log-likelihood: odds of 20 000 to one, since a model is never quite right
_POOR_FIT = 3.0  # the mean NIS above which a candidate does not explain the sensors
_STANDS_OUT = 1.5  # standard deviations of the estimate: a force with a smaller rms is no load
_MOST_BANDS = 300  # it limits the work of each candidate's fit
_FEWEST_SAMPLES = 50  # for a mean NIS to be of use
_LONGEST_DELAY = 32
"""Samples. Look-ahead does not change the ranking, but a load far from the sensors stands out only with it."""


@dataclass(frozen=True)
class LoadCandidate:
    name: str
    behind: float
    """How far its log-likelihood is below the best one's."""
    misfit: float
    """Its mean normalised innovation: about 1, or less, if it explains the sensors."""
    rms: float
    """N: of the force that it would take."""


@dataclass(frozen=True)
class Location:
    verdict: Literal["found", "ambiguous", "poor fit", "no load"]
    candidates: list[LoadCandidate]
    """The likeliest first."""

    @property
    def likely(self) -> list[str]:
        """The best candidate, and those that cannot be told from it."""
        return [candidate.name for candidate in self.candidates if candidate.behind < _CLEAR_LEAD]


def candidate_rigs(rig: Rig) -> list[Rig]:
    """For each of the rig's forces, the rig in which it alone acts."""
    if len(rig.forces) < 2:
        raise InputError("there is only one [[force]]; give one for each point where the load may be")
    if len(rig.sensors) < 2:
        raise InputError(
            "a load at any point can explain a single sensor; locating needs two or more sensors"
        )
    if isinstance(rig.structure, Measured):
        raise InputError('locating needs a physical model, not a "measured" one; `estimate` gives each force')
    # The model error counts as stated, so that no fit can raise it to excuse a wrong candidate.
    delay = min(rig.estimator.delay, _LONGEST_DELAY / rig.sample_rate)
    settings = rig.estimator.model_copy(update={"delay": delay, "model_error": rig.estimator.model_error})
    parameters = rig.parameters if method_of(rig).tracks_parameters else []
    shared = {"virtuals": [], "estimator": settings, "parameters": parameters, "fit": None}
    simulation = rig.simulation.model_copy(update={"load": [], "change": []})
    return [
        rig.model_copy(update=shared | {"forces": [force], "simulation": simulation}) for force in rig.forces
    ]


def aligned(rigs: Sequence[Rig], blocks: Iterable[Array]) -> tuple[list[Rig], set[str]]:
    """Each candidate with the frequencies that suit it best, and the names of those that explain the sensors.

    A model a few percent off would otherwise make every candidate a poor fit, the right one too.
    """
    if rigs[0].structure.is_nonlinear or rigs[0].parameters or rigs[0].correction:
        return list(rigs), set()
    responses = [response_of(rig) for rig in rigs]
    bands = bands_of(responses[0], cleaned_responses(rigs[0], observe(responses[0], blocks)[0]))
    if bands is not None:
        bands = bands.with_signal().thinned(_MOST_BANDS)
    if bands is None or len(bands) < FEWEST_BANDS:
        return list(rigs), set()
    found, explaining = [], set()
    for rig, response in zip(rigs, responses, strict=True):
        diagnosis = diagnose(response, bands)
        fit = fit_model(response, bands, diagnosis.shift)
        assert fit
        shift = fit.posterior.factors.frequencies[response.is_elastic][0]
        if not (diagnosis.faults or why_poor(fit.posterior, fit.discrepancy)):
            explaining.add(rig.forces[0].name)
        found.append(rig.model_copy(update={"correction": Correction(frequency=float(shift))}))
    return found, explaining


class _CandidateFilter:
    def __init__(self, rig: Rig) -> None:
        # On a linear structure the two filters agree, and the extended one is quicker.
        is_cubature = rig.structure.is_nonlinear and not rig.parameters
        self.filter = CubatureKalman(rig) if is_cubature else ExtendedKalman(rig)
        if rig.thermometer_names:
            self.filter._equip(Inputs(rig.sensors, HeatCompensation(rig)), np.zeros(1), None)
        self.name = rig.forces[0].name
        self.samples = 0
        self.has_diverged = False
        self._rows_before_start = self.filter.delay
        self._force_rows = 0
        self._nis_sum = self._square_sum = self._variance_sum = 0.0

    def take(self, block: Array) -> None:
        result = self.filter.process(block)
        self.has_diverged |= bool(np.any(result.status & Status.RESTARTED))
        seen = np.isfinite(result.nis)
        self.samples += int(seen.sum())
        self._nis_sum += float(result.nis[seen].sum())
        seen[: self._rows_before_start] = False
        self._rows_before_start = max(self._rows_before_start - len(block), 0)
        self._force_rows += int(seen.sum())
        self._square_sum += float(np.sum(result.forces[seen] ** 2))
        self._variance_sum += float(np.sum(result.force_std[seen] ** 2))

    def means(self) -> tuple[float, float, float]:
        """Of the NIS, of the squared force, and of the force's variance."""
        rows = max(self._force_rows, 1)
        return self._nis_sum / max(self.samples, 1), self._square_sum / rows, self._variance_sum / rows

    @property
    def log_likelihood(self) -> float:
        return -math.inf if self.has_diverged else self.filter.log_likelihood


def locate_load(rigs: Sequence[Rig], blocks: Iterable[Array], explaining: Collection[str] = ()) -> Location:
    """`rigs` come from `candidate_rigs`. The blocks' first columns are the sensors, as recorded.

    `explaining` comes from `aligned`.
    """
    with threadpool_limits(1):
        trials = [_CandidateFilter(rig) for rig in rigs]
    sensors = len(rigs[0].sensors)
    thermometers = len(rigs[0].thermometer_names)
    for block in blocks:
        for trial in trials:
            if not trial.has_diverged:
                trial.take(np.delete(block, np.s_[sensors : block.shape[1] - thermometers], axis=1))
    trials.sort(key=lambda trial: -trial.log_likelihood)
    best = trials[0]
    if best.has_diverged:
        raise InputError(
            "no candidate can explain this recording at all; check the sensors' units and the rms"
        )
    if best.samples < _FEWEST_SAMPLES:
        raise InputError(
            f"{best.samples} samples are too few to locate a load; give at least {_FEWEST_SAMPLES}"
        )
    misfit, size, uncertainty = best.means()
    # Where even the best fits poorly, the noise is larger than stated, and the evidence weaker by as much.
    candidates = []
    for trial in trials:
        nis, square, _ = trial.means()
        behind = (best.log_likelihood - trial.log_likelihood) / max(misfit, 1.0)
        candidates.append(LoadCandidate(trial.name, behind, misfit=nis, rms=math.sqrt(square)))
    if misfit > _POOR_FIT and best.name not in explaining:
        return Location("poor fit", candidates)
    if size < _STANDS_OUT**2 * uncertainty / max(misfit, 1.0):  # a misfit has widened the band
        return Location("no load", candidates)
    return Location("ambiguous" if candidates[1].behind < _CLEAR_LEAD else "found", candidates)
