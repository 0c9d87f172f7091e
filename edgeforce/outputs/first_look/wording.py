"""The tables and sentences that the terminal and the page share. `figures` is what `inspect` returns."""

from collections.abc import Iterator, Mapping
from typing import Any

NO_PROBLEMS = "No channel shows a fault."
_SIZES, _SHARES = ("min", "max", "mean", "std", "noise"), ("missing", "clipped")


def summary(figures: Mapping[str, Any]) -> str:
    rate, count = figures["rate"], len(figures["channels"])
    timing = f" at {rate:.7g} Hz ({figures['samples'] / rate:.5g} s)" if rate else ""
    return f"{figures['format']}, {count} channel{'s' * (count != 1)}, {figures['samples']} samples{timing}"


def channel_table(figures: Mapping[str, Any]) -> list[list[str]]:
    """Its first row holds the headings."""
    return [["channel", "unit", *_SIZES, *_SHARES]] + [
        [
            name,
            own["unit"] or "",
            *("-" if own[key] is None else f"{own[key]:.{2 if key == 'noise' else 4}g}" for key in _SIZES),
            *(f"{100 * own[key]:.3g} %" if own[key] else "0" for key in _SHARES),
        ]
        for name, own in figures["channels"].items()
    ]


def mode_table(figures: Mapping[str, Any]) -> list[list[str]]:
    return [["mode", "frequency", "damping"]] + [
        [str(number), f"{mode['frequency']:.4g} Hz", f"{100 * mode['damping']:.2g} %"]
        for number, mode in enumerate(figures["modes"], 1)
    ]


def remarks_on_modes(figures: Mapping[str, Any]) -> Iterator[str]:
    if figures["rate"] and not figures["modes"]:
        yield "No mode was found. Record a random load or a few hits, for a few hundred cycles of the lowest mode."
    tones = figures["tones"]
    if tones:
        listed = ", ".join(f"{tone:.4g}" for tone in tones[:12]) + ", ..." * (len(tones) > 12)
        yield f"Steady tones (not modes; perhaps from a machine): {listed} Hz."
