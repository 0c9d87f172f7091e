"""Force errors on public measurements: `python -m benchmarks.real_data FOLDER [SERIES...]`.

FOLDER holds clones of pyFRF (at 55431fd), mssp-image-tutorial and cued-icw; see `support/public_data.py`. The rig names
only the columns, and `calibrate` chooses everything else, the delay too. Each record is scored on a model from others.
"""

import argparse
import itertools
import logging
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import edgeforce
from benchmarks.support import rigs
from benchmarks.support.public_data import records_of
from benchmarks.timing import print_table
from edgeforce.analysis.calibration.spectra import band_passed, smoothed
from edgeforce.rig.loading import parse_rig


@dataclass(frozen=True)
class Series:
    name: str
    forces: tuple[str, ...]
    sensors: tuple[str, ...]
    band: tuple[float, float]
    kind: str = "acceleration"
    unit: str = "m/s^2"
    is_hits: bool = False
    periods: int = 1
    """Of the drive, in a record."""

    def rig(self):
        forces = [{"name": f"f{number}", "measured": column} for number, column in enumerate(self.forces)]
        sensors = [{"name": name, "kind": self.kind, "unit": self.unit} for name in self.sensors]
        return parse_rig({"structure": {"kind": "measured"}, "force": forces, "sensor": sensors})


_MIRROR = ("u0", "u1", "u2"), ("y0", "y1", "y2")
SERIES = [
    Series("hammer", ("force",), ("acc",), (20, 3000), is_hits=True),
    Series("plate", ("force",), ("acc",), (65, 490)),
    Series("drop", ("table",), ("pcb",), (20, 5000), is_hits=True),
    Series("panel", ("force",), ("s1", "s2", "s3", "s4"), (10, 400), is_hits=True),
    Series("mirror", *_MIRROR, (5, 1200), "displacement", "um", periods=2),
    Series("mirror", *_MIRROR, (5, 2900), "displacement", "um", periods=2),
]
FRAME = {
    "sample_rate": 500.0,
    "structure": {"kind": "chain", "masses": [2.0] * 3, "springs": [4400.0] * 3, "damping": {"ratio": 0.005}},
    "force": [{"name": "f0", "at": 1, "measured": "force"}],
    "sensor": [{"name": "acc", "kind": "acceleration", "at": 1, "unit": "m/s^2"}],
    "estimator": {"delay": 0.2},
}


def _columns(record, names):
    return np.column_stack([record[name] for name in names])


def h1_of(series, records):
    """As an analyser gives it: summed over the records, with no window."""
    forces, responses = (
        np.fft.rfft([_columns(r, names) for r in records], axis=1)
        for names in (series.forces, series.sensors)
    )
    cross, power = (np.einsum("rks,rkf->ksf", each, forces.conj()) for each in (responses, forces))
    frequency, h1 = (
        np.fft.rfftfreq(len(records[0]["time"]), records[0]["time"][1]),
        cross @ np.linalg.pinv(power),
    )
    return {"frequency": frequency[:: series.periods], "frf": h1[:: series.periods]}


def offline_error(series, fitted, tested):
    """The peer: H1 from the other records, inverted over the whole record with no limit on look-ahead. It gets the
    best of several smoothings and regularisations, judged against the truth."""
    forces, responses = (
        np.fft.rfft([_columns(r, names) for r in fitted], axis=1) for names in (series.forces, series.sensors)
    )
    readings, truth = (
        np.fft.rfft(_columns(tested, names), axis=0) for names in (series.sensors, series.forces)
    )
    frequency = np.fft.rfftfreq(len(tested["time"]), tested["time"][1])
    inside = (frequency >= series.band[0]) & (frequency <= series.band[1])
    weights, errors = 1 / np.sqrt(np.mean(np.abs(responses) ** 2, axis=(0, 1))), []
    for width, share in itertools.product((1, 5, 15, 41), (1e-12, 1e-4, 1e-3, 1e-2)):
        cross, power = (
            smoothed(np.einsum("rks,rkf->ksf", each, forces.conj()), width)[inside]
            for each in (responses * weights, forces)
        )
        h1 = cross @ np.linalg.pinv(power)
        normal = h1.conj().swapaxes(1, 2) @ h1
        normal += share * np.median(np.abs(normal[:, 0, 0])) * np.eye(len(series.forces))
        found = np.linalg.solve(normal, h1.conj().swapaxes(1, 2) @ (readings * weights)[inside, :, None])[
            :, :, 0
        ]
        errors.append(100 * np.linalg.norm(found - truth[inside]) / np.linalg.norm(truth[inside]))
    return min(errors)


def scores(series, rig, tested):
    """In the band: the error, and the share within two deviations (of hits, during contact); and the share flagged."""
    result, names = edgeforce.estimate(rig, tested), [force.name for force in rig.forces]
    measured, found = _columns(result, series.forces), np.nan_to_num(_columns(result, names))
    truth, error = (
        band_passed(values, rig.sample_rate, series.band) for values in (measured, found - measured)
    )
    push = np.abs(measured - np.median(measured, axis=0))
    counted = push > 0.1 * push.max() if series.is_hits else np.ones(push.shape, bool)
    inside = np.abs(error) <= 2 * _columns(result, [f"{name}_std" for name in names])
    return (
        100 * np.linalg.norm(error) / np.linalg.norm(truth),
        100 * inside[counted].mean(),
        100 * np.mean(result.status > 0),
    )


def rows(series, records, from_frfs=False):
    tests = [name for name in records if name.startswith("test")]
    for group in [tests] if tests else [[name] for name in records]:
        fitted, began = [record for name, record in records.items() if name not in group], time.process_time()
        rig = edgeforce.calibrate(series.rig(), [h1_of(series, fitted)] if from_frfs else fitted, series.band)
        seconds = time.process_time() - began
        for name in group:
            (error, inside, flagged), peer = (
                scores(series, rig, records[name]),
                offline_error(series, fitted, records[name]),
            )
            title = f"{series.name} {name}, {series.band[0]}-{series.band[1]} Hz"
            yield title, 1000 * rig.estimator.delay, error, peer, error / peer, inside, flagged, seconds


def frame_rows(record):
    """There is one record, so `calibrate` is scored on its own data. `tune` never sees the load cell."""

    def error(rig):
        return (
            100
            * np.linalg.norm(edgeforce.estimate(rig, record)["f0"] - record["force"])
            / np.linalg.norm(record["force"])
        )

    fitted = edgeforce.calibrate(parse_rig(FRAME), [record], (1, 20))
    yield "A chain that `calibrate` fitted to this record", error(fitted), "-"
    for factor in (0.9, 1.1):
        springs = [factor * spring for spring in fitted.structure.springs]
        off = rigs.changed(
            fitted.model_copy(update={"fit": None, "correction": None}), structure={"springs": springs}
        )
        yield f"The same with its stiffness times {factor}", error(off), error(edgeforce.tune(off, record))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("series", nargs="*")
    parser.add_argument("--frfs", action="store_true", help="calibrate from H1 alone")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    wanted = [series for series in SERIES if series.name in (arguments.series or [series.name])]
    headings = [
        "Tested on",
        "Delay, ms",
        "Error, %",
        "Offline H1",
        "Ratio",
        "Within 2 std, %",
        "Flagged, %",
        "Seconds",
    ]
    found = (
        row
        for series in wanted
        for row in rows(series, records_of(arguments.folder, series.name), arguments.frfs)
    )
    print_table("After `calibrate`", headings, found)
    for record in (
        records_of(arguments.folder, "frame").values() if "frame" in (arguments.series or ["frame"]) else ()
    ):
        print_table(
            "Three-storey frame, error in %", ["Model", "As it is", "After `tune`"], frame_rows(record)
        )
