"""Hits at unknown places on the cantilever: `python -m benchmarks.hits`."""

import time

import numpy as np

import edgeforce
from benchmarks.support import rigs, truths

SEEDS, HITS = range(5), 20


def score(title, rig, truth):
    misses, extra, places, peaks, bands, flagged, seconds = 0, 0, [], [], [], 0, 0.0
    for seed in SEEDS:
        readings, hits = truth.hit(rig, seed, HITS)
        estimator, began = edgeforce.make_estimator(rig), time.process_time()
        found = rigs.hits_in(estimator, readings, rig.sample_rate)
        seconds += time.process_time() - began
        near = np.abs(found[:, :1] - hits[:, 0]) < 0.01
        misses, extra = misses + np.sum(~near.any(axis=0)), extra + len(found) - np.sum(near.any(axis=0))
        rows, true = found[np.nonzero(near)[0]], hits[np.nonzero(near)[1]]
        places += list(1000 * np.abs(rows[:, 1] - true[:, 1]))
        peaks += list(100 * np.abs(rows[:, 2] / true[:, 2] - 1))
        bands += list(np.abs(rows[:, 1] - true[:, 1]) < 2 * rows[:, 3])
        flagged += np.count_nonzero(rows[:, 4])
    print(
        f"{title}: of {HITS * len(SEEDS)} hits {misses} missed, {extra} extra, {flagged} flagged; "
        f"place {np.median(places):.1f} mm (worst {max(places):.1f}), {np.mean(bands):.0%} within 2 std; "
        f"peak {np.median(peaks):.1f} % (worst {max(peaks):.1f}); {1000 * seconds / len(places):.0f} ms a hit"
    )


def false_hits(rig, seconds):
    estimator, random, count = edgeforce.make_estimator(rig), np.random.default_rng(0), 0
    for _ in range(seconds):
        noise = random.standard_normal((round(rig.sample_rate), len(rig.sensors))) * [
            s.noise for s in rig.sensors
        ]
        count += np.count_nonzero(estimator.process(noise).forces)
    return count


if __name__ == "__main__":
    for rate in (5000.0, 2000.0):
        score(f"{rate:g} S/s, exact model", rigs.struck_cantilever(rate), truths.Cantilever())
    rig = rigs.struck_cantilever()
    for stiffness in (0.97, 1.03):
        truth = truths.Cantilever(stiffness)
        score(f"Stiffness {stiffness:g}, as drawn", rig, truth)
        score(f"Stiffness {stiffness:g}, after tune", edgeforce.tune(rig, truth.hit(rig, 99, HITS)[0]), truth)
    print(f"Rows with a force in an hour of noise: {false_hits(rig, 3600)}")
