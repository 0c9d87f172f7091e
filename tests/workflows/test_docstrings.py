"""Every public name documents its arguments, its result and its errors, and has an example that runs."""

import contextlib
import doctest
import inspect
import re
import shutil

import pytest

import edgeforce
from edgeforce.cli.init import init

PUBLIC = {name: getattr(edgeforce, name) for name in edgeforce.__all__}
FUNCTIONS = [name for name, item in PUBLIC.items() if inspect.isfunction(item)]


def sections(item):
    """The text under each heading of a NumPy-style docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(item), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described_names(section):
    """The names in entries such as `start, end : float` that have a description below them."""
    entries = re.findall(r"^(\w[\w, ]*?) : .+\n    \S", section, flags=re.MULTILINE)
    return [name for entry in entries for name in entry.split(", ")]


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    """What `edgeforce init` and `edgeforce run rig.toml --seconds 2` leave in an empty folder."""
    folder = tmp_path_factory.mktemp("examples")
    init("beam", folder / "rig.toml")
    edgeforce.run(edgeforce.load_rig(folder / "rig.toml"), seconds=2)
    return folder


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_result_and_errors(name):
    function = PUBLIC[name]
    found, signature = sections(function), inspect.signature(function)
    assert described_names(found["Parameters"]) == list(signature.parameters)
    assert "Returns" in found or signature.return_annotation is None
    assert "Raises" in found


def test_the_results_document_their_fields(example_files):
    verdict = edgeforce.check(edgeforce.load_rig(example_files / "rig.toml"))
    assert set(verdict) <= set(described_names(sections(edgeforce.Verdict)["Attributes"]))
    signals = edgeforce.estimate(edgeforce.load_rig(example_files / "rig.toml"), example_files / "logs")
    fields = {name for name in dir(signals) if name[0] != "_" and not callable(getattr(signals, name))}
    assert fields == set(described_names(sections(edgeforce.Signals)["Attributes"]))


def test_the_examples_run_and_print_what_they_show(example_files, tmp_path):
    runner, without_example = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS, verbose=False), []
    for name, item in PUBLIC.items():
        examples = [found for found in doctest.DocTestFinder().find(item, globs={}) if found.examples]
        if not examples:
            without_example.append(name)
        for example in examples:
            with contextlib.chdir(shutil.copytree(example_files, tmp_path / f"{runner.tries}")):
                assert not runner.run(example).failed, example.name
    assert not without_example
