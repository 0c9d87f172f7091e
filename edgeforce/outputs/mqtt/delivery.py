"""Sends the spool's records in order. One that the broker will never take is counted, and holds up no other."""

import contextlib
import logging
from collections import deque
from pathlib import Path
from typing import Any

from edgeforce.outputs.keeper import DISK_ERRORS
from edgeforce.outputs.mqtt.broker import Broker, Message, TooLargeError
from edgeforce.outputs.mqtt.payloads import TOPICS, influx_payload, json_payload
from edgeforce.outputs.mqtt.spool import Spool
from edgeforce.recordings.stored.summary_file import Row
from edgeforce.rig.plant import MqttSettings

log = logging.getLogger(__name__)

_TURN = 0.2  # s: the longest wait in one pass of the network loop, so that a stop is noticed soon
_TRIES = 3  # of a record that is sent alone; a link is not lost so often at that same instant by chance


class Delivery:
    """Continues from one connection to the next. Disk errors are ignored here, because the summary reports them."""

    def __init__(self, settings: MqttSettings, path: Path) -> None:
        self._topic, self._path = settings.topic, path
        self._encode = influx_payload if settings.format == "influx" else json_payload
        self._spool: Spool | None = None
        self._in_flight: deque[tuple[Row, Message | str]] = deque()
        """Each with its message, or with the reason why it has none."""
        self._suspects: dict[int, int] = {}
        """Rows that were in flight when a connection ended, and how often each was then alone."""
        self._is_alone = False
        self.messages = self.waiting = self.unconfirmed = self.lost = 0
        self._cause = ""

    def look(self) -> None:
        """Open the spool if it has changed, and bring the counts up to date."""
        try:
            if self._spool and (not self._spool.series or self._spool.is_replaced):
                self._drop_spool()
            spool = self._spool = self._spool or Spool(self._path)
            self.waiting, self.unconfirmed = spool.waiting, spool.unconfirmed
        except DISK_ERRORS:
            return self._drop_spool()
        lost, cause = spool.lost
        if lost > self.lost:
            self.lost, self._cause = lost, cause
            log.warning("MQTT skips a record, and continues with the others: %s", self._cause)

    def turn(self, broker: Broker) -> None:
        """Send what may be sent, and wait a moment for answers."""
        self.look()
        spool = self._spool
        if spool and spool.series and self.waiting:
            with contextlib.suppress(*DISK_ERRORS):
                self._send(broker, spool)
        broker.turn(_TURN)
        while spool and self._in_flight:
            row, message = self._in_flight[0]
            if isinstance(message, Message) and not message.is_answered:
                break
            refusal = message if isinstance(message, str) else message.refusal
            spool.passed(row, refusal)
            self._in_flight.popleft()
            self.messages += not refusal
            if not refusal:
                self._suspects.pop(row.id, None)
        if spool:
            spool.settle(broker.alive_at)
            with contextlib.suppress(*DISK_ERRORS):
                spool.save()

    def _send(self, broker: Broker, spool: Spool) -> None:
        if self._in_flight and self._is_alone:
            return
        rows = spool.take(broker.window - len(self._in_flight))
        if not (rows or self._in_flight):
            spool.count_the_rest_as_lost()
        for row in rows:
            is_suspect = row.id in self._suspects
            if (self._in_flight and self._is_alone) or (
                is_suspect and (self._in_flight or not broker.is_idle)
            ):
                return spool.give_back(row)
            self._is_alone = is_suspect
            self._in_flight.append((row, self._publish(broker, spool.series, row)))

    def _publish(self, broker: Broker, series: str, row: Row) -> Message | str:
        assert row.record
        name = f"{row.record.kind} record {row.sequence}"
        try:
            payload = self._encode(self._topic, series, row.sequence, row.record)
        except (ValueError, KeyError, TypeError, ArithmeticError):
            return f"{name} is damaged"
        if self._suspects.get(row.id, 0) >= _TRIES:
            return (
                f"the broker disconnects on {name}, of {len(payload.encode())} bytes, which is probably too large; "
                "raise the broker's max_packet_size and message_size_limit"
            )
        try:
            return broker.publish(f"{self._topic}/{TOPICS[row.record.kind]}", payload)
        except TooLargeError as error:
            return f"{name} is {error}"

    @property
    def needs_a_sign_of_life(self) -> bool:
        return bool(self._spool and self._spool.could_settle)

    def connection_ended(self, is_lost: bool) -> None:
        """If it `is_lost`, and not ended for a reason that the broker gave, a record may have been the cause."""
        unanswered = [
            row for row, sent in self._in_flight if isinstance(sent, Message) and not sent.is_answered
        ]
        for row in unanswered if is_lost else ():
            self._suspects[row.id] = self._suspects.get(row.id, 0) + self._is_alone
        self._in_flight.clear()
        if self._spool:
            with contextlib.suppress(*DISK_ERRORS):
                self._spool.save(at_once=True)
            self._spool.rewind()

    def _drop_spool(self) -> None:
        spool, self._spool = self._spool, None
        self._in_flight.clear()
        self._suspects.clear()
        if spool:
            spool.close()

    close = _drop_spool

    def health(self) -> dict[str, Any]:
        caution = f"{self.lost} of the summary's records could not be sent by MQTT. The latest cause: {self._cause}."
        return {
            "messages": self.messages,
            "waiting_messages": self.waiting,
            "unconfirmed_messages": self.unconfirmed,
            "lost_messages": self.lost,
            "cautions": [caution] if self.lost else [],
        }
