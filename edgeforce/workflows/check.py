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
from edgeforce.workflows.read import require_rig


class Verdict(dict[str, Any]):
    """What `check` found: a dict with the content of `edgeforce check --json`.

    Each key is also an attribute. A verdict is true if the rig is accepted. A value that cannot be given is None.

    Attributes
    ----------
    ok : bool
        True if there are no `problems`.
    problems : list of str
        Why the rig is not accepted, each with its remedy.
    warnings : list of str
        What may reduce the accuracy.
    format : int
        The version of this layout.
    sample_rate : float
        The rig's, in Hz.
    natural_frequencies_hz : list of float
        The model's, in Hz.
    measured_band_hz : [float, float] or None
        The frequency band in which a measured model is valid, in Hz.
    forces_distinguishable : bool
        Whether the sensors can observe each force separately.
    static_load_seen : dict of bool
        For each force: whether the sensors can observe its constant part.
    method : str
        The rig's method.
    stability : str
        "stable", "drifts" or "refused": how that method behaves with these sensors.
    feedthrough_rank : int or None
        How many forces the sensors respond to within one sample.
    largest_zero : float or None
        The magnitude of the largest transmission zero. Above 1, an exact inverse with no delay is unstable.
    linear_part_only : bool
        True if the structure is nonlinear. The predicted errors then ignore its nonlinear parts.
    untrackable_parameters : dict of str
        For each parameter that cannot be tracked: the reason.
    predicted : dict or None
        The error with the rig's method and `delay` (s). `error_percent` is for an exact model, and
        `with_model_error_percent` includes the rig's `model_error`. Both are by channel, in % of its rms.
    by_delay : list of dict
        The same for the method "akf" at several delays.
    recommended_delay : float or None
        In s.
    headroom : dict or None
        Fractions of one processor core: the estimator's `load`, its `load_when_changing` (while sensors drop
        out), and the `limit`.
    imported : dict or None
        For imported modes: how many there are, whether they are enough, and the nodes that were chosen.
    fit : dict or None
        For a tuned rig: the `verdict` of the fit, its `reason`, and the relative uncertainty of the forces'
        scale (`scale_doubt`).
    modbus_registers : list of dict
        Only with a `[modbus]` table: each register's `address` and `type`, and what it `holds`.

    Examples
    --------
    `edgeforce init` writes the rig.toml of this example: a simulated cantilever.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> verdict = edgeforce.check(rig)
    >>> verdict.stability, verdict["stability"]
    ('stable', 'stable')
    """

    def __getattr__(self, key: str) -> Any:
        if key not in self:
            raise AttributeError(f"a verdict has no {key!r}; it has {', '.join(self)}")
        return self[key]

    def __bool__(self) -> bool:
        return bool(self.get("ok"))


def check(rig: Rig) -> Verdict:
    """Check that the sensors can observe the forces, and predict the error and the processor load.

    No device is opened, so a rig can be checked before anything is wired.

    Parameters
    ----------
    rig : Rig
        The rig, from `load_rig`.

    Returns
    -------
    Verdict
        The findings. A rig that `run` would reject gives a false verdict, with the reasons in `problems`.

    Raises
    ------
    InputError
        If `rig` is not a `Rig`, or if no model can be built from it.

    Examples
    --------
    `edgeforce init` writes the rig.toml of this example: a simulated cantilever.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> verdict = edgeforce.check(rig)
    >>> verdict.forces_distinguishable, verdict.static_load_seen
    (True, {'tip': True})
    >>> print(f"first mode at {verdict.natural_frequencies_hz[0]:.1f} Hz")
    first mode at 10.6 Hz
    """
    require_rig(rig)
    with threadpool_limits(1):
        report = check_rig(rig)
    columns = describe_estimates(rig)
    refusals = (_refusal(test, rig, columns) for test in (_test_monitors, _test_serial))
    problems = [refusal for refusal in refusals if refusal]
    if problems:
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
