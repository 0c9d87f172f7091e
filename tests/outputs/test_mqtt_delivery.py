"""What MQTT calls delivered, against a real mosquitto that dies, freezes or refuses."""

import json
import shutil
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from benchmarks.support.servers import Heard, Mosquitto, subscriber, wait_for
from edgeforce.outputs.mqtt import broker as connection
from edgeforce.outputs.mqtt import spool
from edgeforce.outputs.mqtt.output import MqttOutput
from edgeforce.outputs.summary_store import SummaryStore
from edgeforce.recordings.stored.summary_file import Record
from edgeforce.rig.plant import MqttSettings
from tests.outputs.keeping import sql

pytestmark = pytest.mark.skipif(not shutil.which("mosquitto"), reason="needs mosquitto")


def add_events(folder, count, large=()):
    store = SummaryStore(folder / "summary.sqlite", 1e9)
    store.save(
        [Record("event", {"time": at, "name": "x" * (9000 if at in large else 9)}) for at in range(count)],
        [],
        [],
    )
    store.close()


@contextmanager
def sending(folder, port, cautions=()):
    """The real output, with no estimator behind it."""
    health = {"alarms": [], "sensors": {}, "lost_samples": 0, "seconds": 0.0, "sources": {}, "outputs": {}}
    pipeline = SimpleNamespace(
        rig=SimpleNamespace(sample_rate=100.0),
        monitor=SimpleNamespace(channels=[], alarms=[]),
        health=lambda: health | {"cautions": list(cautions)},
    )
    summary = SimpleNamespace(path=folder / "summary.sqlite", closed=threading.Event())
    output = MqttOutput(MqttSettings(host="127.0.0.1", port=port, topic="node"), pipeline, summary)
    thread = threading.Thread(target=output.run, args=(None,), daemon=True)
    thread.start()
    try:
        yield output.health
    finally:
        summary.closed.set()
        thread.join()


def sequences(heard):
    return sorted({message["sequence"] for message in heard.on("/events")})


def saving_broker(folder):
    """It knows the reader, and saves nothing more until it is stopped in good order."""
    broker = Mosquitto(
        folder, f"allow_anonymous true\npersistence true\npersistence_location {folder}/\n"
    ).start()
    with subscriber(broker.port):
        pass
    broker.stop()
    return broker


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_backlog_that_a_killed_broker_took_is_sent_again(tmp_path, monkeypatch, is_restarted):
    monkeypatch.setattr(spool, "SETTLING_SECONDS", 600.0)
    add_events(tmp_path, 500)
    with saving_broker(tmp_path) as broker:
        with sending(tmp_path, broker.port) as health:
            wait_for(lambda: health()["unconfirmed_messages"] == 500)
            if not is_restarted:
                broker.kill()
                broker.start()
                wait_for(lambda: health()["messages"] == 1000)
        if is_restarted:
            broker.kill()
            broker.start()
            with sending(tmp_path, broker.port) as health:
                wait_for(lambda: health()["messages"] == 500)
        with subscriber(broker.port) as heard:
            wait_for(lambda: sequences(heard) == list(range(1, 501)))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_time_alone_confirms_nothing_while_the_broker_is_frozen(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "SETTLING_SECONDS", 600.0)
    add_events(tmp_path, 20)
    with saving_broker(tmp_path) as broker, sending(tmp_path, broker.port) as health:
        wait_for(lambda: health()["unconfirmed_messages"] == 20)
        broker.freeze()
        monkeypatch.setattr(spool, "SETTLING_SECONDS", 0.5)
        time.sleep(1.5)
        assert health()["unconfirmed_messages"] == 20
        broker.kill()
        broker.start()
        with subscriber(broker.port) as heard:
            wait_for(lambda: sequences(heard) == list(range(1, 21)))


def test_what_is_confirmed_is_not_sent_again_unless_the_mark_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "SETTLING_SECONDS", 0.1)
    with Mosquitto(tmp_path) as broker:
        for expected in (5, 5, 15):
            add_events(tmp_path, 5)
            if expected == 15:
                sql(tmp_path, "UPDATE state SET value = replace(value, ':10,', ':14,') WHERE key = 'mqtt'")
            with sending(tmp_path, broker.port) as health:
                wait_for(lambda: health()["messages"] >= 5)
                wait_for(lambda: health()["waiting_messages"] == health()["unconfirmed_messages"] == 0)
            assert health()["messages"] == expected


@pytest.mark.parametrize(
    ("limit", "is_old"),
    [("max_packet_size", False), ("max_packet_size", True), ("message_size_limit", False)],
)
def test_an_oversized_record_blocks_no_other_and_the_cause_is_named(tmp_path, monkeypatch, limit, is_old):
    if is_old:
        connect = connection.Broker._connect

        def refusing_version_5(broker):
            if broker._client.protocol == 5:
                raise connection._OldBrokerError
            connect(broker)

        monkeypatch.setattr(connection.Broker, "_connect", refusing_version_5)
    add_events(tmp_path, 30, large=[4])
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\n{limit} 4000\n") as broker,
        subscriber(broker.port) as heard,
        sending(tmp_path, broker.port) as health,
    ):
        wait_for(lambda: 30 in sequences(heard) and health()["lost_messages"])
    assert (
        sequences(heard) == [number for number in range(1, 31) if number != 5]
        and health()["lost_messages"] == 1
    )
    (caution,) = health()["cautions"]
    assert "event record 5" in caution and "too large" in caution and limit in caution


def test_damaged_records_block_no_other_and_stay_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "SETTLING_SECONDS", 0.1)
    add_events(tmp_path, 6)
    sql(tmp_path, "UPDATE records SET body = replace(body, 'xx\"', 'xy\"') WHERE id = 2")
    sql(tmp_path, "UPDATE records SET body = replace(body, '{', 'z') WHERE id = 6")
    with Mosquitto(tmp_path) as broker, subscriber(broker.port) as heard:
        for _ in range(2):
            with sending(tmp_path, broker.port) as health:
                wait_for(lambda: health()["lost_messages"] == 2 and not health()["unconfirmed_messages"])
    assert (
        sequences(heard) == [1, 3, 4, 5] and "damaged" in health()["cautions"][0] and not health()["messages"]
    )


def test_a_topic_that_the_broker_forbids_is_not_called_delivered(tmp_path):
    add_events(tmp_path, 3)
    (tmp_path / "acl").write_text("topic write other/#\n")
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl\n") as broker:
        with sending(tmp_path, broker.port) as health:
            wait_for(lambda: "access list" in health()["problem"])
        assert (health()["messages"], health()["waiting_messages"], health()["lost_messages"]) == (0, 3, 0)


def test_the_status_has_the_cautions_or_says_that_they_do_not_fit(tmp_path):
    cautions, heard = ["Mind the gap."], Heard()
    with (
        Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 4000\n") as broker,
        subscriber(broker.port, heard),
        sending(tmp_path, broker.port, cautions),
    ):
        assert wait_for(lambda: heard.on("/status"))[0]["cautions"] == cautions
        cautions.append("x" * 5000)
        wait_for(lambda: "too large" in json.dumps(heard.on("/status")))
