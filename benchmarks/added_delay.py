"""What short blocks save in delay, and cost in error, on the `ni-fbg` example: `python -m benchmarks.added_delay`.

Each run is the real `run` against the real `emulate`. Its error is set beside that of `estimate` on the emulators'
own record of the same seconds, which has passed through no device and no resampling. On a busy computer the clock
is slowed, so the figures are those of one that keeps up.
"""

import tempfile
from pathlib import Path

from benchmarks.support.commands import example
from benchmarks.support.rehearsals import rehearse


def main() -> None:
    print("block, ms | seed | block + resampling, ms | live error, % | from the file, % | difference")
    for block in (0.01, 0.003):
        for seed in range(3):
            rig = example("ni-fbg", realtime={"block": block}, simulation={"seed": seed})
            with tempfile.TemporaryDirectory() as folder:
                run = rehearse(Path(folder), rig, 8, "daq:drift=20", "fbg:drift=-30")
                live, filed = run.live_and_filed_errors(Path(folder), run.rows(3, 7.9))
            added = sum(run.summary["delay_parts_ms"][part] for part in ("block", "resampling"))
            print(f"{1000 * block:g} | {seed} | {added:.1f} | {live:.2f} | {filed:.2f} | {live - filed:+.2f}")


if __name__ == "__main__":
    main()
