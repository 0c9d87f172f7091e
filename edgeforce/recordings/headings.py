"""Names and units in column headings, and finding the column that a rig asks for."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

from edgeforce.recordings.csv_writer import FORMULA_MARKS
from edgeforce.recordings.recording import Channel
from edgeforce.rig.thermometers import celsius_conversion
from edgeforce.rig.units import find_unit
from edgeforce.tables.text_source import LEGACY_ENCODINGS

_SECONDS = {
    1.0: ("s", "sec", "secs", "second", "seconds", "sek", "sekunden"),
    1e-3: ("ms", "msec", "millis", "millisecond", "milliseconds"),
    1e-6: ("us", "usec", "micros", "microsecond", "microseconds"),
    1e-9: ("ns", "nanoseconds"),
    60.0: ("min", "minutes"),
    3600.0: ("h", "hr", "hours"),
}
TIME_UNITS = {name: factor for factor, names in _SECONDS.items() for name in names}
FOREIGN_UNITS = frozenset(
    (
        "nm",
        "pm",
        "pa",
        "kpa",
        "mpa",
        "bar",
        "psi",
        "k",
        "hz",
        "rpm",
        "db",
        "dbm",
        "%",
        "°",
    )
)
"""Units that are understood as units, but of nothing that a sensor or force is given in."""
_TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|rel\.?|test|sample|unix|epoch) ?)?"
    r"(?:t|times?|time ?stamps?|(?:seconds )?elapsed|uptime"
    r"|zeit|temps|tiempo|tempo|tijd|tid|czas|x value|time \d.*|time .* ch=\d+)"
)
_BRACKETED = re.compile(r"(.*?)[\s_]*(?:\[([^\[\]]*)\]|\(([^()]*)\))")
_LONGEST_HEADING = 300  # letters; the patterns here are slow on far longer texts
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_LONGEST_UNIT = 40  # letters; a longer text is not a unit
_SUFFIX_START = re.compile(r"\s+in\s+|\s*[/,:]\s*|[_\s]+")


def fold(text: str) -> str:
    """`text` without the differences that retyping makes: case, spacing, accents' encoding, invisible marks."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u")
    visible = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    return " ".join(re.sub(r"[_\-‐-―]", " ", visible).split())


def is_unit(text: str) -> bool:
    if len(text) > _LONGEST_UNIT:
        return False
    return (
        find_unit(text) is not None
        or fold(text) in TIME_UNITS
        or fold(text) in FOREIGN_UNITS
        or (len(text) > 1 and celsius_conversion(text) is not None)
    )


def spellings(text: str) -> list[str]:
    """What `text`, decoded as Latin-1 for want of better, reads as in the usual code pages."""
    found = []
    for encoding in (*LEGACY_ENCODINGS, "utf-8"):
        with suppress(UnicodeError):
            found.append(text.encode("latin-1").decode(encoding))
    return found or [text]


def clean_unit(text: str) -> str | None:
    """A unit as a file gives it, without brackets and in the code page that makes sense of it."""
    text = text.strip().strip("[]()").strip()
    # RN and TS are a Campbell logger's marks for its record number and its time stamp.
    if fold(text).rstrip(":") in ("", "-", "none", "n/a", "unknown", "unit", "units", "rn", "ts"):
        return None
    return next((spelling for spelling in (text, *spellings(text)) if is_unit(spelling)), text)


def parse_heading(text: str) -> Channel:
    """Split `acc [g]` or `acc (g)`. Round brackets round anything but a unit are part of the name."""
    text = text.strip().strip("\ufeff").translate(_WIDE_BRACKETS)
    if text.startswith("'") and text[1:].startswith(FORMULA_MARKS):
        text = text[1:]
    match = _BRACKETED.fullmatch(text) if len(text) <= _LONGEST_HEADING else None
    if match and match[1]:
        unit = clean_unit(match[2] or match[3] or "")
        if (match[2] is not None and not match[2].isdigit()) or (unit and is_unit(unit)):
            return Channel(match[1], unit)
    return Channel(text)


def unit_suffixes(name: str) -> Iterable[Channel]:
    """The readings of `acc_g`, `acc / g` or `acc in g` as a name and a unit."""
    for split in _SUFFIX_START.finditer(name if len(name) <= _LONGEST_HEADING else ""):
        suffix = name[split.end() :]
        for unit in (suffix, suffix.replace("_", "/")):
            if split.start() and is_unit(unit):
                yield Channel(name[: split.start()], unit)
                break


def time_factor(channel: Channel) -> float | None:
    """Seconds to a unit of this column, if its heading says that it is time; NaN if in an unknown unit."""
    for reading in (channel, *unit_suffixes(channel.name)):
        name, unit = fold(reading.name), fold(channel.unit or reading.unit or "")
        if _TIME_NAME.fullmatch(name) and not (name == "t" and unit and unit not in TIME_UNITS):
            return TIME_UNITS.get(unit or "s", float("nan"))
        if name in TIME_UNITS and len(name) > 2 and name != "min":
            return TIME_UNITS[name]
    remark = re.fullmatch(r"(.*?)\s*\(.*\)", channel.name[:_LONGEST_HEADING])
    return float("nan") if remark and fold(remark[1]) == "time" else None


def states_unit(time: Channel) -> bool:
    """Whether the heading of a time column gives its unit."""
    return bool(time.unit or any(unit_suffixes(time.name))) or fold(time.name) in TIME_UNITS


def matches(channels: Sequence[Channel], name: str) -> dict[int, Channel]:
    """The columns that fit `name` best, by index, each with its unit. More than one is an ambiguity."""
    wanted = fold(name)
    numbered = list(enumerate(channels))
    exact = {index: each for index, each in numbered if name in (*each.names, each.heading)}
    return (
        exact
        or {
            index: each
            for index, each in numbered
            if any(fold(text) == wanted for known in each.names for text in (known, *spellings(known)))
        }
        or {
            index: Channel(each.name, each.unit or reading.unit)
            for index, each in numbered
            for reading in (*unit_suffixes(each.name), _without_remark(each.name))
            if fold(reading.name) == wanted
        }
    )


def _without_remark(name: str) -> Channel:
    """`acc (furlongs)` may be `acc` in a unit that is not known, which the user must then hear of."""
    match = _BRACKETED.fullmatch(name[:_LONGEST_HEADING])
    return Channel(match[1], match[3]) if match else Channel(name)


def readable(name: str, legacy: bool) -> str:
    """A name from a file in an unknown code page is shown as Windows in the West would show it."""
    return spellings(name)[0] if legacy else name
