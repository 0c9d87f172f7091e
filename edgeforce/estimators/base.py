"""The interface of every method."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from edgeforce.estimators.fault_detector import FaultDetector, Isolation
from edgeforce.estimators.guard_setup import new_guard, set_hidden_errors
from edgeforce.estimators.guard_state import controls_of, settings_of
from edgeforce.estimators.guarded_filter import GuardedFilter
from edgeforce.estimators.inputs import Inputs
from edgeforce.estimators.result import Result
from edgeforce.estimators.scale_priors import scale_uncertainty
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig


class Estimator(GuardedFilter):
    """Estimates forces sample by sample, in fixed memory. `make_estimator` makes one.

    Give it samples at the rig's `sample_rate`. The result never depends on how they are divided into blocks.
    Use an estimator from one thread only. The columns of the samples are, in this order:

    1. Each sensor, in the rig's order, as recorded: in the sensor's `unit`, before `offset` and `scale`.
    2. Each force with `known = true`, in its SI unit.
    3. Each thermometer that the sensors name, in degrees Celsius.

    A DataFrame or a dict is read by the names of its columns instead. NaN or a masked value is missing.

    Attributes
    ----------
    delay : int
        The look-ahead: how many samples the results lag behind the input.

    Examples
    --------
    `edgeforce init` writes the rig.toml of this example: one force and three sensors.

    >>> import numpy as np
    >>> import edgeforce
    >>> estimator = edgeforce.make_estimator(edgeforce.load_rig("rig.toml"))
    >>> estimator.process(np.zeros((100, 3))).forces.shape
    (100, 1)
    >>> estimator.step([0.0, 0.0, 0.0]).shape
    (1,)
    >>> len(estimator.finish()) == estimator.delay
    True
    """

    def __init__(self, rig: Rig, delay: int, sensor_factors: Array, parameters: int = 0) -> None:
        """`sensor_factors` turn recorded values into the scaling of the method's innovations.

        A method ends its own constructor with `reset`.
        """
        super().__init__(rig, delay, sensor_factors, parameters)
        self._scale_uncertainties = [scale_uncertainty(rig, virtual) for virtual in rig.virtuals]
        self._inputs = Inputs(rig.sensors)
        # `step` works in these, so that it allocates only its result.
        self._sample = np.zeros((1, self._sensors))
        self._sample_values = self._sample[0]
        self._row = np.zeros((1, self._layout.width))
        self._row_forces = self._row[0, : self._layout.forces]

    @property
    def isolations(self) -> Sequence[Isolation]:
        """The latest times that a sensor was left out because it disagreed with the others, or was taken back."""
        return self._detector.isolations if self._detector else ()

    @property
    def isolated(self) -> list[int]:
        """The sensors that are left out now, by their places in the rig's order, from 0."""
        return self._detector.isolated.copy() if self._detector else []

    def process(self, block: ArrayLike) -> Result:
        """Estimate from a block of samples.

        Parameters
        ----------
        block : array, DataFrame or dict
            `(samples, columns)`, with any number of samples.

        Returns
        -------
        Result
            A row for each sample, `delay` samples behind it. So the first `delay` rows of a run lie before its start.

        Raises
        ------
        InputError
            If the block has the wrong columns, or holds something that is not a number.
        """
        samples = self._inputs.block(block)
        table = np.empty((len(samples), self._layout.width))
        self._estimate(samples, table)
        return Result(table, self._layout)

    def step(self, sample: ArrayLike) -> Array:
        """Estimate from one sample. `process` is much faster for each sample, and also gives the bands and flags.

        Parameters
        ----------
        sample : array, Series or dict
            `(columns,)`.

        Returns
        -------
        array
            `(forces,)`, in N: the forces `delay` samples before this sample.

        Raises
        ------
        InputError
            If the sample has the wrong columns, or holds something that is not a number.
        """
        self._sample_values[...] = self._inputs.sample(sample)
        self._estimate(self._sample, self._row)
        return self._row_forces.copy()

    def finish(self) -> Result:
        """Estimate the end of a record, which the look-ahead still holds back. The estimator is left unchanged.

        Returns
        -------
        Result
            The last `delay` rows. They have less look-ahead than the others, so their error bands are wider.
        """
        controls = self._guard_controls
        saved, trial, fault_check_above = self._save(), self._trial, controls.fault_check_above
        # These are not in `_save`, because a glitch's trial must not put them back.
        taught = [(array, array.copy()) for array in self._taught_arrays()]
        self._trial, controls.fault_check_above = None, math.inf
        table = np.empty((self.delay, self._layout.width))
        self._fill(np.full((self.delay, self._sensors), np.nan), table)
        self._restore(saved)
        for array, copy in taught:
            array[...] = copy
        self._trial, controls.fault_check_above = trial, fault_check_above
        return Result(table, self._layout)

    def reset(self) -> None:
        """Forget every sample, to begin a new record."""
        self._guard[:] = self._new_guard
        self._trial = None
        self._inputs.reset()
        for array in self._taught_arrays():
            array[...] = 0.0
        if self._detector:
            self._detector.reset()
        self._start()

    def _taught_arrays(self) -> list[Array]:
        return [array for channel in self._taught for array in channel.arrays]

    def _estimate(self, samples: Array, table: Array) -> None:
        """Fill the table in pieces that end where the fault detector has something to decide."""
        detector = self._detector
        if detector is None:
            self._fill(samples, table)
            return
        left = len(samples)
        while left:
            piece = samples if left <= detector.room else samples[: detector.room]
            done = self._fill(detector.screened(piece) if detector.isolated else piece, table)
            if done == left:
                detector.took(samples)
                return
            detector.took(samples[:done])
            samples, table, left = samples[done:], table[done:], left - done

    def _flag_every_row(self, flags: Status) -> None:
        """For a fault of the rig that no sample can cure."""
        lasting = controls_of(self._new_guard)
        lasting.lasting_flags |= flags
        self._guard_controls.lasting_flags = lasting.lasting_flags
        if self._detector:
            self._detector.flag_every_row(flags)

    def _allow_isolation(self, allowed: bool) -> None:
        """Not while the sources' clocks are being aligned: a late sensor is then no faulty one."""
        if self._detector:
            self._detector.may_isolate = allowed

    def _use_fit(self, rig: Rig) -> None:
        """Take the bands and the usual NIS from another `[fit]`, without working out the gains again."""
        self._new_guard[:] = new_guard(rig, self._layout, self.delay)

    def _equip(self, inputs: Inputs, drift: Array, detector: FaultDetector | None) -> None:
        """What a method has only as a user runs it. `drift` is each output's error from an hour of sensor drift."""
        self._inputs = inputs
        self._detector = detector
        settings_of(self._new_guard).dummies = inputs.dummies
        set_hidden_errors(self._new_guard, drift, self._scale_uncertainties)
        self.reset()
