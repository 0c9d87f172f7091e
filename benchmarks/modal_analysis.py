"""The modes that `inspect` finds on random rigs, beside those of pyOMA-2.

    python -m benchmarks.modal_analysis [FIRST_SEED SEEDS] [--peer PYTHON]

PYTHON is that of an environment with `pip install pyOMA-2`. The peer runs covariance-driven SSI, with the clustering
that it ships for choosing poles without a user.

A mode is well excited if a sensor's spectrum there is 100 times its noise, the record holds 100 of its cycles, and the
load's spectrum there is within 30 dB of its mean over the load's band. It is found if a reported mode lies within 1 %.
A reported mode is spurious if no true one lies within 2 %.
"""

import argparse
import json
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import scipy.signal

import edgeforce
from benchmarks.random_rigs import cases
from benchmarks.random_rigs.structures import STRUCTURES

PEER = """
import json, logging, sys
import numpy as np
from pyoma2.algorithms.data.run_params import Clustering
from pyoma2.algorithms.ssi import SSI
from pyoma2.setup.single import SingleSetup
logging.disable(logging.CRITICAL)
for path in sys.argv[1:]:
    saved = np.load(path)
    readings = saved["readings"]
    setup = SingleSetup((readings - readings.mean(axis=0)) / readings.std(axis=0), fs=float(saved["rate"]))
    method = SSI(name="ssi", method="cov", br=30, ordmax=50, step=2)
    setup.add_algorithms(method)
    setup.run_all()
    method.add_clustering(Clustering(name="own", quick="Neu"))
    try:
        method.run_all_clustering()
        found = method.result.clustering_results["own"]
        print(json.dumps(list(zip(np.ravel(found.Fn).tolist(), np.ravel(found.Xi).tolist()))))
    except Exception as error:
        print(f"no clusters in {path}: {error!r}", file=sys.stderr)
        print("[]")
"""


def well_excited(case):
    """The indices of such modes."""
    record, hertz = case.fitted, case.modes.omega / (2 * np.pi)
    rate, noises = record.drawing.sample_rate, np.array([sensor.noise for sensor in record.drawing.sensors])
    lines, responses = scipy.signal.welch(record.readings / noises, rate, nperseg=1024, axis=0)
    loads = scipy.signal.welch(record.forces[:, 0], rate, nperseg=1024)[1]
    is_loud = np.interp(hertz, lines, responses.max(axis=1), right=0) > 100 * 2 / rate
    is_loaded = np.interp(hertz, lines, loads) > 1e-3 * loads[lines < record.bandwidth].mean()
    return np.flatnonzero(is_loud & is_loaded & (hertz * len(record.readings) / rate > 100))


def scored(case, found):
    """For each well-excited mode, the errors of frequency and damping of the nearest found; and the spurious count."""
    hertz, found = case.modes.omega / (2 * np.pi), np.reshape(found, (-1, 2))
    errors = []
    for mode in well_excited(case):
        nearest = min(found, key=lambda each: abs(each[0] - hertz[mode]), default=np.full(2, np.inf))
        errors.append(np.abs(nearest / [hertz[mode], case.modes.ratio[mode]] - 1))
    return errors, sum(np.abs(frequency / hertz - 1).min() > 0.02 for frequency in found[:, 0])


def ours(record):
    modes = edgeforce.inspect(record.readings, rate=record.drawing.sample_rate)["modes"]
    return [(mode["frequency"], mode["damping"]) for mode in modes]


def peers(records, python):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{number}.npz" for number in range(len(records))]
        for path, record in zip(paths, records, strict=True):
            np.savez(path, readings=record.readings, rate=record.drawing.sample_rate)
        said = subprocess.check_output([python, "-c", PEER, *paths], text=True)
    return [json.loads(line) for line in said.splitlines() if line.startswith("[")]


def line(label, scores):
    errors = np.reshape([error for each, _ in scores for error in each], (-1, 2))
    spurious, found = [count for _, count in scores], errors[errors[:, 0] < 0.01]
    frequency, damping = 100 * np.median(found, axis=0) if len(found) else (np.nan, np.nan)
    return (
        f"{label:22} {len(found):3} of {len(errors):3} found; median error {frequency:.2f} % in frequency, "
        f"{damping:.0f} % in damping; spurious: {sum(spurious)} in {len(scores)} records, at most {max(spurious)}"
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("seeds", nargs="*", type=int, default=[100, 9])
    parser.add_argument("--peer")
    options, scores = parser.parse_args(), defaultdict(list)
    seeds = range(options.seeds[0], sum(options.seeds))
    drawn = [cases.draw(structure, seed) for structure in STRUCTURES for seed in seeds]
    found = {"inspect": [ours(case.fitted) for case in drawn]}
    if options.peer:
        found["pyOMA-2"] = peers([case.fitted for case in drawn], options.peer)
    for method, modes in found.items():
        for case, own in zip(drawn, modes, strict=True):
            for load in ("all", case.load):
                scores[f"{method}, {load}"].append(scored(case, own))
    print(*(line(label, scores[label]) for label in sorted(scores)), sep="\n")


if __name__ == "__main__":
    main()
