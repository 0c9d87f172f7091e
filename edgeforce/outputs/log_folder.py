"""Claims a log folder for one run, names its files, and deletes the oldest under a cap."""

import contextlib
import errno
import os
import secrets
import shutil
import threading
import tomllib
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

from edgeforce.errors import InputError, RunError
from edgeforce.outputs.folder_lock import FolderLock
from edgeforce.recordings.stored.log_file import open_log_file
from edgeforce.recordings.stored.log_format import LOG_NAME

_LOG_RESERVE = 64_000_000  # bytes that the logs leave free: some weeks of summary
_SUMMARY_ROOM = 4_000_000  # bytes that a checkpoint may need, with its journal and the waveforms that waited


class LogFolder:
    def __init__(self, directory: Path) -> None:
        """Refuses a folder that cannot be written, or that another run has. A full disk is no reason not to start."""
        self.directory, self._number = directory, 0
        self._lock, self._claiming = FolderLock(directory), threading.Lock()
        self._deleting = threading.Lock()
        self.writing: Path | None = None
        """The log that is open, which `make_room` spares."""
        try:
            self.claim()
            # Not `tempfile`, which on Windows tries two billion names in a folder that it may not write.
            probe = directory / f".edgeforce-{secrets.token_hex(8)}"
            probe.touch(exist_ok=False)
            probe.unlink()
        except OSError as error:
            if error.errno != errno.ENOSPC:
                # Unless a file is in the way, a disk may yet be mounted or repaired: a service must try again.
                is_wrong_path = error.errno in (errno.ENOTDIR, errno.EEXIST, errno.ENAMETOOLONG)
                raise (InputError if is_wrong_path else RunError)(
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
        self.writing = path
        file = path.open("xb", buffering=0)
        # Without this a power cut can lose the file's name. Windows has no such call, and no such need.
        with contextlib.suppress(OSError):
            folder = os.open(self.directory, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        return path, self._number, file

    def _logs(self) -> list[tuple[int, Path]]:
        return [(n, path) for n, path in self._numbered() if path.is_file() and not path.is_symlink()]

    def _delete(self, number: int, path: Path) -> bool:
        """Delete the file only if its header confirms that it is the live log with this number."""
        self._number = max(self._number, number)
        with contextlib.suppress(InputError, PermissionError):
            header = open_log_file(path)
            if header and header.properties.get("file_number") == number:
                path.unlink()
                return True
        return False

    def trim(self, allowed_bytes: int) -> None:
        """Delete the oldest live logs until the rest fit. Other files are neither counted nor touched."""
        with self._deleting:
            logs = [(number, path, path.stat().st_size) for number, path in self._logs()]
            total = sum(size for _, _, size in logs)
            for number, path, size in logs:
                if total <= allowed_bytes:
                    return
                total -= size
                self._delete(number, path)

    def room_for_logs(self, is_shared: bool) -> int:
        """Free bytes, less what is set aside if the disk `is_shared` with a summary."""
        disk = shutil.disk_usage(self.directory)
        return disk.free - is_shared * min(_LOG_RESERVE, disk.total // 4)

    def make_room(self) -> int:
        """Delete the oldest live logs while the summary has no room. Returns how many."""

        def is_full() -> bool:
            disk = shutil.disk_usage(self.directory)
            return disk.free < min(_SUMMARY_ROOM, disk.total // 8)

        deleted = 0
        if is_full():
            with self._deleting:
                for number, path in self._logs():
                    if path != self.writing and is_full() and self._delete(number, path):
                        deleted += 1
        return deleted

    def has_counted_fatigue(self) -> bool:
        """Whether the run that wrote the latest log counted fatigue."""
        with contextlib.suppress(OSError, ValueError, KeyError):
            for _, path in reversed(self._logs()):
                file = open_log_file(path, with_rig=True)
                if file:
                    return bool(tomllib.loads(file.properties["rig"]).get("fatigue"))
        return False
