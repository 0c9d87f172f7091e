import re
import shlex
from pathlib import Path

import pytest

from benchmarks.support.commands import columns_of, edgeforce

PAGE = Path(__file__).parents[2] / "docs" / "tutorials" / "hammer-test.md"


@pytest.mark.slow
def test_the_tutorial_works_as_written(tmp_path):
    said = {}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        if language == "toml":
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text)
        else:
            for _, command, *arguments in map(shlex.split, text.splitlines()):
                said[command] = edgeforce(command, *arguments, cwd=tmp_path)

    assert "warning" not in said["calibrate"].stderr + said["estimate"].stderr
    assert "held back" in said["calibrate"].stdout
    found = {round(float(hertz)) for hertz in re.findall(r"([\d.]+) Hz \(", said["calibrate"].stdout)}
    assert found == {15, 37, 53}
    for command in ("estimate", "run"):
        assert float(re.search(r"error ([\d.]+) %", said[command].stdout)[1]) < 5
    assert len(columns_of(tmp_path / "live")["push"]) > 400
    for picture in ("hits.png", "calibrated-fit.png", "forces.png"):
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")
