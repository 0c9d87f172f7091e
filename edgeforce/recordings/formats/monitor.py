"""Text saved from a serial monitor: `12:00:00.125 -> 1.5,2`, or with labels, `x:1.5,y:2`."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from edgeforce.recordings.formats.text import recording_of_text
from edgeforce.recordings.recording import Recording, Request
from edgeforce.tables.text_source import TextSource

_LABEL = re.compile(r"\b([A-Za-z]\w{0,40}) ?[:=] ?(?=[-+.\d])")
_SAMPLE = re.compile(r"[\s,;]*([-+]?\.?\d|nan\b)")
_BREAK = re.compile(r" ?[,\t] ?| +")


def _cells(text: str) -> list[str]:
    text = _LABEL.sub("", text).strip().removesuffix(",")
    return text.split(";") if ";" in text else _BREAK.split(text)


class _Monitor(TextSource):
    """Gives a plain table with tabs, line for line, under a row of names. A line with no numbers is left blank."""

    def batches(self) -> Iterator[tuple[Sequence[str], bool]]:
        for number, (lines, last) in enumerate(super().batches()):
            parts = [line.strip().removesuffix("->").rpartition("-> ") for line in lines]
            rows = [
                "\t".join([stamp.strip()] * bool(arrow) + _cells(sent))
                if _SAMPLE.match(_LABEL.sub("", sent))
                else ""
                for stamp, arrow, sent in parts
            ]
            if not number and any(rows):
                samples = [part for part, row in zip(parts, rows, strict=True) if row]
                _, arrow, sample = samples[len(samples) // 2]
                count = len(_cells(sample))
                printed = (sent.split(",") for _, _, sent in reversed(parts[: parts.index(samples[0])]))
                plain = [f"column {n + 1}" for n in range(count)]
                names = next(
                    (
                        each
                        for each in (_LABEL.findall(sample), *printed)
                        if len(each) == count > 1 and all(each)
                    ),
                    plain,
                )
                self.lines_added = 1
                rows.insert(0, "\t".join(["time"] * bool(arrow) + names))
            yield rows, last


def open_monitor(path: Path, request: Request) -> Recording:
    return recording_of_text(_Monitor(path), request)
