"""The whole first look at a recording, in one pass and in fixed memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from edgeforce.analysis.inspection.minor_faults import MinorFaults
from edgeforce.analysis.inspection.modes import Resonances, find_resonances, hum_in
from edgeforce.analysis.inspection.rates import AtRate
from edgeforce.analysis.inspection.tally import Tally
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.numerics.arrays import Array, windows_of
from edgeforce.recordings.pictures.envelope import Envelope

_WINDOW = 8192  # samples that are worked on at once, so that the reader's blocks make no difference
_VALUES_A_WINDOW = 1 << 21  # it limits the memory with many channels
_MOST_NAMED = 6  # channels in one sentence


@dataclass(frozen=True)
class Survey:
    tally: Tally
    noises: Array
    """(channels,): a standard deviation in each one's unit; NaN if it has too few values."""
    problems: list[str]
    """Those of clipped, dead and stuck channels come first."""
    resonances: Resonances
    rates: list[AtRate]
    envelope: Envelope


def survey(
    blocks: Iterable[Array], names: Sequence[str], rate: float, is_judged: np.ndarray
) -> Survey | None:
    """None if there are no samples. Faults and modes are sought in the channels that are `is_judged`."""
    tally = Tally(len(names), rate)
    minor_faults = MinorFaults(len(names), rate)
    envelope = Envelope(len(names))
    window = int(np.clip(_VALUES_A_WINDOW // len(names), 512, _WINDOW))
    highest = None
    with threadpool_limits(1):
        for raw in windows_of(blocks, window):
            samples = np.where(np.abs(raw) < LARGEST_READING, raw, np.nan)
            tally.add(samples)
            envelope.add(samples)
            repaired = minor_faults.repaired(samples)
            highest = highest or AtRate(repaired, rate, window, is_judged)
            highest.add(repaired)
        if highest is None:
            return None
        rates = list(highest.finish())
        resonances = find_resonances(rates, tally)
    noises = np.array([highest.fine.noise(channel) for channel in range(len(names))])
    noises = np.where(tally.is_dead & (tally.present > 0), 0.0, np.minimum(noises, tally.std))
    faults = [(channel, fault) for channel in range(len(names)) for fault in tally.faults(channel)]
    faults += [*minor_faults.faults(tally, noises, names), *hum_in(rates)]
    problems = _sentences((each for each in faults if is_judged[each[0]]), names)
    return Survey(tally, noises, list(problems), resonances, rates, envelope)


def _sentences(faults: Iterable[tuple[int, str]], names: Sequence[str]) -> Iterator[str]:
    """Channels with the very same fault, as a gap in the whole recording is, share a sentence."""
    owners: dict[str, list[str]] = {}
    for channel, fault in faults:
        owners.setdefault(fault, []).append(repr(names[channel]))
    for fault, channels in owners.items():
        more = f" and {len(channels) - _MOST_NAMED} more" * (len(channels) > _MOST_NAMED)
        yield f"{'Each of ' * (len(channels) > 1)}{', '.join(channels[:_MOST_NAMED])}{more} {fault}."
