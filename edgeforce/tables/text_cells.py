"""Splitting a line into cells, and a cell into a number, without guessing."""

import csv
import math
import re
from collections.abc import Container, Iterable
from dataclasses import dataclass

WHITESPACE = " "
"""As a separator: any run of blanks."""
_MISSING = frozenset(
    ("", "-", "--", "---", "–", "—", "?", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null")
) | {"none", "inf", "+inf", "-inf", "infinity", "-infinity", "#value!", "#div/0!", "#num!", "1.#qnan", "\\n"}
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
_PLAIN = re.compile(r"-?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '’\u00a0\u202f\u2009]\d{3})+(?:[.,]\d*)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def split_cells(line: str, separator: str) -> list[str]:
    if '"' in line:
        text = " ".join(line.split()) if separator == WHITESPACE else line
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = text.split(separator)
    else:
        cells = line.split(None if separator == WHITESPACE else separator)
    return [cell.strip() for cell in cells]


def without(cells: list[str], columns: Container[int]) -> list[str]:
    """`cells`, with those of `columns` emptied."""
    return ["" if at in columns else cell for at, cell in enumerate(cells)] if columns else cells


def is_comment(line: str) -> bool:
    """A spreadsheet's error, such as #N/A, starts no comment."""
    return line.startswith(("#", "%", "//")) and not is_missing(re.split(r"[\s,;|]", line, maxsplit=1)[0])


def _tidy(cell: str) -> str:
    cell = cell.replace("−", "-").lstrip("'").strip("\u200b\ufeff")
    return re.sub(r"[^\d.,+-]", "", cell) if _SPACED.fullmatch(cell) else cell


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    for decimal in ".,":
        try:
            return not math.isnan(NumberStyle(decimal, grouped=True).parse(cell))
        except ValueError:
            continue
    return False


@dataclass(frozen=True)
class NumberStyle:
    decimal: str = "."
    grouped: bool = False
    """Whether the file has been seen to mark thousands with the other of point and comma."""

    def parse(self, cell: str) -> float:
        """NaN for a missing value; `ValueError` with the cause and the remedy for anything unclear."""
        if is_missing(cell):
            return math.nan
        text, other = _tidy(cell), _OTHER[self.decimal]
        if _NUMBER.fullmatch(text):
            if other in text:
                whole, mark, _ = text.partition(self.decimal)
                if not _GROUPED[other].fullmatch(whole):
                    text = text.replace(other, ".")
                elif mark or self.grouped:
                    text = text.replace(other, "")
                else:
                    raise ValueError(ambiguity(cell))
            try:
                return float(text.replace(",", ".").lower().replace("d", "e"))
            except ValueError:
                pass
        raise ValueError(f"{cell[:40]!r} is not a number; correct it, or leave the cell empty")


def ambiguity(cell: str) -> str:
    return f"{cell!r} may hold a decimal mark or a thousands mark; save the file without thousands marks"


def number_style(cells: Iterable[str], separator: str) -> NumberStyle:
    """The decimal mark that `cells` prove. `ValueError` if, like 1,234 between tabs, they prove neither."""
    votes = {".": 0, ",": 0}
    grouped, doubtful = False, ""
    for cell in cells:
        if _PLAIN.fullmatch(cell) and "." in cell and cell[-4:-3] != ".":
            votes["."] += 1
            continue
        text = _tidy(cell)
        marks = [letter for letter in text if letter in ".,"]
        if not marks or not is_number(text):
            continue
        if len(marks) > 1:
            grouped = True
            votes[marks[-1] if marks[0] != marks[-1] else _OTHER[marks[0]]] += 1
        elif not _GROUPED[marks[0]].fullmatch(text):
            votes[marks[0]] += 1
        elif marks[0] == ",":
            doubtful = cell
    if any(votes.values()):
        return NumberStyle("," if votes[","] > votes["."] else ".", grouped)
    if doubtful and separator != ";":  # semicolons are what spreadsheets use beside a decimal comma
        raise ValueError(ambiguity(doubtful))
    return NumberStyle("," if doubtful else ".")
