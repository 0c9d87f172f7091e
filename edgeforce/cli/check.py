"""`edgeforce check`: what a rig can do, before anything is wired."""

import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from edgeforce.cli.arguments import RigArgument
from edgeforce.errors import InputError
from edgeforce.numerics.rounding import significant

log = logging.getLogger(__name__)

_FREQUENCIES_SHOWN = 12  # about one line; --json has them all
_STABILITY = {"stable": "is stable here", "drifts": "drifts here", "refused": "cannot be used here"}


def check(
    rig: RigArgument,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
    picture: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the structure with its sensors and forces.")
    ] = None,
) -> None:
    """Check a rig, and predict its error.

    Shows whether the sensors can see the forces, and whether this computer is fast enough. No device is opened.
    """
    from edgeforce.rig.loading import load_rig

    settings = load_rig(rig)

    from edgeforce.workflows.check import check as check_rig

    if picture:
        from edgeforce.workflows.draw import draw

        draw(settings, picture)
    report = dict(check_rig(settings))
    print(json.dumps(report, indent=2) if as_json else "\n".join(_lines(report)), flush=True)
    if report.get("modbus_registers") and not as_json:
        from edgeforce.cli.screen import register_lines

        print("\n".join(register_lines(report["modbus_registers"])), flush=True)
    for warning in report["warnings"]:
        log.warning("%s", warning)
    if report["problems"]:
        raise InputError(". Also, ".join(report["problems"]))


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield _frequencies(report["natural_frequencies_hz"], report["sample_rate"] / 2)
    band = report["measured_band_hz"]
    if band:
        yield f"The measured model is valid from {band[0]:g} to {band[1]:g} Hz."
    if report["imported"]:
        yield from _imported(report["imported"])
    static = report["static_load_seen"]
    task = "see the force" if len(static) == 1 else f"tell the {len(static)} forces apart"
    yield f"The sensors {'can' if report['forces_distinguishable'] else 'cannot'} {task}."
    if not report["forces_distinguishable"]:
        return
    unseen = ", ".join(repr(name) for name, seen in static.items() if not seen)
    yield (
        f"A static load cannot be seen in {unseen}: this needs a strain or displacement sensor for each force"
        + (", and `calibrate --band 0 HIGH`." if band and band[0] else ".")
        if unseen
        else "A static load can be seen."
    )
    yield f'Method "{report["method"]}" {_STABILITY[report["stability"]]}.'
    zero = report["largest_zero"]
    zeros = ""
    if zero is not None:
        zeros = f"; largest transmission zero: |z| = {zero:.4f}" if zero > 1e-4 else "; no transmission zero"
    if report["feedthrough_rank"] is not None:
        yield f"Forces seen within one sample: {report['feedthrough_rank']} of {len(static)}{zeros}."
    yield from _predictions(report)
    headroom = report["headroom"]
    if headroom:
        yield (
            f"The estimator needs {_rounded(100 * headroom['load'], 2)} % of one core of this computer "
            f"({_rounded(100 * headroom['load_when_changing'], 2)} % while sensors drop out); "
            f"the limit is {headroom['limit']:.0%}."
        )


def _imported(imported: dict[str, Any]) -> Iterator[str]:
    yield (
        f"The file's {imported['modes']} modes reach {_rounded(imported['highest_hz'], 4)} Hz, "
        f"and {'are enough' if imported['modes_suffice'] else 'may not be enough'}."
    )
    mesh = imported["mesh"]
    if not mesh:
        return
    size = f" in {' by '.join(_rounded(side, 3) for side in mesh['size_m'])} m" if mesh["size_m"] else ""
    yield (
        f"The file's unit of length is taken as {mesh['metres_per_unit']:g} m: {mesh['nodes']} nodes{size}, "
        f"with a mass of roughly {_rounded(mesh['mass_kg'], 2)} kg."
    )
    for place in mesh["places"]:
        yield f"  {place['name']}: node {place['node']}, {1000 * place['distance']:.1f} mm away"
    for name, steps in mesh["static_steps"].items():
        if steps:
            found = " and ".join(f"step {step['step']} (as a load of {step['load']:.3g})" for step in steps)
            yield f"  {name}: corrected by static {found}"


def _frequencies(frequencies: list[float], nyquist: float) -> str:
    shown = ", ".join(_rounded(frequency, 4) for frequency in frequencies[:_FREQUENCIES_SHOWN])
    more = (
        f" and {len(frequencies) - _FREQUENCIES_SHOWN} more" if len(frequencies) > _FREQUENCIES_SHOWN else ""
    )
    below = sum(frequency < nyquist for frequency in frequencies)
    return f"Natural frequencies: {shown} Hz{more}; {below} below half the sample rate."


def _predictions(report: dict[str, Any]) -> Iterator[str]:
    if not report["by_delay"]:
        return
    predicted = report["predicted"]
    part = ", linear part only" if report["linear_part_only"] else ""
    is_from_fit = bool(report["fit"]) and all(
        row["error_percent"] == row["with_model_error_percent"] for row in report["by_delay"]
    )
    basis = "from the rig's [fit]" if is_from_fit else "with an exact model (in brackets: with model_error)"
    cell = _fitted_cell if is_from_fit else _cell
    yield f'\nPredicted error of "akf" in % of rms{part}, {basis}:'
    names = list(report["by_delay"][0]["error_percent"])
    widths = [max(len(name), 13) for name in names]
    yield "  delay [s]  " + "  ".join(map(str.rjust, names, widths))
    for row in report["by_delay"]:
        notes = ["recommended"] * (row["delay"] == report["recommended_delay"])
        notes += ["this rig"] * bool(
            predicted and report["method"] == "akf" and row["delay"] == predicted["delay"]
        )
        cells = map(str.rjust, (cell(row, name) for name in names), widths)
        yield f"  {row['delay']:9.4g}  {'  '.join(cells)}  {', '.join(notes)}".rstrip()
    if predicted and report["method"] != "akf":
        errors = ", ".join(f"{name} {_cell(predicted, name)}" for name in names)
        yield f'With this rig\'s "{report["method"]}" and a delay of {predicted["delay"]:.4g} s: {errors}'
    yield ""


def _cell(row: dict[str, Any], name: str) -> str:
    return f"{row['error_percent'][name]:.1f} ({row['with_model_error_percent'][name]:.1f})"


def _fitted_cell(row: dict[str, Any], name: str) -> str:
    return f"{row['error_percent'][name]:.1f}"


def _rounded(value: float, digits: int) -> str:
    return f"{significant(value, digits):g}"
