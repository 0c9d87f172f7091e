"""Turns pydantic's findings into one sentence in the rig file's own terms."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from edgeforce.errors import suggest
from edgeforce.rig.schema import Rig

_EXPECTED = {
    "float_type": "give a number, without quotes or a unit",
    "int_type": "give a whole number",
    "string_type": "give a text in quotes",
    "bool_type": "give true or false",
    "list_type": "give a list in [ ]; a repeated table is written with [[ ]]",
    "model_type": "give a table; a single table is written with [ ]",
    "model_attributes_type": "give a table; a single table is written with [ ]",
    "finite_number": "give a finite number",
}


def describe(error: ValidationError, document: Mapping[str, Any]) -> str:
    """One sentence on the most useful finding.

    A misspelt key also shows up as a missing one, so unknown keys come first.
    """
    finding = min(
        error.errors(include_url=False),
        key=lambda f: (f["type"] != "extra_forbidden", f["type"].endswith("_type")),
    )
    kind, context = finding["type"], finding.get("ctx", {})
    table, key, keys = _locate(finding["loc"], document, missing=kind == "missing")
    where = f"{table}: " if table else ""
    shown = repr(finding["input"])
    setting = f"{key} = {shown if len(shown) <= 60 else shown[:57] + '...'}"
    if kind == "extra_forbidden":
        return f"{where}unknown key {key!r}; {suggest(key, keys)}"
    if kind == "missing":
        return f"{where}{key} is missing; add it (`edgeforce init` writes an example)"
    if kind == "union_tag_not_found":
        return f"{where}kind is missing; add it (`edgeforce init` writes an example)"
    if kind == "union_tag_invalid":
        kinds = context["expected_tags"].replace("'", "").split(", ")
        return f"{where}kind = {context['tag']!r} is unknown; {suggest(context['tag'], kinds)}"
    if kind == "value_error":
        return f"{where}{setting + ': ' if key else ''}{context['error']}"
    if kind == "literal_error":
        return f"{where}{setting} is unknown; use {context['expected']}"
    if kind == "greater_than_equal" and 0 < context["ge"] < 1e-20:
        least = f"at least {context['ge']:g}" if finding["input"] > 0 else "greater than 0"
        return f"{where}{setting} is not allowed; it should be {least}"
    if kind == "list_type" and key.endswith(")"):
        return f"{where}{setting} is not allowed; give a list of rows, such as [[1, 0], [0, 1]]"
    remedy = _EXPECTED.get(kind) or finding["msg"].replace("Input", "it").replace("List", "it")
    return f"{where}{setting if key else shown} is not allowed; {remedy.replace(' after validation', '')}"


def _locate(steps: Sequence[str | int], document: Any, missing: bool) -> tuple[str, str, list[str]]:
    """Follow a finding's path through the file: the table's title, the key in it, and the keys it allows."""
    models: list[type[BaseModel]] = [Rig]
    value, path, table, key = document, [], "", ""
    for count, step in enumerate(steps, 1):
        if isinstance(value, list) and isinstance(step, int):
            value = value[step]
            if isinstance(value, dict):
                name = value.get("name")
                path.append(key)
                table = f"[[{'.'.join(path)}]] " + (
                    repr(name) if isinstance(name, str) else f"number {step + 1}"
                )
                models, key = _models_under(models, key, value), ""
            else:
                key += f" (item {step + 1})"
        elif isinstance(value, dict) and (step in value or (missing and count == len(steps))):
            key, value = str(step), value.get(step)
            below = _models_under(models, key, value) if isinstance(value, dict) else []
            if below:
                path.append(key)
                table, models, key = f"[{'.'.join(path)}]", below, ""
    return table, key, [field.alias or name for model in models for name, field in model.model_fields.items()]


def _models_under(
    models: Sequence[type[BaseModel]], key: str, table: Mapping[str, Any]
) -> list[type[BaseModel]]:
    """The schemas that the table at `key` may follow, narrowed by its `kind`."""
    fields = [
        field
        for model in models
        for name, field in model.model_fields.items()
        if (field.alias or name) == key
    ]
    found = [model for field in fields for model in _models_in(field.annotation)]
    tagged = [model for model in found if "kind" in model.model_fields]
    return [m for m in tagged if table.get("kind") in get_args(m.model_fields["kind"].annotation)] or found


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for part in get_args(annotation):
        yield from _models_in(part)
