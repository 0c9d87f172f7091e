"""Opening a result. A large one is parsed once, and then mapped from a cache."""

import hashlib
import io
import logging
import os
import tempfile
import zipfile
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from edgeforce.errors import InputError
from edgeforce.files import replacing
from edgeforce.structures.meshes.ansys import read_ansys
from edgeforce.structures.meshes.calculix import is_calculix, read_calculix
from edgeforce.structures.meshes.result import Collector, MeshResult
from edgeforce.structures.meshes.universal import read_universal
from edgeforce.tables.universal import is_universal

log = logging.getLogger(__name__)
Reader = Callable[[Path, Collector], None]

CACHE_FORMAT = 2
"""Raise it when a reader or `MeshResult` changes, so that old entries are parsed again."""
CACHED_FROM_BYTES = 4_000_000
"""A smaller file is parsed quickly enough at each start."""
_MOST_CACHED = 8
"""Results in the cache, which bounds its size on the disk."""


def open_result(path: Path) -> MeshResult | None:
    """None for a file of another kind, such as a table or a modal test's universal file."""
    try:
        with path.open("rb") as stream:
            start, status = stream.read(256), os.fstat(stream.fileno())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    reader: Reader
    if is_calculix(start) or path.suffix.lower() == ".frd":
        reader = read_calculix
    elif path.suffix.lower() == ".rst":
        reader = read_ansys
    elif is_universal(start):
        reader = read_universal
    else:
        return None
    result = _opened(path.resolve(), reader, status.st_size, status.st_mtime_ns)
    if not len(result.modes) and reader is not read_universal:
        raise InputError(f"{path} holds no modes; add a frequency step that writes displacements and strains")
    return result if len(result.modes) else None


@lru_cache(2)
def _opened(path: Path, reader: Reader, size: int, modified: int) -> MeshResult:
    if size < CACHED_FROM_BYTES:
        memory = io.BytesIO()
        tables = _parsed(path, reader, memory)
        return MeshResult(**tables, values=np.frombuffer(memory.getvalue(), np.float32))
    stem = _cache_folder() / hashlib.sha256(os.fsencode(path)).hexdigest()[:32]
    stamp = np.array([CACHE_FORMAT, size, modified])
    if cached := _from_cache(stem, stamp):
        return cached
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        _make_room(stem)
        with replacing(stem.with_suffix(".f32")) as draft, draft.open("wb") as values:
            tables = _parsed(path, reader, values)
            length = values.tell()
        with replacing(stem.with_suffix(".npz")) as draft:
            np.savez(draft, stamp=np.append(stamp, length), **tables)
    except (OSError, InputError) as error:
        if isinstance(error, InputError) and not isinstance(error.__cause__, OSError):
            raise
        log.warning(
            "cannot keep %s in %s, so it is parsed at each start; set EDGEFORCE_CACHE", path, stem.parent
        )
        with tempfile.TemporaryFile() as scratch:
            tables = _parsed(path, reader, scratch)
            scratch.flush()
            return MeshResult(**tables, values=_mapped(scratch, scratch.tell()))
    return MeshResult(**tables, values=_mapped(stem.with_suffix(".f32"), length))


def _parsed(path: Path, reader: Reader, values: Any) -> dict[str, Any]:
    collector = Collector(values)
    try:
        reader(path, collector)
        return collector.tables()
    except (InputError, OSError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a finite-element result: {error}; write it again"
        ) from error


def _mapped(file: Path | BinaryIO, length: int) -> Any:
    return np.asarray(np.memmap(file, np.float32, "r")) if length else np.zeros(0, np.float32)


def _from_cache(stem: Path, stamp: Any) -> MeshResult | None:
    try:
        with np.load(stem.with_suffix(".npz")) as saved:
            tables = dict(saved)
        length = stem.with_suffix(".f32").stat().st_size
        if not np.array_equal(tables.pop("stamp"), np.append(stamp, length)):
            return None
        return MeshResult(**tables, values=_mapped(stem.with_suffix(".f32"), length))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        return None


def _cache_folder() -> Path:
    """CACHE_DIRECTORY is what systemd gives a service."""
    stated = os.environ.get("EDGEFORCE_CACHE") or os.environ.get("CACHE_DIRECTORY")
    if stated:
        return Path(stated) / "meshes"
    base = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    return Path(base) / "edgeforce" / "meshes"


def _make_room(stem: Path) -> None:
    """Drop this entry's index, so that it never describes other values, and the oldest entries."""
    stem.with_suffix(".npz").unlink(missing_ok=True)
    newest_first = sorted(stem.parent.glob("[0-9a-f]*.f32"), key=lambda file: -file.stat().st_mtime)
    for old in newest_first[_MOST_CACHED - 1 :]:
        old.with_suffix(".npz").unlink(missing_ok=True)
        old.unlink(missing_ok=True)
