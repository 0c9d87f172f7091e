"""Finds the studies, runs each over several seeds, and prints a Markdown table.

A study is a module here named by a letter and perhaps a number, such as `a1.py` or `b.py`. Its docstring states
the set-up and what we chose where the paper is silent, and `run(seed)` returns its figures.
"""

import importlib
import pkgutil
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.timing import figure


@dataclass(frozen=True)
class Figure:
    name: str
    """What is measured, with its unit."""
    ours: float
    paper: float | str = "-"


def study_names() -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(module.name.upper() for module in modules if re.fullmatch(r"[a-z][0-9]?", module.name))


def table_rows(name: str, seeds: int) -> Iterator[str]:
    """A row for each figure: the median over the seeds, and their range."""
    study = importlib.import_module(f"benchmarks.studies.{name.lower()}")
    for figures in zip(*(study.run(seed) for seed in range(seeds)), strict=True):
        low, median, high = (figure(value) for value in np.quantile([f.ours for f in figures], [0, 0.5, 1]))
        yield f"| {name} | {figures[0].name} | {figures[0].paper} | {median} | {low} to {high} |"
