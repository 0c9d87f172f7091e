"""Names the files of a log folder, and deletes the oldest under a cap."""

import contextlib
import errno
import os
import tempfile
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

from edgeforce.errors import InputError
from edgeforce.recordings.log_file import open_log_file
from edgeforce.recordings.log_format import LOG_NAME


class LogFolder:
    def __init__(self, directory: Path) -> None:
        """Raises `OSError` if the folder cannot be written. A full disk is no reason not to start."""
        self._directory, self._number = directory, 0
        try:
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise

    def _numbered(self) -> list[tuple[int, Path]]:
        matches = ((LOG_NAME.fullmatch(path.name), path) for path in self._directory.glob("edgeforce-*"))
        return sorted((int(match[1]), path) for match, path in matches if match)

    def create(self, start: datetime) -> tuple[Path, int, BinaryIO]:
        """A new file, numbered after all that are there."""
        self._number = max([self._number, *(number for number, _ in self._numbered())]) + 1
        path = self._directory / f"edgeforce-{self._number:08d}-{start:%Y%m%dT%H%M%S}Z.tdms"
        file = path.open("xb", buffering=0)
        # Without this a power cut can lose the file's name. Windows has no such call, and no such need.
        with contextlib.suppress(OSError):
            folder = os.open(self._directory, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        return path, self._number, file

    def trim(self, allowed_bytes: int) -> None:
        """Delete the oldest live logs until the rest fit. Other files are neither counted nor touched."""
        logs = [
            (n, path, path.stat().st_size)
            for n, path in self._numbered()
            if path.is_file() and not path.is_symlink()
        ]
        self._number = max([self._number, *(number for number, _, _ in logs)])
        total = sum(size for _, _, size in logs)
        for number, path, size in logs:
            if total <= allowed_bytes:
                return
            total -= size
            with contextlib.suppress(InputError, PermissionError):
                header = open_log_file(path)
                if header and header.properties.get("file_number") == number:
                    path.unlink()
