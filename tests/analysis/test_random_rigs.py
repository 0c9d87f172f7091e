"""A small sample of the rigs that `python -m benchmarks.random_rigs` draws, and changes that sensors get blamed for."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import edgeforce
from benchmarks.random_rigs.cases import draw
from benchmarks.random_rigs.scoring import score, trial, tuned
from benchmarks.support import rigs
from edgeforce.rig.loading import rig_document
from edgeforce.structures.building import modal_model
from edgeforce.structures.correction import factors_of, with_correction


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


def test_a_sensor_on_a_node_of_the_model_does_not_drag_that_modes_frequency():
    case = draw("beam", 117, bearing=1.0, rows=12_000)
    rig = tuned(case)
    (middle,) = (sensor.name for sensor in rig.sensors if abs(sensor.at / rig.structure.length - 0.5) < 1e-9)
    assert rig.correction.format == 3 and rig.correction.sensors[middle].added_shapes[1]
    nominal = modal_model(rig.model_copy(update={"correction": None}))
    fitted = with_correction(rig, nominal)
    assert fitted.omega[1] == pytest.approx(case.modes.omega[1], rel=0.005)
    found = score(edgeforce.estimate(rig, case.scored.readings), ["f1"], case.scored.forces)
    assert found.error < 6 and found.inside > 80 and found.flagged < 1

    # The residues are those of the real beam, whichever sign the eigensolver gives to the modes.
    at = [sensor.name for sensor in rig.sensors].index(middle)
    real = case.modes.at_sensors[at, 1] * case.modes.at_forces[0, 1]
    flipped = replace(nominal, output_shapes=-nominal.output_shapes, participation=-nominal.participation)
    for model in (fitted, with_correction(rig, flipped)):
        assert model.output_shapes[at, 1] * model.participation[1, 0] == pytest.approx(real, rel=0.2)


def test_an_added_shape_is_dropped_with_its_reference():
    rig = edgeforce.load_rig(Path(__file__).parents[1] / "released" / "tuned-3" / "tuned.toml")
    omega = modal_model(rig.model_copy(update={"correction": None})).omega
    assert factors_of(rig, omega).added_shapes.any()
    unknown = rig.correction.model_copy(update={"references": ["gone"] * len(rig.correction.references)})
    assert not factors_of(rig.model_copy(update={"correction": unknown}), omega).added_shapes.any()


def test_a_negative_mass_at_the_force_does_not_pass_for_a_mass_elsewhere():
    found, _, _ = trial(draw("beam", 124, mass=0.03))
    assert found.error < 5 and found.inside > 80


def test_the_band_covers_a_rival_structure_that_fits_as_well():
    """A slow sweep cannot tell this point mass from many small changes."""
    found, _, _ = trial(draw("beam", 146, mass=0.03))
    assert found.inside > 80 and found.silent < 1 and found.width < 3


def test_a_load_that_has_only_every_fourth_line_of_another_is_not_invented_between_them():
    found, _, _ = trial(draw("chain", 296, forces=2, load="multisine"))
    assert found.error < 10 and found.inside > 80


def test_the_band_follows_the_load_in_size_and_a_moved_channel_loses_its_fitted_error():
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
