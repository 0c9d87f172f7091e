"""Keeps a connection to the broker, over which go the summary's records and the node's retained status."""

import contextlib
import math
import threading
import time
from typing import Any

from edgeforce.monitoring.records import utc_text
from edgeforce.outputs.mqtt.broker import Broker, ConnectionLostError, Message, TooLargeError
from edgeforce.outputs.mqtt.delivery import Delivery
from edgeforce.outputs.mqtt.payloads import TOPICS, as_json, influx_status
from edgeforce.outputs.optional import OptionalOutput
from edgeforce.outputs.summary import SummaryOutput
from edgeforce.rig.plant import MqttSettings
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader

_LEAST_STATUS_SECONDS = 1.0  # between two, unless an alarm is on
_MOST_STATUS_SECONDS = 600.0  # an unchanged status is sent again after this long
_FAREWELL_SECONDS = 3.0  # for the last messages at a stop; a dead broker must not delay the stop for long
_STATUS_KEYS = ("alarms", "sensors", "lost_samples", "seconds", "cautions")


class MqttOutput(OptionalOutput):
    name, title = "mqtt", "MQTT"

    def __init__(self, settings: MqttSettings, pipeline: Pipeline, summary: SummaryOutput) -> None:
        self._settings, self._pipeline, self._summary = settings, pipeline, summary
        self._offline = f"{settings.topic}/status", as_json({"node": settings.topic, "state": "offline"})
        self._delivery = Delivery(settings, summary.path)
        self._status: Message | None = None
        self._news: object = None
        """What the latest status said."""
        self._alarms: set[tuple[str, str]] = set()
        """The name and sensor of each that has been on."""
        self._oversized: dict[str, str] = {}
        self._is_connected = False

    def has_ended(self, reader: Reader) -> bool:
        return self._summary.closed.is_set()

    def run(self, reader: Reader) -> None:
        def work() -> None:
            with contextlib.closing(self._delivery):
                OptionalOutput.run(self, reader)

        # A name server or a TLS handshake can hang, and must not keep the run from ending.
        worker = threading.Thread(target=work, name="mqtt client", daemon=True)
        worker.start()
        self._summary.closed.wait()
        worker.join(2 * _FAREWELL_SECONDS)

    def serve(self, reader: Reader) -> None:
        broker, is_orderly, is_lost = None, False, False
        try:
            self._delivery.look()
            broker = Broker.connected(self._settings, self._offline)
            self._is_connected, self._status = True, None
            self._describe_channels(broker)
            while not self.has_ended(reader):
                self._publish_status(broker)
                self._delivery.turn(broker)
                if self.problem and broker.alive_at > -math.inf:
                    self.working()
            is_orderly = self._say_farewell(broker)
            self.working()
        except ConnectionLostError:
            is_lost = True
            raise
        finally:
            self._is_connected = False
            self._delivery.connection_ended(is_lost)
            if broker:
                broker.close(is_orderly)

    def _offer(self, broker: Broker, ending: str, payload: str, retain: bool) -> Message | None:
        """None if it is too large."""
        try:
            return broker.publish(f"{self._settings.topic}/{ending}", payload, retain)
        except TooLargeError as error:
            self._oversized[ending] = f"A message for MQTT's topic {ending!r} was {error}."
            return None

    def _describe_channels(self, broker: Broker) -> None:
        channels = {channel.name: {"unit": channel.unit} for channel in self._pipeline.monitor.channels}
        described = {
            "node": self._settings.topic,
            "sample_rate": self._pipeline.rig.sample_rate,
            "channels": channels,
        }
        self._offer(broker, "channels", as_json(described), retain=True)

    def _publish_status(self, broker: Broker) -> None:
        """It needs no disk, so alarms get out even when the spool cannot be written."""
        last, alarms = self._status, [(alarm.label, alarm.sample) for alarm in self._pipeline.monitor.alarms]
        age = time.monotonic() - last.sent_at if last else math.inf
        if (last and not last.is_answered) or (age < _LEAST_STATUS_SECONDS and not alarms):
            return
        health = self._pipeline.health()
        parts = (*health["sources"].items(), *health["outputs"].items())
        problems = {name: part["problem"] for name, part in parts if part["problem"]}
        problems.pop(self.name, None)  # whoever reads this knows better
        # A caution's numbers change all the time; its words are the news.
        words = ["".join(filter(str.isalpha, caution)) for caution in health["cautions"]]
        news = alarms, problems, health["sensors"], words
        is_news = news != self._news or age > _MOST_STATUS_SECONDS
        if not (is_news or self._delivery.needs_a_sign_of_life):
            return
        head = {"node": self._settings.topic, "state": "online", "time": utc_text(time.time())}
        status = head | {key: health[key] for key in _STATUS_KEYS} | {"problems": problems}
        brief = head | {
            "alarms": health["alarms"],
            "cautions": ["The whole status is too large for the broker."],
        }
        self._news = news
        self._status = (
            self._offer(broker, "status", as_json(status), retain=True)
            or self._offer(broker, "status", as_json(brief), retain=True)
            or broker.publish(self._offline[0], as_json(head), retain=True)
        )
        if is_news:
            self._publish_status_lines(broker, health, is_online=True)

    def _publish_status_lines(self, broker: Broker, health: dict[str, Any], is_online: bool) -> None:
        """An event is sent only when it ends, so the database needs these to know of an alarm that stays on."""
        if self._settings.format == "influx":
            self._alarms |= {(alarm["name"], alarm.get("sensor", "")) for alarm in health["alarms"]}
            lines = influx_status(self._settings.topic, time.time(), health, self._alarms, is_online)
            if not self._offer(broker, TOPICS["event"], "".join(lines), retain=False):
                for line in lines:
                    self._offer(broker, TOPICS["event"], line, retain=False)

    def _say_farewell(self, broker: Broker) -> bool:
        deadline = time.monotonic() + _FAREWELL_SECONDS
        self._delivery.look()
        while self._delivery.waiting and time.monotonic() < deadline:
            self._delivery.turn(broker)
            self._delivery.look()
        self._publish_status_lines(broker, self._pipeline.health(), is_online=False)
        message = broker.publish(*self._offline, retain=True)
        while not message.is_answered and time.monotonic() < deadline + 1:
            broker.turn(0.2)
        return message.is_answered

    def health(self) -> dict[str, Any]:
        state = (
            "down"
            if self.problem
            else "ok"
            if self._is_connected
            else "closed"
            if self._summary.closed.is_set()
            else "connecting"
        )
        counts = self._delivery.health()
        cautions = [*counts["cautions"], *self._oversized.copy().values()]
        return {"state": state, "problem": self.problem, **counts, "cautions": cautions}
