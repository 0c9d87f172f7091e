"""Nguyen and others' 100-mass chain again, for 5 s at 0.1 and 1 % noise, with no level set by hand.

The rig names the cubic terms. The linear methods still lack them, but `tune` learns how much each link's matters.
It is tuned on one record, and scored on one with other noise.
"""

from benchmarks.studies.hardening_chain import cubic_terms, measure, simulate
from benchmarks.studies.runner import Figure
from benchmarks.support import rigs
from edgeforce.rig.loading import parse_rig, rig_document

METHODS = ("mvu", "gdf", "akf", "dkf", "enakf")


def errors(masses, noise_share, seed, methods=METHODS):
    """Percent of the amplitude, by method."""
    rig, readings = simulate(masses, 5, seed + 1000, noise_share)
    document = rig_document(rigs.changed(rig, structure=cubic_terms(masses), force=[{"name": "f", "at": 1}]))
    del document["estimator"]
    tuned, scored = rigs.tuned(parse_rig(document), readings), simulate(masses, 5, seed, noise_share)[1]
    return {method: measure(tuned, scored, method=method)[0] for method in methods}


def run(seed):
    return [
        Figure(f"`{method}`, amplitude error after `tune` at {100 * share:g} % noise [%]", error, 3.64)
        for share in (0.001, 0.01)
        for method, error in errors(100, share, seed).items()
    ]
