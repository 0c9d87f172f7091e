"""`place` against 200 random layouts, by prediction and by simulation: `python -m benchmarks.placement`."""

import tempfile
import time
from pathlib import Path

import numpy as np

import edgeforce
from benchmarks.structures import percent
from benchmarks.support import commands, meshes, rigs, truths
from edgeforce.analysis.check.prediction import predict
from edgeforce.analysis.placement.candidates import PlacementLimits, candidates_for, keys_of
from edgeforce.estimators.problem import linear_problem
from edgeforce.rig.loading import rig_document
from edgeforce.structures.building import assemble
from edgeforce.workflows.place import placement_of

LAYOUTS, SEEDS = 200, range(2)


def predicted(rig):
    return np.sqrt(
        np.mean(predict(rig, linear_problem(rig), rig.delay_samples, virtuals=True).allowing[-1] ** 2)
    )


def compare(title, rig, record, **limits):
    """`record(rig, seed)` gives readings and true forces. Its first half tunes, and its second is judged."""
    random, candidates = (
        np.random.default_rng(0),
        candidates_for(rig, assemble(rig.structure), PlacementLimits(**limits)),
    )

    def at_random():
        places = [candidates.responses[random.choice(np.flatnonzero(own))][1] for own in candidates.allowed]
        return rigs.changed(
            rig, sensor=[s | keys_of(at) for s, at in zip(rig_document(rig)["sensor"], places, strict=True)]
        )

    def simulated(layout, tuned):
        errors = []
        for readings, true in (record(layout, seed) for seed in SEEDS):
            half = len(readings) // 2
            result = edgeforce.estimate(
                edgeforce.tune(layout, readings[:half]) if tuned else layout, readings
            )
            found = np.column_stack([result[force.name] for force in rig.forces])
            errors.append(np.sqrt(np.mean(percent(found[half:], true[half:]) ** 2)))
        return max(errors)

    ranked = sorted((at_random() for _ in range(LAYOUTS)), key=predicted)
    layouts = {"best at random": ranked[0]}
    for name, layout in (layouts | {"`place`": edgeforce.place(rig, **limits)}).items():
        print(
            f"{title}, {name}: predicted {predicted(layout):.2f} %; simulated at worst "
            f"{simulated(layout, False):.2f} % as drawn, {simulated(layout, True):.2f} % after tune"
        )


def shaken_cantilever(rig, seed):
    force = truths.shaking(
        np.random.default_rng(seed), 16_000 * truths.FINER, 150.0, rig.sample_rate * truths.FINER
    )
    return truths.Cantilever(1.03).record(rig, [(0.48, force)], seed), force[:: truths.FINER, None]


def many_candidates(rig, folder):
    mesh = meshes.bracket(5)
    file = meshes.solve(mesh.deck(10, meshes.bracket_loads(mesh)), folder, "many")
    rig, began = rigs.changed(rig, structure={"file": str(file)}), time.process_time()
    found = placement_of(rig, PlacementLimits())
    print(
        f"{found.candidates} candidates for 8 gauges: {time.process_time() - began:.1f} s, with reading the file"
    )


if __name__ == "__main__":
    beam = rigs.changed(rigs.struck_cantilever(2000.0, 0.03), estimator={"delay": 0.016})
    beam = rigs.changed(beam, force=[{"name": "tip", "at": 0.48, "rms": 1.0, "bandwidth": 150.0}])
    compare("Cantilever 3 % stiff, inner half", beam, shaken_cantilever, within=["0:0.24"])
    with tempfile.TemporaryDirectory() as scratch:
        bracket = rigs.changed(commands.example_rig("bracket", Path(scratch)), virtual=[])
        truth = truths.FineBracket(Path(scratch))
        compare("Bracket 3 % stiff", bracket, lambda rig, seed: truth.record(rig, seed, 2))
        many_candidates(bracket, Path(scratch))
