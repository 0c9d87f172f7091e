"""What a rig can do, before anything is wired."""

from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

from edgeforce.analysis.check.report import check_rig
from edgeforce.errors import InputError
from edgeforce.monitoring.channels import monitored_channels
from edgeforce.monitoring.monitor import Monitor
from edgeforce.monitoring.weighing.scale import scale_of
from edgeforce.outputs.modbus.registers import RegisterMap
from edgeforce.rig.loading import rig_document
from edgeforce.rig.schema import Rig
from edgeforce.runtime.columns import Column, describe_estimates, describe_inputs
from edgeforce.workflows.preparing import announce_compiling
from edgeforce.workflows.read import require_rig


class Verdict(dict[str, Any]):
    """The tables of `edgeforce check --json`. Each key is an attribute too: `ok`, `problems`, `warnings`..."""

    def __getattr__(self, key: str) -> Any:
        if key not in self:
            raise AttributeError(f"a verdict has no {key!r}; it has {', '.join(self)}")
        return self[key]

    def __bool__(self) -> bool:
        return bool(self.get("ok"))


def check(rig: Rig) -> Verdict:
    """Whether these sensors can see these forces, how well, and whether this machine can keep up."""
    require_rig(rig)
    announce_compiling()
    with threadpool_limits(1):
        report = check_rig(rig)
    columns = describe_estimates(rig)
    if problems := [
        problem for test in (_test_monitors, _test_serial) if (problem := _refusal(test, rig, columns))
    ]:
        report |= {"ok": False, "problems": [*report["problems"], *problems]}
    if rig.modbus:
        report["modbus_registers"] = RegisterMap(rig, columns).described()
    return Verdict(report)


def _refusal(test: Callable[[Rig, list[Column]], None], rig: Rig, columns: list[Column]) -> str | None:
    """Why `run` would refuse the rig. No port is opened."""
    try:
        test(rig, columns)
    except InputError as error:
        return str(error)
    return None


def _test_monitors(rig: Rig, columns: list[Column]) -> None:
    inputs = list(describe_inputs(rig, [True] * len(rig.compared)).values())
    channels = monitored_channels(rig_document(rig), inputs, [c.channel for c in columns])
    Monitor(rig, channels, rig.sample_rate, scale_of(rig))


def _test_serial(rig: Rig, columns: list[Column]) -> None:
    if rig.serial:
        from edgeforce.outputs.serial.output import refuse_what_cannot_be_sent

        refuse_what_cannot_be_sent(rig, columns)
