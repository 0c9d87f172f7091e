"""Text logs from Luna (Micron Optics) ENLIGHT: named sensors, or unnamed peaks counted per channel."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.recordings.formats.text import TextRecording
from edgeforce.recordings.formats.text_layout import Layout, sniff_layout
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.tables.text_cells import number_style
from edgeforce.tables.text_source import TextSource

_PEAKS_ROW = re.compile(r"Timestamp\t# ?CH", re.IGNORECASE)
_REACH_NM = 2.0  # that a peak may lie from its grating; about 1600 microstrain at 1550 nm


def open_enlight(path: Path, request: Request) -> Recording:
    source = TextSource(path)
    head = source.head()
    names_at = next((at for at, line in enumerate(head) if line.startswith("Timestamp\t")), None)
    if names_at is None:
        raise InputError(f"{source.path} holds no Timestamp column; save Peaks or Sensors, not spectra")
    if _PEAKS_ROW.match(head[names_at]):
        return _PeakRecording(source, head, names_at, request)
    layouts = sniff_layout(source.path, head[names_at:], source.legacy, request)
    return TextRecording(
        source, [replace(each, first_row=names_at + each.first_row) for each in layouts], request
    )


class _PeakRecording(TextRecording):
    """A row is a stamp, a count for each channel, then the wavelengths. A lost peak shifts the later ones."""

    def __init__(self, source: TextSource, head: Sequence[str], names_at: int, request: Request) -> None:
        self.path = source.path
        self._fibres = len(head[names_at].rstrip("\t").split("\t")) - 1
        rows = [peaks for line in head[names_at + 1 : names_at + 1000] if (peaks := self._peaks(line))]
        if not rows:
            raise InputError(f"{self.path} has a header but no complete row of peaks; give another file")
        numbers = number_style((cell for fibre in rows[0] for cell in fibre), ";")
        self._expected: list[list[float]] = []
        for fibre in range(self._fibres):
            counts = [len(row[fibre]) for row in rows]
            # The fullest count that is no rare accident: gratings fade more often than false peaks appear.
            count = max(
                n for n in set(counts) if counts.count(n) >= min(0.05, 1 / len(set(counts))) * len(rows)
            )
            try:
                self._expected.append([numbers.parse(cell) for cell in rows[counts.index(count)][fibre]])
            except ValueError as error:
                raise InputError(f"{self.path}, among its peaks: {error}") from None
        channels = [
            Channel(f"CH {fibre} peak {peak}", "nm", peak=(fibre, wavelength))
            for fibre, wavelengths in enumerate(self._expected, 1)
            for peak, wavelength in enumerate(wavelengths, 1)
        ]
        layout = Layout("\t", names_at + 1, len(channels) + 1, dict(enumerate(channels, 1)), numbers)
        layout.stamp_columns = (0,)
        super().__init__(source, [layout], request)

    def _peaks(self, line: str) -> list[list[str]] | None:
        """Each channel's wavelengths; None unless the row holds as many as it counts."""
        cells = line.rstrip().split("\t")[1:]
        counts, wavelengths = cells[: self._fibres], cells[self._fibres :]
        if len(counts) < self._fibres or not all(count.isdecimal() for count in counts):
            return None
        if sum(map(int, counts)) != len(wavelengths):
            return None
        rest = iter(wavelengths)
        return [[next(rest) for _ in range(int(count))] for count in counts]

    def prepare(self, lines: Sequence[str]) -> Sequence[str]:
        return [self._row(line) if line.strip() else "" for line in lines]

    def _row(self, line: str) -> str:
        stamp, peaks = line.partition("\t")[0], self._peaks(line)
        if peaks is None:
            raise InputError(
                f"{self.path}: the row at {stamp[:40]!r} is cut off, or holds other peaks than it counts; delete it"
            )
        cells = [stamp]
        for found, expected in zip(peaks, self._expected, strict=True):
            cells += self._assign(found, expected)
        return "\t".join(cells)

    def _assign(self, found: list[str], expected: list[float]) -> list[str]:
        if len(found) == len(expected):
            return found
        self._parser.say(
            "peaks", "its count of peaks changes; each peak then goes to the nearest grating, or is missing"
        )
        cells = ["nan"] * len(expected)
        try:
            values = np.array([self._layout.numbers.parse(cell) for cell in found])
        except ValueError as error:
            raise InputError(f"{self.path}, among its peaks: {error}") from None
        if found and expected:
            distances = np.abs(values[:, None] - np.array(expected))
            for grating, peak in enumerate(distances.argmin(axis=0)):
                if distances[peak].argmin() == grating and distances[peak, grating] <= _REACH_NM:
                    cells[grating] = found[peak]
        return cells
