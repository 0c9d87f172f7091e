"""One HTML page that needs no other file. Every text is escaped by `markup` or by the charts' library."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from edgeforce.analysis.inspection.rates import joined_spectrum
from edgeforce.analysis.inspection.survey import Survey
from edgeforce.outputs.first_look import wording
from edgeforce.outputs.report import charts, markup
from edgeforce.recordings.recording import Channel

_MOST_DRAWN = 24  # channels


def page(figures: Mapping[str, Any], found: Survey) -> str:
    channels, modes = wording.channel_table(figures), wording.mode_table(figures)
    problems = [markup.note(problem, "caution") for problem in figures["problems"]]
    parts = [*(problems or [markup.note(wording.NO_PROBLEMS)]), "<h2>Channels</h2>"]
    parts += [markup.table(channels[0], channels[1:]), "<h2>Modes</h2>"]
    parts += [markup.table(modes[0], modes[1:])] if figures["modes"] else []
    parts += [*map(markup.note, wording.remarks_on_modes(figures)), "<h2>Signals and spectra</h2>"]
    key = "In the spectra, orange lines are modes and dotted red lines are tones. The dashed grey line is the noise."
    if len(figures["channels"]) > _MOST_DRAWN:
        key += f" The first {_MOST_DRAWN} channels are drawn; choose others with --channel."
    with charts.drawing():
        parts += [markup.note(key), _picture(figures, found)]
    footer = "The modes come from the responses alone. A narrow peak in the load can look like a mode."
    return markup.document(
        f"First look: {figures['recording']}", wording.summary(figures), "\n".join(parts), footer
    )


def _picture(figures: Mapping[str, Any], found: Survey) -> str:
    """A row for each channel: its range over time, and its spectrum."""
    drawn, rate = list(figures["channels"].items())[:_MOST_DRAWN], figures["rate"]
    figure, rows = charts.axes_grid(len(drawn), 2, 1.6, gaps={"hspace": 0.5, "wspace": 0.25})
    starts, lows, highs, _ = found.envelope.finish()
    hertz, densities = joined_spectrum(found.rates)
    per_hertz = 1.0 if rate else found.rates[0].rate  # with no rate, frequencies are in cycles a sample
    for at, ((name, own), (history, spectrum)) in enumerate(zip(drawn, rows, strict=True)):
        extremes = np.column_stack([lows[:, at], highs[:, at]]).ravel()
        history.plot(np.repeat(starts, 2) / (rate or 1), extremes, color=charts.BLUE, linewidth=0.6)
        history.set_title(Channel(name, own["unit"]).heading)
        spectrum.set_title(f"{own['unit'] or 'units'} / √Hz" if rate else "spectrum")
        if not own["noise"]:
            spectrum.set_axis_off()
            continue
        spectrum.loglog(hertz / per_hertz, np.sqrt(densities[at]), color=charts.BLUE, linewidth=0.8)
        for axis in (spectrum.xaxis, spectrum.yaxis):
            axis.set(major_formatter="{x:g}", minor_formatter="")  # the style shows no mathematics
        floor = own["noise"] * np.sqrt(2 / found.rates[0].rate)
        spectrum.axhline(floor, color=charts.GREY, linewidth=0.8, linestyle="--")
        for mode in figures["modes"]:
            spectrum.axvline(mode["frequency"], color=charts.ORANGE, linewidth=0.8, zorder=1)
        for tone in figures["tones"]:
            spectrum.axvline(tone, color=charts.RED, linewidth=0.8, linestyle=":", zorder=1)
    rows[-1][0].set_xlabel("seconds" if rate else "samples")
    rows[-1][1].set_xlabel("Hz" if rate else "cycles per sample")
    return charts.as_svg(figure)
