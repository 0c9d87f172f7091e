"""A rig that has only monitoring tables. They name a recording's own channels."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, ValidationError

from edgeforce.errors import InputError
from edgeforce.rig.loading import read_document, rig_from_file
from edgeforce.rig.messages import describe
from edgeforce.rig.monitoring import MonitoringTables
from edgeforce.rig.schema import RIG_FORMAT, Rig
from edgeforce.rig.section import format_problem

_KEYS = {"format", "sample_rate", "statistics", "fatigue", "event"}


class TablesAlone(MonitoringTables):
    format: int = RIG_FORMAT
    sample_rate: Annotated[float, Field(ge=1e-6, le=1e9)] | None = None
    """For a recording that gives no times."""


def load_rig_or_tables(file: Path) -> Rig | TablesAlone:
    document = read_document(file)
    if document.keys() & {"structure", "force"}:
        return rig_from_file(file, document)
    if problem := format_problem(document, RIG_FORMAT):
        raise InputError(f"{file}: {problem}")
    if stray := sorted(document.keys() - _KEYS):
        raise InputError(
            f"{file}: {stray[0]!r} has no effect without a [structure] and a [[force]]; add those, or keep only "
            "[statistics], [[fatigue]] and [[event]], which then name the recording's own channels"
        )
    try:
        return TablesAlone.model_validate(document)
    except ValidationError as error:
        raise InputError(f"{file}: {describe(error, document)}") from error
