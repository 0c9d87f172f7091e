"""Writing rig files: an edited copy with its comments kept, or a rig with every default spelt out."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import tomlkit

from edgeforce.files import replacing
from edgeforce.rig.loading import load_rig, parse_rig, read_rig_text, rig_document
from edgeforce.rig.schema import Rig


def resolved_text(rig: Rig) -> str:
    """A rig file that gives `rig` whatever a later release's defaults are."""
    return tomlkit.dumps(rig_document(rig, defaults=True))


def rewrite_rig(source: Path, target: Path, edit: Callable[[Any], None], inputs: Iterable[Path] = ()) -> Rig:
    """Copy the rig file `source` to `target`, letting `edit` change its tomlkit document on the way.

    Relative paths are rewritten to lead to the same files. Nothing is written unless the result is a valid
    rig, or if `target` is one of `inputs`.
    """
    document = tomlkit.parse(read_rig_text(source))
    old_folder, new_folder = source.absolute().parent, target.absolute().parent
    if old_folder.resolve() != new_folder.resolve():
        _move_paths(document, rig_document(load_rig(source)), old_folder, new_folder)
    edit(document)
    text = tomlkit.dumps(document)
    rig = parse_rig(tomlkit.parse(text).unwrap(), new_folder)
    with replacing(target, inputs) as draft:
        draft.write_text(text, encoding="utf-8")
    return rig


def _move_paths(written: Any, resolved: Any, old_folder: Path, new_folder: Path) -> None:
    """A path is any text that validation turned into itself under the old folder."""
    for key in list(written) if isinstance(written, dict) else range(len(written)):
        if isinstance(resolved, dict) and key not in resolved:
            continue
        value = written[key]
        if isinstance(value, dict | list) and isinstance(resolved[key], dict | list):
            _move_paths(value, resolved[key], old_folder, new_folder)
        elif isinstance(value, str) and value != resolved[key] == str(old_folder / value):
            same_drive = old_folder.drive == new_folder.drive
            written[key] = Path(
                os.path.relpath(resolved[key], new_folder) if same_drive else resolved[key]
            ).as_posix()
