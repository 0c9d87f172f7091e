"""Carries a mean and a covariance factor through a linear map with nonlinear feedback.

A map is linear in its inputs and in the terms' forces, which are found stage by stage from
`forces = law(free readings + forces @ loop)`. A row of the factor goes through either as a tangent, by the exact
Jacobian at the mean, or as a pair of cubature points. For `n` such rows `r`, the points are `mean +- sqrt(n) r`. With
their images `p` and `q`:

    new mean           = the mean of all (p + q) / 2
    image of the row   = (p - q) / (2 sqrt(n))
    row of curvature   = ((p + q) / 2 - new mean) / sqrt(n)
"""

import math
from typing import NamedTuple

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.linalg import combine, copy
from edgeforce.numerics.simd import (
    LANES,
    load,
    multiply_add,
    padded,
    padded_length,
    padded_zeros,
    spread,
    store,
)
from edgeforce.structures.laws import apply_laws
from edgeforce.structures.terms import MOST_PARTNERS, PARTNERS, Laws

# The rows of `FeedbackMap.solver`. Each has a value for each term.
FORCES = 0  # the unknowns of Newton's method
CENTRE = 1  # their solution at the mean
READINGS = 2  # what the laws read, given FORCES
WANTED = 3  # the forces that the laws give for READINGS
RESIDUAL = 4  # WANTED minus FORCES
STEP = 5  # the last change of FORCES
WEIGHTS = 6  # they make forces of different kinds comparable
SQUARES = 7  # partial sums
ZERO = 8
_SOLVER_ROWS = 9  # their number

# Tolerances, as fractions of the first step. For a cubature point that step is about its distance from the mean.
_AT_MEAN = 1e-9  # tight, since an error of the mean goes straight into the state
_AT_POINT = 1e-4  # an error here changes only the covariance, by about this fraction
_ROUNDING = 1e-13  # fraction of the forces: a smaller residual is rounding error
_MOST_ITERATIONS = 80  # far from its root, Newton's method on a cubic gains only a third each time
_SLOW = 0.1  # the ratio of two successive residuals, above which Newton's matrix is computed again


class FeedbackMap(NamedTuple):
    response: Array
    """A row for each input. Columns: the results, then each stage's readings, the last stage first."""
    pushes: Array
    """Flat: for each stage in turn, a row for each term's force, over the columns before that stage's own."""
    loops: Array
    """(stages, terms, terms): from a stage's forces to its own readings."""
    laws: Laws
    points: Array
    """Rows like those of `response`. After `carry`: the mean, then the rows of a factor of the covariance."""
    solver: Array
    slopes: Array
    """(terms, partners): the derivatives of each law with respect to the readings that it uses."""
    inverse: Array
    """See `_invert`."""


def feedback_map(results: Array, readings: Array, laws: Laws, weights: Array) -> FeedbackMap:
    """`results (n, v)` and `readings (stages, terms, v)` are linear in `v`: the inputs, then each stage's forces."""
    stages, terms, _ = readings.shape
    inputs, wide = results.shape[1] - stages * terms, padded_length(terms)
    whole = np.hstack([padded(block.T) for block in (results, *readings[::-1])])
    pushes: list[Array] = [np.zeros(0)]
    loops = padded_zeros(stages * terms, terms).reshape(stages, terms, wide)
    for stage in range(stages):
        rows, first = whole[inputs + stage * terms :][:terms], whole.shape[1] - (stage + 1) * wide
        pushes.append(rows[:, :first].ravel())
        loops[stage] = rows[:, first : first + wide]
    solver = padded_zeros(_SOLVER_ROWS, terms)
    solver[WEIGHTS, :terms] = weights
    points, slopes = padded_zeros(2 * inputs + 1, whole.shape[1]), np.zeros((terms, MOST_PARTNERS))
    matrices = padded(whole[:inputs]), padded(np.concatenate(pushes)[None])[0], loops
    return FeedbackMap(*matrices, laws, points, solver, slopes, padded_zeros(terms, terms))


@lean_kernel
def _invert(laws: Laws, slopes: Array, loop: Array, inverse: Array) -> None:
    """Set `inverse` to the transposed inverse of Newton's matrix `I - slopes loop'`, by Gauss-Jordan elimination.

    Each pivot belongs to a real structure with some of the terms left out. So it is far from zero, and no rows need
    to be exchanged.
    """
    terms, width = inverse.shape
    for force in range(terms):
        for term in range(terms):
            total = 1.0 if term == force else 0.0
            for slot in range(MOST_PARTNERS):
                total -= slopes[term, slot] * loop[force, np.uintp(laws[0][term, PARTNERS + slot])]
            inverse[force, term] = total
    for pivot in range(terms):
        scale, inverse[pivot, pivot] = spread(1.0 / inverse[pivot, pivot]), 1.0
        for at in range(pivot * width, (pivot + 1) * width, LANES):
            store(inverse, at, multiply_add(scale, load(inverse, at), spread(0.0)))
        for row in range(terms):
            if row != pivot and inverse[row, pivot] != 0.0:
                scale, inverse[row, pivot] = spread(-inverse[row, pivot]), 0.0
                for at in range(0, width, LANES):
                    total_lanes = load(inverse, row * width + at)
                    store(
                        inverse,
                        row * width + at,
                        multiply_add(scale, load(inverse, pivot * width + at), total_lanes),
                    )


@inner
def _size(solver: Array, row: int) -> float:
    """The norm of a row times WEIGHTS."""
    width, total = solver.shape[1], spread(0.0)
    for at in range(0, width, LANES):
        weighted = multiply_add(
            load(solver, row * width + at), load(solver, WEIGHTS * width + at), spread(0.0)
        )
        total = multiply_add(weighted, weighted, total)
    store(solver, SQUARES * width, total)
    s = solver[SQUARES]
    return math.sqrt(((s[0] + s[1]) + (s[2] + s[3])) + ((s[4] + s[5]) + (s[6] + s[7])))


@inner
def _add(solver: Array, target: int, base: int, share: float, row: int) -> None:
    """The row `target` becomes `base + share * row`."""
    width = solver.shape[1]
    for at in range(0, width, LANES):
        total = multiply_add(spread(share), load(solver, row * width + at), load(solver, base * width + at))
        store(solver, target * width + at, total)


@lean_kernel
def _solve(
    laws: Laws,
    loop: Array,
    free: Array,
    solver: Array,
    slopes: Array,
    inverse: Array,
    tolerance: float,
    first_step: float,
) -> None:
    """Improve FORCES by Newton's method, keeping `inverse` for as long as it converges quickly.

        residual = law(free + forces @ loop) - forces
        forces  += residual @ inverse

    `first_step` is the size of a step that the guess has taken already, or 0.
    """
    terms, before = loop.shape[0], math.inf
    fresh = False  # whether the last step used a newly computed `inverse`
    renew = False  # whether the next step must
    for iteration in range(_MOST_ITERATIONS):
        combine(loop, terms, solver[FORCES], free, solver[READINGS])
        apply_laws(laws, solver[READINGS], solver[WANTED], slopes)
        _add(solver, RESIDUAL, WANTED, -1.0, FORCES)
        misfit, rounding = _size(solver, RESIDUAL), _ROUNDING * _size(solver, FORCES)
        if misfit <= rounding:
            return
        if iteration and not renew and not misfit < before:
            # The residual has grown. Undo half of a true Newton step, or the whole of one from an old matrix.
            back = 0.5 if fresh else 1.0
            renew = not fresh
            _add(solver, STEP, ZERO, back, STEP)
            _add(solver, FORCES, FORCES, -1.0, STEP)
            if fresh and not _size(solver, STEP) > tolerance * first_step + rounding:
                return
            continue
        rate = misfit / before if iteration and not renew else 1.0
        fresh = iteration > 0 and rate > _SLOW
        renew = False
        if fresh:
            _invert(laws, slopes, loop, inverse)
        combine(inverse, terms, solver[RESIDUAL], solver[ZERO], solver[STEP])
        _add(solver, FORCES, FORCES, 1.0, STEP)
        before, step = misfit, _size(solver, STEP)
        if first_step == 0.0:
            first_step = step
        elif not iteration:
            rate = step / first_step
        # The next step would be about `step * rate`. The `not` also ends the loop on NaN.
        if not step * rate > tolerance * first_step + rounding:
            return


@inner
def _linearise(feedback: FeedbackMap, loop: Array, free: Array) -> None:
    """Set `slopes` and `inverse` at the present FORCES."""
    solver = feedback.solver
    combine(loop, loop.shape[0], solver[FORCES], free, solver[READINGS])
    apply_laws(feedback.laws, solver[READINGS], solver[WANTED], feedback.slopes)
    _invert(feedback.laws, feedback.slopes, loop, feedback.inverse)


@inner
def _feed_back(feedback: FeedbackMap, tangents: int, pairs: int) -> None:
    """Add the terms' forces to the points: the centre, the tangents, then the pairs' first and second points."""
    _, all_pushes, loops, laws, points, solver, slopes, inverse = feedback
    stages, terms, wide = loops.shape
    solver[CENTRE] = 0.0
    taken = 0
    for stage in range(stages):
        loop, first = loops[stage], points.shape[1] - (stage + 1) * wide
        pushes = all_pushes[taken : taken + terms * first].reshape((terms, first))
        taken += terms * first
        copy(solver[CENTRE], solver[FORCES])
        if stage < 2:  # every later stage has the same loop
            _linearise(feedback, loop, points[0, first:])
        _solve(laws, loop, points[0, first:], solver, slopes, inverse, _AT_MEAN, 0.0)
        copy(solver[FORCES], solver[CENTRE])
        combine(pushes, terms, solver[FORCES], points[0], points[0])
        if tangents or (pairs and stage == 0):
            _linearise(feedback, loop, points[0, first:])
        for index in range(1, 1 + tangents):  # one linear solve gives the exact derivative
            point = points[index]
            for term in range(terms):
                total = 0.0
                for slot in range(MOST_PARTNERS):
                    total += slopes[term, slot] * point[np.uintp(first + laws[0][term, PARTNERS + slot])]
                solver[RESIDUAL, term] = total
            combine(inverse, terms, solver[RESIDUAL], solver[ZERO], solver[FORCES])
            combine(pushes, terms, solver[FORCES], point, point)
        for index in range(2 * pairs):
            point, reach = points[1 + tangents + index // 2 + index % 2 * pairs], 0.0
            if index % 2:  # start from the mirror image of the opposite point
                _add(solver, STEP, FORCES, -1.0, CENTRE)
                reach = _size(solver, STEP)
            _add(solver, FORCES, CENTRE, -1.0, STEP if index % 2 else ZERO)
            _solve(laws, loop, point[first:], solver, slopes, inverse, _AT_POINT, reach)
            combine(pushes, terms, solver[FORCES], point, point)


@lean_kernel
def carry(feedback: FeedbackMap, mean: Array, factor: Array, tangents: int) -> int:
    """Map `mean` and `factor`, whose first `tangents` rows go by the Jacobian.

    Returns the number of rows in the new factor. The first ones are the images of the old rows; those after them
    come from curvature, and are independent of the inputs.
    """
    response, points = feedback.response, feedback.points
    stages, _, wide = feedback.loops.shape
    inputs, width = response.shape
    tangents = min(tangents, inputs)
    pairs = inputs - tangents
    radius = math.sqrt(pairs)
    points[: inputs + 1] = 0.0
    combine(response, inputs, mean, points[0], points[0])
    for row in range(inputs):
        plus = points[1 + row]
        combine(response, inputs, factor[row], plus, plus)
        if row >= tangents:
            minus = points[1 + row + pairs]
            for at in range(0, width, LANES):
                store(minus, at, multiply_add(spread(-radius), load(plus, at), load(points, at)))
                store(plus, at, multiply_add(spread(radius), load(plus, at), load(points, at)))
    _feed_back(feedback, tangents, pairs)
    if pairs:
        # Sums and differences of opposite points: a rotation of the usual centred points.
        results = width - stages * wide
        points[0, :results] = 0.0
        for row in range(1 + tangents, 1 + inputs):
            plus, minus = points[row], points[row + pairs]
            for column in range(results):
                plus[column], minus[column] = plus[column] - minus[column], plus[column] + minus[column]
                plus[column] *= 0.5 / radius
                points[0, column] += minus[column] * (0.5 / pairs)
        for row in range(1 + inputs, 1 + inputs + pairs):
            minus = points[row]
            for column in range(results):
                minus[column] = (0.5 * minus[column] - points[0, column]) * (1.0 / radius)
    return inputs + pairs
