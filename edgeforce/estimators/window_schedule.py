"""When the fault detector looks at a window of samples, and the window itself.

    the start            windows of 128, 256, ... samples, all from the first sample, for an early verdict
    nothing was found    a rest of 1, 2, 4, ... windows, up to ten minutes
    a fault is known     a rest of at most two windows
    a sensor is suspect  no rest, so that the next window can confirm it

The guard ends a rest when the innovations grow. On a large model a window costs several times as much as the filter
itself, so the detector also has a budget of work. The budget is counted in operations and not in time, so that every
run gives the same result.
"""

import math

import numpy as np

from edgeforce.estimators.guard_state import FAULT_CHECK, NO_EVENT, controls_of, state_of
from edgeforce.numerics.arrays import Array

SHORTEST_WINDOW = 256
"""Samples. A window is about a second long, but fewer samples than this cannot single out a sensor."""
_LONGEST_WINDOW = 2048  # samples: more would add work and delay, and little certainty
_FIRST_WINDOW = 128  # samples: enough to see wrong frequencies
_LONGEST_REST_SECONDS = 600.0  # frequencies that move with the weather change little in this time
_LONGEST_REST_WINDOWS = (4, 512)  # the limits on that rest: for a very slow rig, and for a fast one
_WATCHFUL_REST = 2  # windows
_NIS_RISE = 1.35  # a rest ends when the sustained NIS has grown by this factor, which chance seldom gives...
_NIS_MARGIN = 0.05  # ...plus this much, for a rig whose stated noise is far too high

# A "pass" is the filter's own work for one sample.
_PASSES_IN_A_FIT = 4  # forwards and backwards, twice
# For each sample in the long run, so that the whole stays within three times the filter.
_PASSES_ALLOWED = 1.5
_FREE_WORK = 10_000  # multiply-adds for each sample, about a microsecond: a small model is never held back
_FITS_IN_HAND = 64  # that may be spent at once: six searches for a faulty sensor among eight


class WindowSchedule:
    def __init__(self, sample_rate: float, size: tuple[int, ...], guard: Array) -> None:
        """`size` is the model's (sensors, states)."""
        sensors, states = size
        self._controls = controls_of(guard)
        self._state = state_of(guard)
        self._length = int(np.clip(2 ** np.floor(np.log2(sample_rate)), SHORTEST_WINDOW, _LONGEST_WINDOW))
        self._window = np.zeros((self._length, sensors))
        self._longest_rest = int(
            np.clip(_LONGEST_REST_SECONDS * sample_rate / self._length, *_LONGEST_REST_WINDOWS)
        )
        pass_work = states * (2 * sensors + 4)  # to observe, to correct, and a step of the 2 by 2 blocks
        self._fit_cost = _PASSES_IN_A_FIT / max(_PASSES_ALLOWED, _FREE_WORK / pass_work)
        """How many samples' budget it takes to fit one sample of a window."""
        self.reset()

    def reset(self) -> None:
        self.samples = 0
        """Taken since the reset. The other times are counted in the same way."""
        self.room = _FIRST_WINDOW
        """Samples that may be taken before something is due."""
        self._filled = 0
        self._rest_windows = 0
        self._is_resting = False
        self._rest_ends = 0
        self._paid_at = -math.inf
        """When the budget has covered all the work so far."""
        self._wake_above = math.inf
        """The sustained NIS that ends this rest, once the work is paid for."""

    @property
    def is_growing(self) -> bool:
        """Whether the window that has just been filled is one of the start's short ones."""
        return self._filled < self._length

    def take(self, samples: Array) -> Array | None:
        """Count these samples, at most `room`. Returns the window when it is full; then call `plan_next`."""
        count = len(samples)
        self.samples += count
        self.room -= count
        if self._is_resting:
            if not self.room or self._state.event == FAULT_CHECK:
                self._go_on()
            return None
        self._window[self._filled : self._filled + count] = samples
        self._filled += count
        return None if self.room else self._window[: self._filled]

    def note_fit(self, samples: int) -> None:
        """Charge the budget for one filter over a window."""
        in_hand = _FITS_IN_HAND * self._length * self._fit_cost
        self._paid_at = max(self._paid_at, self.samples - in_hand) + samples * self._fit_cost

    def plan_next(self, has_suspect: bool, is_watchful: bool) -> None:
        if self.is_growing:
            self.room = self._filled
            return
        self._filled = 0
        if has_suspect:
            self._rest_windows = 0
            self.room = self._length
            return
        self._rest_windows = min(max(1, 2 * self._rest_windows), self._longest_rest)
        windows = min(self._rest_windows, _WATCHFUL_REST) if is_watchful else self._rest_windows
        self._is_resting = True
        self._rest_ends = self.samples + windows * self._length
        self._wake_above = _NIS_RISE * self._state.sustained_nis + _NIS_MARGIN
        self._go_on()

    def ask_for_window(self, is_urgent: bool = False) -> None:
        """End the rest with the next sample, or when the budget allows. An urgent request ignores the budget."""
        if self._is_resting:
            self._wake_above = -math.inf
            if is_urgent or self._controls.fault_check_above < math.inf:
                self._controls.fault_check_above = -math.inf

    def _go_on(self) -> None:
        """From a rest: wait for the budget, wait for the rest's end, or begin a window."""
        is_woken = self._state.event == FAULT_CHECK
        self._controls.fault_check_above = math.inf
        if self.samples < self._paid_at and not is_woken:
            self.room = math.ceil(self._paid_at) - self.samples
        elif self.samples < self._rest_ends and not is_woken:
            self.room = self._rest_ends - self.samples
            self._controls.fault_check_above = self._wake_above
        else:
            self._state.event = NO_EVENT
            self._is_resting = False
            self.room = self._length
