"""Weigh-in-motion: lorries on simulated girders, and trains on a real stringer.

    python -m benchmarks.weighing [--seed N] [--lorries N] [--data FOLDER] [CASE ...]

The truth is by finite differences (`support/bridges.py`), and 4 % stiffer than the drawing. A two-axle lorry, once each
way, calibrates. The readings go through the monitor's own finder and scale; the estimator has no part in a weight.
"""

import argparse
import logging
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import edgeforce
from benchmarks.support.bridges import Bridge, Lorry, random_lorry
from benchmarks.support.public_data import records_of
from edgeforce.monitoring.weighing.scale import Scale
from edgeforce.rig.loading import parse_rig

REFERENCE = {"axles": [60e3, 110e3], "spacings": [4.5]}
CASES = {
    "20 m": Bridge(),
    "rough": Bridge(bounce=0.1, hop=0.05),
    "drifting": Bridge(),
    "pairs": Bridge(),
    "busy": Bridge(),
    "8 m": Bridge(span=8.0),
    "40 m": Bridge(span=40.0),
    "continuous": Bridge(spans=2, gauges=(0.12, 0.3, 0.7, 0.88), accelerometers=(0.2,)),
    "restrained": Bridge(restraint=0.5),
    "two gauges": Bridge(gauges=(0.3, 0.7), accelerometers=()),
    "100 Hz": Bridge(rate=100.0),
    "1000 Hz": Bridge(rate=1000.0),
    "noisy": Bridge(noise=2.0),
}
TONNE = 9810.0
PASSENGER_TRAIN = {
    "axles": [9.5 * TONNE] * 4 + [14.575 * TONNE] * 4,
    "spacings": [2.5, 14.0, 2.5, 5.125, 2.55, 13.975, 2.5],
}
RAILWAY_GAUGES = {"tro": 1.085, "mid": 2.085, "hei": 3.085}


def known_runs(bridge, random, speeds=(18.0, -22.0)):
    apart = 5 + bridge.length / 8
    runs = [Lorry(2 + apart * n, speed, *REFERENCE.values()) for n, speed in enumerate(speeds)]
    return bridge.readings(runs, 2 + apart * len(runs), random)


def traffic(case, bridge, count, random):
    """Lorries and readings. In "pairs" a second enters within 1.3 s; in "busy" one comes every 3 s, at random."""
    apart, numbers = 4 + bridge.length / 8, np.arange(count)
    arrivals = {
        "pairs": 8 * (numbers // 2) + numbers % 2 * random.uniform(0, 1.3, count),
        "busy": np.cumsum(random.exponential(3.0, count)),
    }.get(case, apart * numbers)
    lorries = [random_lorry(random, 2 + arrival) for arrival in arrivals]
    readings = bridge.readings(lorries, arrivals[-1] + apart + 4, random)
    if case == "drifting":  # never zeroed, and wandering by up to 19 microstrain a minute
        seconds = np.arange(len(readings))[:, None] / bridge.rate
        gauges = np.arange(len(bridge.gauges))
        readings[:, gauges] += -1900 + 700 * gauges + 30 * np.sin(2 * np.pi * seconds / 600 + gauges)
    return lorries, readings


def weighed(rig, readings):
    """The events of `(samples, sensors)`."""
    scale = Scale(rig)
    finder = scale.finder(rig.sample_rate)
    found = finder.push(readings[:, scale.crossing.columns], np.zeros(len(readings)))
    passages = filter(None, [*(passage for _, passage in found), finder.finish()])
    return [record.body for each in passages for record in scale.weigh(each, each.first / rig.sample_rate)]


def errors(events, lorries, length):
    """For each event with no flag: the shares by which gross and speed err, whether the count of axles is right,
    the share of gross_std, and the rms share of the axles' errors. It is held against the nearest lorry."""
    rows = []
    for event in (event for event in events if not event["flags"]):
        lorry = min(
            lorries, key=lambda x: abs(x.middle(length) - event["time"]) + abs(x.speed - event["speed"]) / 10
        )
        is_counted, gross = len(event["axles"]) == len(lorry.axles), sum(lorry.axles)
        axles = rms(np.divide(event["axles"], lorry.axles) - 1) if is_counted else np.nan
        rows.append(
            [
                event["gross"] / gross - 1,
                event["speed"] / lorry.speed - 1,
                is_counted,
                event["gross_std"] / gross,
                axles,
            ]
        )
    return np.reshape(rows, (-1, 5)).T


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def simulated(case, count, seed):
    bridge, random = CASES[case], np.random.default_rng([seed, list(CASES).index(case)])
    drawn = parse_rig(bridge.document(reference=REFERENCE))
    rigs = {"calibrated": edgeforce.calibrate(drawn, [known_runs(bridge, random)]), "model": drawn}
    lorries, readings = traffic(case, bridge, count, random)
    for name, rig in rigs.items():
        began = time.process_time()
        events = weighed(rig, readings)
        spent = (time.process_time() - began) / count
        gross, speed, is_counted, std, axles = errors(events, lorries, bridge.length)
        cells = [
            f"{len(gross)} of {count}; {len(events) - len(gross)} flagged",
            f"{100 * rms(gross):.1f} ({100 * np.abs(gross).max():.1f})",
            f"{100 * rms(speed):.1f}",
            f"{is_counted.sum():.0f}",
            f"{100 * rms(axles):.0f}",
            f"{100 * np.median(std):.1f}",
            f"{np.sum(np.abs(gross) < 2 * std)}",
            f"{1e3 * spent:.0f}",
        ]
        print("|", " | ".join([case, name, *cells]), "|", flush=True)


def railway_rig():
    """One panel as a simple span. The stringer's section is not known, so the model's scale means nothing."""
    document = replace(Bridge(), span=4.17, rate=1024.0, accelerometers=(), noise=2.0).document(
        reference=PASSENGER_TRAIN
    )
    gauge = document["sensor"][0]
    return parse_rig(
        document | {"sensor": [gauge | {"name": name, "at": at} for name, at in RAILWAY_GAUGES.items()]}
    )


def railway_readings(folder):
    records = records_of(folder, "railway")
    return {
        name: np.column_stack([record[gauge] for gauge in RAILWAY_GAUGES]) for name, record in records.items()
    }


def railway(folder):
    trains = railway_readings(folder)
    for known in ("train3", "train5") if trains else ():
        rig = edgeforce.calibrate(railway_rig(), [trains[known]])
        for name in [name for name in trains if name != known and (known == "train3" or name != "train7")]:
            for event in weighed(rig, trains[name]):
                said = f"{event['speed']} m/s, {len(event['axles'])} axles, flags {event['flags']}"
                if name != "train7":  # which is freight of unknown mass
                    gross = sum(PASSENGER_TRAIN["axles"])
                    error, std = event["gross"] / gross - 1, event["gross_std"] / gross
                    said += f", gross {100 * error:+.1f} ± {100 * std:.1f} %"
                if len(event["axles"]) == 8:
                    said += f", axles {100 * rms(np.divide(event['axles'], PASSENGER_TRAIN['axles']) - 1):.0f} % rms"
                print(f"{name} by {known}: {said}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "railway"])
    parser.add_argument("--seed", type=int, default=300)
    parser.add_argument("--lorries", type=int, default=30)
    parser.add_argument("--data", type=Path, help="A folder with railway/records.npz.")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print(
        "| Case | Lines | Unflagged | Gross % (worst) | Speed % | Counted | Axles % | gross_std % | Within 2 | ms |"
    )
    for case in options.cases:
        if case != "railway":
            simulated(case, options.lorries, options.seed)
        elif options.data:
            railway(options.data)
