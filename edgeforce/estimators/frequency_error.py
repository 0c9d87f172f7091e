"""How far the model's natural frequencies are off, and the error that this causes in the forces.

A 1 % error in a natural frequency gives about 10 % error in the force, and hardly shows in the size of the
innovations. It does show in their correlation with their own derivative by the frequencies.
"""

import numpy as np

from edgeforce.estimators.shifting import tells_frequencies
from edgeforce.estimators.window_filter import WindowFilter, WindowFit

PROBE = 0.002
"""The relative shift for a finite difference: well within the width of a lightly damped resonance."""
_NEGLIGIBLE_SHIFT = 0.002  # relative: an exact model shows as much, where a load does not follow its prior
_SIGNIFICANT_STDS = 4.5  # a shift that chance gives in fewer than one window in 100 000
_EXCITED_STDS = 3.0  # the load must exceed the forces' own error so many times, or the window is only noise
_LEAST_VARIANCE = 0.5  # of an innovation, relative: a very quiet window must not count as very precise
_MEMORY = 0.5  # the weight of the earlier windows: two or three count, and a change shows soon


class FrequencyError:
    """One Gauss-Newton step for a common relative shift of all frequencies, averaged over a few windows.

    With the innovations `e`, their precision `W`, and their derivative `g` by the shift:

        gradient    = -sum g' W e
        information =  sum g' W g
        shift       = gradient / information, with the variance 1 / information
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._gradient = 0.0
        self._information = 0.0

    def update(
        self, nominal: WindowFilter, fit: WindowFit, shifted: WindowFit, sensors: int, unknown_loads: int
    ) -> tuple[float, float | None]:
        """`fit` is that of the filter `nominal`. `shifted` is the same window's, with the frequencies raised by PROBE.

        Returns the share of the window's NIS that a shift would explain, and the forces' relative error from the
        shift. That error is None if the load says nothing safe of the frequencies.
        """
        samples = len(fit.innovations)
        innovations = fit.innovations - fit.innovations.mean(axis=0)  # an offset is no error of frequency
        derivative = (shifted.innovations - fit.innovations) / PROBE
        derivative -= derivative.mean(axis=0)
        weighted = derivative @ nominal.precision
        gradient = -float(np.vdot(weighted, innovations))
        information = float(np.vdot(weighted, derivative))
        total_nis = float(fit.nis.sum())
        share = gradient**2 / (information * total_nis + 1e-300)

        # The first forces suffer from the unknown first state, and the last from a short look-ahead.
        middle = slice(samples // 8, -samples // 4)
        forces = fit.forces[middle] - fit.forces[middle].mean(axis=0)
        rms = forces.std(axis=0)
        change = (shifted.forces[middle] - fit.forces[middle]).std(axis=0) / PROBE
        sensitivity = float(np.linalg.norm(change) / (np.linalg.norm(rms) + 1e-300))
        kurtosis = float(np.mean(np.square(forces**2), axis=0).sum() / (np.sum(rms**4) + 1e-300))
        is_excited = np.any(rms > _EXCITED_STDS * nominal.force_std)
        if not (is_excited and tells_frequencies(sensitivity, kurtosis, sensors > unknown_loads)):
            return share, None

        variance = max(total_nis / (samples * sensors), _LEAST_VARIANCE)
        self._gradient = _MEMORY * self._gradient + gradient / variance
        self._information = _MEMORY * self._information + information / variance
        shift = abs(self._gradient / self._information)
        if shift < _NEGLIGIBLE_SHIFT + _SIGNIFICANT_STDS * self._information**-0.5:
            return share, 0.0
        return share, shift * sensitivity
