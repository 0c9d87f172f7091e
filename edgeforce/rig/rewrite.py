"""Writing rig files: an edited copy with its comments kept, or a rig with every default spelt out."""

import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Table, Whitespace

from edgeforce.errors import InputError
from edgeforce.files import replacing
from edgeforce.rig.loading import parse_rig, read_rig_text, rig_document
from edgeforce.rig.schema import Rig
from edgeforce.rig.section import Section, is_path


def resolved_text(rig: Rig) -> str:
    """A rig file that gives `rig` whatever a later release's defaults are."""
    return tomlkit.dumps(rig_document(rig, defaults=True))


def save_rig(rig: Rig, path: str | os.PathLike[str]) -> None:
    """Write a rig to a file that `load_rig` and the commands can read.

    The file has only the keys that were given or fitted. It does not have the comments of the original file.

    Parameters
    ----------
    rig : Rig
        The rig, for example from `load_rig`, `tune` or `calibrate`.
    path : str or path-like
        The file to write. An existing file is replaced. Paths inside the rig are written relative to this file.

    Raises
    ------
    InputError
        If `rig` is not a `Rig`, or if the file cannot be written.

    Examples
    --------
    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> edgeforce.save_rig(rig, "copy.toml")
    >>> edgeforce.load_rig("copy.toml").sensors == rig.sensors
    True
    """
    if not isinstance(rig, Rig):
        raise InputError(f"the rig is a {type(rig).__name__}; call save_rig(rig, path)")
    document = {"format": rig.format} | rig_document(rig)
    _relative_paths(rig, document, Path(path).absolute().parent)
    with replacing(Path(path)) as draft:
        draft.write_text(tomlkit.dumps(document), encoding="utf-8")


def _relative_paths(model: Any, written: Any, folder: Path) -> None:
    if isinstance(model, list):
        for item, table in zip(model, written, strict=True):
            _relative_paths(item, table, folder)
    elif isinstance(model, Section):
        for name, field in type(model).model_fields.items():
            value, key = getattr(model, name), field.alias or name
            if key in written and isinstance(value, str) and is_path(field):
                written[key] = _relative(value, folder)
            elif key in written:
                _relative_paths(value, written[key], folder)


def _relative(path: str, folder: Path) -> str:
    return Path(os.path.relpath(path, folder) if Path(path).drive == folder.drive else path).as_posix()


def rewrite_rig(
    source: Path,
    target: Path,
    edit: Callable[[Any], None],
    inputs: Iterable[Path] = (),
    appendix: str = "",
    drop: str = "",
) -> Rig:
    """Copy the rig file `source` to `target`, letting `edit` change its tomlkit document on the way.

    `appendix` is TOML that goes at the end, and `drop` a pattern that matches an earlier one.
    Relative paths are rewritten to lead to the same files.
    Nothing is written unless the result is a valid rig, or if `target` is one of `inputs`.
    """
    document = tomlkit.parse(re.sub(drop, "", read_rig_text(source)))
    old_folder, new_folder = source.absolute().parent, target.absolute().parent
    edit(document)
    if old_folder.resolve() != new_folder.resolve():
        unmoved = parse_rig(tomllib.loads(tomlkit.dumps(document) + appendix), old_folder)
        _move_paths(document, rig_document(unmoved), old_folder, new_folder)
    text = tomlkit.dumps(document) + appendix
    rig = parse_rig(tomllib.loads(text), new_folder)
    with replacing(target, inputs) as draft:
        draft.write_text(text, encoding="utf-8")
    return rig


class Whole(dict[str, Any]):
    """A table that takes the place of an earlier one, and is not merged into it."""


def merge(document: Any, changes: Mapping[str, Any]) -> None:
    """Set `changes` in a plain or a tomlkit document. Tables, and arrays of tables, are merged key by key.

    None removes a key. An array of `Whole` tables takes the place of an earlier array.
    """
    for key, value in changes.items():
        if value is None or isinstance(value, Whole):
            _remove(document, key)
            if value is not None:
                document[key] = dict(value)
        elif isinstance(value, dict) and key in document:
            merge(document[key], value)
        elif isinstance(value, list) and key in document and any(isinstance(item, Whole) for item in value):
            _remove(document, key)
            merge(document, {key: value})
        elif isinstance(value, list) and key in document and all(isinstance(item, dict) for item in value):
            for table, change in zip(document[key], value, strict=True):
                merge(table, change)
        elif isinstance(document, Table) and key not in document:
            # A table ends with the comments that head the next one; the new key goes above them.
            body = document.value.body
            ending: list[Any] = []
            while body and body[-1][0] is None:
                ending.insert(0, body.pop())
            document[key] = value
            body.extend(ending)
        else:
            document[key] = value


def _remove(document: Any, key: str) -> None:
    """A table ends with the comments that head the next one; those stay."""
    body = document.body if isinstance(document, tomlkit.TOMLDocument) else []
    endings = {
        index: re.search(r"(^[ \t]*(#.*)?\r?\n)*\Z", item.as_string(), re.MULTILINE)
        for index, (name, item) in enumerate(body)
        if name and name.key == key and isinstance(item, Table)
    }
    document.pop(key, None)
    for index, ending in endings.items():
        if ending and "#" in ending[0]:
            body[index] = None, Whitespace(ending[0], fixed=True)


def with_changes(rig: Rig, changes: Mapping[str, Any]) -> Rig:
    document = rig_document(rig)
    merge(document, changes)
    return parse_rig(document)


def _move_paths(written: Any, resolved: Any, old_folder: Path, new_folder: Path) -> None:
    """A path is any text that validation turned into itself under the old folder."""
    for key in list(written) if isinstance(written, dict) else range(len(written)):
        if isinstance(resolved, dict) and key not in resolved:
            continue
        value = written[key]
        if isinstance(value, dict | list) and isinstance(resolved[key], dict | list):
            _move_paths(value, resolved[key], old_folder, new_folder)
        elif isinstance(value, str) and value != resolved[key] == str(old_folder / value):
            written[key] = _relative(resolved[key], new_folder)
