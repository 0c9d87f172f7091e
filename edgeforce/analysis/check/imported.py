"""What was made of a file of modes: its units, the nodes that places fell on, and whether its modes suffice."""

from typing import Any

import numpy as np

from edgeforce.rig.channels import Force
from edgeforce.rig.schema import Rig
from edgeforce.structures.meshes.assembly import MeshAssembly
from edgeforce.structures.mode_shapes import ModalAssembly
from edgeforce.structures.ports import outputs_of, points_of, ports_of

_BAND_MARGIN = 2.0  # times the forces' bandwidth: the modes should reach so high
_UNSETTLED = 0.02
"""Of a static response: if the upper half of the modes gives more, the sum has not converged."""
_FAR = 0.01  # of the mesh's diagonal: a position further from its node gets a warning


def review_import(rig: Rig, assembly: ModalAssembly) -> tuple[dict[str, Any], list[str]]:
    """The report's table, and its warnings."""
    omega = np.sqrt(np.diag(assembly.stiffness) / np.diag(assembly.mass))
    highest, warnings = float(omega.max() / (2 * np.pi)), []
    bands = [
        rig.sample_rate / 2 if force.prior == "white" else force.bandwidth or 0.0 for force in rig.forces
    ]
    needed = min(_BAND_MARGIN * max(bands), rig.sample_rate / 2)
    if highest < needed:
        warnings.append(
            f"the modes in {assembly.path.name} end at {highest:.4g} Hz, which is too low for the forces' "
            f"bandwidth; if the structure has more modes, export them up to {needed:.4g} Hz"
        )
    table: dict[str, Any] = {"modes": len(omega), "highest_hz": highest, "needed_hz": needed, "mesh": None}
    if isinstance(assembly, MeshAssembly):
        loads = {force.name: _static_steps(assembly, force) for force in rig.forces}
        table["mesh"] = {
            "nodes": len(assembly.coordinates),
            "metres_per_unit": assembly.scaling.metre,
            "size_m": None if np.isnan(assembly.diagonal) else np.ptp(assembly.coordinates, axis=0).tolist(),
            "mass_kg": assembly.scaling.mass,
            "places": _places(rig, assembly),
            "static_steps": loads,
        }
        for force, share in zip(rig.forces, _from_upper_modes(rig, assembly, omega), strict=True):
            if force.is_located and not loads[force.name] and (share > _UNSETTLED or assembly.steps):
                warnings.append(
                    f"no static step in {assembly.path.name} matches {force.name!r}, and the upper half of the modes "
                    f"gives {share:.1%} of its static response, so the missing modes may matter; add a static step "
                    "with that load alone, or name an existing step: static = { step = 1, load = 100.0 }"
                )
        table["modes_suffice"] = not warnings
        warnings += [
            f"{place['name']!r} is {1000 * place['distance']:.1f} mm from the nearest node, which is used instead; "
            "move it to a node, or refine the mesh there"
            for place in table["mesh"]["places"]
            if place["distance"] > _FAR * assembly.diagonal
        ]
    return {"modes_suffice": not warnings} | table, warnings


def _places(rig: Rig, assembly: MeshAssembly) -> list[dict[str, Any]]:
    named = [(force.name, ("displacement", force.place)) for force in rig.forces if force.at is not None]
    named += zip([s.name for s in rig.sensors] + [v.name for v in rig.virtuals], outputs_of(rig), strict=True)
    located = [(name, *assembly.locate(*response)[:2]) for name, response in named]
    return [
        {"name": name, "node": int(assembly.result.numbers[node]), "distance": distance}
        for name, node, distance in located
    ]


def _static_steps(assembly: MeshAssembly, force: Force) -> list[dict[str, float]]:
    """The steps that correct this force, each with the load that it is taken to carry."""
    match = assembly.static_match(force, points_of(assembly, force)) if force.is_located else None
    if match is None:
        return []
    used = np.flatnonzero(np.abs(match.weights) > 0.01 * np.abs(match.weights).max())
    return [{"step": int(step) + 1, "load": float(1 / match.weights[step])} for step in used]


def _from_upper_modes(rig: Rig, assembly: MeshAssembly, omega: np.ndarray) -> list[float]:
    """For each force, that share of the static response of the kind of output for which it is largest."""
    ports = ports_of(rig, assembly)
    elastic = np.flatnonzero(omega)
    shares = np.zeros(len(rig.forces))
    for kind in {"displacement", "strain", "stress"} & set(ports.quantities):
        rows = ports.rows[np.array(ports.quantities) == kind]
        whole, upper = (
            np.linalg.norm(rows[:, modes] / omega[modes] ** 2 @ ports.loads[modes, : len(shares)], axis=0)
            for modes in (elastic, elastic[len(elastic) // 2 :])
        )
        shares = np.maximum(shares, upper / (whole + 1e-300))
    return shares.tolist()
