"""From a rig file, or a table like one, to a validated `Rig`."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from edgeforce.errors import InputError
from edgeforce.rig.messages import describe
from edgeforce.rig.schema import RIG_FORMAT, Rig
from edgeforce.rig.section import format_problem

MAX_BYTES = 16_000_000
"""The largest rig file. A larger file is most likely a recording that was given in the rig's place."""


def load_rig(path: str | os.PathLike[str]) -> Rig:
    """Read a rig file, and check every table and key in it.

    Parameters
    ----------
    path : str or path-like
        The rig file, in TOML. A relative path inside the file starts from the file's folder.

    Returns
    -------
    Rig
        The rig. Files that it names, such as mode shapes, are read later, when the model is built.

    Raises
    ------
    InputError
        If the file cannot be read, or is not a valid rig. The message names the table, the key and the remedy.

    Examples
    --------
    `edgeforce init` writes the file that is used here.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> rig.structure.kind
    'beam'
    """
    return rig_from_file(Path(path), read_document(Path(path)))


def read_document(file: Path) -> dict[str, Any]:
    """The tables of a rig file, not yet validated."""
    try:
        document = tomllib.loads(read_rig_text(file))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{file} is not valid TOML: {error}; put text in straight quotes, write numbers with a decimal point, "
            "and put a Windows path in single quotes"
        ) from error
    if not document:
        raise InputError(f"{file} is empty; `edgeforce init` writes an example")
    return document


def rig_from_file(file: Path, document: Mapping[str, Any]) -> Rig:
    """Validate `document` as the content of `file`."""
    try:
        return parse_rig(document, file.absolute().parent)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


def read_rig_text(file: Path) -> str:
    """The text of a rig file, however a Windows editor saved it."""
    try:
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"cannot read the rig file {file}: {error.strerror}; `edgeforce init` writes one"
        ) from error
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"{file} is over {MAX_BYTES // 10**6} MB, too large for a rig; "
            "the rig file comes first, before any recording"
        )
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{file}, line {line}: this is not UTF-8 text; save the rig file as UTF-8"
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_rig(document: Mapping[str, Any], folder: Path | None = None) -> Rig:
    """Validate the tables of a rig file. Relative paths start from `folder`."""
    if problem := format_problem(document, RIG_FORMAT):
        raise InputError(problem)
    try:
        return Rig.model_validate(document, context={"folder": folder or Path.cwd()})
    except ValidationError as error:
        raise InputError(describe(error, document)) from error


def rig_document(rig: Rig, defaults: bool = False) -> dict[str, Any]:
    """The tables of a rig file that gives `rig`, with or without the defaults spelt out."""
    return rig.model_dump(by_alias=True, exclude_none=True, exclude_unset=not defaults)


def with_estimator(rig: Rig, **settings: object) -> Rig:
    """`rig` with those `[estimator]` keys overridden that are not None."""
    changes = {key: value for key, value in settings.items() if value is not None}
    if not changes:
        return rig
    document = rig_document(rig)
    return parse_rig(document | {"estimator": document.get("estimator", {}) | changes})
