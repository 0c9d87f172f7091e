"""The rules for a fit's verdict, which `tune` and `calibrate` share."""

import numpy as np
from scipy.special import chdtri

from edgeforce.analysis.identification.solve import Posterior

FALSE_ALARMS = 1e-3
"""The probability with which a healthy rig may be reported as faulty."""
_LARGEST_DISCREPANCY = 0.1
"""The error band is linear in the model's error. That holds while the sensors disagree by less than this share."""
POOR_MODEL = (
    "the model fits this recording poorly, and no single sensor is the cause, so the forces may have large errors; "
    "compare the natural frequencies from `edgeforce check` with those in the recording, and check the supports "
    "and where the forces act"
)
_FAR_FROM_NOMINAL = (
    "the model fits only with values far from those in the rig file, and no single sensor is the cause; "
    "check the supports, where the forces act, and each sensor's channel, sign and unit"
)
_WORST_ERROR = 60.0  # percent: two standard deviations then exceed the signal itself
_OUTLIER_SIZE = 3.0  # standard deviations: a part that is further off counts as one outlier of this size
_ALLOWED_OUTLIERS = 2
"""Such outliers are allowed: a real structure may have a stiff bearing and a soft segment too."""


def why_poor(posterior: Posterior, discrepancy: float | None) -> str | None:
    """A fit is poor if the data contradict it, or if it contradicts its prior.

    The second is a chi-square test of the distance that the parameters moved. Its degrees of freedom are the number
    of parameters that the data determined (MacKay, 1992).
    """
    if (discrepancy or 0.0) > _LARGEST_DISCREPANCY:
        return POOR_MODEL
    sizes = np.abs(posterior.mean)
    distance = np.sum(
        np.where(posterior.parameters.is_heavy_tailed, np.minimum(sizes, _OUTLIER_SIZE), sizes) ** 2
    )
    allowed = (
        chdtri(posterior.variance_reduction.sum() + 1, FALSE_ALARMS) + _ALLOWED_OUTLIERS * _OUTLIER_SIZE**2
    )
    return _FAR_FROM_NOMINAL if distance > allowed else None


def why_poor_on_held_out(error: float, noun: str, remedy: str) -> str | None:
    """Where the truth was measured, the error in percent on data that the fit has not seen is the test.

    The band holds whatever error was found, until two standard deviations reach past the signal itself.
    """
    return f"the {noun} error is {error:.0f} % at the best delay; {remedy}" if error > _WORST_ERROR else None


def verdict(reason: str | None, is_tested: bool) -> dict[str, str]:
    """The keys of `[fit]`. `is_tested` is whether a redundant sensor or held-out data could have shown a fault."""
    if reason:
        return {"verdict": "poor", "reason": reason[:2000]}
    return {"verdict": "good" if is_tested else "unverified"}


def beats_nominal(posterior: Posterior) -> bool:
    """Whether the fit should predict new data better than the nominal model, by Akaike's criterion.

    That is the large-sample form of leaving each band out in turn (Stone, 1977).
    """
    weights = posterior.parameters.prior(posterior.mean)[1]
    mean = posterior.mean
    gain = mean @ np.linalg.solve(posterior.covariance, mean) - weights @ mean**2
    return bool(gain > 2 * posterior.variance_reduction.sum())
