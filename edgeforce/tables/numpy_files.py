"""The arrays of a NumPy archive."""

import logging
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)


def plain_arrays(path: Path, archive: Any) -> dict[str, Any]:
    """By name. Pickled objects are left out and never loaded, since they could run code."""
    arrays = {}
    for name in archive:
        try:
            arrays[name] = archive[name]
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            log.warning("%s: %r is left out, as it holds Python objects", path, name)
    return arrays
