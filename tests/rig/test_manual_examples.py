"""The rigs in the manual's pages on structures pass `check`, also with each table that their page offers to add."""

import re
from pathlib import Path

import pytest

import edgeforce

DOCS = Path(__file__).parents[2] / "docs"
PAGES = [
    DOCS / "reference/rig-file.md",
    DOCS / "how-to/locate-hits.md",
    *sorted(DOCS.glob("how-to/describe-*.md")),
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_rigs_of_a_page_pass_the_check(page, tmp_path):
    whole, *additions = re.findall(r"```toml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for addition in ("", *additions):
        (tmp_path / "rig.toml").write_text(whole + addition, encoding="utf-8")
        verdict = edgeforce.check(edgeforce.load_rig(tmp_path / "rig.toml"))
        assert verdict["forces_distinguishable"] and verdict["stability"] == "stable", addition
