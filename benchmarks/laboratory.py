"""`calibrate` on simulated laboratory tests: `python -m benchmarks.laboratory [SEED]`.

Each truth is a frequency response in closed form, applied by FFT, so it shares nothing with the fitted model.
"""

import logging
import sys
import time
from dataclasses import dataclass

import numpy as np

import edgeforce
from benchmarks.timing import print_table
from edgeforce.analysis.calibration.spectra import band_passed
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.loading import parse_rig


@dataclass
class Specimen:
    """Modes between some forces and some responses of one kind. The last `targets` responses are not sensors."""

    rate: float
    hertz: np.ndarray
    damping: np.ndarray
    shapes: np.ndarray
    """(responses, modes)."""
    loading: np.ndarray
    """(modes, forces)."""
    random: np.random.Generator
    kind: str = "acceleration"
    targets: int = 0
    noise: float = 0.0
    """Of every response, in SI units."""

    def __post_init__(self):
        self.forces = [f"f{number}" for number in range(self.loading.shape[1])]
        self.responses = [f"s{number}" for number in range(len(self.shapes))]

    def frf(self, frequency):
        s, omega = 2j * np.pi * frequency[:, None], 2 * np.pi * self.hertz
        terms = s ** KINDS[self.kind].order / (s**2 + 2 * self.damping * omega * s + omega**2)
        return (self.shapes * terms[:, None]) @ self.loading

    def rig(self):
        tables = [
            {"name": name, "kind": self.kind, "unit": KINDS[self.kind].si_unit} for name in self.responses
        ]
        sensors = len(tables) - self.targets
        return parse_rig(
            {
                "structure": {"kind": "measured"},
                "force": [{"name": name, "measured": f"{name} cell"} for name in self.forces],
                "sensor": tables[:sensors],
                "virtual": [table | {"measured": f"{table['name']} gauge"} for table in tables[sensors:]],
            }
        )

    def record(self, load, noise, is_periodic=False, distortion=0.0):
        """`noise` adds a share of the largest response's rms. `distortion` is such a share that is cubic in it."""
        length = len(load) * (1 if is_periodic else 4)
        frequency = np.fft.rfftfreq(length, 1 / self.rate)
        spectrum = np.fft.rfft(load, length, axis=0) / (1 + (frequency[:, None] / (0.4 * self.rate)) ** 24)
        moved = (self.frf(frequency) @ spectrum[..., None])[..., 0]
        load, moved = (np.fft.irfft(each, length, axis=0)[: len(load)] for each in (spectrum, moved))
        moved += distortion * moved**3 / moved.var(axis=0) / 6**0.5
        moved += (self.noise + noise * moved.std(axis=0).max()) * self.random.standard_normal(moved.shape)
        sensors = len(self.responses) - self.targets
        names = [f"{name} cell" for name in self.forces] + self.responses[:sensors]
        names += [f"{name} gauge" for name in self.responses[sensors:]]
        columns = dict(zip(names, np.hstack([load, moved]).T, strict=True))
        return columns | {"time": np.arange(len(load)) / self.rate}

    def hit(self, force, seconds, width, noise):
        since = (np.arange(int(seconds * self.rate)) - 300) / self.rate
        pulse = self.random.uniform(200, 400) * np.sin(np.pi * np.clip(since / width, 0, 1)) ** 2
        return self.record(np.outer(pulse, np.eye(len(self.forces))[force]), noise)

    def multisine(self, period, periods, band, every=1):
        """Of unit rms, on every so many of the period's lines."""
        frequency = np.fft.rfftfreq(period, 1 / self.rate)
        is_line = (frequency >= band[0]) & (frequency <= band[1]) & (np.arange(len(frequency)) % every == 0)
        lines = is_line[:, None] * np.exp(2j * np.pi * self.random.random((len(frequency), len(self.forces))))
        load = np.tile(np.fft.irfft(lines, period, axis=0), (periods, 1))
        return load / load.std()


def specimen(seed, rate, hertz, responses, forces, **more):
    random = np.random.default_rng(seed)
    hertz = np.array(hertz) * random.uniform(0.95, 1.05, len(hertz))
    shapes, loading = (
        random.standard_normal(size) for size in ((responses, len(hertz)), (len(hertz), forces))
    )
    return Specimen(rate, hertz, random.uniform(0.01, 0.03, len(hertz)), shapes, loading, random, **more)


def dynamometer(seed):
    """A three-axis force platform whose axes are coupled: two hits each way, and then a cutter with two teeth."""
    table = specimen(seed, 20_480.0, [1150, 1500, 2300, 3100, 3900, 4700], 3, 3, kind="force")
    table.shapes = np.hstack([np.eye(3), 0.3 * np.eye(3)]) + 0.1 * table.shapes
    table.loading = np.linalg.pinv(table.shapes) * (2 * np.pi * table.hertz[:, None]) ** 2
    table.noise = 0.1
    hits = [table.hit(axis, 0.25, 0.0003, 0.0) for axis in (0, 1, 2) * 2]
    angle = 2 * np.pi * 130 * np.arange(20_480) / table.rate % np.pi
    chip = np.sin(angle) * np.sin(np.pi * np.clip((angle - 2.0) / (np.pi - 2.0), 0, 1)) ** 0.5
    milling = (
        600 * chip[:, None] * np.column_stack([np.cos(angle - 0.4), np.sin(angle - 0.4), 0.3 + 0 * angle])
    )
    milling[:1000] = 0.0
    return table, hits, (0.0, 2500.0), table.record(milling, 0.0)


def joint(seed):
    """Six loads at one point, of which the modes in the band tell only some apart; nine sensors and two targets."""
    part = specimen(seed, 4096.0, [45, 110, 190, 300, 420, 610, 900], 11, 6, targets=2)
    part.loading = part.loading[:, :4] @ part.random.standard_normal((4, 6)) / 2 + 0.002 * part.loading
    hits = [part.hit(force, 1.0, 0.0015, 0.003) for force in list(range(6)) * 2]
    return part, hits, (20.0, 500.0), part.record(40 * part.multisine(8192, 1, (20, 500)), 0.003, True)


def ground_test(seed):
    """An aircraft on a shaker: eight periods of a multisine, three accelerometers, and a little distortion."""
    wing = specimen(seed, 400.0, [1.2, 3.1, 4.8, 5.2, 7.3, 9.1, 12.5, 14.2, 19.0], 3, 1)
    first, second = (
        wing.record(size * wing.multisine(8192, 8, (2, 15)), 0.003, True, 0.003 * size**2)
        for size in (1.0, 1.3)
    )
    return wing, [first], (2.0, 15.0), second


def tones(seed):
    """A cantilever under tones 10 Hz apart, with some distortion; the next record is 1.6 times as strong."""
    beam = specimen(seed, 4000.0, [23, 141, 395, 770], 2, 1)
    first, second = (
        beam.record(size * beam.multisine(400, 60, (10, 500)), 0.003, True, 0.02 * size**2)
        for size in (1.0, 1.6)
    )
    return beam, [first], (10.0, 500.0), second


CASES = dynamometer, joint, ground_test, tones


def scores(rig, record, channels, band):
    """The worst channel's error and share within two deviations, and the share flagged, all in percent.

    A band that starts at 0 stands for all frequencies.
    """
    result = edgeforce.estimate(rig, record)
    found, std, truth = (
        np.column_stack([result[name] for name in names])[200:-200]
        for names in zip(*((each.name, f"{each.name}_std", each.measured) for each in channels), strict=True)
    )
    error = found - truth
    if band[0]:
        taper = np.minimum(10 * np.bartlett(len(error)), 1)[:, None]
        error, truth = (band_passed(taper * each, rig.sample_rate, band) for each in (error, truth))
    return (
        100 * np.max(np.linalg.norm(error, axis=0) / np.linalg.norm(truth, axis=0)),
        100 * np.mean(np.abs(error) <= 2 * std, axis=0).min(),
        100 * np.mean(result.status > 0),
        np.median(np.sqrt(np.mean(std**2, axis=0) / np.mean(error**2, axis=0))),
    )


def offline_error(part, fitted, tested):
    """Of one force, by the ratios of the spectra at the drive's own lines."""
    (load, moved), (truth, readings) = (
        (np.fft.rfft(each["f0 cell"]), np.fft.rfft([each[name] for name in part.responses]))
        for each in (fitted, tested)
    )
    lines = np.abs(load) > 0.1 * np.abs(load).max()
    h1 = moved[:, lines] / load[lines]
    found = np.sum(h1.conj() * readings[:, lines], axis=0) / np.sum(np.abs(h1) ** 2, axis=0)
    return 100 * np.linalg.norm(found - truth[lines]) / np.linalg.norm(truth[lines])


def row(case, seed):
    tested, records, band, service = case(seed)
    began = time.process_time()
    rig = edgeforce.calibrate(tested.rig(), records, band)
    seconds = time.process_time() - began
    peer = offline_error(tested, records[0], service) if len(records) == 1 else "-"
    undamped = sum(
        band[0] < mode.frequency < band[1] and mode.damping < 1e-3 for mode in rig.structure.model.modes
    )
    found = scores(rig, service, rig.virtuals or rig.forces, band)
    return case.__name__, 1000 * rig.estimator.delay, *found, peer, undamped, seconds


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    headings = [
        "Test",
        "Delay, ms",
        "Error, %",
        "Within 2 std, %",
        "Flagged, %",
        "Band over error",
        "Offline H1",
    ]
    chosen = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    print_table(
        "After `calibrate`", [*headings, "Undamped modes", "Seconds"], (row(case, chosen) for case in CASES)
    )
