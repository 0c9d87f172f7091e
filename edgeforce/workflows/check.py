"""What a rig can do, before anything is wired."""

from typing import Any

from threadpoolctl import threadpool_limits

from edgeforce.analysis.check.report import check_rig
from edgeforce.errors import InputError
from edgeforce.rig.schema import Rig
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
    if rig.serial and (problem := _serial_problem(rig)):
        report |= {"ok": False, "problems": [*report["problems"], problem]}
    return Verdict(report)


def _serial_problem(rig: Rig) -> str | None:
    """Why `run` would refuse the rig's serial output. The port is not opened."""
    from edgeforce.outputs.serial.output import refuse_what_cannot_be_sent
    from edgeforce.runtime.columns import describe_estimates

    try:
        refuse_what_cannot_be_sent(rig, describe_estimates(rig))
    except InputError as error:
        return str(error)
    return None
