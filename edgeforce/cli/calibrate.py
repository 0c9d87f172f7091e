"""`edgeforce calibrate`: fit a rig to records in which the forces were measured."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgeforce.cli.arguments import RigArgument, fit_picture
from edgeforce.errors import InputError
from edgeforce.files import check_writable, replacing

if TYPE_CHECKING:
    from edgeforce.analysis.calibration.procedure import Calibration
    from edgeforce.rig.schema import Rig


def calibrate(
    rig: RigArgument,
    recordings: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDING...",
            help="Hammer or shaker tests with the measured force, their FRFs, or passages of a known vehicle.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The new rig file.")],
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="LOW HIGH",
            help="The frequency band of the forces, in Hz. Required, except for a moving load.",
        ),
    ] = None,
    sample_rate: Annotated[
        float | None,
        typer.Option(
            metavar="HZ",
            help="The sample rate of the new rig. By default a measured model gets one that suits the band.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to save the picture of the fit. By default OUTPUT-fit.png."),
    ] = None,
) -> None:
    """Fit the model to tests with a measured force.

    Also fits the noise of each sensor, and the rms and bandwidth of each force.
    """
    from edgeforce.analysis.calibration.rig_file import load_uncalibrated, write_calibrated
    from edgeforce.cli.screen import progress_bar
    from edgeforce.workflows.calibrate import calibration_of

    old = load_uncalibrated(rig)
    check_writable(output, recordings)
    plot = fit_picture(plot, output, [rig, *recordings])
    if old.weighs_vehicles:
        from edgeforce.cli.influence import calibrate_influence

        return calibrate_influence(rig, recordings, output, plot, band, sample_rate)
    if band is None:
        raise InputError("--band is missing; give --band LOW HIGH, the frequency band of the forces in Hz")
    with replacing(plot, [rig, *recordings]) as draft:
        with progress_bar("Calibrating") as progress:
            result = calibration_of(old, recordings, band, sample_rate, progress)

        from edgeforce.analysis.calibration.picture import draw

        draw(old, result, draft)
        new = write_calibrated(rig, output, result.changes, recordings)
    print(*_report(old, new, result), sep="\n")
    print(f"Wrote {output}, and the measured and fitted responses in {plot}.")


def _report(old: "Rig", new: "Rig", result: "Calibration") -> Iterator[str]:
    import numpy as np

    low, high = result.spectra.band
    model = result.changes["structure"].get("model")
    if model:
        ringing = [m for m in model["modes"] if low <= m["frequency"] <= high and m["damping"] < 0.2]
        yield (
            f"Model: {len(model['modes'])} terms, sample rate {new.sample_rate:.10g} Hz. "
            f"Resonances in the frequency band, with their damping ratios:{'' if ringing else ' none'}"
        )
        for row in range(0, len(ringing), 5):
            yield "  " + ", ".join(
                f"{m['frequency']:.5g} Hz ({m['damping']:.2%})" for m in ringing[row : row + 5]
            )
    else:
        before = old.structure.model_dump(exclude_none=True)
        for key, value in result.changes["structure"].items():
            yield f"Structure: {key} = {_short(value)}, was {_short(before.get(key, 'not given'))}"
        if new.correction:
            yield f"Correction: the frequency, damping and shape of {len(new.correction.mode_frequencies)} modes"
    coherence = np.median(result.spectra.coherence[result.spectra.in_band], axis=0)
    for was, sensor, misfit, level in zip(old.sensors, new.sensors, result.misfit, coherence, strict=False):
        scale = f", scale {sensor.scale:.4g}" if sensor.scale != was.scale else ""
        yield (
            f"Sensor {sensor.name}: fitted response within {100 * misfit:.1f} % of the measured, coherence "
            f"{level:.3f} (medians); noise {sensor.noise:.3g} {sensor.unit}{scale}"
        )
    for force in new.forces:
        yield f"Force {force.name}: rms {force.rms:.3g} N, bandwidth {force.bandwidth:.4g} Hz"
    yield from _errors(new, result)


def _errors(new: "Rig", result: "Calibration") -> Iterator[str]:
    (low, high), test, chosen = result.spectra.band, result.test, result.scores[new.estimator.delay]
    where = "on the fitted data, so optimistic (add one more record for an independent test)"
    if test.held:
        where = f"on {', '.join(record.name for record in test.held)}, held back from a first fit to test it"
    elif test.is_synthetic:
        where = "on random loads simulated with the FRFs, so optimistic"
    yield f"Force error in {low:g}-{high:g} Hz, {where}:"
    for delay, score in result.scores.items():
        targets = f"; targets {score.target_error:5.1f} %" if score.target_errors else ""
        mark = "  <- in the new rig" if score is chosen else ""
        yield f"  delay {delay:<8g} s {score.force_error:6.1f} %{targets}{mark}"
    for name, error in chosen.target_errors.items():
        yield f"Target {name}: error {error:.1f} %"
    if result.left_out:
        yield "The forces are equivalent ones: they reproduce the responses, but are not the true loads."
        each = ", ".join(f"{name} {error:.1f} %" for name, error in result.left_out.items())
        yield f"Each sensor, predicted from the others: {each}"
    are_hits = all(record.is_impact for record in test.scored)
    if any(force.kind == "impact" for force in new.forces):
        yield 'These errors apply to hits in that band. For other loads, set kind = "point" and calibrate again.'
        return
    like = "those of the FRF test" if test.is_synthetic else "those of the test"
    yield f"These errors apply to loads in that band whose spectrum and size are similar to {like}."
    if are_hits:
        yield (
            "The rig is set for a continuous load. "
            'If the loads in service are hits too, set kind = "impact" and calibrate again.'
        )


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(f"{key} {_short(item)}" for key, item in value.items())
    if isinstance(value, list):
        return "[" + ", ".join(map(_short, value[:12])) + ", ..." * (len(value) > 12) + "]"
    return value if isinstance(value, str) else f"{value:.5g}"
