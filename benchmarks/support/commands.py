"""Runs the real `edgeforce` command, for tests and benchmarks."""

import json
import os
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomlkit

from edgeforce.examples import companions, example_texts
from edgeforce.recordings.opening import open_recording
from edgeforce.rig.loading import parse_rig

COMMAND = [sys.executable, "-m", "edgeforce"]


def edgeforce(*arguments, cwd=None, status=0, env=None):
    """Run to the end, and check the exit status."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == status, done.stderr
    return done


def refusal(*arguments, cwd=None, status=2):
    """The one message with which the command fails."""
    lines = edgeforce(*arguments, cwd=cwd, status=status).stderr.splitlines()
    errors = [line for line in lines if not line.startswith("Compiling")]
    assert len(errors) == 1 and errors[0].startswith("error: "), lines
    return errors[0]


@dataclass
class Started:
    process: subprocess.Popen
    output: Path

    @property
    def said(self):
        return self.output.read_text()

    def until(self, condition, seconds=120):
        """Wait for `condition` to give something true, which is returned."""
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert self.process.poll() is None or condition(), self.said
            assert time.monotonic() < deadline, self.said
            time.sleep(0.02)
        return found

    def until_it_says(self, text):
        self.until(lambda: text in self.said)

    def ends(self, status=0, seconds=120):
        assert self.process.wait(seconds) == status, self.said

    def stop(self):
        self.process.terminate()
        self.ends()


@contextmanager
def started(*arguments, cwd, env=None, before=""):
    """The command in the background. `before` is Python to run in its process first, to plant a fault."""
    command = [sys.executable, "-c", f"{before}\nfrom edgeforce.cli.main import main; main()"]
    output = Path(cwd) / f"{arguments[0]}.out"
    with output.open("w") as file:
        process = subprocess.Popen(
            [*command, *map(str, arguments)], cwd=cwd, env=os.environ | (env or {}), stdout=file, stderr=file
        )
    try:
        yield Started(process, output)
    finally:
        process.kill()
        process.wait()


def example(name="beam", **tables):
    """The tables of a shipped example, with some replaced."""
    return tomllib.loads(example_texts()[name]) | tables


def ambient_bridge(**tables):
    """The `bridge` example without its weighing, which takes time and has no part in a stress."""
    return example("bridge", **{"force": [example("bridge")["force"][0] | {"kind": "ambient"}]} | tables)


def example_rig(name, folder):
    """A shipped example, with the files that it needs put in `folder`."""
    for file, content in companions(name).items():
        (folder / file).write_bytes(content)
    return parse_rig(example(name), folder)


def write_rig(folder, document, name="rig.toml"):
    (folder / name).write_text(tomlkit.dumps(document), encoding="utf-8")
    return folder / name


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def columns_of(path):
    """Every channel of a recording or a folder of logs, by name."""
    recording = open_recording(Path(path))
    table = np.concatenate(list(recording.blocks(range(len(recording.channels)))))
    return {channel.name: column for channel, column in zip(recording.channels, table.T, strict=True)}
