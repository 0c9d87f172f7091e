"""Which gains a filter runs on, and for how long.

Constant gains cost little, but are right only once the covariance has settled. So at the start, and whenever the
set of missing sensors changes, the filter runs the exact covariance recursion. A lightly damped structure can take
1e5 samples to settle, so once the covariance moves slowly the gains are held for ever longer stages, and the
covariance that results from holding them is carried across each stage in closed form.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from edgeforce.estimators.linear.akf_kernels import SteadyModel
from edgeforce.estimators.linear.gains import Gains, gains_at, is_settled, longest_hold, steady_gains
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array

FOR_EVER = 1 << 62
"""Samples: the length of the last stage."""
_SETTLED_WITHIN = 0.01  # relative: a variance so near its steady value changes the band by half a percent
_MOST_PLANNED = 20  # stages that are kept; each is about twice as long as the last, and holds a set of gains


@dataclass
class HeldGains:
    """`Gains`, and the same in the layout of the steady kernel."""

    gains: Gains
    model: SteadyModel
    arrays: tuple[Array, ...] = field(init=False)
    """`model` as a plain tuple, which is quicker to take apart for each call of `Estimator.step`."""

    def __post_init__(self) -> None:
        self.arrays = tuple(self.model)


@dataclass(frozen=True)
class Stage:
    """A run of samples with the same sensors missing and the same treatment."""

    length: int
    age: int = 0
    """Samples between the last change of the missing sensors and the stage's start."""
    held: HeldGains | None = None
    """None for the exact recursion."""
    final_covariance: Array | None = None
    since_start: bool = False
    """No sensor has been missing yet, so the stage is the same in every run."""


class GainSchedule:
    def __init__(
        self, problem: Problem, lag: int, exact_samples: int, pack: Callable[[Gains], HeldGains]
    ) -> None:
        """`exact_samples` is how long the recursion runs at least."""
        self._problem, self._lag, self._pack = problem, lag, pack
        self.steady_gains = steady_gains(problem, lag)
        self.steady = Stage(FOR_EVER, held=pack(self.steady_gains))
        self.start_up = Stage(exact_samples, since_start=True)
        self.recursion = Stage(exact_samples)
        self._planned: dict[int, Stage] = {}

    @property
    def planned(self) -> int:
        """How many stages of a start are worked out already."""
        return len(self._planned)

    @property
    def can_plan(self) -> bool:
        return len(self._planned) < _MOST_PLANNED

    def after(self, ended: Stage, covariance: Array, present: Array) -> Stage:
        """What follows a stage that has run its length, and has left this predicted `covariance`."""
        age = ended.age + ended.length
        if ended.since_start and age in self._planned:
            return self._planned[age]
        gains = gains_at(self._problem, covariance, present, self._lag)
        if is_settled(gains, self.steady_gains, _SETTLED_WITHIN):
            stage = self.steady
        else:
            length, final = longest_hold(self._problem, gains, age)
            held = self._pack(gains) if length else None
            stage = Stage(length or age // 2, age, held, final, ended.since_start)
        if ended.since_start and self.can_plan:
            self._planned[age] = stage
        return stage
