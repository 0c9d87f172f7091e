"""Turns a structure into its own load cell.

The names in `__all__` are the public interface; the modules behind them may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from edgeforce.errors import InputError, RunError

if TYPE_CHECKING:
    from edgeforce.estimators.base import Estimator
    from edgeforce.estimators.result import Result
    from edgeforce.estimators.status import Status
    from edgeforce.rig.loading import load_rig
    from edgeforce.rig.rewrite import save_rig
    from edgeforce.rig.schema import Rig
    from edgeforce.structures.restoring import RestoringForce
    from edgeforce.workflows.calibrate import calibrate
    from edgeforce.workflows.check import Verdict, check
    from edgeforce.workflows.estimate import estimate
    from edgeforce.workflows.inspect import inspect
    from edgeforce.workflows.make_estimator import make_estimator
    from edgeforce.workflows.place import place
    from edgeforce.workflows.read import read
    from edgeforce.workflows.report import report
    from edgeforce.workflows.run import run
    from edgeforce.workflows.signals import Signals
    from edgeforce.workflows.tune import tune
    from edgeforce.workflows.zero import zero

__version__ = "0.1.0"
__all__ = [
    "Estimator",
    "InputError",
    "RestoringForce",
    "Result",
    "Rig",
    "RunError",
    "Signals",
    "Status",
    "Verdict",
    "calibrate",
    "check",
    "estimate",
    "inspect",
    "load_rig",
    "make_estimator",
    "place",
    "read",
    "report",
    "run",
    "save_rig",
    "tune",
    "zero",
]

# Loaded on first use, so that `edgeforce --help` does not wait for the compiler to load.
_HOMES = {
    "Estimator": "estimators.base",
    "Result": "estimators.result",
    "Status": "estimators.status",
    "load_rig": "rig.loading",
    "save_rig": "rig.rewrite",
    "Rig": "rig.schema",
    "RestoringForce": "structures.restoring",
    "calibrate": "workflows.calibrate",
    "check": "workflows.check",
    "Verdict": "workflows.check",
    "estimate": "workflows.estimate",
    "inspect": "workflows.inspect",
    "make_estimator": "workflows.make_estimator",
    "place": "workflows.place",
    "read": "workflows.read",
    "report": "workflows.report",
    "run": "workflows.run",
    "Signals": "workflows.signals",
    "tune": "workflows.tune",
    "zero": "workflows.zero",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'edgeforce' has no attribute {name!r}")
    return getattr(importlib.import_module(f"edgeforce.{_HOMES[name]}"), name)
