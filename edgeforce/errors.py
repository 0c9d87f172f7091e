"""The errors that the command reports in one line."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A fault in what the user gave. The message names the cause and the remedy; the command exits with 2."""


class RunError(RuntimeError):
    """A failure that is not the user's input, such as an absent device. The command exits with 1."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown `word`: the nearest of `choices`, or else a list of them."""
    known = list(choices)
    by_case = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(word.casefold(), by_case, n=1, cutoff=0.7)
    if nearest:
        return f"did you mean {by_case[nearest[0]]!r}?"
    return "use one of: " + ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
