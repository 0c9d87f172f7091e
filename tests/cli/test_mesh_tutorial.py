"""The tutorial's commands work as they are written."""

import re
import shlex
from pathlib import Path

import pytest

from benchmarks.support.commands import edgeforce

PAGE = Path(__file__).parents[2] / "docs" / "tutorials" / "finite-element-model.md"


@pytest.mark.slow
def test_from_a_mesh_to_live_loads(tmp_path):
    lines = re.findall(r"```sh\n(.*)\n```", PAGE.read_text(encoding="utf-8"))
    said = {words[1]: edgeforce(*words[1:], cwd=tmp_path).stdout for words in map(shlex.split, lines)}
    assert said["check"].count("corrected by static step") == 4
    assert (tmp_path / "rig.png").read_bytes().startswith(b"\x89PNG")
    errors = [float(error) for error in re.findall(r": error ([\d.]+) %", said["run"])]
    assert len(errors) == 4 and max(errors) < 3
    assert (tmp_path / "tuned.toml").exists()
