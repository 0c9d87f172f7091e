"""Claims a log folder for one run, names its files, and deletes the oldest under a cap."""

import contextlib
import errno
import os
import secrets
import threading
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

from edgeforce.errors import InputError, RunError
from edgeforce.outputs.folder_lock import FolderLock
from edgeforce.recordings.log_file import open_log_file
from edgeforce.recordings.log_format import LOG_NAME


class LogFolder:
    def __init__(self, directory: Path) -> None:
        """Refuses a folder that cannot be written, or that another run has. A full disk is no reason not to start."""
        self.directory, self._number = directory, 0
        self._lock, self._claiming = FolderLock(directory), threading.Lock()
        try:
            self.claim()
            # Not `tempfile`, which on Windows tries two billion names in a folder that it may not write.
            probe = directory / f".edgeforce-{secrets.token_hex(8)}"
            probe.touch(exist_ok=False)
            probe.unlink()
        except OSError as error:
            if error.errno != errno.ENOSPC:
                # Unless a file is in the way, a disk may yet be mounted or mended: a service must try again.
                is_a_slip = error.errno in (errno.ENOTDIR, errno.EEXIST, errno.ENAMETOOLONG)
                raise (InputError if is_a_slip else RunError)(
                    f"cannot write logs to {directory}: {error.strerror}; change [log] directory, or use --out"
                ) from error

    def claim(self) -> None:
        """Make the folder if it has gone. Raises `OSError` unless it is this run's."""
        with self._claiming:
            self.directory.mkdir(parents=True, exist_ok=True)
            if not self._lock.take():
                raise OSError(errno.EBUSY, "the folder is in use by another run of edgeforce")

    def release(self) -> None:
        self._lock.release()

    def _numbered(self) -> list[tuple[int, Path]]:
        matches = ((LOG_NAME.fullmatch(path.name), path) for path in self.directory.glob("edgeforce-*"))
        return sorted((int(match[1]), path) for match, path in matches if match)

    def create(self, start: datetime) -> tuple[Path, int, BinaryIO]:
        """A new file, numbered after all that are there."""
        self._number = max([self._number, *(number for number, _ in self._numbered())]) + 1
        path = self.directory / f"edgeforce-{self._number:08d}-{start:%Y%m%dT%H%M%S}Z.tdms"
        file = path.open("xb", buffering=0)
        # Without this a power cut can lose the file's name. Windows has no such call, and no such need.
        with contextlib.suppress(OSError):
            folder = os.open(self.directory, os.O_RDONLY)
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
