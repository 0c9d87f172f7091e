import re
import shlex
from pathlib import Path

import pytest

from benchmarks.support.commands import edgeforce

PAGE = Path(__file__).parents[2] / "docs" / "tutorials" / "tower.md"
UNCOMMENTED = {"rig.toml": "speed", "tuned.toml": "measured"}


@pytest.mark.slow
def test_the_tutorial_works_as_written(tmp_path):
    """But for the simulation's speed, and its length."""
    said = {}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        if language == "toml":
            with (tmp_path / "taught.toml").open("a") as rig:
                rig.write(text)
            continue
        for _, command, *arguments in map(shlex.split, text.splitlines()):
            if command == "run":
                rig, key = tmp_path / arguments[0], UNCOMMENTED[arguments[0]]
                edited = rig.read_text("utf-8").replace(f"# {key} =", f"{key} =")
                rig.write_text(edited.replace("speed = 30.0", "speed = 100.0"), "utf-8")
                arguments[2] = "150"
            said[command, arguments[0]] = edgeforce(command, *arguments, cwd=tmp_path)

    assert "a moment at 80 m" in said["tune", "rig.toml"].stdout
    assert float(re.search(r"foot: error ([\d.]+) %", said["run", "tuned.toml"].stdout)[1]) < 3
    assert "'foot' is taught by 'temporary'" in said["tune", "tuned.toml"].stdout
    assert "Fatigue" in (tmp_path / "report.html").read_text("utf-8")
