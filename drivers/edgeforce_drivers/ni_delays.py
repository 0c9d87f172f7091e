"""How long the filters of NI's modules delay their samples."""

import logging
import re
from collections.abc import Sequence
from typing import Any

from edgeforce_drivers.base import SettingError
from edgeforce_drivers.ni_errors import optional

logger = logging.getLogger(__name__)

# Samples plus seconds, for modules that may not report their own. The last have no digital filter.
_BY_MODEL = {
    "9234": (40 + 5 / 512, 2.6e-6),
    "9237": (40 + 5 / 512, 4.5e-6),
    "9229|9239": (40 + 5 / 512, 3e-6),
    "9201|9205|9206|9215|922[0-3]|6[0-3][0-9][0-9]": (0.0, 0.0),
}


def delay_of(handle: Any, product: str, rate: float) -> float | None:
    """Seconds; None if neither DAQmx's channel nor the product's name tells."""
    reported = optional(lambda: (handle.ai_filter_delay, handle.ai_filter_delay_units.name))
    if reported and reported[1] in ("SECONDS", "SAMPLE_CLOCK_PERIODS"):
        return float(reported[0] if reported[1] == "SECONDS" else reported[0] / rate)
    for models, (samples, seconds) in _BY_MODEL.items():
        if re.search(rf"\b(?:{models})\b", product):
            return samples / rate + seconds
    return None


def common_delay(delays: Sequence[tuple[str, float | None]], rate: float, alone: bool) -> float:
    """Of a task, from each channel's product and delay. `alone` is whether no other source must match it."""
    unknown = sorted({product for product, delay in delays if delay is None})
    if unknown:
        cause = f"the filter delay of the {' and '.join(unknown) or 'NI device'} is not known"
        remedy = "set the source's filter_delay from its data sheet (0 if it has no such filter)"
        if not alone or len({product for product, _ in delays}) > 1:
            raise SettingError(f"{cause}, so its channels cannot be aligned with the others; {remedy}")
        logger.warning("%s, so the log's times and the stated delay do not include it; %s", cause, remedy)
    known = [delay or 0.0 for _, delay in delays] or [0.0]
    if (max(known) - min(known)) * rate > 0.5:
        raise SettingError(
            f"these NI modules' filters delay by {min(known) * 1e3:.3g} to {max(known) * 1e3:.3g} ms, "
            "which would shift their channels apart; give each kind of module its own source"
        )
    return sum(known) / len(known)
