"""How long the real command takes to start, with and without compiled kernels in the cache."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.support.commands import COMMAND, edgeforce
from benchmarks.timing import print_table


def _timed(folder: Path, *arguments: str) -> tuple[float, float]:
    """Seconds from start to exit, and peak resident megabytes."""
    before, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(
        [*COMMAND, *arguments], cwd=folder, env=environment, stdout=quiet, stderr=quiet
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - before, usage.ru_maxrss * 1024 / 1e6


def report() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        edgeforce("init", cwd=folder)
        run = "run", "rig.toml", "--seconds", "0.05"
        cases = [
            ("first `demo --seconds 1`, which compiles", ("demo", "--seconds", "1")),
            ("the same again", ("demo", "--seconds", "1")),
            ("`run` for 0.05 s", run),
            ("`estimate` of that log", ("estimate", "rig.toml", "logs", "-o", "out.csv")),
        ]
        rows = ([title, *_timed(folder, *arguments)] for title, arguments in cases)
        print_table("Start to exit", ["Command", "Seconds", "Peak resident MB"], rows)
