"""`edgeforce listen`: decode the serial output."""

import csv
import logging
import math
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgeforce.cli.arguments import check_seconds
from edgeforce.cli.messages import printable
from edgeforce.cli.stopping import stop_signals
from edgeforce.errors import InputError, RunError
from edgeforce.files import replacing

if TYPE_CHECKING:
    from edgeforce.outputs.serial.frames import Data
    from edgeforce.outputs.serial.port import Port
    from edgeforce.outputs.serial.receiver import Receiver

log = logging.getLogger(__name__)

_SILENCE_SECONDS = 5.0  # without a message, before the user is warned


def listen(
    port: Annotated[
        str, typer.Argument(metavar="PORT", help="The serial port, such as /dev/ttyUSB0 or COM3.")
    ],
    baud: Annotated[
        int, typer.Option(min=300, max=12_000_000, help="The baud rate in the sender's [serial] table.")
    ] = 115200,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write to this .csv file instead of the screen.")
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(help="Stop after this many seconds. By default, run until Ctrl-C.")
    ] = None,
) -> None:
    """Receive and decode the serial output of a run.

    Reads both the text and the binary format, and counts the lost messages.
    """
    check_seconds(seconds)
    if output and output.suffix.lower() != ".csv":
        raise InputError(f"cannot write {output}; end its name in .csv")

    from edgeforce.outputs.serial.port import Port
    from edgeforce.outputs.serial.receiver import Receiver

    receiver = Receiver()
    with stop_signals() as caught, closing(Port(port, baud)) as line:
        if not line.reopen():
            raise InputError(f"cannot open {port}: {line.problem}")
        log.info("Listening on %s at %d baud.", port, baud)
        messages = _receive(line, receiver, time.monotonic() + (seconds or math.inf), caught)
        if output:
            with replacing(output) as draft:
                whole = _save(messages, receiver, draft)
        else:
            whole = _show(messages, receiver)
    log.info(
        "%d %s messages, %d lost, %d damaged frames, %d restarts of the sender",
        *(receiver.messages, receiver.format, receiver.lost, receiver.damaged, receiver.restarts),
    )
    if not whole:
        raise RunError(f"the sender's channels changed, so {output} ends there; listen again with a new file")


def _receive(line: "Port", receiver: "Receiver", deadline: float, caught: list[int]) -> Iterator["Data"]:
    warn_at, lost, received = time.monotonic() + _SILENCE_SECONDS, 0, 0
    while not caught and time.monotonic() < deadline:
        was_open = line.is_open or line.reopen()
        data = line.read()
        received += len(data)
        yield from receiver.feed(data)
        while receiver.alarms:
            alarm = receiver.alarms.popleft()
            log.warning(
                "alarm %r is %s at sample %d", alarm.name, "on" if alarm.is_on else "off", alarm.sample
            )
        if was_open and not line.is_open:
            log.warning("%s is disconnected, and will be tried again", line.name)
        if receiver.lost > lost:
            log.warning("%d messages were lost", receiver.lost - lost)
            lost = receiver.lost
        if not receiver.messages and time.monotonic() > warn_at:
            log.warning("%s", _why_nothing(receiver, received))
            warn_at = math.inf
    if not receiver.messages:
        raise RunError(_why_nothing(receiver, received))


def _why_nothing(receiver: "Receiver", received: int) -> str:
    if receiver.format:
        return "frames arrive, but the channels' names have not all arrived yet; listen for longer"
    if receiver.later_version > 1:
        return "the sender is a later release of edgeforce; upgrade to decode it"
    if received:
        return f"{received} bytes arrived, but no valid frame; set --baud to the value in the sender's rig"
    return "nothing has arrived; check the cable, and that the sender's rig has a [serial] table"


def _show(messages: Iterator["Data"], receiver: "Receiver") -> bool:
    from edgeforce.estimators.status import status_words

    for message in messages:
        values = [
            f"{channel.name} {value:+.5g} {channel.unit}"
            for channel, value in zip(receiver.channels, message.values, strict=True)
        ]
        status = ", ".join(status_words(message.status)) or "ok"
        print(
            printable(" | ".join([f"{message.sample / receiver.sample_rate:.4f} s", *values, status])),
            flush=True,
        )
    return True


def _save(messages: Iterator["Data"], receiver: "Receiver", path: Path) -> bool:
    """False if it had to stop because the columns changed."""
    from edgeforce.recordings.csv_writer import FORMULA_MARKS

    with path.open("w", encoding="utf-8", newline="") as file:
        writer, channels = csv.writer(file, lineterminator="\n"), None
        for message in messages:
            if channels is None:
                channels = receiver.channels
                headings = ["'" * c.heading.startswith(FORMULA_MARKS) + c.heading for c in channels]
                writer.writerow(["time [s]", *headings, "status"])
            if receiver.channels != channels:
                return False
            instant = message.sample / receiver.sample_rate
            writer.writerow(
                [f"{instant:.15g}", *(f"{value:.7g}" for value in message.values), message.status]
            )
    return True
