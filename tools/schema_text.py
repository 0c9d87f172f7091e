"""Reads the rig's schema, and puts each key's values, default and meaning into words."""

import ast
import inspect
import json
import types
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import AfterValidator, PlainValidator
from pydantic.fields import FieldInfo

from edgeforce.rig.channels import At, Face
from edgeforce.rig.frame import ByAxis
from edgeforce.rig.monitoring import Curve
from edgeforce.rig.section import LARGEST, SMALLEST, Name, RigPath, Section

Table = type[Section]

# In these words, "(s)" marks where a plural takes its ending.
_PLAIN_TYPES = {float: "number(s)", int: "whole number(s)", str: "text(s)", bool: "`true` or `false`"}
_NAMED_TYPES = {
    get_args(alias)[1].func: words
    for alias, words in (
        (Name, "name"),
        (RigPath, "path"),
        (At, "[place(s)](rig-file.md#places)"),
        (Face, "text, or list of 3 numbers"),
        (ByAxis, "number, or list of 3 numbers; 0 or more"),
        (Curve, "[S-N curve](#s-n-curves)"),
    )
}
"""Types that a function checks, by that function."""
_LIMITS = ("gt", "ge", "lt", "le", "min_length", "max_length")


def description(table: Table) -> str:
    """The class's own docstring, on one line."""
    return " ".join((table.__doc__ or "").split())


def declaring_class(table: Table, attribute: str) -> Table:
    """The class, `table` or one of its bases, whose source declares the attribute."""
    return next(base for base in table.__mro__ if attribute in inspect.get_annotations(base))


def meaning(table: Table, attribute: str) -> str:
    """The docstring below an attribute, on one line; empty if it has none."""
    return _attribute_docstrings(declaring_class(table, attribute)).get(attribute, "")


@cache
def _attribute_docstrings(table: Table) -> dict[str, str]:
    """Python does not keep these. pydantic could read them, but would parse the source at every start."""
    (definition,) = ast.parse(inspect.getsource(table)).body
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for statement, following in pairwise(definition.body):
        match statement, following:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = " ".join(text.split())
    return found


def tables_in(annotation: Any) -> Iterator[Table]:
    """The tables that a value of this type may hold directly."""
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for part in get_args(annotation):
        yield from tables_in(part)


def default_text(field: FieldInfo) -> str:
    if field.is_required():
        return "**required**"
    if field.default_factory or field.default in (None, [], {}):
        return "not set"
    return f"`{json.dumps(field.default)}`"


def values_text(annotation: Any, metadata: Sequence[Any], link: Callable[[Table], str]) -> str:
    """The type with its choices or limits. `link` gives the address of a table's section."""
    return _words(annotation, metadata, link).replace("(s)", "")


def _words(annotation: Any, metadata: Sequence[Any], link: Callable[[Table], str]) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _words(parts[0], [*parts[1:], *metadata], link)
    for check in metadata:
        if isinstance(check, AfterValidator | PlainValidator) and check.func in _NAMED_TYPES:
            return _NAMED_TYPES[check.func]
    if origin is Literal:
        return ", ".join(f"`{json.dumps(choice)}`" for choice in parts)
    if origin in (Union, types.UnionType):
        choices = [_words(part, metadata, link) for part in parts if part is not type(None)]
        return ", or ".join(dict.fromkeys(choices))
    limits = _limits(metadata)
    if origin is list:
        count = _count_text(limits.get("min_length"), limits.get("max_length"))
        items = _words(parts[0], (), link).replace("(s)", "s")
        return f"list(s) of {count}{'of ' if get_origin(parts[0]) is Literal else ''}{items}"
    if origin is dict:
        return f"{values_text(parts[1], (), link)} by name"
    if annotation in _PLAIN_TYPES:
        return _PLAIN_TYPES[annotation] + _range_text(limits)
    return f"[table(s)]({link(annotation)})"


def _limits(metadata: Sequence[Any]) -> dict[str, float]:
    """Without the bounds that only guard against overflow. A later limit replaces an earlier one."""
    checks = [part for item in metadata for part in getattr(item, "metadata", [item])]
    limits = {key: getattr(check, key) for check in checks for key in _LIMITS if hasattr(check, key)}
    return {key: value for key, value in limits.items() if abs(value) not in (SMALLEST, LARGEST)}


def _count_text(least: float | None, most: float | None) -> str:
    if least and most:
        return f"{least} " if least == most else f"{least} to {most} "
    if least:
        return f"{least} or more "
    return f"up to {most} " if most else ""


def _range_text(limits: dict[str, float]) -> str:
    if "ge" in limits and "le" in limits:
        return f" from {number_text(limits['ge'])} to {number_text(limits['le'])}"
    signs = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
    bounds = [f" {sign} {number_text(limits[key])}" for key, sign in signs.items() if key in limits]
    return " and".join(bounds)


def number_text(value: float) -> str:
    return f"{value:.8g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
