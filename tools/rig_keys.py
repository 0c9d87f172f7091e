"""Writes the manual's reference of rig keys from the schema: `make docs`, or `python -m tools.rig_keys`.

A table's description is the docstring of its class in `edgeforce/rig/`, and a key's is the docstring below it.
"""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import get_args, get_origin

from pydantic.fields import FieldInfo

from edgeforce.rig.channels import KEYS_OF_FORCE_KIND, Force
from edgeforce.rig.cross_sections import KEYS_OF_SHAPE, CrossSection
from edgeforce.rig.devices import SourceBase
from edgeforce.rig.fitted import Correction, Fit, LoadShapes, Taught
from edgeforce.rig.imported import Measured, MeasuredModel, Variable
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.rig.sn_curves import CURVE_KEYS, STANDARD_CURVES
from edgeforce.rig.structures import StructureBase
from edgeforce.rig.thermometers import Thermometer
from edgeforce.rig.units import units_of
from edgeforce.rig.weighing import Influence
from edgeforce.rig.wiring import Compensation, Wiring
from tools.schema_text import (
    Table,
    declaring_class,
    default_text,
    description,
    meaning,
    number_text,
    tables_in,
    values_text,
)

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
MAIN_PAGE = "rig-keys.md"
FITTED_PAGE = "fitted-keys.md"
_FITTED = (Correction, Fit, LoadShapes, Taught, Influence, MeasuredModel)
"""The tables that edgeforce writes. Users seldom read them, so they have their own page."""
_SHARED = (StructureBase, SourceBase, Wiring)
"""Base classes whose keys are listed once, and not again for each table that has them."""
_FIRST = (
    "format",
    "sample_rate",
    "structure",
    "force",
    "sensor",
    "virtual",
    "estimator",
    "source",
    "load_cell",
)
"""The top-level keys that a user writes first. The others follow in the schema's order, and the fitted ones last."""
_GUIDES = {
    "Structure": ["structures.md"],
    "Structure: beam": ["../how-to/describe-a-beam.md", "../how-to/describe-a-tower.md"],
    "Structure: beam: spring": ["../how-to/nonlinear.md"],
    "Structure: frame": ["../how-to/describe-a-frame.md"],
    "Structure: shaft": ["../how-to/describe-a-shaft.md"],
    "Structure: matrices": ["../how-to/import-a-model.md", "model-files.md"],
    "Structure: modes": ["../how-to/import-a-model.md", "model-files.md"],
    "Structure: measured": ["../how-to/calibrate.md"],
    "Force": ["../how-to/describe-the-loads.md", "../how-to/known-loads.md"],
    "Sensor": ["../how-to/zero-sensors.md", "../how-to/seasons.md"],
    "Virtual": ["../how-to/temporary-gauge.md"],
    "Estimator": ["../how-to/choose-a-method.md"],
    "Source": ["../how-to/connect-devices.md"],
    "Source: ni": ["devices/ni.md"],
    "Source: sm130": ["devices/sm130.md"],
    "Source: hyperion": ["devices/hyperion.md"],
    "Source: mcc172": ["devices/mcc172.md"],
    "Source: serial": ["devices/serial.md"],
    "Wiring: compensation": ["devices/fbg.md"],
    "Thermometer": ["devices/thermometers.md"],
    "Fatigue": ["../how-to/fatigue-and-events.md"],
    "Event": ["../how-to/fatigue-and-events.md"],
    "MQTT": ["mqtt.md"],
    "Modbus": ["modbus.md"],
    "Tracking": ["../how-to/seasons.md"],
    "Parameter": ["../how-to/track-parameters.md"],
    "Harmonics": ["../how-to/track-a-sinusoid.md"],
    "Log": ["../how-to/manage-logs.md"],
    "Serial": ["serial-format.md"],
    "Realtime": ["../how-to/run-unattended.md"],
    "Influence": ["../how-to/weigh-vehicles.md"],
    "Correction": ["../how-to/tune.md"],
    "Load shapes": ["../how-to/ambient-loads.md"],
    "Taught": ["../how-to/temporary-gauge.md"],
    "Fit": ["../explanation/error-bands.md"],
}
"""By a section's title: the pages that say more."""
_TITLES = {CrossSection: "cross-section", Variable: "matrix in a file", MeasuredModel: "measured model"}
"""For tables that the path of keys would not describe."""
_LINE_WIDTH = 120

_NOTICE = (
    "<!-- `make docs` writes this page from the docstrings in edgeforce/rig/. Edit those, not this page. -->"
)
_INTRODUCTIONS = {
    MAIN_PAGE: f"""# Rig keys

This page lists every table and key that you can write in a rig file. To check your own file, run:

    edgeforce check rig.toml

[The rig file](rig-file.md) explains the syntax, places, signs and units. [Fitted keys]({FITTED_PAGE}) lists the tables
that edgeforce writes. "Not set" means that a key is optional; its meaning says what happens without it.""",
    FITTED_PAGE: f"""# Fitted keys

This page lists the tables that `tune` and `calibrate` add to a rig file. You need not write or edit them:

    edgeforce tune rig.toml record.csv -o tuned.toml

[Rig keys]({MAIN_PAGE}) lists the tables that you write yourself.""",
}


@dataclass(frozen=True)
class Entry:
    """One table's section of the reference."""

    table: Table
    page: str
    title: str
    level: int
    written: str
    """How the table starts in TOML; empty if it has no header of its own."""

    @property
    def anchor(self) -> str:
        return re.sub(r"[^\w -]", "", self.title).lower().replace(" ", "-")


def keys_of(table: Table) -> dict[str, tuple[str, FieldInfo]]:
    """By the key in the file: its attribute and its field. What a user needs first comes first."""
    keys = {field.alias or name: (name, field) for name, field in table.model_fields.items()}
    if table is Rig:
        by_user = [
            key for key, (_, field) in keys.items() if not set(tables_in(field.annotation)) & set(_FITTED)
        ]
        first = [*_FIRST, *by_user]
    else:
        first = [
            "name",
            "kind",
            *(key for key, (name, _) in keys.items() if declaring_class(table, name) is table),
        ]
    return {key: keys[key] for key in (*first, *keys) if key in keys}


def entries() -> dict[Table, Entry]:
    """Every table of the schema, in the order of the pages. A table with several uses stands at the first."""
    found: dict[Table, Entry] = {}
    for entry in _entries_below(Rig, MAIN_PAGE, [], []):
        found.setdefault(entry.table, entry)
    # Three tables share the wiring keys, so these come last.
    found[Wiring] = Entry(Wiring, MAIN_PAGE, "Wiring", 2, "")
    found[Compensation] = found.pop(Compensation)
    return found


def _entries_below(parent: Table, page: str, titles: list[str], path: list[str]) -> Iterator[Entry]:
    """`titles` and `path` lead to `parent`: in the headings, and in the file."""
    for key, (name, field) in keys_of(parent).items():
        tables = list(tables_in(field.annotation))
        if not tables:
            continue
        below = [*path, key, "NAME"] if get_origin(field.annotation) is dict else [*path, key]
        header = ".".join(below)
        written = f"`[[{header}]]`" if _is_list_of_tables(field) else f"`[{header}]`"
        if path and get_origin(field.annotation) is not dict and not _is_list_of_tables(field):
            written = f"`{key} = {{ ... }}`"
        heading = ["wiring", key] if declaring_class(parent, name) is Wiring else [*titles, key]
        if len(tables) > 1:
            base = next(base for base in _SHARED if issubclass(tables[0], base))
            yield Entry(base, page, _title(heading), 2, written)
            yield from _entries_below(base, page, heading, below)
            for table in tables:
                (kind,) = get_args(table.model_fields["kind"].annotation)
                yield Entry(table, page, _title([*heading, kind]), 3, f'{written} with `kind = "{kind}"`')
                yield from _entries_below(table, page, [*heading, kind], below)
            continue
        (table,) = tables
        own_page = FITTED_PAGE if table in _FITTED else page
        heading = [_TITLES[table]] if table in _TITLES else heading
        level = 2 if parent is Rig or table in _FITTED else 3
        yield Entry(table, own_page, _title(heading), level, written)
        yield from _entries_below(table, own_page, heading, below)


def _is_list_of_tables(field: FieldInfo) -> bool:
    def holds_tables(annotation: object) -> bool:
        if get_origin(annotation) is list:
            return any(tables_in(annotation))
        return any(map(holds_tables, get_args(annotation)))

    return holds_tables(field.annotation)


def _title(words: Sequence[str]) -> str:
    title = ": ".join(words).replace("_", " ")
    return title.upper() if title == "mqtt" else title[0].upper() + title[1:]


def listed_keys(table: Table) -> dict[str, tuple[str, FieldInfo]]:
    """The keys in a table's own section."""
    keys = keys_of(table)
    if table is Wiring:  # each table that is wired describes these three itself
        return {key: item for key, item in keys.items() if key not in ("name", "kind", "unit")}
    elsewhere = [base for base in _SHARED if base is not table]
    return {key: item for key, item in keys.items() if declaring_class(table, item[0]) not in elsewhere}


def _markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _paragraph(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False, break_long_words=False)


def _code_list(words: Iterable[str]) -> str:
    return ", ".join(f"`{word}`" for word in words)


def _page_link(path: str) -> str:
    return f"[{Path(path).name}]({path})"


def _key_table(table: Table, page: str, found: dict[Table, Entry]) -> str:
    def link(target: Table) -> str:
        is_variant = table is Rig and issubclass(target, StructureBase | SourceBase)
        entry = found[next(base for base in _SHARED if issubclass(target, base)) if is_variant else target]
        return f"{'' if entry.page == page else entry.page}#{entry.anchor}"

    rows = []
    for key, (name, field) in listed_keys(table).items():
        values = values_text(field.annotation, field.metadata, link)
        if key == "unit" and field.annotation is str and table is not Thermometer:
            values = "[unit](#units)"
        rows.append((f"`{key}`", values, default_text(field), meaning(table, name)))
    return _markdown_table(("Key", "Value", "Default", "Meaning"), rows)


def _section(entry: Entry, found: dict[Table, Entry]) -> list[str]:
    table = entry.table
    parts = [f"{'#' * entry.level} {entry.title}"]
    if entry.written:
        parts.append(f"Written as {entry.written}.")
    text = description(table)
    if issubclass(table, Wiring) and table is not Wiring:
        text += " It also takes the [wiring keys](#wiring)."
    if issubclass(table, StructureBase) and table not in (StructureBase, Measured):
        text += " It also takes [the keys of every structure](#structure)."
    parts.append(_paragraph(text))
    if entry.title in _GUIDES:
        parts.append(f"See also: {'; '.join(map(_page_link, _GUIDES[entry.title]))}.")
    parts.append(_key_table(table, entry.page, found))
    if table in (StructureBase, SourceBase):
        kinds = [
            other for other in found.values() if other.table is not table and issubclass(other.table, table)
        ]
        links = [f"[{kind.title.split(': ')[-1]}](#{kind.anchor})" for kind in kinds]
        parts.append(_paragraph(f"The kinds are: {', '.join(links)}."))
    if table is Force:
        rows = [(f'`"{kind}"`', _code_list(keys)) for kind, keys in KEYS_OF_FORCE_KIND.items()]
        parts += ["These keys work only with some kinds:", _markdown_table(("`kind`", "Takes"), rows)]
    if table is CrossSection:
        rows = [
            (f'`"{shape}"`' if shape else "not set", _code_list(keys))
            for shape, keys in KEYS_OF_SHAPE.items()
        ]
        parts.append(_markdown_table(("`shape`", "Needs"), rows))
    return parts


def _units() -> list[str]:
    rows = [
        (f'`"{name}"`', _code_list(unit.name for unit in units_of(kind.quantity)))
        for name, kind in KINDS.items()
    ]
    return [
        "## Units",
        "A channel's `unit` depends on its `kind`. Other usual spellings work too, such as `m/s2` or `µε`.",
        _markdown_table(("`kind`", "`unit`"), rows),
    ]


def _curves() -> list[str]:
    def names(prefix: str) -> str:
        return _code_list(
            name for name in STANDARD_CURVES if name.startswith(prefix) and name.count(":") == 1
        )

    standards = [
        ("EN 1993-1-9:2005, direct stress", names("EN1993")),
        ("DNV-RP-C203, April 2016, in air", names("DNV")),
        ("The same in seawater with cathodic protection", "Add `:cathodic`, as in `DNV:D:cathodic`"),
    ]
    own = [
        (f"`{name}`", f"number from {number_text(key.least)} to {number_text(key.most)}", key.meaning)
        for name, key in CURVE_KEYS.items()
    ]
    return [
        "## S-N curves",
        _paragraph(
            "The `curve` of `[[fatigue]]` is one of these names, in quotes. These curves are in MPa. Their constants "
            "were not checked against the standards' own text, so check them before you sign for a result. Later "
            "editions of DNV-RP-C203 changed the curves B1 to C2."
        ),
        _markdown_table(("Standard", "Names"), standards),
        "For your own curve, write a table such as `{ slope = 3, range = 71.0, cycles = 2e6 }`:",
        _markdown_table(("Key", "Value", "Meaning"), own),
    ]


def pages() -> dict[str, str]:
    """The text of each page, by its file name."""
    found = entries()
    parts = {page: [_NOTICE, text] for page, text in _INTRODUCTIONS.items()}
    parts[MAIN_PAGE] += ["## Top level", _key_table(Rig, MAIN_PAGE, found)]
    for entry in found.values():
        parts[entry.page] += _section(entry, found)
    parts[MAIN_PAGE] += [*_units(), *_curves()]
    return {page: "\n\n".join(texts) + "\n" for page, texts in parts.items()}


if __name__ == "__main__":
    for file_name, page_text in pages().items():
        (FOLDER / file_name).write_text(page_text, encoding="utf-8")
