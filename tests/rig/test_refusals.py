import copy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks.support.commands import example
from edgeforce.examples import example_texts
from edgeforce.rig.loading import parse_rig
from edgeforce.rig.rewrite import resolved_text


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("bandwidth = 100.0", "bandwith = 100.0", ["bandwith", "bandwidth"]),
        ('unit = "m/s^2"', 'unit = "microstrain"', ["accelerometer", "microstrain", "m/s^2"]),
        ("at = 0.15", "at = 15", ["inner", "15", "0.48"]),
        ("noise = 0.3", "noise = -0.3", ["noise", "-0.3"]),
        ("noise = 0.3", "noise = nan", ["noise", "nan"]),
        ("noise = 0.3", 'noise = "0.3"', ["noise", "number"]),
        ("noise = 0.3", "noise = 0,3", ["TOML", "decimal point"]),
        ('name = "inner"', 'name = "root"', ["root", "rename"]),
        ('kind = "beam"', 'kind = "bean"', ["bean", "beam"]),
        ("delay = 0.016", "delay = 16", ["delay", "seconds"]),
        ("sample_rate = 2000.0", "", ["sample_rate"]),
        ("sample_rate = 2000.0", "format = 2\nsample_rate = 2000.0", ["format", "upgrade"]),
        ("sample_rate = 2000.0", "format = '1'\nsample_rate = 2000.0", ["write format = 1"]),
        ("[estimator]", "[estimator]\nlink_error = [1.0]", ["link_error", "not a chain"]),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, old, new, words):
    (tmp_path / "rig.toml").write_text(example_texts()["beam"].replace(old, new))
    with pytest.raises(edgeforce.InputError) as refusal:
        edgeforce.load_rig(tmp_path / "rig.toml")
    assert all(word in str(refusal.value) for word in words), refusal.value


@pytest.mark.parametrize("name", example_texts())
def test_every_example_loads_and_its_resolved_form_means_the_same(tmp_path, name):
    (tmp_path / "rig.toml").write_text(example_texts()[name], encoding="utf-8")
    rig = edgeforce.load_rig(tmp_path / "rig.toml")
    (tmp_path / "again.toml").write_text(resolved_text(rig), encoding="utf-8")
    assert edgeforce.load_rig(tmp_path / "again.toml").model_dump() == rig.model_dump()


def places(table):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield table, key
        if isinstance(value, dict | list):
            yield from places(value)


ODD_VALUES = [0, -1, 1e308, 10**40, float("inf"), "", "3y", "\n", True, [], [[]], [1.0, "x"], {}, {"a": 1}]


@settings(max_examples=300)
@given(st.sampled_from(sorted(example_texts())), st.integers(0, 10**6), st.sampled_from(ODD_VALUES))
def test_any_wrong_value_gives_a_rig_or_one_line(name, choice, value):
    document = example(name)
    found = list(places(document))
    table, key = found[choice % len(found)]
    table[key] = copy.deepcopy(value)
    try:
        assert parse_rig(document).sensors
    except edgeforce.InputError as error:
        assert "\n" not in str(error) and len(str(error)) < 600
