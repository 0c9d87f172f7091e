"""Mode shapes at named points, from a universal file (dataset 55) or a table."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError, suggest
from edgeforce.numerics.arrays import Array
from edgeforce.rig.structures import Place
from edgeforce.tables import node_axes
from edgeforce.tables.grid import read_grid
from edgeforce.tables.parser_guard import guarded_parsing
from edgeforce.tables.text_cells import is_number
from edgeforce.tables.universal import is_universal, raw_datasets, read_datasets

log = logging.getLogger(__name__)

# Dataset 55's analysis types.
_NORMAL_MODE = 2
_COMPLEX_MODE = 3
_TRANSLATIONS = (2, 3)
"""Dataset 55's data characteristics that begin with three translations."""
_MOST_IMAGINARY = 0.3
"""A fraction of a shape's norm. The imaginary part is dropped, so a shape with more than this is refused."""
_RESIDUAL = re.compile(r"residual (.+)")
_RESIDUAL_FREQUENCY = 2.0
"""Times the highest mode's frequency. The modes left out act as one mode at sqrt(sum(w^-2) / sum(w^-4)), which is
about this for a beam or a rod with three to five modes in the table."""
_RESIDUAL_DAMPING = 0.05
"""The damping ratio of that mode. It stands for a static response, so it should not ring for long."""
_FACTORS = {
    "frequency": {"": 1.0, "hz": 1.0, "khz": 1e3, "rad/s": 1 / (2 * np.pi)},
    "damping": {"": 1.0, "-": 1.0, "%": 0.01},
    "mass": {"": 1.0, "kg": 1.0, "t": 1e3},
}


@dataclass(frozen=True)
class ModeSet:
    frequency: Array
    """(modes,), Hz."""
    ratio: Array
    """(modes,): the damping ratios."""
    shapes: dict[str, Array]
    """By place, (modes,), for unit modal mass in SI."""


def read_modes(path: Path) -> ModeSet:
    with guarded_parsing(path, "a file of mode shapes"), path.open("rb") as stream:
        return _from_universal(path) if is_universal(stream.read(256)) else _from_table(path)


def place_key(place: Place) -> str:
    """A place's name, whatever its case and its blanks."""
    return " ".join((place if isinstance(place, str) else f"{place:.10g}").casefold().split())


def _from_table(path: Path) -> ModeSet:
    """Headed `frequency`, `damping`, `mass` and the places; the headings run across or down."""
    rows, numbers = read_grid(path)
    lines = list(zip(*rows, strict=True)) if _headings_run_across(rows) else rows
    _, *entries = zip(*lines, strict=True)
    residual_places = {at: _residual_place(entry) for at, entry in enumerate(entries)}
    loaded = {at: place for at, place in residual_places.items() if place}
    known: dict[str, Array] = {}
    shapes: dict[str, Array] = {}
    for heading, *cells in lines:
        name, unit, *_ = (part.strip() for part in re.split(r"[\[\]()]", place_key(heading) + "[]"))
        if name in ("", "mode", "place", "point") or not any(map(is_number, cells)):
            continue
        try:
            values = np.array(
                [
                    np.nan if at in loaded and not is_number(cell) else numbers.parse(cell)
                    for at, cell in enumerate(cells)
                ]
            )
        except ValueError as error:
            raise InputError(f"{path}, under {heading!r}: {error}") from None
        role = {"freq": "frequency", "damping ratio": "damping", "modal mass": "mass"}.get(name, name)
        factors = _FACTORS.get(role)
        if factors and unit not in factors:
            raise InputError(
                f"{path}: {heading!r} is in an unknown unit; {suggest(unit, filter(None, factors))}"
            )
        key = role if factors else place_key(heading)
        if key in known or key in shapes:
            raise InputError(f"{path} has {heading!r} twice; rename one")
        (known if factors else shapes)[key] = values * (factors[unit] if factors else 1.0)
    if "frequency" not in known or not shapes:
        raise InputError(
            f"{path} is no table of modes; give one row for each mode, "
            "under the headings `frequency [Hz]` and the names of the places"
        )
    flexibilities = {key: shape[list(loaded)] for key, shape in shapes.items()}
    known, shapes = (
        {key: np.delete(row, list(loaded)) for key, row in each.items()} for each in (known, shapes)
    )
    mass = known.get("mass", np.ones(1))
    if not np.all(mass > 0):
        raise InputError(f"{path} has a modal mass that is not positive; correct it")
    ratio = known.get("damping", np.zeros_like(known["frequency"]))
    modes = ModeSet(known["frequency"], ratio, {key: shape / np.sqrt(mass) for key, shape in shapes.items()})
    return _with_residuals(path, modes, list(loaded.values()), flexibilities) if loaded else modes


def _headings_run_across(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first row has the heading `frequency`, and the last mode's row begins with numbers."""
    last_mode = next((row for row in reversed(rows) if not _residual_place(row)), rows[-1])
    return any(cell.casefold().startswith("freq") for cell in rows[0]) and all(map(is_number, last_mode[:2]))


def _residual_place(cells: Sequence[str]) -> str | None:
    """Where the load is, if these cells are no mode but a residual flexibility."""
    found = [_RESIDUAL.fullmatch(place_key(cell)) for cell in cells]
    return next((each[1] for each in found if each), None)


def _with_residuals(
    path: Path, modes: ModeSet, loaded: list[str], flexibilities: dict[str, Array]
) -> ModeSet:
    """With further modes, above the others, whose static response to a load at each of `loaded` is the flexibility.

    With `R` the flexibilities and `V L V'` those between the loaded places, the shapes are `omega R V L^-1/2`.
    """
    for place in loaded:
        if place not in flexibilities:
            raise InputError(
                f"{path} has a residual for {place!r}, but no such place; {suggest(place, flexibilities)}"
            )
    between = np.array([flexibilities[place] for place in loaded])
    sizes, directions = np.linalg.eigh(np.nan_to_num(between + between.T) / 2)
    if not np.isfinite(between).all() or np.any(np.diag(between) <= 0):
        raise InputError(
            f"{path}: a residual needs a value at each loaded place, "
            "and a positive value at the place of its own load; give it in m/N"
        )
    kept = sizes > 1e-6 * sizes.max()
    mix = directions[:, kept] / np.sqrt(sizes[kept])
    frequency = np.full(kept.sum(), _RESIDUAL_FREQUENCY * modes.frequency.max())
    return ModeSet(
        np.append(modes.frequency, frequency),
        np.append(modes.ratio, np.full(kept.sum(), _RESIDUAL_DAMPING)),
        {
            key: np.append(shape, 2 * np.pi * frequency * (flexibilities[key] @ mix))
            for key, shape in modes.shapes.items()
        },
    )


def _from_universal(path: Path) -> ModeSet:
    datasets = [
        dataset
        for dataset in read_datasets(path, 55)
        if dataset["analysis_type"] in (_NORMAL_MODE, _COMPLEX_MODE) and dataset["data_ch"] in _TRANSLATIONS
    ]
    if not datasets:
        raise InputError(f"{path} holds no mode shapes; export real modes as dataset 55 or 2414")
    if any(dataset["analysis_type"] == _NORMAL_MODE and not dataset["modal_m"] for dataset in datasets):
        log.warning("%s gives no modal mass; its shapes are taken to be mass-normalised", path)
    # Dataset 164 gives the file's units per SI unit.
    kilogram = next((units["force"] / units["length"] for units in read_datasets(path, 164)), 1.0)
    axes = node_axes.NodeAxes(path)
    for number, _, body in raw_datasets(path, *node_axes.DATASETS):
        axes.add(number, body)
    frequency, ratio = np.empty((2, len(datasets)))
    nodes = np.unique(np.concatenate([dataset["node_nums"] for dataset in datasets])).astype(int)
    table = np.full((3, len(nodes), len(datasets)), np.nan)
    for mode, dataset in enumerate(datasets):
        frequency[mode], ratio[mode], shape = _normalised(path, dataset)
        shape = axes.to_global(np.asarray(dataset["node_nums"]), shape.T).T
        table[:, np.searchsorted(nodes, dataset["node_nums"]), mode] = shape * np.sqrt(kilogram)
    shapes = {f"{node}{axis}": table[a, n] for n, node in enumerate(nodes) for a, axis in enumerate("xyz")}
    return ModeSet(frequency, ratio, shapes)


def _normalised(path: Path, dataset: dict[str, Any]) -> tuple[float, float, Array]:
    """Frequency, damping ratio, and the real shape (3, nodes) for unit modal mass.

    With proportional damping, a complex mode's modal A is 2 i Im(pole) times its modal mass.
    """
    shape = np.array([dataset[key] for key in ("r1", "r2", "r3")])
    if dataset["analysis_type"] == _NORMAL_MODE:
        frequency, ratio = dataset["freq"], dataset["modal_damp_vis"]
        shape = shape / np.sqrt(complex(dataset["modal_m"] or 1.0))
    else:
        pole = complex(dataset["eig"])
        if not dataset["modal_a"] or not pole:
            raise InputError(f"{path} gives complex modes with no scaling (modal A); export scaled modes")
        frequency, ratio = abs(pole) / (2 * np.pi), -pole.real / abs(pole)
        shape = shape * np.sqrt(2j * pole.imag / dataset["modal_a"])
    if np.linalg.norm(shape.imag) > _MOST_IMAGINARY * np.linalg.norm(shape):
        raise InputError(
            f"{path}: the mode at {frequency:.4g} Hz is far from real; export normal modes, or calibrate "
            'kind = "measured" on the test\'s records'
        )
    return frequency, ratio, shape.real
