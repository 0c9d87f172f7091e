"""Force errors on public measurements, through the plain commands: `python -m benchmarks.real_data FOLDER`.

FOLDER holds hammer/hit1.csv to hit4.csv, plate/sweep1.csv to sweep4.csv, and frame/floor1.csv with
frame/rig.toml. Their columns are `time`, `force` and `acc`. docs/calibration.md says who measured them.
"""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.signal import resample_poly

from benchmarks.support.commands import edgeforce, write_rig

RIG = {
    "structure": {"kind": "measured"},
    "force": [{"name": "load", "measured": "force"}],
    "sensor": [{"name": "acc", "kind": "acceleration", "unit": "m/s^2"}],
}
SERIES = {"hammer/hit": ((20, 3000), 0.015), "plate/sweep": ((65, 490), 0.05)}
LONG_DELAY = 0.3


def load(path):
    """The rate, and the columns after the time."""
    times, *columns = np.loadtxt(path, delimiter=",", skiprows=1).T
    return round((len(times) - 1) / times[-1]), *columns


def band_error(estimate, truth, rate, band):
    frequency = np.fft.rfftfreq(len(truth), 1 / rate)
    inside = (frequency >= band[0]) & (frequency <= band[1])
    error, force = (np.linalg.norm(np.fft.rfft(values)[inside]) for values in (estimate - truth, truth))
    return 100 * error / force


def estimate_error(rig, record, band, delay, scratch):
    edgeforce("estimate", rig, record, "-o", scratch / "out.csv", "--delay", delay)
    (rate, estimate, *_), (record_rate, force, _) = load(scratch / "out.csv"), load(record)
    return band_error(estimate, resample_poly(force, rate, record_rate)[: len(estimate)], rate, band)


def offline_error(fitted, record, band):
    """The peer: H1 from the other records, inverted over the whole record with no limit on look-ahead."""
    forces, responses = np.fft.rfft([load(path)[1:] for path in fitted]).swapaxes(0, 1)
    h1 = np.sum(responses * forces.conj(), axis=0) / np.sum(np.abs(forces) ** 2, axis=0)
    rate, force, response = load(record)
    return band_error(np.fft.irfft(np.fft.rfft(response) / h1, len(force)), force, rate, band)


def calibrated(rig, records, band, scratch):
    """The new rig, and the seconds that it took."""
    began = time.perf_counter()
    edgeforce("calibrate", rig, *records, "--band", *band, "-o", scratch / "new.toml")
    return scratch / "new.toml", time.perf_counter() - began


def main(data, scratch):
    print(
        f"| Tested on | Delay, ms | Error, % | With {LONG_DELAY} s | Offline H1 | Calibration, s |\n"
        + "|---" * 6
        + "|"
    )
    for series, (band, delay) in SERIES.items():
        records = [data / f"{series}{number}.csv" for number in (1, 2, 3, 4)]
        for number, record in enumerate(records, 1):
            others = [path for path in records if path != record]
            rig, seconds = calibrated(write_rig(scratch, RIG), others, band, scratch)
            errors = [estimate_error(rig, record, band, each, scratch) for each in (delay, LONG_DELAY)]
            figures = " | ".join(f"{e:.1f}" for e in (*errors, offline_error(others, record, band)))
            print(f"| {series} {number} | {1000 * delay:g} | {figures} | {seconds:.0f} |", flush=True)

    print("\n| Frame | Error at 0.2 s, % | With no delay |\n|---|---|---|")
    given, record = data / "frame/rig.toml", data / "frame/floor1.csv"
    for name, rig in {"as given": None, "updated": given, "measured": write_rig(scratch, RIG)}.items():
        rig = calibrated(rig, [record], (1, 20), scratch)[0] if rig else given
        errors = [estimate_error(rig, record, (0, np.inf), delay, scratch) for delay in (0.2, 0)]
        print(f"| {name} | {errors[0]:.1f} | {errors[1]:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    with TemporaryDirectory() as folder:
        main(parser.parse_args().folder.resolve(), Path(folder))
