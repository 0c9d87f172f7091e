"""`calibrate` for a moving load: influence lines from the passages of a known vehicle."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from edgeforce.analysis.influence import LIKE_THE_MODEL, ReferencePassage, fitted_lines, located, scaled_lines
from edgeforce.analysis.inspection.sensor_watch import STUCK, SensorWatch
from edgeforce.errors import InputError
from edgeforce.estimators.passage_spectrum import PassageSpectrum
from edgeforce.monitoring.weighing.passages import Passage
from edgeforce.monitoring.weighing.scale import Scale
from edgeforce.numerics.rounding import significant
from edgeforce.rig.rewrite import Whole, with_changes
from edgeforce.rig.schema import Rig
from edgeforce.rig.weighing import INFLUENCE_FORMAT, ReferenceVehicle
from edgeforce.structures.influence import KILONEWTON, Crossing, InfluenceLines, gauge_text, modelled_crossing
from edgeforce.workflows.read import Data, feed_of

log = logging.getLogger(__name__)

_MOST_PASSAGES = 200  # in one record: more is general traffic, and takes too long to fit
_MOST_RUNS = 12  # in one direction: more add time, and little else
_RIGHT_SHAPE = 0.04  # the misfit that a rough road leaves with the true lines
_SMOOTH_ROAD = 0.005  # and a smooth one
_WORSE_FIT = 2.5  # times the best misfit: such a passage is another vehicle's
_NO_MATCH = 0.6  # a misfit that no error of the nominal model explains
_SAME_WEIGHT = 0.15  # between two runs of one vehicle in one direction
_FAR_FROM_MODEL = 0.25  # three times the uncertainty of a nominal model's scale
# Times the model's reading: no beam is so much softer than its model, and kg for N gives 9.8.
_WRONG_UNIT = 5.0
_SYSTEMATIC_STD = 0.01  # the known vehicle's own weighing, and its place in the lane
_PRIOR_RUN_STD = 0.01  # of one run, until several show how much they scatter
_PRIOR_RUNS = 1  # that prior counts as much as this many runs


@dataclass(frozen=True)
class Candidate:
    record: int
    """From 1."""
    seconds: float
    """From that record's start."""
    passage: Passage
    run: ReferencePassage


@dataclass(frozen=True)
class InfluenceCalibration:
    model: Crossing
    lines: dict[str, InfluenceLines]
    """By direction: "from_left", "from_right" or both."""
    weighed: list[tuple[Candidate, dict[str, Any]]]
    """Each run, and its event by the new lines."""
    left_out: int
    """Passages of something else."""

    @property
    def table(self) -> dict[str, Any]:
        """The rig's `[influence]`."""
        any_lines, gauges = next(iter(self.lines.values())), self.model.gauges
        table: dict[str, Any] = {"format": INFLUENCE_FORMAT, "first": any_lines.first}
        table |= {"step": significant(any_lines.step, 6), "places": {g.name: gauge_text(g) for g in gauges}}
        for direction, lines in self.lines.items():
            values = KILONEWTON * lines.values.T
            rounded = [
                np.round(line, 4 - math.floor(math.log10(np.abs(line).max()))) + 0.0 for line in values
            ]
            by_name = {gauge.name: line.tolist() for gauge, line in zip(gauges, rounded, strict=True)}
            table[direction] = {"doubt": significant(min(lines.uncertainty, 1.0), 2), "lines": by_name}
        return table


def calibrate_influence(rig: Rig, records: Sequence[Data], band: object, sample_rate: float | None) -> Rig:
    records = records if isinstance(records, list | tuple) else [records]
    return with_changes(rig, {"influence": Whole(influence_of(rig, records, band, sample_rate).table)})


def influence_of(
    rig: Rig, records: Sequence[Data], band: object, sample_rate: float | None
) -> InfluenceCalibration:
    """Any `[influence]` that the rig has is ignored."""
    force = rig.forces[0]
    if sample_rate is not None:
        raise InputError("a sample rate has no effect on influence lines; leave it out")
    if band is not None:
        log.warning("a band has no effect on influence lines; leave it out")
    if not force.reference:
        raise InputError(
            f"[[force]] {force.name!r} does not say which vehicle crosses in the records; add, in N and m, "
            "reference = { axles = [60e3, 110e3], spacings = [4.5] }"
        )
    with threadpool_limits(1):
        model = modelled_crossing(rig)
        scale = Scale(rig, model)
        found = [
            Candidate(number, seconds, passage, _run(passage, model, force.reference))
            for number, data in enumerate(records, 1)
            for seconds, passage in _passages(rig, data, scale, number)
        ]
        lines = {}
        weighed: list[tuple[Candidate, dict[str, Any]]] = []
        known = _of_the_reference(found, scale)
        _refuse_a_wrong_unit(known, force.reference)
        for direction, runs in _by_direction(known).items():
            lines[direction], events = _calibrated(rig, model, runs, force.reference)
            weighed += zip(runs, events, strict=True)
    weighed.sort(key=lambda pair: (pair[0].record, pair[0].seconds))
    result = InfluenceCalibration(model, lines, weighed, len(found) - len(weighed))
    for caution in _cautions(result, force.reference):
        log.warning("%s", caution)
    return result


def _run(passage: Passage, model: Crossing, vehicle: ReferenceVehicle) -> ReferencePassage:
    return located(PassageSpectrum(passage.readings, passage.rate), model.from_left, vehicle)


def _passages(rig: Rig, data: Data, scale: Scale, number: int) -> list[tuple[float, Passage]]:
    """The whole ones, in which every gauge works, each with its time."""
    feed, columns = feed_of(rig, data), scale.crossing.columns
    finder, watch, found = scale.finder(feed.rate), SensorWatch(len(columns), feed.rate), list[Passage]()
    for block in feed.blocks():
        status = np.zeros(len(block))
        states, readings = watch.review(np.column_stack([block[:, columns], status]))
        is_healthy = states | STUCK == STUCK  # a coarse gauge on an empty beam looks stuck
        found += [each for _, each in finder.push(np.where(is_healthy, readings, np.nan), status)]
        if len(found) > _MOST_PASSAGES:
            raise InputError(
                f"record {number} has over {_MOST_PASSAGES} passages; cut out those of the known vehicle "
                "with `edgeforce export --from --to`"
            )
    found += filter(None, [finder.finish()])
    usable = [(each.first / feed.rate, each) for each in found if each.is_whole and each.is_working.all()]
    if usable:
        return usable
    broken = [
        g.name
        for each in found
        for g, ok in zip(scale.crossing.gauges, each.is_working, strict=True)
        if not ok
    ]
    if broken:
        raise InputError(
            f"record {number}: gauge {broken[0]!r} is missing, stuck or clipped while the vehicle crosses; "
            "record again, or remove the gauge from the rig"
        )
    raise InputError(
        f"record {number} has no whole passage; it must show the empty beam for a second "
        "before the vehicle, and again after it"
    )


def _of_the_reference(found: Sequence[Candidate], scale: Scale) -> list[Candidate]:
    """Without the passages that the known vehicle matches much worse than it does others, or than other axles do."""
    if not found:
        raise InputError("there are no records; give at least one in which the known vehicle crosses")
    best = min(each.run.misfit for each in found)

    def is_reference(candidate: Candidate) -> bool:
        misfit = candidate.run.misfit
        if misfit > min(_NO_MATCH, max(LIKE_THE_MODEL, _WORSE_FIT * best)):
            return False
        free = scale.explanation(candidate.passage) if misfit > LIKE_THE_MODEL else None
        return not (free and free.misfit < LIKE_THE_MODEL and misfit > _WORSE_FIT * free.misfit)

    kept = [each for each in found if is_reference(each)]
    if kept:
        return kept
    raise InputError(
        f"no passage looks like the reference vehicle, which leaves {100 * best:.0f} % unexplained at best; "
        "check the vehicle's axles and spacings (front axle first), and each gauge's position (`at`)"
    )


def _refuse_a_wrong_unit(runs: Sequence[Candidate], vehicle: ReferenceVehicle) -> None:
    """The lines would take the factor in, and every later weight would be wrong by it, with no flag."""
    gain = min(np.median(np.abs(each.run.gains)) for each in runs)
    if gain > _WRONG_UNIT:
        raise InputError(
            f"the gauges read {gain:.3g} times what the model gives under a reference of "
            f"{sum(vehicle.axles) / KILONEWTON:.3g} kN; give its axles in N (a tonne is 9810 N), "
            "and check the gauges' unit and scale, and the beam's section"
        )


def _by_direction(candidates: Sequence[Candidate]) -> dict[str, list[Candidate]]:
    """In each direction, the runs that weigh what the best match does. Another lorry can have the same shape."""
    directions = {}
    for direction, sign in (("from_left", 1), ("from_right", -1)):
        own = sorted((c for c in candidates if sign * c.run.speed > 0), key=lambda c: c.run.misfit)
        if own:
            sizes = np.array([np.abs(each.run.gains).mean() for each in own])
            is_alike = np.abs(np.log(sizes / sizes[:, None])) < _SAME_WEIGHT
            most = is_alike[np.argmax(is_alike.sum(axis=1))]
            if 2 * most.sum() <= len(own):
                raise InputError(
                    f"the passages {direction.replace('_', ' the ')} differ in weight by a factor of "
                    f"{sizes.max() / sizes.min():.2f}; give records of the known vehicle alone"
                )
            alike = [each for each, is_in in zip(own, most, strict=True) if is_in]
            directions[direction] = alike[:_MOST_RUNS]
    return directions


def _calibrated(
    rig: Rig, model: Crossing, runs: Sequence[Candidate], vehicle: ReferenceVehicle
) -> tuple[InfluenceLines, list[dict[str, Any]]]:
    """The lines, scaled so that the runs weigh right on average; and each run's event."""

    def events_by(lines: InfluenceLines) -> list[dict[str, Any]]:
        scale = Scale(rig, replace(model, from_left=lines, from_right=lines, is_measured=True))
        weighed = (scale.weigh(each.passage, each.seconds) for each in runs)
        return [max((r.body for r in records), key=lambda body: body["gross"] or 0.0) for records in weighed]

    def explains(lines: InfluenceLines, run: Candidate) -> bool:
        scale = Scale(rig, replace(model, from_left=lines, from_right=lines))
        found = scale.explanation(run.passage)
        if not found or found.misfit > _RIGHT_SHAPE:
            return False
        # With no bounce to blame, a wrong count of axles means that the lines' corners are wrong.
        return found.misfit > _SMOOTH_ROAD or len(found.fit.axles) == len(vehicle.axles)

    # A correction of the shape also takes in the known vehicle's bounce, so it is made only where it is needed.
    lines = scaled_lines([each.run for each in runs], model.from_left)
    if 2 * sum(explains(lines, each) for each in runs) < len(runs):
        lines = fitted_lines([each.run for each in runs], model.from_left, vehicle)
    ratios = np.array([event["gross"] or 0.0 for event in events_by(lines)]) / sum(vehicle.axles)
    if np.abs(ratios - 1).max() > 2 * _SAME_WEIGHT:
        raise InputError(
            "the fitted lines do not reproduce the known vehicle's weight; check its axles and spacings, "
            "and that it crosses alone and at a steady speed"
        )
    squares = np.sum((ratios / ratios.mean() - 1) ** 2) + _PRIOR_RUNS * _PRIOR_RUN_STD**2
    scatter = math.sqrt(squares / (len(runs) - 1 + _PRIOR_RUNS))
    uncertainty = math.hypot(
        _SYSTEMATIC_STD, scatter / math.sqrt(len(runs)), scatter if len(runs) > 1 else 0.0
    )
    lines = replace(lines, values=lines.values * ratios.mean(), uncertainty=uncertainty)
    return lines, events_by(lines)


def _cautions(result: InfluenceCalibration, vehicle: ReferenceVehicle) -> Iterator[str]:
    gains = np.median([each.run.gains for each, _ in result.weighed], axis=0)
    far = [
        f"{g.name} {gain:.3g}"
        for g, gain in zip(result.model.gauges, gains, strict=True)
        if abs(gain - 1) > _FAR_FROM_MODEL
    ]
    if far:
        yield (
            f"the gauges differ from the model; reading divided by model: {', '.join(far)}. The new lines "
            "correct this, if the reference's axle loads are right and in N. Virtual channels still use the model"
        )
    if any(len(event["axles"]) != len(vehicle.axles) or event["flags"] for _, event in result.weighed):
        yield (
            "the new lines do not find the known vehicle's axles in every run, so trust only gross weights; "
            "more runs, at other speeds, may help"
        )
