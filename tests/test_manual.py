"""The manual's links, index and list of commands are up to date, and its first steps work."""

import re
import shlex
from pathlib import Path

import pytest
import typer.main

from benchmarks.support.commands import edgeforce
from edgeforce.cli.main import app

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def files_linked_from(page):
    return {(page.parent / target).resolve() for target in re.findall(r"\]\(([^)#]+)", PAGES[page])}


def test_every_page_is_in_the_index():
    index = DOCS / "README.md"
    assert set(DOCS.rglob("*.md")) - files_linked_from(index) == {index}


def test_every_picture_is_shown():
    shown = set().union(*map(files_linked_from, PAGES))
    assert set(DOCS.glob("images/*")) - shown == set()


def test_the_list_of_commands_has_exactly_the_programs_commands_and_options():
    usages = re.findall(r"^    edgeforce (\w+)(.*)", PAGES[DOCS / "reference" / "commands.md"], re.MULTILINE)
    listed = {name: set(re.findall(r"(?<![\w-])-[\w-]+", usage)) for name, usage in usages}
    actual = {
        name: {min(option.opts, key=len) for option in command.params if option.param_type_name == "option"}
        for name, command in typer.main.get_command(app).commands.items()
    }
    assert listed == actual


def test_getting_started_works_as_written(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", PAGES[DOCS / "tutorials" / "getting-started.md"], re.DOTALL)
    for line in "".join(blocks).splitlines():
        said = edgeforce(*shlex.split(line)[1:], cwd=tmp_path).stdout
    assert float(said.split("error ")[1].split()[0]) < 5
