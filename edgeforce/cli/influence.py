"""`edgeforce calibrate` for a moving load."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edgeforce.files import replacing

if TYPE_CHECKING:
    from edgeforce.workflows.influence import InfluenceCalibration


def calibrate_influence(
    rig: Path, recordings: list[Path], output: Path, plot: Path, band: object, sample_rate: float | None
) -> None:
    from edgeforce.rig.loading import load_rig
    from edgeforce.rig.rewrite import Whole, merge, rewrite_rig
    from edgeforce.workflows.influence import influence_of

    def edit(document: Any) -> None:
        merge(document, {"influence": Whole(result.table)})

    old = load_rig(rig)
    with replacing(plot, [rig, *recordings]) as draft:
        result = influence_of(old, recordings, band, sample_rate)
        _draw(result, draft)
        rewrite_rig(rig, output, edit, recordings)
    print(*_report(result, recordings), sep="\n")
    print(f"Wrote {output}, and the influence lines in {plot}.")


def _report(result: "InfluenceCalibration", recordings: list[Path]) -> Iterator[str]:
    from edgeforce.monitoring.weighing.tally import NOT_FOR_TRADE

    yield "The known vehicle, weighed with the new influence lines (fitted to these runs, so optimistic):"
    for run, event in result.weighed:
        axles = " + ".join(f"{load / 1e3:.0f}" for load in event["axles"])
        yield (
            f"  {recordings[run.record - 1].name} at {event['time']:.1f} s: {event['speed']:+.1f} m/s, "
            f"{event['gross'] / 1e3:.1f} kN ({axles})"
        )
    if result.left_out:
        yield f"Other passages, which were left out: {result.left_out}."
    for direction, lines in result.lines.items():
        yield f"Lines {direction.replace('_', ' the ')}: scale known to {100 * lines.uncertainty:.1f} %."
    if len(result.lines) == 1:
        yield "The other direction uses the same lines, with a larger gross_std."
        yield "If that direction has a separate lane, add runs in that lane."
    yield NOT_FOR_TRADE


def _draw(result: "InfluenceCalibration", path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    gauges, model = result.model.gauges, result.model.from_left
    with matplotlib.rc_context({"text.parse_math": False}):
        figure = Figure(figsize=(8, 1 + 1.6 * len(gauges)), layout="constrained")
        rows = figure.subplots(len(gauges), sharex=True)
        for at, (axes, gauge) in enumerate(zip(rows, gauges, strict=True)):
            axes.plot(model.places, 1e3 * model.values[:, at], "--", color="grey", label="model")
            for direction, lines in result.lines.items():
                axes.plot(lines.places, 1e3 * lines.values[:, at], label=direction.replace("_", " the "))
            axes.set_title(f"{gauge.name} [{gauge.unit} for 1 kN]", loc="left", fontsize=10)
            axes.grid(alpha=0.25)
        rows[0].legend()
        rows[-1].set_xlabel("position of the axle [m]")
        figure.savefig(path, dpi=100)
