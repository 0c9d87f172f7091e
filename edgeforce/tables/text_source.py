"""The lines of a text file, whatever its encoding, line ends or gzip compression."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from edgeforce.errors import InputError
from edgeforce.tables.parser_guard import MOST_PACKING, check_unpacked

_CHUNK = 1 << 20
"""Characters in a batch: enough to hide Python's cost for each batch, and little memory."""
_LONGEST_LINE = 4 << 20
"""Characters. This bounds the memory for a file that has no line ends."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LEGACY_ENCODINGS = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start[1::2].count(0) > len(start) // 4 > start[0::2].count(0):
        return "utf-16-le"
    if start[0::2].count(0) > len(start) // 4 > start[1::2].count(0):
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Digits are the same in every code page. Names are not, so `headings.spellings` tries the others.
        return "latin-1"
    return "utf-8"


def first_text(path: Path) -> str:
    """Enough of a text file's start to tell its format."""
    return "\n".join(line[:500] for line in TextSource(path).head()[:2000])


class Lines(Sequence[str]):
    """The lines of `text`. It is split only if one of them is asked for."""

    def __init__(self, text: str) -> None:
        self.text = text

    @cached_property
    def _split(self) -> list[str]:
        return self.text.split("\n")

    @cached_property
    def _count(self) -> int:
        characters = np.frombuffer(self.text.encode(errors="replace"), np.uint8)
        return int(np.count_nonzero(characters == ord("\n"))) + 1

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._split[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._split)


class TextSource:
    """Streams a file's lines in batches of about a megabyte."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.progress = 0.0
        self.ends_with_newline = True
        """Known once the last batch has been yielded."""
        self.lines_added = 0
        """Lines that are given before the file's own first."""
        self.legacy = False
        """Whether the file is in some 8-bit code page; its text is then given as Latin-1."""

    def batches(self) -> Iterator[tuple[Sequence[str], bool]]:
        """Yield lines without their ends, and whether they are the file's last."""
        try:
            yield from self._batches()
        except EOFError as error:
            raise InputError(f"{self.path} is a cut-off gzip file; copy it again") from error
        except (zlib.error, gzip.BadGzipFile) as error:
            if "Not a gzipped file" in str(error):
                raise InputError(
                    f"{self.path} has other bytes after its gzip data; unpack it first"
                ) from error
            raise InputError(f"{self.path} is a damaged gzip file; copy it again") from error

    def _batches(self) -> Iterator[tuple[Sequence[str], bool]]:
        size = max(1, self.path.stat().st_size)
        with self.path.open("rb") as raw:
            zipped = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if zipped else raw
            encoding = _encoding(stream.read(1 << 16))
            stream.seek(0)
            self.legacy = encoding == "latin-1"
            with io.TextIOWrapper(stream, encoding, errors="replace") as text:
                rest, ahead = "", text.read(_CHUNK)
                while ahead:
                    chunk, ahead = rest + ahead, text.read(_CHUNK)
                    while ahead and len(ahead) < _CHUNK:  # so that the last batch is never a scrap
                        chunk, ahead = chunk + ahead, text.read(_CHUNK)
                    if (
                        zipped
                        and len(ahead) == _CHUNK
                        and (ahead.isspace() or stream.tell() > MOST_PACKING * raw.tell())
                    ):
                        raise InputError(
                            f"{self.path} unpacks to megabytes of blank or repeated lines, unlike a measurement; "
                            "if the file is correct, unpack it first"
                        )
                    self.progress = raw.tell() / size
                    # Ctrl-Z ends a file from DOS, and a power cut leaves zeros.
                    chunk = chunk if ahead else chunk.rstrip("\x1a\0")
                    whole, line_end, rest = chunk.rpartition("\n")
                    if len(rest) > _LONGEST_LINE:
                        raise InputError(
                            f"{self.path} has a line of over 4 MB; save each sample in a row of its own"
                        )
                    self.ends_with_newline = bool(ahead) or not rest
                    if line_end or not self.ends_with_newline:
                        yield Lines(whole if self.ends_with_newline else chunk), not ahead

    def all_lines(self) -> list[str]:
        """For formats that are not streamed."""
        lines: list[str] = []
        size = 0
        for batch, _ in self.batches():
            size += sum(map(len, batch)) + len(batch)
            check_unpacked(self.path, size)
            lines += batch
        return lines

    def head(self) -> list[str]:
        """The first batch. A file with no text is refused."""
        lines = list(next(self.batches(), ((), True))[0])
        if not any(line.strip() for line in lines):
            raise InputError(f"{self.path} is empty; give a file that holds data")
        if any("\0" in line for line in lines[:20]):
            raise InputError(
                f"{self.path} is not text, and not in another format that edgeforce reads; save it as CSV"
            )
        return lines
