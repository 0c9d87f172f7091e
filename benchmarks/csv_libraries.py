"""Reading and writing numbers as text, beside other libraries: `python -m benchmarks.csv_libraries`.

CPU time on one thread, in pieces of the size that edgeforce uses. A library that is not installed is left out.
"""

import io
import os
import time
from importlib.util import find_spec

import numpy as np
import orjson

from benchmarks.timing import print_table, seconds_per_item
from edgeforce.numerics.decimals import read_table
from edgeforce.recordings.csv_text import csv_lines, rounded

ROWS, COLUMNS = 20_000, 4
NAMES = [str(column) for column in range(COLUMNS)]
TABLE = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))
BYTES = bytes(csv_lines(rounded(TABLE, 10))).rstrip()
TEXT = BYTES.decode()


def _pyarrow() -> dict:
    import pyarrow
    from pyarrow import csv

    options = csv.ReadOptions(use_threads=False, column_names=NAMES, block_size=2 * len(BYTES))
    types = csv.ConvertOptions(column_types=dict.fromkeys(NAMES, pyarrow.float64()))
    return {
        "Read: pyarrow": lambda: np.column_stack(
            csv.read_csv(pyarrow.BufferReader(BYTES), options, convert_options=types).columns
        ),
        "Write: pyarrow": lambda: csv.write_csv(
            pyarrow.table(list(TABLE.T), names=NAMES), pyarrow.BufferOutputStream()
        ),
    }


def _polars() -> dict:
    os.environ["POLARS_MAX_THREADS"] = "1"
    import polars

    schema = dict.fromkeys(NAMES, polars.Float64)
    return {
        "Read: polars": lambda: polars.read_csv(BYTES, has_header=False, schema=schema).to_numpy(),
        "Write: polars": lambda: polars.from_numpy(TABLE).write_csv(io.BytesIO()),
    }


def _fastnumbers() -> dict:
    import fastnumbers

    return {"Read: fastnumbers": lambda: fastnumbers.try_array(TEXT.replace("\n", ",").split(","))}


def main() -> None:
    works = {
        "Read: numpy.loadtxt": lambda: np.loadtxt(TEXT.split("\n"), delimiter=","),
        "Read: edgeforce": lambda: read_table(TEXT, ROWS, COLUMNS, list(range(COLUMNS)), ",", "."),
        "Read: orjson": lambda: np.array(orjson.loads(b"[" + BYTES.replace(b"\n", b",") + b"]"), float),
        "Write: edgeforce, with orjson": lambda: csv_lines(rounded(TABLE, 10)),
        "Write: numpy.savetxt": lambda: np.savetxt(io.BytesIO(), TABLE, "%.10g", ","),
    }
    for name, more in {"pyarrow": _pyarrow, "polars": _polars, "fastnumbers": _fastnumbers}.items():
        if find_spec(name):
            works |= more()
        else:
            print(f"{name} is not installed, and is left out. To add it: pip install '.[peers]'")
    jobs = ((work, TABLE.size) for work in works.values())
    seconds = seconds_per_item(*jobs, rounds=20, clock=time.process_time)
    rows = ([name, 1e9 * each, each / seconds[0]] for name, each in zip(works, seconds, strict=True))
    print_table("Numbers of ten digits", ["Job", "ns a number", "Divided by loadtxt"], sorted(rows))


if __name__ == "__main__":
    main()
