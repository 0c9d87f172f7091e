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
            help="Hammer hits or shaker runs, with the force; or their FRFs; or passages of a known vehicle.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The new rig file.")],
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Hz: where the forces are to be right. Not for a moving load."),
    ] = None,
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Of the new rig; a measured one gets a fitting rate.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The picture of the fit; by default OUTPUT-fit.png.")
    ] = None,
) -> None:
    """Fit the structure, the noise and the force priors to records with a measured force."""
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
        raise InputError(
            "--band is missing; give --band LOW HIGH, the Hz in which the forces are to be right"
        )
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
    if model := result.changes["structure"].get("model"):
        ringing = [m for m in model["modes"] if low <= m["frequency"] <= high and m["damping"] < 0.2]
        yield f"Model: {len(model['modes'])} terms at {new.sample_rate:.10g} Hz; {len(ringing)} resonate in the band"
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
    where = "on the fitted data, so optimistic (give one more record for an independent figure)"
    if test.held:
        where = f"on {', '.join(record.name for record in test.held)}, held back from a first fit"
    elif test.is_made_up:
        where = "on random loads passed through the FRFs, so optimistic"
    yield f"Force error in {low:g}-{high:g} Hz, {where}:"
    for delay, score in result.scores.items():
        targets = f"; targets {score.target_error:5.1f} %" if score.target_errors else ""
        yield f"  delay {delay:<8g} s {score.force_error:6.1f} %{targets}" + "  <- in the new rig" * (
            score is chosen
        )
    for name, error in chosen.target_errors.items():
        yield f"Target {name}: error {error:.1f} %"
    if result.left_out:
        yield "The forces are equivalent ones: they give the responses, but are not the true loads."
        each = ", ".join(f"{name} {error:.1f} %" for name, error in result.left_out.items())
        yield f"Each sensor, predicted from the others: {each}"
    are_hits = all(record.is_impact for record in test.scored)
    if any(force.kind == "impact" for force in new.forces):
        yield 'These errors hold for hits in that band. For others, write kind = "point" and calibrate again.'
        return
    like = "those of the FRF test" if test.is_made_up else "those of the test"
    yield f"These errors hold for loads in that band, with a spectrum and a size like {like}."
    if are_hits:
        yield 'The rig is set for a lasting load. If the loads in service are hits too, write kind = "impact" first.'


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(f"{key} {_short(item)}" for key, item in value.items())
    if isinstance(value, list):
        return "[" + ", ".join(map(_short, value[:12])) + ", ..." * (len(value) > 12) + "]"
    return value if isinstance(value, str) else f"{value:.5g}"
