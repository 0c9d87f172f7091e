"""Fills the cache of compiled kernels for a service. deploy/install.sh runs it; it is not a command for users.

python -m edgeforce.cli.precompile [RIG.toml]
"""

import sys
import tomllib
from pathlib import Path

from edgeforce.cli import messages
from edgeforce.errors import InputError
from edgeforce.examples import example_texts
from edgeforce.rig.loading import load_rig, parse_rig
from edgeforce.runtime.sources import connect_sources
from edgeforce.runtime.warm_up import warm_up
from edgeforce.workflows.preparing import prepare


def precompile(path: Path | None) -> None:
    """Compile what a live run of this rig needs; by default of the example `beam`, whose kernels most rigs share.

    No device, port or log folder is touched, so the rig's service may be running.
    """
    rig = load_rig(path) if path else parse_rig(tomllib.loads(example_texts()["beam"]))
    warm_up(rig, prepare(rig), connect_sources(rig))


if __name__ == "__main__":
    messages.show_warnings()
    try:
        precompile(Path(sys.argv[1]) if sys.argv[1:] else None)
    except InputError as error:
        messages.show_error(str(error))
        sys.exit(2)
