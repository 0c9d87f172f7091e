"""Turns a structure into its own load cell.

The names in `__all__` are the public interface; the modules behind them may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from edgeforce.errors import InputError

if TYPE_CHECKING:
    from edgeforce.api import make_estimator
    from edgeforce.estimators.base import Estimator
    from edgeforce.estimators.result import Result
    from edgeforce.estimators.status import Status
    from edgeforce.rig.loading import load_rig
    from edgeforce.rig.schema import Rig
    from edgeforce.structures.restoring import RestoringForce

__version__ = "0.1.0"
__all__ = [
    "Estimator",
    "InputError",
    "RestoringForce",
    "Result",
    "Rig",
    "Status",
    "load_rig",
    "make_estimator",
]

# Loaded on first use, so that `edgeforce --help` does not wait for the compiler to load.
_HOMES = {
    "make_estimator": "api",
    "Estimator": "estimators.base",
    "Result": "estimators.result",
    "Status": "estimators.status",
    "load_rig": "rig.loading",
    "Rig": "rig.schema",
    "RestoringForce": "structures.restoring",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'edgeforce' has no attribute {name!r}")
    return getattr(importlib.import_module(f"edgeforce.{_HOMES[name]}"), name)
