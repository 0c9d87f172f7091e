"""The rig files that `edgeforce init` writes."""

import gzip
from importlib import resources


def example_texts() -> dict[str, str]:
    files = sorted(resources.files(__name__).iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".toml"): file.read_text("utf-8")
        for file in files
        if file.name.endswith(".toml")
    }


def companions(example: str) -> dict[str, bytes]:
    """By name, the files that go beside an example's rig file."""
    return {
        file.name.removesuffix(".gz"): gzip.decompress(file.read_bytes())
        for file in resources.files(__name__).iterdir()
        if file.name.startswith(f"{example}.") and file.name.endswith(".gz")
    }
