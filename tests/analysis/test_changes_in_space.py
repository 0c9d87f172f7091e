"""A foot that gives, as `tune` makes that change, against structures that are built so."""

import tomllib

import numpy as np
import pytest

from benchmarks import three_dimensions
from benchmarks.support import rigs
from edgeforce.analysis.identification.changed_structure import ChangedStructure
from edgeforce.examples import example_texts
from edgeforce.rig.loading import parse_rig
from edgeforce.structures.building import modal_model


def compare(rig, words, built):
    """The lowest modes' frequencies and strains after that change, and those of the structure that `built` gives."""
    structure, nominal = ChangedStructure.of(rig, np.arange(4)), modal_model(rig)
    amounts = np.array([0.02 * (words in change.text) for change in structure.changes])
    (change,) = (change for change in structure.changes if words in change.text)
    effects, real = (
        structure.exact(amounts),
        modal_model(rigs.changed(rig, structure=built(50 / change.size))),
    )
    order = np.argsort(omega := nominal.omega[:4] * np.exp(effects["mode_frequencies"][:, 0]))
    assert omega[order] == pytest.approx(real.omega[:4], rel=4e-3)
    found = np.abs(nominal.output_shapes[:, :4] * (1 + effects["shapes"][..., 0]))[:, order]
    sizes = np.abs(real.output_shapes[:, :4])
    assert np.all(np.abs(found - sizes).max(axis=1) < 0.02 * sizes.max(axis=1))
    small = structure.exact(amounts / 1000)["shapes"][..., 0] * nominal.output_shapes[:, :4]
    sloped = structure.slopes()["shapes"] @ amounts / 1000 * nominal.output_shapes[:, :4]
    assert sloped[-1] == pytest.approx(small[-1], abs=0.5 * np.abs(small[-1]).max())


def test_a_tower_foot_that_gives_in_one_plane():
    def built(spring):
        return {
            "supports": ["pinned", "free"],
            "spring": [{"at": 0.0, "rotational": 1e15, "rotational_sideways": spring}],
        }

    compare(three_dimensions.tower_rig(), "90 degrees, the clamp", built)


def test_a_frame_foot_that_gives():
    def built(spring):
        return {
            "clamped": [1, 3, 4],
            "pinned": [2],
            "spring": [{"at": 2, "rotational": [spring, spring, spring / 1.7]}],
        }

    compare(parse_rig(tomllib.loads(example_texts()["frame"])), "joint at node 2", built)
