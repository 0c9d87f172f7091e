"""Measured frequency responses from an analyser's files, in the rig's order and in SI units."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.analysis.calibration.records import responses_of
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.recordings.formats.frfs import Function, Point, arrays_in, functions_in, texts_in
from edgeforce.rig.channels import Force, Sensor, Virtual
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.rig.units import find_unit
from edgeforce.tables.universal import DIRECTIONS

log = logging.getLogger(__name__)

# Each is the derivative in time of the one before it.
_MOTIONS = ("displacement", "velocity", "acceleration"), ("angle", "speed", "angular acceleration")
_POINT = re.compile(r"([+-]?)\s*(\d+)\s*:?\s*([+-]?)\s*(r?[xyz])?\s*([+-]?)")
_MOST_NAMED = 6  # in one warning
_TOGETHER = 1.2  # ordinary coherences that add up to less than this come from shakers that ran together


@dataclass(frozen=True)
class Frfs:
    name: str
    frequency: Array
    """(lines,), Hz, rising and without 0."""
    values: Complex
    """(lines, responses, forces), SI."""
    coherence: Array
    """Like `values`; 1 where it is not known."""


def frfs_from(rig: Rig, sources: Sequence[Any]) -> Frfs | None:
    """None if the sources are time records."""
    functions = [functions_in(source) for source in sources]
    arrays = [
        None if in_file else arrays_in(source) for source, in_file in zip(sources, functions, strict=True)
    ]
    if not any(functions) and not any(arrays):
        return None
    name = " and ".join(
        Path(each).name if isinstance(each, str | Path) else "the FRF matrix" for each in sources[:3]
    )
    if all(functions):
        found = _from_functions(rig, name, [function for in_file in functions for function in in_file])
    elif len(sources) == 1 and arrays[0]:
        found = _from_arrays(rig, name, arrays[0])
    else:
        raise InputError(
            f"{name} cannot be used together; give only time records, or only universal files of FRFs, "
            "or one FRF matrix"
        )
    return _checked(rig, found)


def _checked(rig: Rig, frfs: Frfs) -> Frfs:
    frequency = frfs.frequency
    if len(frequency) < 4 or not (
        np.all(np.diff(frequency) > 0) and frequency[0] >= 0 and frequency[-1] < 1e7
    ):
        raise InputError(f"{frfs.name}: its frequencies must rise from line to line, in Hz; export it again")
    kept = frequency > 0
    values = frfs.values[kept]
    coherence = np.nan_to_num(frfs.coherence[kept], nan=1.0)
    if not np.all((coherence >= 0) & (coherence <= 1.01)):
        raise InputError(f"{frfs.name} has a coherence outside 0 to 1; correct it, or leave it out")
    for line, at, force in np.argwhere(~(np.abs(values) < 1e30))[:1]:
        raise InputError(
            f"{frfs.name} has no value for {responses_of(rig)[at].name!r} / {rig.forces[force].name!r} at "
            f"{frequency[kept][line]:.6g} Hz; remove those frequency lines, or measure again"
        )
    if not values.imag.any():
        raise InputError(f"{frfs.name} has no phase; export the FRFs as complex numbers")
    for channels, axes in ((responses_of(rig), (0, 2)), (rig.forces, (0, 1))):
        for at in np.flatnonzero(~values.any(axis=axes)):
            raise InputError(
                f"{frfs.name} has only zeros for {channels[at].name!r}; measure it, or remove it"
            )
    return Frfs(frfs.name, frequency[kept], values, coherence)


def _from_arrays(rig: Rig, name: str, arrays: Mapping[str, Any]) -> Frfs:
    """Without a `unit`, each response is in its own `unit`, divided by the force's SI unit."""
    responses = responses_of(rig)
    if "frequency" not in arrays:
        raise InputError(f"{name} has `frf` but no `frequency`; add the lines' frequencies, in Hz")
    try:
        frequency = np.ravel(np.real(arrays["frequency"])).astype(float)
        values = np.array(arrays["frf"], complex)
        coherence = np.array(np.real(arrays.get("coherence", 1.0)), float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: `frequency`, `frf` and `coherence` must be arrays of numbers") from None
    shape = len(frequency), len(responses), len(rig.forces)

    def fits(array: np.ndarray, wanted: tuple[int, ...]) -> bool:
        return np.squeeze(array).shape == tuple(size for size in wanted if size != 1)

    if not fits(values, shape):
        order = "sensors and then virtual channels" if len(responses) > len(rig.sensors) else "sensors"
        raise InputError(
            f"{name}: `frf` has the shape {values.shape}, and the rig needs {shape}; give (lines, {order}, forces), "
            "in the rig's order"
        )
    if coherence.ndim and not (fits(coherence, shape) or fits(coherence, shape[:2])):
        raise InputError(f"{name}: `coherence` has the shape {coherence.shape}; give {shape[:2]} or {shape}")
    units = texts_in(arrays.get("unit", "")) or [""]
    if len(units) not in (1, len(responses)):
        raise InputError(
            f"{name}: `unit` has {len(units)} entries; give one, or one for each of the {len(responses)} responses"
        )
    values, guesses = values.reshape(shape), list[str]()
    for at, force in np.ndindex(shape[1:]):
        labelled = Function.labelled(frequency, units[at % len(units)])
        values[:, at, force] *= _per_unit(name, responses[at], rig.forces[force], labelled, guesses)
    _warn_of(name, guesses)
    coherence = coherence.reshape(*shape[:2], -1) if coherence.ndim else coherence
    return Frfs(name, frequency, values, np.broadcast_to(coherence, shape))


def _from_functions(rig: Rig, name: str, functions: Sequence[Function]) -> Frfs:
    responses = responses_of(rig)
    measured = [each for each in functions if each.kind == "frf"]
    columns, coherences, frequency = [], [], None
    guesses: list[str] = []
    for response in responses:
        for force in rig.forces:
            at = _point_of(name, response)
            reference = _point_of(name, force)
            frf = _only(name, measured, at, reference, f"{response.name!r} / {force.name!r}")
            frequency = frf.frequency if frequency is None else frequency
            if frf.frequency.shape != frequency.shape or not np.allclose(frf.frequency, frequency, rtol=1e-4):
                raise InputError(
                    f"{name}: the FRF {frf.pair} has different frequency lines from the first FRF; "
                    "export all FRFs with the same lines"
                )
            sign = at.sign * frf.response.sign * reference.sign * frf.reference.sign
            columns.append(sign * frf.values * _per_unit(name, response, force, frf, guesses))
            coherences.append(_coherence(functions, frf))
    assert frequency is not None
    _warn_of(name, guesses)
    shape = len(frequency), len(responses), len(rig.forces)
    values, coherence = (np.transpose(each).reshape(shape) for each in (columns, coherences))
    total = coherence.sum(axis=2, keepdims=True)
    if shape[2] > 1 and np.median(total) < _TOGETHER:
        coherence = np.broadcast_to(np.minimum(total, 1.0), shape)
    return Frfs(name, frequency, values.astype(complex), coherence.astype(float))


def _point_of(name: str, channel: Force | Sensor | Virtual) -> Point:
    found = _POINT.fullmatch(str(channel.at).strip().lower())
    if not found:
        table = type(channel).__name__.lower()
        problem = "has no `at`" if channel.at is None else f"has at = {channel.at!r}"
        raise InputError(
            f'[[{table}]] {channel.name!r} {problem}; give its node and direction in {name}, as at = "3z"'
        )
    sign = -1 if "".join(found.group(1, 3, 5)).count("-") % 2 else 1
    return Point(int(found[2]), DIRECTIONS.index(found[4]) + 1 if found[4] else 0, sign)


def _only(name: str, frfs: Sequence[Function], at: Point, reference: Point, wanted: str) -> Function:
    found = [each for each in frfs if each.response.is_at(at) and each.reference.is_at(reference)]
    if len(found) > 1:
        raise InputError(f"{name} has {len(found)} FRFs for {at}/{reference} ({wanted}); keep only one")
    if not found:
        there = [
            ", ".join(list(dict.fromkeys(map(str, points)))[:24])
            for points in zip(*((each.response, each.reference) for each in frfs), strict=True)
        ]
        raise InputError(
            f"{name} has no FRF for the response {at} and the reference {reference} ({wanted}); measure it, or "
            f"correct `at`: its responses are {there[0]}, and its references {there[1]}"
        )
    return found[0]


def _coherence(functions: Sequence[Function], frf: Function) -> Array:
    """The multiple coherence of the response, or else the ordinary one of the pair."""
    of_response = [
        each
        for each in functions
        if each.response.is_at(frf.response) and len(each.values) == len(frf.values)
    ]
    found = [each for each in of_response if each.kind == "multiple coherence"]
    found += [
        each for each in of_response if each.kind == "coherence" and each.reference.is_at(frf.reference)
    ]
    return found[0].values.real if found else np.ones(len(frf.values))


def _warn_of(name: str, guesses: Sequence[str]) -> None:
    """A wrong unit fits as well as the right one, so nothing later would show it."""
    if guesses:
        log.warning(
            "%s does not state every unit, so it is read with %s; wrong units give wrong estimates, "
            "so state the units in the file",
            *(name, ", ".join(list(dict.fromkeys(guesses))[:_MOST_NAMED])),
        )


def _per_unit(
    name: str, response: Sensor | Virtual, force: Force, frf: Function, guesses: list[str]
) -> Complex:
    """(lines,): the factor from the file's values to the rig's kind of response, in SI units.

    Each unit that the file does not state is added to `guesses`.
    """
    wanted = KINDS[response.kind].quantity
    pair = f"{response.name!r} / {force.name!r}"
    sides = []
    for side, quantity, usual, guess in (
        (frf.above, wanted, response.to_si, f"{response.name!r} in {response.unit or 'SI units'}"),
        (frf.below, force.quantity, 1.0, "the loads in SI units"),
    ):
        unit = find_unit(side.label)
        if side.label and not unit:
            raise InputError(f"{name} gives {pair} in the unknown unit {side.label!r}; export it in SI units")
        if unit and side.quantity and unit.quantity not in (side.quantity, "voltage"):
            raise InputError(
                f"{name} labels {pair} as {side.quantity}, but gives it in {side.label}; correct the file"
            )
        stated = unit.quantity if unit else side.quantity or quantity
        if not (unit or side.to_si):
            if stated != quantity:
                usual = 1.0
                guess = f"{response.name!r} as {stated} in SI units"
            guesses.append(guess)
        sides.append((stated, unit.to_si if unit else side.to_si or usual))
    (above, to_si), (below, per_si) = sides
    if not any(above in each and wanted in each for each in (*_MOTIONS, (above,))) or below != force.quantity:
        raise InputError(
            f"{name} gives {pair} as {above} / {below}, but the rig expects {wanted} / {force.quantity}; "
            "correct `kind` or `at`, or export it in engineering units"
        )
    family = next((each for each in _MOTIONS if above in each), (above,))
    s = 2j * np.pi * np.where(frf.frequency > 0, frf.frequency, 1.0)
    return np.asarray(to_si / per_si * s ** (family.index(wanted) - family.index(above)))
