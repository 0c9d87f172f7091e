"""`edgeforce emulate`."""

import logging
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import RigArgument, check_seconds
from edgeforce.cli.stopping import stop_signals
from edgeforce.errors import InputError
from edgeforce.files import replacing


def emulate(
    rig: RigArgument,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Use free ports, and write a copy of the rig that connects to them."
        ),
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(help="Stop after this many seconds. By default, run until Ctrl-C.")
    ] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            help="Inject a fault, as TARGET:KIND=VALUE@START+SECONDS, such as fbg:stall@5+2. May be repeated. "
            "Faults of a source: split, corrupt, close, stall, overflow, drop, wrap, busy, step=S, drift=PPM, "
            "delay=S. Faults of a sensor: vanish, clip, stuck."
        ),
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="Save the true readings and forces to this CSV.")] = None,
) -> None:
    """Emulate the rig's instruments, to test without hardware.

    All of them measure one simulated structure.
    """
    check_seconds(seconds)
    if truth and (truth.suffix.lower() != ".csv" or truth == output):
        raise InputError(f"--truth {truth} must be a separate .csv file")
    if output and output.suffix.lower() != ".toml":
        raise InputError(f"-o {output} is for a copy of the rig; give a name that ends in .toml")

    from edgeforce.rig.loading import load_rig
    from edgeforce.rig.rewrite import rewrite_rig
    from edgeforce.runtime.rehearsal import LOG_FOLDER, REMOVED_OUTPUTS, Rehearsal

    logging.getLogger("edgeforce_sim").setLevel(logging.INFO)
    sys.setswitchinterval(0.0005)  # one device's thread must not make another's samples late
    with stop_signals() as signals, ExitStack() as stack:
        draft = stack.enter_context(replacing(truth, [rig])) if truth else None
        settings = load_rig(rig)
        rehearsal = Rehearsal(settings, fault or [], output, stack)
        writer = stack.enter_context(rehearsal.truth_writer(draft)) if draft else None
        if output:
            rewrite_rig(rig, output, rehearsal.redirect, [rig])
            print(f"{output}: written. A run of this copy logs to the folder {LOG_FOLDER}.")
            removed = ", ".join(f"[{table}]" for table in REMOVED_OUTPUTS if getattr(settings, table))
            if removed:
                print(
                    f"The copy has no {removed}, so that simulated results cannot reach real equipment. "
                    f"To test an output, add its table to {output}, with a port or broker that is safe to use."
                )
        for name, keys in rehearsal.addresses.items():
            print(f"{name}: emulated at {':'.join(map(str, keys.values()))}")
        print(f"Ready. In another terminal: edgeforce run {output or rig}", flush=True)
        while not signals and (seconds is None or rehearsal.elapsed() < seconds):
            if not rehearsal.advance(writer):
                time.sleep(0.05)
