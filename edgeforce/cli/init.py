"""`edgeforce init`: a commented rig file to start from."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.errors import InputError, suggest
from edgeforce.examples import companions, example_texts


def init(
    example: Annotated[
        str, typer.Argument(metavar="[EXAMPLE]", help="The name of an example. --list shows them.")
    ] = "beam",
    output: Annotated[Path, typer.Option("--output", "-o", help="The rig file to write.")] = Path("rig.toml"),
    show_list: Annotated[bool, typer.Option("--list", help="List the examples, and write nothing.")] = False,
) -> None:
    """Write an example rig file, with comments."""
    examples = example_texts()
    if show_list:
        for name, text in examples.items():
            print(f"{name:<16}{text.splitlines()[0].lstrip('# ')}")
        return
    if example not in examples:
        raise InputError(f"there is no example {example!r}; {suggest(example, examples)}")
    beside = {output.parent / name: content for name, content in companions(example).items()}
    try:
        for path, content in beside.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(
                    f"{path} exists already, and differs; choose another folder with -o, or move it"
                )
        with output.open("x", encoding="utf-8") as file:
            file.write(examples[example])
        for path, content in beside.items():
            path.write_bytes(content)
    except FileExistsError:
        raise InputError(f"{output} exists already; choose another name with -o, or delete it") from None
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}; choose a folder that exists") from error
    print(f"Wrote {', '.join(map(str, [output, *beside]))}. Edit the rig, then try: edgeforce check {output}")
