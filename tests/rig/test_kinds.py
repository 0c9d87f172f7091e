"""Sensors of force, torque, speed, angle, angular acceleration and pressure, in their own units."""

import math
from typing import get_args

import pytest

from edgeforce.rig.kinds import KINDS, Response
from edgeforce.rig.schema import Rig
from edgeforce.rig.units import unit_of


def rig_with(structure, **sensor):
    return Rig.model_validate(
        {
            "sample_rate": 1000.0,
            "structure": structure,
            "force": [{"name": "f", "at": 1}],
            "sensor": [{"name": "s", "at": 1} | sensor],
        }
    )


def test_every_kind_of_sensor_is_in_the_table_with_its_si_unit():
    assert {*get_args(Response), "stress"} == set(KINDS)
    assert {unit_of(kind.si_unit, kind.quantity).to_si for kind in KINDS.values()} == {1.0}


@pytest.mark.parametrize(
    ("kind", "unit", "to_si", "is_steady"),
    [
        ("force", "kN", 1e3, True),
        ("torque", "lbf ft", 4.4482216152605 * 0.3048, True),
        ("torque", "in-lb", 4.4482216152605 * 0.0254, True),
        ("speed", "rpm", 2 * math.pi / 60, False),
        ("angle", "°", math.radians(1), True),
        ("angular-acceleration", "rad/s²", 1.0, False),
        ("pressure", "bar", 1e5, True),
    ],
)
def test_a_measured_structure_takes_each_in_its_own_unit(kind, unit, to_si, is_steady):
    rig = rig_with({"kind": "measured"}, kind=kind, unit=unit)
    assert rig.sensors[0].to_si == pytest.approx(to_si)
    assert rig.sees_steady_load(rig.sensors[0]) == is_steady


def test_a_unit_of_another_quantity_is_refused():
    with pytest.raises(ValueError, match="not a unit of speed of rotation; use one of: rad/s, rpm"):
        rig_with({"kind": "measured"}, kind="speed", unit="m/s")


def test_a_model_refuses_a_kind_that_it_cannot_give():
    with pytest.raises(ValueError, match="gives no pressure"):
        rig_with({"kind": "chain", "masses": [1.0], "springs": [1.0]}, kind="pressure", unit="Pa")
