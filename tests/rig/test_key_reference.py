"""The manual's reference of rig keys is complete, and is what the schema gives now."""

import pytest

from edgeforce import Rig
from tools import rig_keys
from tools.schema_text import description, meaning

PAGES = rig_keys.pages()
ENTRIES = rig_keys.entries()


def section(title, page=rig_keys.MAIN_PAGE):
    return PAGES[page].split(f"# {title}\n")[1].split("\n#")[0]


@pytest.mark.parametrize("page", PAGES)
def test_the_page_is_not_stale(page):
    assert (rig_keys.FOLDER / page).read_text(encoding="utf-8") == PAGES[page], "run `make docs`"


def test_every_table_and_key_has_a_description():
    assert [table.__name__ for table in ENTRIES if not description(table)] == []
    keys = [(table, name) for table in (Rig, *ENTRIES) for name, _ in rig_keys.listed_keys(table).values()]
    assert [f"{table.__name__}.{name}" for table, name in keys if not meaning(table, name)] == []


def test_every_key_that_pydantic_knows_is_under_its_table():
    schema = Rig.model_json_schema()
    assert len(schema["$defs"]) > 40
    for name, definition in schema["$defs"].items():
        (table,) = (table for table in ENTRIES if table.__name__ == name)
        own_and_shared = [ENTRIES[base] for base in table.__mro__ if base in ENTRIES]
        text = "".join(section(entry.title, entry.page) for entry in own_and_shared)
        assert [key for key in definition["properties"] if f"\n| `{key}` |" not in text] == [], name
    assert [key for key in schema["properties"] if f"\n| `{key}` |" not in section("Top level")] == []


def test_headings_are_distinct():
    assert len({(entry.page, entry.anchor) for entry in ENTRIES.values()}) == len(ENTRIES)


@pytest.mark.parametrize(
    ("title", "text"),
    [
        ("Top level", "| `sample_rate` | number from 0.1 to 1000000 | **required** |"),
        ("Tracking", "| `limit` | number > 0 and ≤ 12 | `8.0` |"),
        ("Force", '| `hold` | `"linear"`, `"zero"` | `"linear"` |'),
        ("Log", '| `directory` | path | `"logs"` |'),
        ("Source: hyperion", "| `port` | whole number from 1 to 65534 | `51971` |"),
        ("Structure: beam: spring", "`[[structure.spring]]`"),
        ("Structure: shaft", '`[structure]` with `kind = "shaft"`'),
    ],
)
def test_limits_defaults_and_headers_come_from_the_schema(title, text):
    assert text in section(title)
