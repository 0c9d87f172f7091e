"""One connection to the broker, with its failures in plain words."""

import contextlib
import hashlib
import os
import socket
import ssl
import time
from pathlib import Path
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from edgeforce.outputs.optional import OutputError
from edgeforce.rig.plant import MqttSettings

_KEEPALIVE, _CONNECT_SECONDS = 30, 4.0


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

    def __init__(self, settings: MqttSettings, will: tuple[str, str]) -> None:
        self._place = f"the broker at {settings.host} port {settings.broker_port}"
        self._settings = settings
        # The same after a power cut, so that the dead connection's will cannot come after our new status.
        name = (
            "edgeforce" + hashlib.sha256(f"{socket.gethostname()} {settings.topic}".encode()).hexdigest()[:14]
        )
        self._client = client = paho.Client(CallbackAPIVersion.VERSION2, name, reconnect_on_failure=False)
        self._answer: Any = None
        client.on_connect = lambda _client, _data, _flags, reason, _properties: setattr(
            self, "_answer", reason
        )
        client.connect_timeout = _CONNECT_SECONDS
        client.will_set(*will, qos=1, retain=True)
        if settings.username:
            client.username_pw_set(settings.username, read_password(settings))  # type: ignore[arg-type]
        if settings.uses_tls:
            client.tls_set_context(tls_context(settings))

    def connect(self) -> None:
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
        if isinstance(line := self._client.socket(), socket.socket):
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        deadline = time.monotonic() + _CONNECT_SECONDS
        while self._answer is None and time.monotonic() < deadline and not self._client.loop(0.1):
            pass
        if self._answer is None:
            remedy = "`certificate_file`" if self._settings.uses_tls else "whether it needs tls = true"
            raise OutputError(f"{self._place} did not answer as an MQTT broker; check `port`, and {remedy}")
        if self._answer.is_failure:
            raise OutputError(f"{self._place} refused us ({self._answer}); check `username` and the password")

    def publish(self, topic: str, payload: str, retain: bool = False) -> paho.MQTTMessageInfo:
        message = self._client.publish(topic, payload, qos=1, retain=retain)
        self._check(message.rc)
        return message

    def turn(self, seconds: float) -> None:
        self._check(self._client.loop(seconds))

    def _check(self, code: int) -> None:
        if code:
            raise OutputError(f"the connection to {self._place} was lost")

    def close(self, is_orderly: bool) -> None:
        """Unless it is orderly, the broker publishes the will."""
        with contextlib.suppress(OSError):
            if is_orderly:
                self._client.disconnect()
            if line := self._client.socket():
                line.close()
