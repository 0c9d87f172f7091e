"""Date-time stamps as seconds since the first of them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone

_CLOCK = re.compile(r"(.*?)(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,:]\d+)?))?(?![\d.,])(.*)")
_TAIL = re.compile(r"\s*(?:([ap])\.?m\.?)?\s*(?:(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?|[a-z]{3,4})\s*")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LONGEST = 100  # letters; the patterns are slow on far longer texts
_DAY = 86_400  # seconds


def _dates(text: str) -> list[date]:
    """Every date that `text` can mean: 01/02/2024 has two."""
    text = text.casefold().strip().removesuffix("t")
    numbers = re.findall(r"\d+", text)
    months = [_MONTHS.index(word[:3]) + 1 for word in re.findall("[a-z]{3,}", text) if word[:3] in _MONTHS]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    values = [int(number) for number in numbers]
    if months and len(values) == 2:
        day, year = values[::-1] if len(numbers[0]) == 4 else values
        readings = [(year, months[0], day)]
    elif len(values) == 3:
        first, second, third = values
        year_first = len(numbers[0]) == 4
        readings = (
            [(first, second, third)] if year_first else [(third, second, first), (third, first, second)]
        )
    else:
        return []
    found = set()
    for year, month, day in readings:
        with suppress(ValueError, OverflowError):
            found.add(date(year + 2000 * (year < 100), month, day))
    return sorted(found)


def is_date(text: str) -> bool:
    return len(text) < 32 and ":" not in text and bool(re.search(r"\d\D+\d", text)) and bool(_dates(text))


def is_stamp(text: str) -> bool:
    try:
        StampReader().seconds([text])
    except ValueError:
        return False
    return True


class StampReader:
    """Reads one file's stamps in order.

    The order of day and month is never guessed. It matters only when the date changes, and then only one
    order makes the new date the next day.
    """

    def __init__(self) -> None:
        self._date_text: str | None = None
        self._today: list[date] = []
        self._days = 0
        self._origin: float | None = None
        self._minute: tuple[str, ...] = ()
        self._minute_seconds = 0.0
        self.start_time: datetime | None = None
        """The first stamp, if its date has only one reading."""

    def seconds(self, stamps: Sequence[str]) -> list[float]:
        """`ValueError(index, cause)` for a stamp that cannot be read."""
        found = []
        for index, stamp in enumerate(stamps):
            match = _CLOCK.fullmatch(stamp.strip()) if len(stamp) < _LONGEST else None
            if not match:
                raise ValueError(index, f"{stamp[:_LONGEST]!r} is not a date and time")
            day, hour, minute, second_text, tail = match.groups()
            second = float(second_text.replace(",", ".").replace(":", ".")) if second_text else 0.0
            if (day, hour, minute, tail) != self._minute:
                try:
                    self._start_minute(day, int(hour), int(minute), second, tail)
                except ValueError as error:
                    raise ValueError(index, f"{stamp!r} {error}") from None
                self._minute = (day, hour, minute, tail)
            found.append(self._minute_seconds + second)
        return found

    def _start_minute(self, day: str, hour: int, minute: int, second: float, tail: str) -> None:
        marks = _TAIL.fullmatch(tail.casefold())
        if not marks or minute > 59 or (day and hour > 23):
            raise ValueError("is not a date and time")
        half, utc, sign, zone_hours, zone_minutes = marks.groups()
        if half:
            hour = hour % 12 + 12 * (half == "p")
        offset = int(f"{sign}1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60) if sign else 0
        clock = hour * 3600 + minute * 60 - offset
        if day:
            self._turn_to(day)
        elif self._origin is not None and self._days * _DAY + clock - self._origin < (
            self._minute_seconds - 0.9 * _DAY
        ):
            self._days += 1  # midnight, on a clock with no date
        if self._origin is None:
            self._origin = clock
            if len(self._today) == 1:
                zone = timezone(timedelta(seconds=offset)) if sign or utc else None
                self.start_time = datetime.combine(self._today[0], time(hour, minute), zone)
                self.start_time += timedelta(seconds=second)
        self._minute_seconds = self._days * _DAY + clock - self._origin

    def _turn_to(self, text: str) -> None:
        if text == self._date_text:
            return
        dates = _dates(text)
        if not dates:
            raise ValueError("is not a date and time")
        if self._today:
            steps = {(new - old).days for new in dates for old in self._today}
            nearest = min(steps, key=abs)
            if len(steps) > 1 and abs(nearest) > 1:
                raise ValueError("can be read with the day or the month first")
            self._days += nearest
        self._date_text, self._today = text, dates
