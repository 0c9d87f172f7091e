"""A small sample of the rigs that `python -m benchmarks.random_rigs` draws, and changes that sensors get blamed for."""

import numpy as np
import pytest

import edgeforce
from benchmarks.random_rigs.cases import draw
from benchmarks.random_rigs.scoring import score, trial, tuned
from benchmarks.support import rigs
from edgeforce.rig.loading import rig_document


def test_beams_under_each_kind_of_load():
    scores = [trial(draw("beam", seed, rows=12_000))[0] for seed in range(2007, 2016)]
    assert np.median([each.error for each in scores]) < 3.5 and np.median([each.width for each in scores]) < 3
    assert all(each.inside > 80 and each.silent < 1 for each in scores)
    assert sum(each.flagged > 1 for each in scores) <= 1


@pytest.mark.parametrize(("structure", "forces"), [("chain", 2), ("truss", 1), ("mesh", 1)])
def test_other_structures(structure, forces):
    found, virtual, _ = trial(draw(structure, 2000, forces, "broad", rows=8000))
    assert (
        found.error < 10
        and found.inside > 80
        and found.width < 5
        and found.flagged < 1
        and virtual.inside > 80
    )


@pytest.mark.parametrize("change", [{"bearing": 1.0}, {"soft_stretch": 0.25}, {"mass": 0.03}])
def test_no_sensor_is_blamed_for_the_structure(change, caplog):
    found, _, _ = trial(draw("beam", 2001, load="broad", rows=12_000, **change))
    assert found.inside > 80 and found.width < 5 and found.flagged < 1 and "set scale" not in caplog.text
    assert ("may be damaged" in caplog.text) == ("soft_stretch" in change)


def test_the_band_follows_the_load_in_size_and_a_moved_channel_loses_its_promise():
    case = draw("beam", 2002, load="broad", rows=12_000)
    rig = tuned(case)
    usual, large = (edgeforce.estimate(rig, factor * case.scored.readings) for factor in (1, 6))
    found = score(large, ["f1"], 6 * case.scored.forces)
    assert found.inside > 80 and found.flagged < 1 and np.median(large["f1_std"] / usual["f1_std"]) > 4
    table = rig_document(rig)["virtual"][0]
    moved = rigs.changed(rig, virtual=[table | {"at": 0.9 * table["at"]}])
    bare = moved.model_copy(
        update={"fit": rig.fit.model_copy(update={"channels": {"f1": rig.fit.channels["f1"]}})}
    )
    short = case.scored.readings[:500]
    assert np.array_equal(*(edgeforce.estimate(each, short)["spot_std"] for each in (moved, bare)))
