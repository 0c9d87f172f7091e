"""The FRF tutorial and the `dynamometer` example, by their own commands."""

import re
import shlex
from pathlib import Path

import pytest

from benchmarks.support.commands import columns_of, edgeforce
from edgeforce.examples import example_texts

PAGE = Path(__file__).parents[2] / "docs" / "tutorials" / "frfs.md"


def said_by(text, folder):
    lines = map(shlex.split, re.findall(r"(?m)^(?:# +)?edgeforce (.*)", text))
    return {words[0]: edgeforce(*words, cwd=folder) for words in lines}


@pytest.mark.slow
def test_the_frf_tutorial_works_as_written(tmp_path):
    said = said_by(PAGE.read_text("utf-8"), tmp_path)
    assert "warning" not in said["calibrate"].stderr + said["estimate"].stderr
    assert float(re.search(r"seat.*error ([\d.]+) %", said["estimate"].stdout)[1]) < 3
    assert "seat: left mount" in said["plot"].stdout and len(columns_of(tmp_path / "live")["seat_std"]) > 400


def test_the_dynamometer_example_works_as_written(tmp_path):
    said = said_by("edgeforce init dynamometer\n" + example_texts()["dynamometer"], tmp_path)
    errors = [float(error) for error in re.findall(r"error ([\d.]+) %", said["estimate"].stdout)]
    assert len(errors) == 3 and max(errors) < 3 and "misfit" not in said["estimate"].stderr
    assert re.search(r"with their damping ratios:\n +[\d.]+ Hz \([\d.]+%\)", said["calibrate"].stdout)
