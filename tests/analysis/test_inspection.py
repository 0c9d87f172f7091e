"""`inspect` on signals whose faults and modes are known."""

import json

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks.support.commands import edgeforce as command
from edgeforce.analysis.inspection.modes import _without_doubles
from edgeforce.analysis.inspection.period import period_of
from edgeforce.analysis.inspection.subspace import Pole
from edgeforce.analysis.inspection.survey import survey
from edgeforce.analysis.inspection.tally import faults_in
from tests.lab import Lab

RATE, COUNT, NOISE = 1000.0, 30_000, 0.01
TIME = np.arange(COUNT) / RATE


def healthy(seed=0, channels=3):
    random = np.random.default_rng(seed)
    signals = scipy.signal.sosfilt(
        scipy.signal.butter(6, 0.15, output="sos"), random.standard_normal((channels, COUNT))
    )
    return random.normal(signals / signals.std(), NOISE).T


def inspected(table):
    return edgeforce.inspect(dict(zip("abc", table.T, strict=True)), rate=RATE)


def during(first, end):
    return (first <= TIME) & (end > TIME)


FAULTS = {
    "looks clipped": lambda values, _: np.clip(values, -2, 2),
    "is dead": lambda values, _: 0 * values + 3,
    "has no values": lambda values, _: np.nan * values,
    "is stuck": lambda values, _: np.where(during(10, 14), values[9999], values),
    "drifts by 3": lambda values, _: values + 0.115 * TIME,
    "has 3 spikes": lambda values, _: values + 9 * np.isin(np.arange(COUNT), [500, 8191, 20_000]),
    "has 2 gaps": lambda values, _: np.where(during(3, 3.1) | during(8, 9), np.nan, values),
    "mains hum of 0.2": lambda values, _: values + 0.35 * np.sin(2 * np.pi * 60.02 * TIME),
    "coarse steps of 0.25": lambda values, _: np.round(4 * values) / 4,
    "copy of 'a'": lambda _, other: 5 - 2 * other,
}


@pytest.mark.parametrize("words", FAULTS)
def test_each_fault_is_named_and_no_other(words):
    table = healthy()
    table[:, 1] = FAULTS[words](table[:, 1], table[:, 0])
    (problem,) = inspected(table)["problems"]
    assert problem.startswith("'b' ") and words in problem


def test_figures_are_numpys():
    table = healthy(1) + np.array([1e6, 0, 0])
    table[:, 1], table[:300, 2] = np.minimum(table[:, 1], 1.7), np.nan
    channels = inspected(table)["channels"]
    for own, values in zip(channels.values(), table.T, strict=True):
        expected = [np.nanmin(values), np.nanmax(values), np.nanmean(values), np.nanmean(values**2) ** 0.5]
        assert [own[key] for key in ("min", "max", "mean", "rms")] == pytest.approx(expected, rel=1e-9)
    assert [channels[name]["noise"] for name in "ac"] == pytest.approx([NOISE] * 2, rel=0.05)
    assert (channels["b"]["clipped"], channels["c"]["missing"]) == pytest.approx(
        [np.mean(table[:, 1] == 1.7), 0.01]
    )


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([1e-9, 1e-3, 0.05]), st.floats(0.003, 0.4))
def test_only_clipping_counts_as_clipping(seed, step, frequency):
    random = np.random.default_rng(seed)
    white, tone = random.standard_normal(5000), np.sin(2 * np.pi * frequency * np.arange(5000) + seed)
    pulses = np.maximum(tone - 0.5, 0)
    table = np.column_stack([white, tone + 0.01 * white, pulses, np.minimum(white, 1.7)])
    faults = faults_in([np.round(table / step) * step], ["white", "tone", "pulses", "cut"], RATE)
    assert [fault.split()[0] for fault in faults if "clipped" in fault] == ["'cut'"]


def test_the_readers_blocks_make_no_difference():
    table = healthy(2)
    table[8000:8500, 0] = np.nan
    one, other = (survey(np.array_split(table, parts), "abc", RATE, np.ones(3, bool)) for parts in (1, 37))
    assert (one.problems, one.noises.tolist()) == (other.problems, other.noises.tolist())


def test_modes_far_apart_and_close_together_are_told_from_a_tone():
    frequencies = [4.0, 61.0, 64.0, 310.0]
    lab = Lab(frequencies, ["acceleration", "acceleration", "velocity", "velocity"], 2, RATE, damping=0.015)
    load = lab.random.standard_normal((120_000, 2))
    speed = 143 * (1 + 0.005 * np.sin(np.arange(len(load)) / 9000))
    load[:, 0] += 3 * np.sin(2 * np.pi * np.cumsum(speed) / RATE)
    found = edgeforce.inspect(lab.record(load)[:, 2:], rate=RATE)
    assert [mode["frequency"] for mode in found["modes"]] == pytest.approx(frequencies, rel=0.01)
    assert [mode["damping"] for mode in found["modes"]] == pytest.approx([0.015] * 4, rel=0.3)
    assert found["tones"] and found["tones"] == pytest.approx([143] * len(found["tones"]), rel=0.01)


def test_one_hit_shows_its_modes():
    lab = Lab([35.0, 190.0, 520.0], ["acceleration"])
    found = edgeforce.inspect(lab.hit(width=0.001)[:, 1], rate=lab.rate)
    assert [mode["frequency"] for mode in found["modes"]] == pytest.approx([35, 190, 520], rel=0.002)


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_no_modes_and_no_problems(seed):
    for table in (healthy(seed), np.random.default_rng(seed).standard_normal((3000, 3))):
        found = inspected(table)
        assert (found["modes"], found["tones"], found["problems"]) == ([], [], [])


@pytest.mark.parametrize("count", [1, 2, 17, 100])
def test_a_few_rows_with_no_rate_still_give_a_page(tmp_path, count):
    found = edgeforce.inspect(healthy()[:count, 0], out=tmp_path / "a.html")
    assert (found["rate"], found["samples"], found["modes"]) == (None, count, [])
    assert "give --rate" in (tmp_path / "a.html").read_text()


def test_the_command_prints_a_table_and_keeps_names_as_text(tmp_path):
    table = np.column_stack([TIME, np.minimum(healthy(), [9, 2, 9])])[:5000]
    np.savetxt(tmp_path / "a.csv", table, "%.6g", ",", header="time,a [g],<b>$x$,a [g]", comments="")
    said = command("inspect", "a.csv", "-o", "a.json", cwd=tmp_path).stdout
    found = json.loads((tmp_path / "a.json").read_text())
    assert "'<b>$x$' looks clipped" in said and "CSV" in found["format"] and found["rate"] == RATE
    assert list(found["channels"]) == ["a", "<b>$x$", "a (2)"]
    edgeforce.inspect(tmp_path / "a.csv", out=tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert "<b>" not in page and page.count("&lt;b&gt;$x$") == 3


def responses_to(load, frequencies, damping=0.015):
    """Two noisy displacements, in the steady state of a load that repeats with the record."""
    random, hertz = np.random.default_rng(0), np.fft.rfftfreq(len(load), 1 / RATE)[:, None]
    modal = np.fft.rfft(load)[:, None] / (1 - (hertz / frequencies) ** 2 + 2j * damping * hertz / frequencies)
    table = np.fft.irfft(modal, axis=0) @ random.uniform(0.4, 1, (len(frequencies), 2))
    return random.normal(table / table.std(axis=0), NOISE)


@pytest.mark.parametrize("kind", ["multisine", "hits"])
def test_a_periodic_load_shows_the_modes_between_its_lines(kind):
    frequencies, period = [31.0, 83.0, 177.0], 600
    lines = np.exp(2j * np.pi * np.random.default_rng(1).random(150) * (kind == "multisine"))
    load = np.resize(np.fft.irfft(np.append(0, lines), period), COUNT)
    found = edgeforce.inspect(responses_to(load, frequencies), rate=RATE)
    assert [mode["frequency"] for mode in found["modes"]] == pytest.approx(frequencies, rel=0.01)


def test_a_machines_few_harmonics_are_no_periodic_load():
    harmonics = [np.sin(2 * np.pi * k * np.arange(8192) / 250.3 + k**2) for k in range(1, 60)]
    noise = healthy()[:8192, :1] / 10 + np.random.default_rng(0).normal(0, 0.05, (8192, 1))
    assert period_of(noise + np.sum(harmonics, axis=0)[:, None]) == pytest.approx(250.3, abs=0.1)
    assert period_of(noise + np.sum(harmonics[:8], axis=0)[:, None]) is None
    assert period_of(noise) is None


@pytest.mark.parametrize("limit", [1.5, 0.3, -0.2])
def test_a_channel_clipped_on_one_side_is_named_and_its_harmonics_are_no_modes(limit):
    frequencies = [13.0, 47.0, 130.0]
    table = responses_to(np.random.default_rng(2).standard_normal(COUNT), frequencies)
    table[:, 1] = np.minimum(table[:, 1], limit)
    found = edgeforce.inspect(table, rate=RATE)
    assert found["channels"]["column 2"]["clipped"] == pytest.approx(np.mean(table[:, 1] == limit))
    assert [mode["frequency"] for mode in found["modes"]] == pytest.approx(frequencies, rel=0.01)


def test_poles_of_one_peak_and_one_shape_are_one_mode():
    sharp, broad = Pole(10.0, 0.01, np.array([1, 1])), Pole(10.2, 0.04, np.array([2j, 2.1j]))
    crosswise, apart = Pole(10.1, 0.02, np.array([1, -1])), Pole(11.0, 0.03, np.array([1, 1]))
    assert _without_doubles([broad, apart, crosswise, sharp]) == [sharp, crosswise, apart]
