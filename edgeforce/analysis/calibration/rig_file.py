"""Reading a rig that is to be calibrated, and writing the result."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from edgeforce.rig.loading import read_document, rig_from_file
from edgeforce.rig.rewrite import merge, rewrite_rig
from edgeforce.rig.schema import Rig

_EARLIER_MODEL = r"(?m)^\n?\[structure\.model\].*\n(?:[a-z ].*\n)+\]\n"


def load_uncalibrated(path: Path) -> Rig:
    """The rig without an earlier measured model, which need not fit it any more."""
    document = read_document(path)
    structure = document.get("structure")
    if isinstance(structure, dict) and structure.get("kind") == "measured":
        structure.pop("model", None)
    return rig_from_file(path, document)


def write_calibrated(source: Path, target: Path, changes: dict[str, Any], inputs: Iterable[Path]) -> Rig:
    """A measured model goes at the end of the file, out of the way of what people edit."""
    structure = dict(changes["structure"])
    model = structure.pop("model", None)

    def edit(document: Any) -> None:
        if model:
            document["structure"].pop("model", None)
            if isinstance(document["structure"], InlineTable):  # which nothing could be added to later
                document["structure"] = document.pop("structure").unwrap()
        if "damping" in structure and "damping" not in document["structure"]:
            document["structure"]["damping"] = tomlkit.inline_table()
        merge(document, changes | {"structure": structure})

    return rewrite_rig(source, target, edit, inputs, _model_text(model) if model else "", _EARLIER_MODEL)


def _model_text(model: dict[str, Any]) -> str:
    modes = tomlkit.array().multiline(True)
    modes.extend(model["modes"])
    heading = "\n[structure.model]  # written by `edgeforce calibrate`; calibrate again rather than edit it\n"
    return heading + tomlkit.dumps(model | {"modes": modes})
