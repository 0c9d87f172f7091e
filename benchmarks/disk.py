"""What a run of the `bridge` example writes to the disk in a day, by Linux's /proc/PID/io.

    python -m benchmarks.disk [--seconds 300] [--folder DIR]

Three runs go side by side. `--folder` must be on a real disk: a tmpfs counts nothing.
"""

import argparse
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks.support.commands import example, started, write_rig
from benchmarks.support.servers import Mosquitto

WARM_UP_SECONDS = 15  # the summary is made, and the first checkpoints are written


def written(process) -> int:
    """Bytes that it has caused to be sent to the disk, without the file system's own journal."""
    counts = dict(line.split(": ") for line in Path(f"/proc/{process.pid}/io").read_text().splitlines())
    return int(counts["write_bytes"])


def measure(folder: Path, seconds: float) -> None:
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        mqtt = {"host": "127.0.0.1", "port": broker.port, "topic": "bridge/north"}
        rigs = {
            'keep = "summary"': example("bridge", log={"keep": "summary"}),
            'keep = "summary", with MQTT': example("bridge", log={"keep": "summary"}, mqtt=mqtt),
            'keep = "all"': example("bridge"),
        }
        runs = {}
        for number, (name, rig) in enumerate(rigs.items()):
            (place := folder / str(number)).mkdir()
            write_rig(place, rig)
            runs[name] = stack.enter_context(started("run", "rig.toml", cwd=place))
            runs[name].until((place / "logs" / "totals.json").exists)
        time.sleep(WARM_UP_SECONDS)
        before = {name: written(run.process) for name, run in runs.items()}
        time.sleep(seconds)
        for name, run in runs.items():
            daily = (written(run.process) - before[name]) / seconds * 86400 / 1e6
            run.stop()
            events = run.said.count("alarm 'heavy lorry' is on")
            print(f"{name}: {daily:.0f} MB a day; the run had {events} events")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.disk", description=__doc__)
    parser.add_argument("--seconds", type=float, default=300.0)
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        measure(Path(folder), arguments.seconds)


if __name__ == "__main__":
    main()
