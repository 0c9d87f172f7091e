"""A picture of a recording of any length, drawn in fixed memory."""

import logging
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.files import replacing
from edgeforce.numerics.arrays import Array, true_runs
from edgeforce.recordings.pictures.envelope import Envelope, LiveliestWindow
from edgeforce.recordings.recording import Channel, Recording, with_jumps
from edgeforce.recordings.timing.span import Span, open_span

log = logging.getLogger(__name__)

FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MAX_PANELS = 8  # more would be too small to read
_LINES_A_PANEL = 8  # more would be hard to tell apart
_ESTIMATE, _MEASURED, _GAP, _ZOOM = "#0b62c4", "#e8710a", "#d93025", "#202124"


@dataclass(frozen=True)
class _Line:
    label: str
    column: int
    style: Mapping[str, Any]
    deviation: int | None = None


@dataclass(frozen=True)
class _Panel:
    label: str
    lines: list[_Line]


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"cannot draw a picture called {path}; end its name in .png, .svg or .pdf")


def plot_recording(
    path: Path, output: Path, names: Sequence[str] = (), rate: float | None = None, span: Span | None = None
) -> None:
    """Draw the channels called `names`, or all. A long record gets a second column that shows its waveform."""
    path, output = Path(path), Path(output)
    check_picture_name(output)
    recording, columns = open_span(path, names, rate, span or Span())
    panels = _panels(recording, columns, bool(names))
    with replacing(output, [path]) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        import matplotlib

        # A channel's name is text, even with dollar signs in it.
        with matplotlib.rc_context(
            {"text.parse_math": False, "font.size": 9, "axes.formatter.useoffset": False}
        ):
            _figure(recording, panels).savefig(draft, dpi=110)


def _panels(recording: Recording, columns: Sequence[int], chosen: bool) -> list[_Panel]:
    channels = recording.channels
    by_name = {channel.name: column for column, channel in reversed(list(enumerate(channels)))}
    measured = (recording.log_properties or {}).get("measured")
    panels, used = [], set()
    for column in columns:
        name = channels[column].name
        deviation = by_name.get(f"{name}_std")
        if deviation is not None and by_name[name] == column:
            lines = [_Line("estimate", column, {"color": _ESTIMATE, "zorder": 3}, deviation)]
            truth = by_name.get(measured.get(name, "") if isinstance(measured, Mapping) else "")
            if truth is not None:
                lines.append(_Line("measured", truth, {"color": _MEASURED, "linewidth": 1.8}))
            panels.append(_Panel(channels[column].heading, lines))
            used |= {column, deviation, truth}
    if recording.log_properties is not None and not chosen:
        used.add(by_name.get("status"))
    rest = [column for column in columns if column not in used]
    groups: dict[Channel, list[int]] = {}
    for column in rest:
        apart = len(panels) + len(rest) <= 5 or (len(rest) <= _MAX_PANELS and not channels[column].unit)
        groups.setdefault(channels[column] if apart else Channel("", channels[column].unit), []).append(
            column
        )
    for key, members in groups.items():
        for at in range(0, len(members), _LINES_A_PANEL):
            lines = [
                _Line(channels[column].name, column, {"color": f"C{(7 + count) % 10}"})
                for count, column in enumerate(members[at : at + _LINES_A_PANEL])
            ]
            panels.append(
                _Panel(channels[members[at]].heading if len(lines) == 1 else key.heading.strip(), lines)
            )
    if len(panels) > _MAX_PANELS:
        left_out = sum(len(panel.lines) for panel in panels[_MAX_PANELS:])
        log.warning("%d channels do not fit in the picture; choose with --channel", left_out)
    return panels[:_MAX_PANELS]


def _curves(recording: Recording, lines: Sequence[_Line]) -> Iterable[Array]:
    """Blocks with three columns a line: the lower edge of its band, itself, and the upper edge."""
    columns = sorted(
        {line.column for line in lines} | {n.deviation for n in lines if n.deviation is not None}
    )
    for block in recording.blocks(columns):
        curves = np.empty((len(block), 3 * len(lines)))
        for at, line in enumerate(lines):
            values = block[:, columns.index(line.column)]
            reach = 0.0 if line.deviation is None else 2 * block[:, columns.index(line.deviation)]
            curves[:, 3 * at : 3 * at + 3] = np.column_stack([values - reach, values, values + reach])
        yield curves


def _figure(recording: Recording, panels: Sequence[_Panel]) -> Any:
    from matplotlib.figure import Figure

    lines = [line for panel in panels for line in panel.lines]
    whole, window = Envelope(3 * len(lines)), LiveliestWindow(column=1)
    for curves in _curves(recording, lines):
        whole.add(curves)
        window.add(curves)
    if not whole.samples:
        raise InputError(f"{recording.path} holds no samples; give a recording with data")
    views = [(0, whole)]
    zoom = window.finish(whole.samples)
    if zoom:
        views.append((zoom[0], Envelope(3 * len(lines))))
        views[1][1].add(zoom[1])
    heights = [1.6 if panel.lines[0].deviation is not None else 1.0 for panel in panels]
    figure = Figure(figsize=(11, 1.2 + 1.35 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(panels), len(views), sharex="col", squeeze=False, height_ratios=heights)
    interval = 1 / (recording.rate or 1.0)
    for axes_column, (first, envelope) in zip(grid.T, views, strict=True):
        starts, low, high, gaps = envelope.finish()
        times = recording.first_time + with_jumps((first + starts) * interval, recording.jumps)
        for axes, panel in zip(axes_column, panels, strict=True):
            places = [3 * lines.index(line) for line in panel.lines]
            _draw(axes, panel, places, times, low, high, gaps, envelope.width * interval)
        axes_column[-1].set_xlabel("time [s]" if recording.rate else "sample")
    for row, panel in zip(grid, panels, strict=True):
        row[0].set_ylabel(panel.label)
        handles, labels = row[0].get_legend_handles_labels()
        if len(labels) > 1:
            row[0].legend(
                handles, [label.strip() for label in labels], loc="lower left", bbox_to_anchor=(0, 0.98),
                ncols=4, fontsize=8, frameon=False, borderaxespad=0,
            )  # fmt: skip
        if len(views) > 1:
            row[0].axvspan(*row[1].get_xlim(), facecolor="none", edgecolor=_ZOOM, linestyle=":", zorder=4)
    if len(views) > 1:
        grid[0, 1].set_title("the dotted part, enlarged", fontsize=8, loc="right")
    start = f", from {recording.start_time:%Y-%m-%d %H:%M:%S %Z}" if recording.start_time else ""
    figure.suptitle(recording.path.name + start.rstrip(), fontsize=10)
    return figure


def _draw(
    axes: Any,
    panel: _Panel,
    places: Sequence[int],
    times: Array,
    low: Array,
    high: Array,
    gaps: Any,
    step: float,
) -> None:
    for line, at in zip(panel.lines, places, strict=True):
        zigzag = np.column_stack([low[:, at + 1], high[:, at + 1]]).ravel()
        style = {"linewidth": 0.8, "marker": "." if len(times) < 50 else None, **line.style}
        axes.plot(np.repeat(times, 2), zigzag, label=" " + line.label, **style)  # a leading _ would hide it
    for line, at in zip(panel.lines, places, strict=True):
        if line.deviation is not None:
            # The band can be vast at the start or in a gap; it must not flatten the curve.
            bottom, top = axes.get_ylim()
            band = {"color": _ESTIMATE, "alpha": 0.22, "linewidth": 0, "label": "±2 standard deviations"}
            axes.fill_between(times, low[:, at], high[:, at + 2], **band)
            axes.set_ylim(bottom - 0.08 * (top - bottom), top + 0.08 * (top - bottom))
    missing = gaps[:, [at + 1 for at in places]].any(axis=1)
    edges = true_runs(missing)
    if len(edges):
        spans = [(times[first], times[stop - 1] - times[first] + step) for first, stop in edges]
        shade = {"color": _GAP, "alpha": 0.2, "linewidth": 1, "label": "gap"}
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **shade)
    axes.set_xlim(times[0], max(times[-1], times[0] + step))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
