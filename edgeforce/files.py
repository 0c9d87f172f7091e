"""Writing a file so that a failure never damages the one that is already there."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from edgeforce.errors import InputError


@contextmanager
def replacing(path: Path, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield an empty file beside `path`, which takes its place only if the block succeeds.

    `inputs` are the files that the command reads: writing over one of them is refused.
    """
    draft = _new_draft(path, inputs)
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse now what `replacing` would refuse at the end of a long job."""
    _new_draft(path, inputs).unlink()


def _new_draft(path: Path, inputs: Iterable[Path]) -> Path:
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; give a file name")
    if path.exists() and not path.is_file():
        raise InputError(f"the output {path} is not an ordinary file; give a file name")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"the output {path} is also an input; give another name")
    target = path.resolve()
    draft = target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.part{path.suffix}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose a folder that exists") from error
    return draft
