"""Writes the simulated files of the `dynamometer` and `frfs` examples: `python -m benchmarks.laboratory_files`."""

import gzip
import io
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyuff

from benchmarks import laboratory

EXAMPLES = Path(__file__).parents[1] / "edgeforce" / "examples"
HERTZ = np.arange(801) * 0.5
PART = laboratory.specimen(3, 1024.0, [31, 84, 170, 260], 4, 2, targets=1, noise=0.02)


def write_universal(path, values, binary=0, way=3, kind=12, units=("m/s^2", "N"), left_out=()):
    """Responses are the nodes from 1, and references those from 7."""
    sets = [
        pyuff.prepare_58(
            binary=binary,
            func_type=4,
            rsp_node=at + 1,
            rsp_dir=way,
            ref_node=force + 7,
            ref_dir=1,
            data=values[:, at, force],
            x=HERTZ,
            abscissa_spacing=1,
            abscissa_spec_data_type=18,
            ordinate_spec_data_type=kind,
            orddenom_spec_data_type=13,
            ordinate_axis_units_lab=units[0],
            orddenom_axis_units_lab=units[1],
        )
        for at, force in reversed(list(np.ndindex(values.shape[1:])))
        if (at, force) not in left_out
    ]
    pyuff.UFF(str(path)).write_sets(sets, "add")
    return path


def _write(name, content):
    (EXAMPLES / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


def _write_table(name, rate, columns):
    table, text = np.column_stack(list(columns.values())), io.BytesIO()
    table = np.column_stack([np.arange(len(table)) / rate, table.round(2) + 0.0])
    formats = ["%.8f"] + ["%g"] * len(columns)
    np.savetxt(text, table, formats, ",", header=",".join(["time", *columns]), comments="")
    _write(name, text.getvalue())


if __name__ == "__main__":
    table, _, _, milling = laboratory.dynamometer(0)
    outputs = {f"d{axis}": f"s{at}" for at, axis in enumerate("xyz")}
    cells = {f"true {axis}": f"f{at} cell" for at, axis in enumerate("xyz")}
    for at, axis in enumerate("xyz"):
        hits = [table.hit(at, 0.06, 0.0003, 0.0) for _ in range(3)]
        names = outputs | {f"true {axis}": f"f{at} cell"}
        columns = {name: np.concatenate([hit[own] for hit in hits]) for name, own in names.items()}
        _write_table(f"dynamometer.{axis}.csv", table.rate, columns)
    columns = {name: milling[own][:3072] for name, own in (outputs | cells).items()}
    _write_table("dynamometer.milling.csv", table.rate, columns)
    with TemporaryDirectory() as folder:
        path = write_universal(Path(folder) / "frfs.uff", PART.frf(HERTZ) / 9.80665, units=("g", "N"))
        _write("frfs.uff", path.read_bytes())
    service = PART.record(5 * PART.multisine(4096, 1, (20, 280)), 0.0)
    names = {"a1": "s0", "a2": "s1", "a3": "s2", "seat sensor": "s3 gauge"}
    _write_table("frfs.service.csv", PART.rate, {name: service[own] for name, own in names.items()})
