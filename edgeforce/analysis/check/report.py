"""Everything that `edgeforce check` reports, as the tables of its JSON."""

import math
from typing import Any

import numpy as np

from edgeforce.analysis.check.headroom import MAX_LOAD, measure_headroom, refuse_overload
from edgeforce.analysis.check.imported import review_import
from edgeforce.analysis.check.observability import layout_problem, sees_static_load
from edgeforce.analysis.check.prediction import Prediction, predict, result_names, useful_delay
from edgeforce.analysis.check.verdict import judge
from edgeforce.analysis.levels import lacks_levels, with_assumed_levels
from edgeforce.errors import InputError
from edgeforce.estimators.heat import lacks_heat_terms
from edgeforce.estimators.linear.gain_rule import feedthrough_rank
from edgeforce.estimators.linear.unbiased import largest_zero
from edgeforce.estimators.problem import Problem, linear_problem
from edgeforce.estimators.registry import method_of
from edgeforce.rig.imported import Measured, Modes
from edgeforce.rig.known_loads import with_load_readings
from edgeforce.rig.schema import Rig
from edgeforce.structures.building import assemble, modal_model
from edgeforce.structures.discrete import discrete_model
from edgeforce.structures.mode_shapes import ModalAssembly

REPORT_FORMAT = 1


def check_rig(rig: Rig) -> dict[str, Any]:
    """A figure that cannot be given is None. The rig is refused if `problems` holds any."""
    stated, rig = rig, with_load_readings(rig)
    model, assumed = discrete_model(rig), lacks_levels(rig)
    if assumed:
        rig = with_assumed_levels(rig, model)
    if lacks_heat_terms(rig):
        plain = [sensor.model_copy(update={"temperature": None}) for sensor in rig.sensors]
        rig = rig.model_copy(update={"sensors": plain})
    problem = linear_problem(rig, model)
    verdict = judge(rig, problem)
    visible = layout_problem(rig, problem) is None
    names = [force.name for force in rig.forces]
    located = all(force.is_located for force in rig.forces)
    rank = feedthrough_rank(problem) if located else None
    report: dict[str, Any] = {
        "format": REPORT_FORMAT,
        "ok": False,
        "problems": verdict.refusals,
        "warnings": verdict.warnings,
        "sample_rate": rig.sample_rate,
        "natural_frequencies_hz": _natural_frequencies(rig),
        "measured_band_hz": _measured_band(rig),
        "forces_distinguishable": visible,
        "static_load_seen": dict(zip(names, sees_static_load(rig, problem), strict=True)),
        "method": rig.estimator.method,
        "stability": verdict.stability if not verdict.refusals else "refused",
        "feedthrough_rank": rank,
        "largest_zero": largest_zero(problem) if rank == len(names) else None,
        "linear_part_only": rig.structure.is_nonlinear,
        "untrackable_parameters": _untrackable(rig),
        "predicted": None,
        "by_delay": [],
        "recommended_delay": None,
        "headroom": None,
        "imported": None,
        "fit": rig.fit and rig.fit.model_dump(include={"verdict", "reason", "scale_doubt"}),
    }
    if rig.fit and rig.fit.verdict == "poor" and not verdict.refusals:
        report["problems"].append(report["warnings"].pop(0))
    if assumed:
        report["warnings"] = [
            *(verdict.warnings if verdict.stability == "drifts" else []),
            "an rms, bandwidth or noise is missing, so only the sensor layout is checked and no error is predicted; "
            "`run` needs these values: give them, or fit them with `edgeforce tune RIG RECORDING -o NEW_RIG`",
        ]
    elif visible and result_names(rig):
        report |= _delays(rig, problem, drifts=verdict.stability == "drifts")
        if verdict.prediction:
            report["predicted"] = _errors(rig, verdict.prediction, len(verdict.prediction.exact) - 1)
    assembly = assemble(rig.structure) if isinstance(rig.structure, Modes) else None
    if isinstance(assembly, ModalAssembly):
        report["imported"], warnings = review_import(stated, assembly)
        report["warnings"] += warnings
    name = lacks_heat_terms(stated)
    if name:
        report["warnings"].append(
            f"`run` needs per_kelvin and offset of {name!r}: give them, or fit them with `edgeforce tune`"
        )
    report["warnings"] += _unlikely_values(rig, report["natural_frequencies_hz"])
    if method_of(rig).tracks_parameters:
        report["problems"] += report["untrackable_parameters"].values()
    if verdict.estimator:
        headroom = measure_headroom(rig, verdict.estimator)
        report["headroom"] = {
            "load": headroom.load,
            "load_when_changing": headroom.load_when_changing,
            "limit": MAX_LOAD,
        }
        try:
            refuse_overload(rig, headroom)
        except InputError as error:
            report["problems"].append(str(error))
    report["ok"] = not report["problems"]
    return report


def _unlikely_values(rig: Rig, frequencies: list[float]) -> list[str]:
    """Models that are possible, but more often a mistake of units."""
    warnings, damping = [], rig.structure.damping
    if frequencies and frequencies[0] < 0.01:
        warnings.append(
            f"the lowest natural frequency is only {frequencies[0]:.2g} Hz; check that [structure] is in m, kg and Pa"
        )
    if damping and (damping.ratio or 0.0) >= 0.5:
        warnings.append(
            f"damping ratio = {damping.ratio:g} is {damping.ratio:.0%} of critical; for 1 % write 0.01"
        )
    return warnings


def _measured_band(rig: Rig) -> list[float] | None:
    return rig.structure.model.band if isinstance(rig.structure, Measured) and rig.structure.model else None


def _natural_frequencies(rig: Rig) -> list[float]:
    if isinstance(rig.structure, Measured) and rig.structure.model:
        model = rig.structure.model
        return sorted(m.frequency for m in model.modes if model.band[0] <= m.frequency <= model.band[1])
    modal = modal_model(rig)
    return (modal.omega[modal.rigid :] / (2 * np.pi)).tolist()


def _untrackable(rig: Rig) -> dict[str, str]:
    if not rig.parameters:
        return {}
    from edgeforce.estimators.nonlinear.identifiability import unidentifiable

    return unidentifiable(rig)


def _delays(rig: Rig, problem: Problem, drifts: bool) -> dict[str, Any]:
    if drifts and any(force.prior == "random-walk" for force in rig.forces):
        return {}
    longest = useful_delay(rig, problem)
    prediction = predict(rig, problem, longest)
    best = prediction.recommended
    powers_of_two = [1 << power for power in range(math.ceil(math.log2(max(4 * best, 4))) + 1)]
    delays = sorted({0, best, rig.delay_samples, *powers_of_two[-7:]})
    return {
        "by_delay": [_errors(rig, prediction, delay) for delay in delays if delay <= longest],
        "recommended_delay": best / rig.sample_rate,
    }


def _errors(rig: Rig, prediction: Prediction, delay: int) -> dict[str, Any]:
    names = result_names(rig)
    return {
        "delay": delay / rig.sample_rate,
        "error_percent": dict(zip(names, prediction.exact[delay].tolist(), strict=True)),
        "with_model_error_percent": dict(zip(names, prediction.allowing[delay].tolist(), strict=True)),
    }
