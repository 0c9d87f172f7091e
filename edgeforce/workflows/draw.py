"""Drawing a rig."""

from pathlib import Path

from edgeforce.analysis.check.picture import draw_rig
from edgeforce.errors import InputError
from edgeforce.files import replacing
from edgeforce.rig.schema import Rig

_FORMATS = (".png", ".svg", ".pdf")


def draw(rig: Rig, path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"cannot draw to {path}; end the name in {', '.join(_FORMATS)}")
    with replacing(path) as draft:
        draw_rig(rig, draft)
