"""The errors that the command reports in one line."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something that you gave is wrong: a rig, a recording or an argument.

    The message names the cause and the remedy. The command prints it and exits with status 2.

    Examples
    --------
    >>> import edgeforce
    >>> try:
    ...     edgeforce.check("rig.toml")
    ... except edgeforce.InputError as error:
    ...     print(error)
    the rig is a str; give what edgeforce.load_rig(path) returns
    """


class RunError(RuntimeError):
    """A failure that your input did not cause, such as a missing device.

    The message names the cause. The command prints it and exits with status 1.

    Examples
    --------
    `edgeforce init` writes the rig.toml of this example: a simulated cantilever.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> try:
    ...     summary = edgeforce.run(rig, seconds=0.1, out="short-run")
    ... except edgeforce.RunError as error:
    ...     print(f"The run failed: {error}")
    """


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown `word`: the nearest of `choices`, or else a list of them."""
    known = list(choices)
    by_case = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(word.casefold(), by_case, n=1, cutoff=0.7)
    if nearest:
        return f"did you mean {by_case[nearest[0]]!r}?"
    return "use one of: " + ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
