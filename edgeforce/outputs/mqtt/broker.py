"""One connection to the broker, with its failures in plain words."""

import contextlib
import hashlib
import math
import os
import socket
import ssl
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from edgeforce.outputs.optional import OutputError
from edgeforce.rig.plant import MqttSettings

_KEEPALIVE = 30  # seconds
_CONNECT_SECONDS = 4.0  # the longest wait for the connection, and for the broker's answer
_WINDOW = 16  # records in flight; mosquitto takes 20 messages
_OTHER_MESSAGES = 4  # the status and the like, which may be in flight beside the records
_HEADER_BYTES = 10  # of a PUBLISH packet besides its topic and payload, at most
_UNSUPPORTED_VERSION = 0x84  # the MQTT 5 reason code "unsupported protocol version"
_REFUSES_THIS_MESSAGE = (0x95, 0x99)  # too large; not a valid payload


class ConnectionLostError(OutputError):
    """With no reason given."""


class TooLargeError(OutputError):
    """The broker has said that it takes no message of this size."""


class _OldBrokerError(OutputError):
    """It may not speak MQTT 5."""


@dataclass
class Message:
    topic: str
    size: int
    sent_at: float
    """By `time.monotonic`."""
    is_answered: bool = False
    refusal: str = ""
    """Why the broker will never take it, if it has said so."""


def read_password(settings: MqttSettings) -> bytes | None:
    """Read at each connection, so that a new password needs no restart."""
    if settings.credential and "CREDENTIALS_DIRECTORY" not in os.environ:
        raise OutputError(
            f"there is no credential {settings.credential!r}; add LoadCredential= to the service"
        )
    path = (
        Path(os.environ["CREDENTIALS_DIRECTORY"], settings.credential)
        if settings.credential
        else settings.password_file
    )
    if path is None:
        return None
    try:
        with Path(path).open("rb") as file:
            return file.read(4096).removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
    except OSError as error:
        raise OutputError(f"cannot read the password in {path}: {error.strerror}") from error


def tls_context(settings: MqttSettings) -> ssl.SSLContext:
    """It verifies the broker's certificate and name; no key turns that off."""
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.certificate_file:
            context.load_cert_chain(settings.certificate_file, settings.key_file, password="")
    except OSError as error:
        files = ", ".join(filter(None, (settings.ca_file, settings.certificate_file, settings.key_file)))
        reason = (
            "give PEM files, and a key with no passphrase"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise OutputError(f"cannot load {files}: {reason}") from error
    return context


class Broker:
    """It subscribes to nothing. Only the thread that made it may use it; `turn` moves the bytes."""

    def __init__(self, settings: MqttSettings, will: tuple[str, str], version: MQTTProtocolVersion) -> None:
        self._place = f"the broker at {settings.host} port {settings.broker_port}"
        self._settings = settings
        # The same after a power cut, so that the dead connection's will cannot come after our new status.
        name = (
            "edgeforce" + hashlib.sha256(f"{socket.gethostname()} {settings.topic}".encode()).hexdigest()[:14]
        )
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2, name, protocol=version, reconnect_on_failure=False
        )
        self._answer: Any = None
        self._largest = math.inf
        self._unanswered: dict[int, Message] = {}
        self._objection = ""
        self.window = _WINDOW
        """How many records may be in flight."""
        self.alive_at = -math.inf
        """When the latest message that it has answered was sent."""
        client.on_connect, client.on_publish = self._on_connect, self._on_answer
        client.connect_timeout = _CONNECT_SECONDS
        client.will_set(*will, qos=1, retain=True)
        if settings.username:
            client.username_pw_set(settings.username, read_password(settings))  # type: ignore[arg-type]
        if settings.uses_tls:
            client.tls_set_context(tls_context(settings))

    @classmethod
    def connected(cls, settings: MqttSettings, will: tuple[str, str]) -> "Broker":
        """By MQTT 5, in which a broker says what it refuses; or else by 3.1.1."""
        with contextlib.suppress(_OldBrokerError):
            return cls(settings, will, MQTTProtocolVersion.MQTTv5)._connected()
        return cls(settings, will, MQTTProtocolVersion.MQTTv311)._connected()

    def _connected(self) -> "Broker":
        try:
            self._connect()
        except BaseException:
            self.close(is_orderly=False)
            raise
        return self

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, properties: Any) -> None:
        self._answer = reason
        self._largest = getattr(properties, "MaximumPacketSize", math.inf)
        self.window = max(1, min(_WINDOW, getattr(properties, "ReceiveMaximum", 65535) - _OTHER_MESSAGES))

    def _on_answer(self, _client: Any, _data: Any, number: int, reason: Any, _properties: Any) -> None:
        message = self._unanswered.pop(number)
        if reason.is_failure and reason.value not in _REFUSES_THIS_MESSAGE:
            self._objection = (
                f"{self._place} refuses messages on {message.topic} ({reason}); "
                "check `topic` against its access list, and its limits"
            )
            return
        if reason.is_failure:
            message.refusal = f"{self._place} refuses a message of {message.size} bytes ({reason})"
        message.is_answered, self.alive_at = True, max(self.alive_at, message.sent_at)

    @property
    def is_idle(self) -> bool:
        return not self._unanswered

    def _connect(self) -> None:
        try:
            self._client.connect(self._settings.host, self._settings.broker_port, _KEEPALIVE)
        except ssl.SSLCertVerificationError as error:
            raise OutputError(
                f"the certificate of {self._place} is not trusted ({error.verify_message}); check `host` and `ca_file`"
            ) from error
        except (ssl.SSLError, ConnectionResetError) as error:
            raise OutputError(f"{self._place} would not start TLS; check `port` and `tls`") from error
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or "no answer"
            raise OutputError(
                f"cannot reach {self._place} ({reason}); check that it runs, and `host` and `port`"
            ) from error
        line = self._client.socket()
        if isinstance(line, socket.socket):
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        deadline = time.monotonic() + _CONNECT_SECONDS
        while self._answer is None and time.monotonic() < deadline and not self._client.loop(0.1):
            pass
        if self._answer is None:
            remedy = "`certificate_file`" if self._settings.uses_tls else "whether it needs tls = true"
            raise _OldBrokerError(
                f"{self._place} did not answer as an MQTT broker; check `port`, and {remedy}"
            )
        if self._answer.value == _UNSUPPORTED_VERSION:
            raise _OldBrokerError(f"{self._place} supports neither MQTT 5 nor 3.1.1; use another broker")
        if self._answer.is_failure:
            raise OutputError(
                f"{self._place} refused the connection ({self._answer}); check `username` and the password"
            )

    def publish(self, topic: str, payload: str, retain: bool = False) -> Message:
        message = Message(topic, len(payload.encode()), time.monotonic())
        if message.size + len(topic.encode()) + _HEADER_BYTES > self._largest:
            raise TooLargeError(
                f"too large: it has {message.size} bytes, and {self._place} takes packets of {self._largest}; "
                "raise its max_packet_size"
            )
        # If the sending fails, so does the next `turn`.
        self._unanswered[self._client.publish(topic, payload, qos=1, retain=retain).mid] = message
        return message

    def turn(self, seconds: float) -> None:
        try:
            code = self._client.loop(seconds)
        except (ValueError, KeyError):  # an answer that the standard does not allow
            code = paho.MQTT_ERR_PROTOCOL
        if self._objection:
            raise OutputError(self._objection)
        if code:
            raise ConnectionLostError(f"the connection to {self._place} was lost")

    def close(self, is_orderly: bool) -> None:
        """Unless it is orderly, the broker publishes the will."""
        with contextlib.suppress(OSError):
            if is_orderly:
                self._client.disconnect()
            line = self._client.socket()
            if line:
                line.close()
