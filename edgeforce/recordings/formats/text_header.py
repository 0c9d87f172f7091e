"""What the lines above a text table say: names, units and the rate. What is not understood is remarked on."""

import re
from collections.abc import Sequence
from dataclasses import replace

from edgeforce.recordings.formats.text_shape import is_value
from edgeforce.recordings.headings import (
    TIME_UNITS,
    clean_unit,
    fold,
    is_unit,
    matches,
    parse_heading,
    readable,
    time_factor,
)
from edgeforce.recordings.recording import Channel
from edgeforce.recordings.timing.time_axis import rate_of_fixed_point, rate_of_interval
from edgeforce.tables.text_cells import is_missing

_ROWS_STUDIED = 60  # above the data, in which the names are looked for
_STATED = re.compile(
    r"(?<![a-z])(?:(sampl\w{0,5}[ _]?(?:rate|freq\w{0,5})|fs|odr"
    r"|(?:scan|data|acq\w{0,8}|log\w{0,4}|output)[ _]?(?:rate|freq\w{0,5})"
    r"|abtastrate|messrate|^\W*rate)|(?:sampl|log|scan)\w{0,5}[ _]?(?:interval|period)"
    r"|time[ _]?step|increment|delta[ _]?[tx]|dt)"
    r"\W{0,3}?(?:[(\[_]([\w/]{1,9})[)\]]?)?[\s:=,;\"]+(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[\s,;\"]*([a-zµ]*)",
    re.IGNORECASE,
)
_STATED_UNIT = re.compile(
    r"\W{0,3}(?:(x|horizontal|time)|y|vertical|data)?[ _-]?(?:axis)?[ _]?units?[\s:=,;\"]+([^,;\t\"]+)[\s,;\"]*",
    re.IGNORECASE,
)


def _units_in(cells: Sequence[str]) -> int:
    return sum(is_unit(clean_unit(cell) or "") or cell[:1] + cell[-1:] in ("[]", "()") for cell in cells)


def _is_mostly_units(cells: Sequence[str]) -> bool:
    texts = [cell for cell in cells if cell and not is_missing(cell)]
    return (bool(_units_in(texts)) or set(cells) == {"-"}) and 2 * _units_in(texts) >= len(texts)


def headings_of(
    above: list[list[str]], used: list[int], legacy: bool, wanted: Sequence[str], remarks: list[str]
) -> list[Channel] | None:
    """Names and units from the rows `above` the data; None if no row there is as wide as the data.

    `used` is the columns that hold data.
    """

    def is_title(row: list[str]) -> bool:
        """A spreadsheet pads one to the table's width."""
        return (
            len(used) > 1
            and not any(row[1:])
            and row[0] not in wanted
            and not time_factor(parse_heading(row[0]))
        )

    width = used[-1] + 1
    is_wide = {
        at: row
        for at, row in list(enumerate(above))[-_ROWS_STUDIED:]
        if len(row) >= width and 2 * sum(map(bool, row)) >= len(used) and not is_title(row)
    }
    named = [
        at
        for at, row in is_wide.items()
        if not all(is_value(cell) for cell in row if cell)
        and not (at - 1 in is_wide and _is_mostly_units(row))
    ]
    if not named:
        return None

    def score(at: int) -> tuple[int, ...]:
        cells, below = [cell for cell in above[at] if cell], above[at + 1 : at + 2]
        channels = [parse_heading(cell) for cell in cells]
        is_near = at >= len(above) - 8 or len(above[at]) == len(above[-1])
        worded = not any(map(is_value, cells))
        return (
            is_near,
            worded * sum(bool(matches(channels, name)) for name in wanted),
            any(map(time_factor, channels)) and not any(map(is_value, cells[1:2])),
            not _is_mostly_units(cells),
            any(map(_units_in, below)) and not _units_in(cells) and at + 1 in is_wide,
            sum(bool(channel.unit) for channel in channels) > 0,
            worded and len(set(cells)) == len(cells),
            any(map(time_factor, channels)),
        )

    scores = {at: score(at) for at in named}
    names_at = max(reversed(named), key=scores.__getitem__)
    names = above[names_at]
    if scores.get(names_at - 1, ())[:4] == scores[names_at][:4] and len(above[names_at - 1]) == len(names):
        remarks.append(f"the names are taken from the row {_shown(names)}, and not from the one above it")
    others = [row for row in above[names_at + 1 :] if 2 * len(row) > width or _is_mostly_units(row)]
    others += [row for row in above[:names_at][-2:] if len(row) == len(names) and _is_mostly_units(row)]
    units = max(others, key=_units_in, default=[])
    if not _units_in(units):
        units = []
        for row in above[names_at + 1 : names_at + 2]:
            if not all(map(is_missing, row)):
                remarks.append(
                    f"the row {_shown(row)}, under the names, is skipped, because it holds neither units nor a sample"
                )
    channels = []
    for at, cell in enumerate(names):
        heading = parse_heading(cell)
        unit = clean_unit(units[at]) if at < len(units) else None
        # catman adds its own number to each name, and some programs list their channels above the table.
        aliases = (cell, heading.name, re.sub(r" CH=\d+$", "", heading.name))
        listed = (
            text for row in above[:names_at] if cell and row[0] == cell for text in row[1:] if is_unit(text)
        )
        channels.append(
            Channel(readable(heading.name, legacy), heading.unit or unit or next(listed, None), aliases)
        )
    return channels


def with_stated_units(channels: list[Channel], lines: Sequence[str], remarks: list[str]) -> list[Channel]:
    """Apply a line such as `Units: g` to the columns that give none."""
    for match in filter(None, map(_STATED_UNIT.fullmatch, lines)):
        unit = clean_unit(match[2])
        if not unit or unit in (channel.unit for channel in channels):
            continue
        is_time = fold(unit) in TIME_UNITS
        bare = [
            at for at, each in enumerate(channels) if not each.unit and bool(time_factor(each)) == is_time
        ]
        if is_unit(unit) and bare and (is_time or not match[1]):
            for at in bare:
                channels[at] = replace(channels[at], unit=unit)
            if len(bare) > 1:
                remarks.append(f"its header's unit, {unit}, is taken for every channel that gives none")
        elif bare:
            remarks.append(f"its header's unit, {unit!r}, is not understood, and is not used")
    return channels


def stated_rates(lines: Sequence[str]) -> list[float]:
    """Each different rate that the lines give, as a rate or an interval."""
    rates: dict[str, float] = {}
    for match in filter(None, map(_STATED.search, lines)):
        unit, value = fold(match[2] or match[4]), float(match[3].replace(",", "."))
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[3]) or match.string[match.end() :].startswith(") CH="):
            continue  # a doubtful comma, or the number of one of catman's groups of channels
        if match[1] and unit not in TIME_UNITS.keys() - {"s"} and unit != "rpm" and 1e-6 < value < 1e9:
            rate = value * {"khz": 1e3, "ks": 1e3, "ks/s": 1e3, "ksps": 1e3, "mhz": 1e6}.get(unit, 1.0)
        elif (unit or "s") in TIME_UNITS and 1e-9 < value < 1e6:
            factor = TIME_UNITS[unit or "s"]
            rate = (
                rate_of_fixed_point(match[3], value)[0] if factor == 1 else rate_of_interval(value * factor)
            )
        else:
            continue
        rates.setdefault(f"{rate:.4g}", rate)
    return list(rates.values())


def unread_rate(lines: Sequence[str]) -> str | None:
    """A line that seems to speak of the rate."""
    return next(
        (line for line in lines if re.search(r"(?i)(rate|freq|interval|period).*\d|\d ?k?hz", line)), None
    )


def _shown(row: Sequence[str]) -> str:
    return repr(", ".join(row)[:60])
