"""edgeforce beside ForceFinder and static least squares: `python -m benchmarks.peers [--rigs COUNT]`.

All get the same records and the same model. Each peer's settings are those that do best, against the true force,
on another record of the same rig. docs/explanation/comparisons.md gives the method.
"""

import argparse
import itertools
import logging
import os
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
import scipy.signal
from threadpoolctl import threadpool_limits

import edgeforce
from benchmarks.accuracy import spread
from benchmarks.random_rigs.cases import draw
from benchmarks.random_rigs.loads import LOADS
from benchmarks.random_rigs.scoring import SETTLED
from benchmarks.support import imperfect
from benchmarks.timing import print_table, seconds_per_item
from edgeforce.analysis.error import relative_error
from edgeforce.analysis.identification.response import response_of
from edgeforce.structures.correction import factors_of

FIRST_SEED = 1000  # smaller seeds chose edgeforce's constants
SLOW_LOAD = 0.1  # its bandwidth, divided by the first natural frequency
CUTOFFS = np.geomspace(1e-4, 0.3, 15)  # cycles a sample
FRAMES = (2048, 8192, 32_768)  # samples; also the length of ForceFinder's impulse response
STRENGTHS = 10.0 ** np.arange(-1, 5)  # times the Tikhonov parameter that the noise alone calls for
TIMED_ROWS = 480_000


def error_of(forces, record):
    """Percent, for the worst force. The two ends of the record are left out, for every method."""
    middle = slice(SETTLED, -SETTLED)
    return float(np.max(relative_error(forces[middle], record.forces[middle])))


def frfs(rig, hertz):
    """`(frequencies, sensors, forces)` of the rig's model. Each sensor is divided by its noise."""
    response = response_of(rig)
    omega = np.maximum(2 * np.pi * hertz, 1e-6 * response.omega.min())
    transfer = response.at(omega, factors_of(rig, response.omega)).transfer
    return transfer / np.array([sensor.noise * sensor.to_si for sensor in rig.sensors])[:, None]


def in_noises(rig, readings):
    return readings / [sensor.noise for sensor in rig.sensors]


def static_least_squares(rig, cutoff, readings):
    """From the gauges alone, then low-pass filtered forward and backward if there is a `cutoff`."""
    forces = in_noises(rig, readings) @ np.linalg.pinv(frfs(rig, np.zeros(1))[0].real).T
    if cutoff is None:
        return forces
    return scipy.signal.sosfiltfilt(scipy.signal.butter(4, cutoff, fs=1, output="sos"), forces, axis=0)


def best_static(rig, _record, error):
    return min((partial(static_least_squares, rig, cutoff) for cutoff in (None, *CUTOFFS)), key=error)


def force_finder(rig, transfer, interpolation, regularisation, readings):
    """Its transient inverse, with Tikhonov regularisation.

    It sets the line at 0 Hz to zero. So it gets the readings less their mean, and the mean is solved statically.
    """
    import sdynpy
    from forcefinder import TransientSourcePathReceiver

    sensors, forces = (sdynpy.coordinate_array(1 + np.arange(count), 1) for count in transfer.shape[1:])
    cycles = np.linspace(0, 0.5, len(transfer))  # time is counted in samples, which keeps the axes exact
    places = sdynpy.coordinate.outer_product(sensors, forces)
    model = sdynpy.transfer_function_array(cycles, np.moveaxis(transfer, 0, -1), places)
    times = np.arange(len(readings), dtype=float)
    mean = readings.mean(axis=0)
    responses = sdynpy.time_history_array(times, in_noises(rig, readings - mean).T, sensors[:, None])
    problem = TransientSourcePathReceiver(model, responses)
    problem.manual_inverse(
        inverse_method="tikhonov",
        regularization_parameter=regularisation,
        frf_interpolation_type=interpolation,
    )
    return problem.force.ordinate.T + static_least_squares(rig, None, mean)


def best_force_finder(rig, record, error):
    """First the frame and the interpolation are chosen, and then the regularisation.

    That is one parameter for all frequencies, or one for each: the noise's spectrum divided by the true force's.
    """
    cycles, spectrum = scipy.signal.welch(record.forces, fs=1, nperseg=1024, detrend=False, axis=0)
    power = spectrum.mean(axis=1) / 2  # white noise of unit variance has 1

    def method(frame, interpolation, is_by_line=True, strength=1.0):
        lines = np.fft.rfftfreq(frame)
        force_power = np.interp(lines, cycles, power + 1e-9 * power.max()) if is_by_line else power.mean()
        transfer = frfs(rig, lines * rig.sample_rate)
        return partial(force_finder, rig, transfer, interpolation, np.array(strength / force_power))

    framing = min(itertools.product(FRAMES, ("sinc", "cubic")), key=lambda each: error(method(*each)))
    return min((method(*framing, *each) for each in itertools.product((True, False), STRENGTHS)), key=error)


PEERS = {"Static least squares": best_static}
if find_spec("forcefinder"):
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")  # importing it starts Qt
    PEERS["ForceFinder"] = best_force_finder


def methods_for(rig, record):
    """For each name, a function from readings to forces."""

    def ours(readings):
        result = edgeforce.estimate(rig, readings)
        return np.column_stack([result[force.name] for force in rig.forces])

    def training_error(method):
        return np.nan_to_num(error_of(method(record.readings), record), nan=np.inf)

    best = {name: choose(rig, record, training_error) for name, choose in PEERS.items()}
    return {"edgeforce": ours} | best


def under_a_slow_load(case, seed):
    """The two records of the same structure, under a random load far below its first natural frequency."""
    rig, modes = case.fitted.drawing, replace(case.modes, at_sensors=case.modes.at_sensors[:-1])
    bandwidth, random = SLOW_LOAD * modes.omega[0] / (2 * np.pi), np.random.default_rng(seed)
    seconds, size = len(case.fitted.forces) / rig.sample_rate, np.sqrt(np.mean(case.fitted.forces**2))
    for _ in range(2):
        forces = imperfect.random_forces(rig, seconds, bandwidth, size, random)
        readings = random.normal(imperfect.respond(rig, modes, forces), [s.noise for s in rig.sensors])
        yield imperfect.Record(rig, readings, forces[:: imperfect.FINER], bandwidth)


def trials(seed):
    """A title, the rig that all methods get, the record for choosing settings and the record to score."""
    case = draw("beam", seed)
    yield (
        "Dynamic load, tuned model",
        edgeforce.tune(case.fitted.drawing, case.fitted.readings),
        case.fitted,
        case.scored,
    )
    yield "Dynamic load, nominal model", case.fitted.typed, case.fitted, case.scored
    fitted, scored = under_a_slow_load(case, seed)
    yield "Slow load, tuned model", edgeforce.tune(fitted.drawing, fitted.readings), fitted, scored


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--rigs", type=int, default=2)
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().rigs)
    if "ForceFinder" in PEERS:
        print(f"ForceFinder {version('forcefinder')}")
    else:
        print("ForceFinder is not installed, and is left out. To add it: pip install '.[peers]'")
    errors, timed = defaultdict(list), None
    for seed in seeds:
        for title, rig, fitted, scored in trials(seed):
            methods = methods_for(rig, fitted)
            errors[title].append([error_of(method(scored.readings), scored) for method in methods.values()])
            timed = timed or (methods, np.resize(scored.readings, (TIMED_ROWS, len(rig.sensors))))
            print(
                f"seed {seed} ({list(LOADS)[seed % len(LOADS)]}), {title}:",
                *(f"{error:.3g}" for error in errors[title][-1]),
                flush=True,
            )
    methods, readings = timed
    rows = (
        [title, name, spread(column), int(np.sum(column == np.min(found, axis=1)))]
        for title, found in errors.items()
        for name, column in zip(methods, np.transpose(found), strict=True)
    )
    headings = ["Case", "Method", "Error, %: median (range)", "Rigs where it is best"]
    print_table(f"{len(seeds)} random beams", headings, rows)
    jobs = ((partial(method, readings), TIMED_ROWS) for method in methods.values())
    seconds = seconds_per_item(*jobs, rounds=3, clock=time.process_time)
    rows = ([name, 1e6 * each, each / seconds[0]] for name, each in zip(methods, seconds, strict=True))
    title = f"CPU time for {TIMED_ROWS} rows of {readings.shape[1]} sensors, with each method's set-up"
    print_table(title, ["Method", "µs a sample", "Divided by edgeforce"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
