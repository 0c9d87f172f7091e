import json
import re
import shlex
from pathlib import Path

import pytest

from benchmarks.support.commands import edgeforce

PAGE = Path(__file__).parents[2] / "docs" / "tutorials" / "bridge.md"


@pytest.mark.slow
def test_the_tutorial_works_as_written(tmp_path):
    said, rig = {}, tmp_path / "rig.toml"
    for language, text in re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        if language == "toml":
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text)
            continue
        for _, command, *arguments in map(shlex.split, text.splitlines()):
            if command == "calibrate":
                rig.write_text(rig.read_text("utf-8").replace("# reference", "reference"), "utf-8")
            said[command] = edgeforce(command, *arguments, cwd=tmp_path)

    assert "warning" not in "".join(said[command].stderr for command in ("zero", "calibrate", "report"))
    runs = [float(kilonewtons) for kilonewtons in re.findall(r"([\d.]+) kN \(", said["calibrate"].stdout)]
    assert runs == pytest.approx([170] * 4, rel=0.01)
    assert (tmp_path / "calibrated-fit.png").read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "not for legal weighing" in page and "Vehicles by gross weight" in page and "8 vehicles" in page
    edgeforce("report", "traffic.csv", "--rig", "calibrated.toml", "-o", "report.json", cwd=tmp_path)
    classes = json.loads((tmp_path / "report.json").read_text("utf-8"))["vehicles"]["by_axles"]
    assert [(each["axles"], each["from_left"]) for each in classes] == [(2, 4), (5, 3)]
