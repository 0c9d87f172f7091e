"""The base of every table in a rig file, and the value types that they share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo
from pydantic.fields import FieldInfo


class Section(BaseModel):
    """A table that refuses unknown keys, wrong types and non-finite numbers.

    A validator raises `ValueError` with the cause and the remedy; the loader adds the table's name.
    The docstrings of a table and of its keys are written for users: `make docs` copies them into the manual.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


def _printable(name: str) -> str:
    if not name or name != name.strip() or not name.isprintable() or len(name) > 64:
        raise ValueError("a name is 1 to 64 printable characters, with no space at either end")
    return name


def _beside_rig(path: str, info: ValidationInfo) -> str:
    if not path or "\0" in path:
        raise ValueError("this is not a path; give one relative to the rig file")
    folder = (info.context or {}).get("folder", Path.cwd())
    return str(folder / path)


LARGEST = 1e30
"""No number in a rig may be larger. This keeps squares and products of rig values far from overflow."""
SMALLEST = 1e-30
"""A smaller number counts as zero. This keeps quotients of rig values far from overflow."""
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, ge=SMALLEST, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Count = Annotated[int, Field(ge=1)]
Name = Annotated[str, AfterValidator(_printable)]
RigPath = Annotated[str, AfterValidator(_beside_rig)]
"""A path, made absolute against the rig file's folder."""


def is_path(field: FieldInfo) -> bool:
    """Whether a key's text is a `RigPath`, alone or as one of its forms."""
    return _beside_rig.__name__ in repr((field.annotation, field.metadata))


def format_problem(table: object, known: int) -> str | None:
    """Why a table's `format` cannot be read, if it cannot."""
    stated = table.get("format", known) if isinstance(table, Mapping) else known
    if stated in range(1, known + 1):
        return None
    is_later = isinstance(stated, int) and stated > known
    remedy = "upgrade edgeforce" if is_later else f"write format = {known}"
    return f"format = {stated!r} is not one that this release reads; {remedy}"
