"""Sends each record of the summary in order, and keeps the node's retained status up to date."""

import contextlib
import math
import sqlite3
import threading
import time
from collections import deque
from typing import Any

from edgeforce.monitoring.records import utc_text
from edgeforce.outputs.mqtt.broker import Broker
from edgeforce.outputs.mqtt.payloads import TOPICS, as_json, influx_payload, json_payload
from edgeforce.outputs.mqtt.spool import Spool
from edgeforce.outputs.optional import OptionalOutput
from edgeforce.outputs.summary import SummaryOutput
from edgeforce.recordings.summary_file import Record
from edgeforce.rig.plant import MqttSettings
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader

_IN_FLIGHT = 16
_TURN = 0.2
_STATUS_SECONDS = 1.0, 600.0  # the least between two, and the most
_FAREWELL_SECONDS = 3.0
_STATUS_KEYS = ("alarms", "sensors", "lost_samples", "seconds")


class MqttOutput(OptionalOutput):
    name, title = "mqtt", "MQTT"

    def __init__(self, settings: MqttSettings, pipeline: Pipeline, summary: SummaryOutput) -> None:
        self._settings, self._pipeline, self._summary = settings, pipeline, summary
        self._encode = influx_payload if settings.format == "influx" else json_payload
        self._offline = f"{settings.topic}/status", as_json({"node": settings.topic, "state": "offline"})
        self._spool: Spool | None = None
        self._in_flight: deque[tuple[Any, int, Record]] = deque()
        self._status: tuple[float, object, Any] = (
            -math.inf,
            None,
            None,
        )  # when, what it said, and its message
        self._messages = self._lost = self._waiting = 0
        self._is_connected = False

    def has_ended(self, reader: Reader) -> bool:
        return self._summary.closed.is_set()

    def run(self, reader: Reader) -> None:
        # A name server or a TLS handshake can hang, and must not keep the run from ending.
        worker = threading.Thread(target=super().run, args=(reader,), name="mqtt client", daemon=True)
        worker.start()
        self._summary.closed.wait()
        worker.join(2 * _FAREWELL_SECONDS)

    def serve(self, reader: Reader) -> None:
        broker, is_orderly = None, False
        try:
            self._look_at_spool()
            broker = Broker(self._settings, self._offline)
            broker.connect()
            self._is_connected, self._status = True, (-math.inf, None, None)
            self.working()
            self._describe_channels(broker)
            while not self.has_ended(reader):
                self._publish_status(broker)
                self._deliver(broker)
            is_orderly = self._say_farewell(broker)
        finally:
            self._is_connected = False
            self._drop_spool(is_orderly)
            if broker:
                broker.close(is_orderly)

    def _describe_channels(self, broker: Broker) -> None:
        channels = {channel.name: {"unit": channel.unit} for channel in self._pipeline.monitor.channels}
        described = {
            "node": self._settings.topic,
            "sample_rate": self._pipeline.rig.sample_rate,
            "channels": channels,
        }
        broker.publish(f"{self._settings.topic}/channels", as_json(described), retain=True)

    def _publish_status(self, broker: Broker) -> None:
        """It needs no disk, so alarms get out even when the spool cannot be written."""
        when, said, message = self._status
        age, alarms = time.monotonic() - when, [(a.label, a.sample) for a in self._pipeline.monitor.alarms]
        if (message and not message.is_published()) or (age < _STATUS_SECONDS[0] and not alarms):
            return
        health = self._pipeline.health()
        parts = (*health["sources"].items(), *health["outputs"].items())
        problems = {name: part["problem"] for name, part in parts if part["problem"]}
        if (news := (alarms, problems, health["sensors"])) != said or age > _STATUS_SECONDS[1]:
            status: dict[str, Any] = {
                "node": self._settings.topic,
                "state": "online",
                "time": utc_text(time.time()),
            }
            status |= {key: health[key] for key in _STATUS_KEYS} | {"problems": problems}
            self._status = (
                time.monotonic(),
                news,
                broker.publish(self._offline[0], as_json(status), retain=True),
            )

    def _look_at_spool(self) -> None:
        """A failing disk is the summary's to report."""
        try:
            if self._spool and self._spool.is_replaced:
                self._drop_spool()
            self._spool = self._spool or Spool(self._summary.path)
            self._waiting = self._spool.waiting
        except (OSError, sqlite3.Error):
            self._drop_spool()

    def _deliver(self, broker: Broker) -> None:
        self._look_at_spool()
        spool, topic = self._spool, self._settings.topic
        if spool and self._waiting and spool.series:
            with contextlib.suppress(sqlite3.Error):
                for sequence, record in spool.take(_IN_FLIGHT - len(self._in_flight)):
                    message = broker.publish(
                        f"{topic}/{TOPICS[record.kind]}", self._encode(topic, spool.series, sequence, record)
                    )
                    self._in_flight.append((message, sequence, record))
        elif spool and not spool.series:
            self._drop_spool()  # the summary is still being made
        broker.turn(_TURN)
        while spool and self._in_flight and self._in_flight[0][0].is_published():
            self._lost += spool.delivered(*self._in_flight.popleft()[1:])
            self._messages += 1
        if spool and (not self._in_flight or self._messages % 100 == 0):
            with contextlib.suppress(sqlite3.Error):
                spool.save()

    def _say_farewell(self, broker: Broker) -> bool:
        deadline = time.monotonic() + _FAREWELL_SECONDS
        self._look_at_spool()
        while self._waiting and self._spool and time.monotonic() < deadline:
            self._deliver(broker)
        message = broker.publish(*self._offline, retain=True)
        while not message.is_published() and time.monotonic() < deadline + 1:
            broker.turn(_TURN)
        return message.is_published()

    def _drop_spool(self, is_orderly: bool = False) -> None:
        spool, self._spool = self._spool, None
        self._in_flight.clear()
        if spool:
            with contextlib.closing(spool), contextlib.suppress(sqlite3.Error):
                spool.save(is_orderly)
                self._waiting = spool.waiting

    def health(self) -> dict[str, Any]:
        state = (
            "ok"
            if self._is_connected
            else "down"
            if self.problem
            else "closed"
            if self._summary.closed.is_set()
            else "connecting"
        )
        counts = {"messages": self._messages, "waiting_messages": self._waiting, "lost_messages": self._lost}
        return {"state": state, "problem": self.problem, **counts}
