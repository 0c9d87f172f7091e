"""Real servers on loopback, for tests and benchmarks."""

import getpass
import json
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress

from paho.mqtt import client as paho


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true\n"):
        self.port, self._file = free_port(), folder / "mosquitto.conf"
        head = f"user {getpass.getuser()}\nmax_queued_messages 0\nlistener {self.port} 127.0.0.1\n"
        self._file.write_text(head + settings)
        self._process = None

    def start(self):
        self._process = subprocess.Popen(["mosquitto", "-c", self._file], stderr=subprocess.DEVNULL)
        wait_for(lambda: listens(self.port) or self._process.poll() is not None)
        assert self._process.poll() is None
        return self

    def kill(self):
        self._process.kill()
        self._process.wait()

    def freeze(self):
        """Its connections stay open and silent, as after a power cut."""
        self._process.send_signal(signal.SIGSTOP)

    def stop(self):
        self._process.terminate()
        self._process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.kill()


class Heard(list):
    """Topics and payloads, in the order of arrival."""

    def on(self, ending):
        return [json.loads(payload) for topic, payload in list(self) if topic.endswith(ending)]


@contextmanager
def subscriber(port, heard=None, prepare=lambda client: None, name="reader"):
    """Its session is persistent, as a database's should be."""
    heard, subscribed = Heard() if heard is None else heard, []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False)
    client.on_connect = lambda *_: client.subscribe("#", qos=1)
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.on_message = lambda _client, _data, message: heard.append((message.topic, message.payload))
    client.reconnect_delay_set(1, 1)
    prepare(client)
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        wait_for(lambda: subscribed)
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()
