"""The report's charts, each as SVG for the page."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from edgeforce.numerics.arrays import Array
from edgeforce.outputs.report.findings import Trend
from edgeforce.recordings.stored.summary_file import Waveform

BLUE, ORANGE, RED, GREY = "#1f5fbf", "#e07b00", "#b3261e", "#55616e"
_POINTS = 700  # along a time axis: about one for each pixel
_WIDTH = 9.6  # inches, to fill the page's column
_STYLE: Any = {
    "text.parse_math": False,  # a name is text, even with dollar signs in it
    "svg.fonttype": "none",
    "svg.hashsalt": "edgeforce",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
}


@contextmanager
def drawing() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        yield


def as_svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    head, _, rest = text.getvalue()[text.getvalue().index("<svg") :].partition(">")
    return re.sub(r' (xmlns\S*|width|height)="[^"]*"', "", head) + ">" + rest


def axes_grid(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    """Margins are fixed, in inches: laying them out would take longer than all the rest."""
    total = rows * height + 0.45
    figure = Figure(figsize=(_WIDTH, total))
    margins = {
        "left": 0.8 / _WIDTH,
        "right": 1 - 0.25 / _WIDTH,
        "top": 1 - 0.28 / total,
        "bottom": 0.5 / total,
    }
    return figure, figure.subplots(
        rows, columns, squeeze=False, gridspec_kw=margins | options.pop("gaps", {}), **options
    )


def _on_time_axis(axes: Any, seconds: Array, origin: float | None) -> Array:
    """Dates, unless the record is short or has none."""
    if origin is None or np.nanmax(seconds) - np.nanmin(seconds) < 600:
        axes.set_xlabel("seconds from the start")
        return seconds
    locator = dates.AutoDateLocator(
        tz="UTC", minticks=2, maxticks=4 if axes.get_position().width < 0.5 else 12
    )
    # The page's head gives the period; a tick says enough to be found in it.
    formats, at_zero = (
        ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"],
        ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    )
    formatter = dates.ConciseDateFormatter(locator, "UTC", formats, zero_formats=at_zero, show_offset=False)
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    axes.set_xlabel("UTC")
    return (origin + seconds) / 86400


def _thinned(trend: Trend) -> Trend:
    """To a point for each pixel, keeping the extremes, with a break at each outage."""
    order = np.argsort(trend.time, kind="stable")
    time = trend.time[order]
    step = max(np.ptp(time) / _POINTS, 1e-9)
    starts = np.flatnonzero(np.diff((time - time[0]) // step, prepend=-1))
    curves = [np.fmin.reduceat(trend.low[order], starts), np.fmax.reduceat(trend.high[order], starts)]
    if trend.mean is not None:
        with np.errstate(invalid="ignore"):
            mean = trend.mean[order]
            curves.append(
                np.add.reduceat(np.nan_to_num(mean), starts)
                / np.add.reduceat(np.isfinite(mean), starts, dtype=int)
            )
    time = time[starts]
    breaks = np.flatnonzero(np.diff(time) > 3 * np.median(np.diff(time))) + 1 if len(time) > 2 else starts[:0]
    return Trend(
        np.insert(time, breaks, time[breaks - 1]),
        *(np.insert(curve, breaks, np.nan) for curve in curves),
    )


def trends(named: Sequence[tuple[str, Trend]], origin: float | None) -> str:
    figure, grid = axes_grid(len(named), 1, 1.35, sharex=True, gaps={"hspace": 0.35})
    for axes, (heading, whole) in zip(grid[:, 0], named, strict=True):
        trend = _thinned(whole)
        time = _on_time_axis(grid[-1, 0], trend.time, origin)
        alpha = 0.8 if trend.mean is None else 0.3
        axes.fill_between(time, trend.low, trend.high, color=BLUE, alpha=alpha, linewidth=0.7)
        if trend.mean is not None:
            axes.plot(time, trend.mean, color=BLUE, linewidth=1, marker="." if len(time) < 40 else None)
        if len(time) < 40:
            axes.vlines(time, trend.low, trend.high, color=BLUE, alpha=alpha)
        axes.set_title(heading)
        axes.update_datalim(
            [(time[0], 0), (time[-1], 0)], updatey=False
        )  # or blind time at an end is cut off
        axes.margins(x=0.005)
    return as_svg(figure)


def waveforms(shown: Sequence[tuple[str, Mapping[str, Any], Waveform]]) -> str:
    figure, grid = axes_grid(-(-len(shown) // 3), 3, 2.0, gaps={"hspace": 0.62, "wspace": 0.3})
    for axes, (title, event, waveform) in zip(grid.flat, shown, strict=False):
        values = waveform.rows[:, list(waveform.names).index(event["channel"])].astype(float)
        seconds = (np.arange(len(values)) - waveform.peak_row) / waveform.rate
        near = np.abs(seconds) <= max(
            10 * event["duration"], 50 / waveform.rate
        )  # or a short hit is one line
        trend = _thinned(Trend(seconds[near], values[near], values[near]))
        axes.plot(
            np.repeat(trend.time, 2),
            np.column_stack([trend.low, trend.high]).ravel(),
            color=BLUE,
            linewidth=0.9,
        )
        axes.plot(0, event["peak"], "o", color=RED, markersize=3.5)
        if "limit" in event:
            axes.axhline(event["limit"], color=RED, linewidth=0.7, linestyle="--")
        axes.set(title=title, xlabel="seconds from the peak", ylabel=event["unit"])
        axes.locator_params(nbins=5)
    for axes in grid.flat[len(shown) :]:
        axes.set_visible(False)
    return as_svg(figure)


def fatigue(count: Mapping[str, Any], time: Array, damage: Array, origin: float | None) -> str:
    figure, ((spectrum, matrix, growth),) = axes_grid(1, 3, 2.5, gaps={"wspace": 0.55})
    histogram, unit = count["histogram"], f" [{count['unit']}]" * bool(count["unit"])
    size, mean, cycles = np.array(histogram["cells"]).T
    widths = histogram["range_width"], histogram["mean_width"]
    edges = [
        np.arange(values.min() - width / 2, values.max() + width, width)
        for values, width in zip((size, mean), widths, strict=True)
    ]
    table, *_ = np.histogram2d(size, mean, edges, weights=cycles)
    spectrum.stairs(table.sum(axis=1), edges[0], fill=True, color=BLUE, baseline=0.3)
    spectrum.set(title="Cycles by range", xlabel=f"range{unit}", yscale="log", ylim=(0.3, None))
    plain = matplotlib.ticker.FuncFormatter(
        lambda value, _: f"{value:g}" if value < 1e4 else f"{value:.0e}".replace("e+0", "e")
    )
    spectrum.yaxis.set(major_formatter=plain, minor_formatter=matplotlib.ticker.NullFormatter())
    norm = LogNorm(0.05, max(table.max(), 1.0))
    cells = matrix.pcolor(*edges, np.ma.masked_equal(table.T, 0), norm=norm, cmap="Blues")
    bar = figure.colorbar(cells, ax=matrix, format=plain, pad=0.02, fraction=0.05)
    bar.minorticks_off()
    bar.solids.set_rasterized(False)  # type: ignore[union-attr]
    matrix.set(title="Cycles by range and mean", xlabel=f"range{unit}", ylabel=f"mean{unit}")
    growth.plot(_on_time_axis(growth, time, origin), damage, color=BLUE)
    growth.set_title("Damage so far", loc="right")
    growth.set_ylim(bottom=0)
    return as_svg(figure)


def round_section(count: Mapping[str, Any]) -> str:
    figure = Figure(figsize=(_WIDTH, 3.2))
    axes: Any = figure.add_axes(
        (0.3, 0.08, 0.4, 0.75), projection="polar", theta_offset=np.pi / 2, theta_direction=-1
    )
    keys = "angle", "damage", "damage_low", "damage_high"
    closed = [*count["around"], count["around"][0] | {"angle": count["around"][0]["angle"] + 360}]
    angle, damage, low, high = np.array([[own[key] for key in keys] for own in closed], float).T
    axes.fill_between(np.radians(angle), low, high, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot(np.radians(angle), damage, ".-", color=BLUE)
    axes.plot(np.radians(count["angle"]), count["damage"], "o", color=RED)
    axes.set_ylim(bottom=0)
    axes.yaxis.set(major_locator=matplotlib.ticker.MaxNLocator(3), major_formatter="{x:.2g}")
    axes.set_title("Damage around the section, with its 95 % interval", loc="center")
    return as_svg(figure)


def vehicles(histogram: Mapping[str, Any]) -> str:
    figure, ((axes,),) = axes_grid(1, 1, 2.0)
    counts, width = histogram["counts"], histogram["width"] / 1e3
    axes.bar(width * np.arange(len(counts)), counts, width, align="edge", color=BLUE, edgecolor="white")
    axes.set(title="Vehicles by gross weight", xlabel="gross [kN]", xlim=(0, None))
    axes.yaxis.set_major_locator(matplotlib.ticker.MaxNLocator(5, integer=True))
    return as_svg(figure)


def against_temperature(temperature: Array, shift: Array, name: str, line: Array) -> str:
    figure, ((axes,),) = axes_grid(1, 1, 2.4)
    step = -(-len(shift) // 1500)
    axes.plot(temperature[::step], shift[::step], ".", color=BLUE, markersize=3, alpha=0.5)
    ends = np.array([temperature.min(), temperature.max()])
    axes.plot(ends, np.polyval(line, ends), color=ORANGE)
    axes.set(title="frequency_shift [%]", xlabel=f"{name} [°C]")
    return as_svg(figure)
