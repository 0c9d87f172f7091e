"""The rig's tables for a plant's systems: `[mqtt]` and `[modbus]`."""

import ipaddress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from edgeforce.rig.section import RigPath, Section

# The TCP ports that are registered for MQTT.
_MQTT_PORT = 1883
_MQTT_TLS_PORT = 8883
Text = Annotated[str, Field(min_length=1, max_length=200)]
Port = Annotated[int, Field(ge=1, le=65535)]


def _topic(topic: str) -> str:
    if not topic.isprintable() or set(topic) & set("+#") or topic.startswith("$") or "" in topic.split("/"):
        raise ValueError(
            'a topic is words joined by "/", such as "bridge/north", with no "+", "#" or leading "$"'
        )
    return topic


def _host(host: str) -> str:
    if not host.isprintable() or set(host) & set("/@ ") or host.count(":") == 1:
        raise ValueError(
            "give the broker's name or address alone; `port`, `tls` and `username` are separate keys"
        )
    return host


def _address(address: str) -> str:
    try:
        return str(ipaddress.ip_address("127.0.0.1" if address == "localhost" else address))
    except ValueError:
        raise ValueError('give one of this computer\'s IP addresses, or "0.0.0.0" for them all') from None


class MqttSettings(Section):
    """Sends statistics, fatigue and events to a broker.

    Samples are never sent. The rig must hold no password, because it is copied into every log.
    """

    host: Annotated[Text, AfterValidator(_host)]
    """The broker's name or address."""
    port: Port | None = None
    """The broker's TCP port. Default: 1883, or 8883 with TLS."""
    topic: Annotated[Text, AfterValidator(_topic)]
    """The first part of every topic, such as `"bridge/north"`. Give each computer its own."""
    format: Literal["json", "influx"] = "json"
    """`"influx"` sends statistics and events as InfluxDB lines."""
    username: Text | None = None
    """The user name at the broker."""
    password_file: RigPath | None = None
    """A file that holds the password."""
    credential: Annotated[str, Field(pattern=r"^\w[\w.-]*$")] | None = None
    """The name of a systemd credential that holds the password. Use it instead of `password_file`."""
    tls: bool | None = None
    """Encrypts the connection. The broker's certificate and name are always verified. Default: on at port
    8883, or with `ca_file` or `certificate_file`."""
    ca_file: RigPath | None = None
    """A PEM file with the authority that signed the broker's certificate. Default: the system's authorities."""
    certificate_file: RigPath | None = None
    """A PEM file with this computer's certificate, if the broker asks for one."""
    key_file: RigPath | None = None
    """A PEM file with the private key of that certificate."""

    @property
    def uses_tls(self) -> bool:
        if self.tls is not None:
            return self.tls
        return bool(self.port == _MQTT_TLS_PORT or self.ca_file or self.certificate_file)

    @property
    def broker_port(self) -> int:
        return self.port or (_MQTT_TLS_PORT if self.uses_tls else _MQTT_PORT)

    @model_validator(mode="before")
    @classmethod
    def _holds_no_password(cls, table: Any) -> Any:
        if isinstance(table, dict) and "password" in table:
            raise ValueError(
                "a rig is copied into every log, so it may hold no password; use `password_file` or `credential`"
            )
        return table

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if self.password_file and self.credential:
            raise ValueError("`password_file` and `credential` both give the password; keep one")
        if (self.password_file or self.credential) and not self.username:
            raise ValueError("a password needs a `username`; add it")
        if self.key_file and not self.certificate_file:
            raise ValueError("`key_file` needs its `certificate_file`; add it")
        if not self.uses_tls and (self.ca_file or self.certificate_file):
            raise ValueError("a certificate has no effect with tls = false; remove one or the other")
        return self


class ModbusSettings(Section):
    """A read-only Modbus server. `edgeforce check` prints its register map."""

    port: Port | Text
    """A port number for Modbus TCP, or the name of a serial port for Modbus RTU."""
    address: Annotated[str, AfterValidator(_address)] | None = None
    """TCP: the IP address to listen on. Default: `"127.0.0.1"`. Modbus has no passwords, so use another
    address only on a network that you trust."""
    baud: Annotated[int, Field(ge=1200, le=1_000_000)] | None = None
    """RTU: the baud rate, with 8 data bits and 1 stop bit. Default: 19200."""
    parity: Literal["even", "odd", "none"] | None = None
    """RTU: the parity. Default: `"even"`."""
    unit: Annotated[int, Field(ge=1, le=247)] = 1
    """The unit number. RTU answers only this number, and TCP answers any."""
    word_order: Literal["big", "little"] = "big"
    """`"big"` puts the high word of a 32-bit value first, and `"little"` the low word."""
    peak_window: Annotated[float, Field(ge=0.01, le=3600)] = 1.0
    """The time that the peak registers cover, in s. They may cover up to 5 % more. Make it longer than the
    PLC's polling interval."""

    @model_validator(mode="after")
    def _keys_fit_the_port(self) -> Self:
        if isinstance(self.port, str) and self.port.isdecimal():
            raise ValueError(f"a TCP port is a number; write port = {self.port}, without quotes")
        for key in ("address",) if isinstance(self.port, str) else ("baud", "parity"):
            if getattr(self, key) is not None:
                kind = "a serial port" if isinstance(self.port, str) else "TCP"
                raise ValueError(f"{key} has no effect on {kind}; remove it")
        return self
