"""The manual's links lead somewhere, and its first steps work."""

import re
import shlex
from pathlib import Path

import pytest

from benchmarks.support.commands import edgeforce

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_getting_started_works_as_written(tmp_path):
    page = PAGES[ROOT / "docs" / "tutorials" / "getting-started.md"]
    for line in re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1].splitlines():
        said = edgeforce(*shlex.split(line)[1:], cwd=tmp_path).stdout
    assert float(said.split("error ")[1].split()[0]) < 5
