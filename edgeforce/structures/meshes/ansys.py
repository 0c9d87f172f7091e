"""The `.rst` result of a modal analysis in Ansys, through ansys-mapdl-reader."""

from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.structures.meshes.result import Collector, Mode

_MODAL = 2
"""The analysis type in a result's header."""
# By VTK's cell type.
_SHAPES = {
    5: "triangle",
    9: "quadrilateral",
    10: "tetrahedron",
    12: "brick",
    13: "wedge",
    14: "pyramid",
}


def read_ansys(path: Path, result: Collector) -> None:
    try:
        from ansys.mapdl.reader import read_binary
    except ImportError:
        raise InputError(
            f"reading {path} needs an extra package; run: pip install 'edgeforce[ansys]'. That package has no build "
            "for a Raspberry Pi, so export a universal file for a Pi"
        ) from None
    file = read_binary(str(path))
    if file._resultheader["kan"] != _MODAL:  # its times would pass for frequencies
        raise InputError(
            f"{path} is not the result of a modal analysis; give the .rst file of a modal analysis"
        )
    grid, numbers = file.grid, np.asarray(file.grid.point_data["ansys_node_num"])
    result.add_nodes(numbers, np.asarray(grid.points))
    for cell_type, cells in grid.linear_copy().cells_dict.items():
        if cell_type in _SHAPES:
            result.add_elements(_SHAPES[cell_type], numbers[cells])
    result.shear_factor = 2.0  # engineering shear strain
    for index, hertz in enumerate(file.time_values):
        mode = Mode(
            float(hertz), modal_mass=0.0, damping_ratio=0.0
        )  # the file does not say how its shapes are scaled
        nodes, motion = file.nodal_solution(index)
        result.add_field(index, mode, "displacement", nodes, motion[:, :3])
        if motion.shape[1] == 6:
            result.add_field(index, mode, "rotation", nodes, motion[:, 3:])
        for field, read in (("strain", file.nodal_elastic_strain), ("stress", file.nodal_stress)):
            try:
                nodes, tensor = read(index)
            except ValueError:  # the modes were not expanded
                continue
            result.add_field(index, mode, field, nodes, tensor[:, :6])
