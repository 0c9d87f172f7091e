"""Many nodes on one mosquitto, on loopback.

    python -m benchmarks.fleet many [--nodes 200]    a day of each node's records, with the broker restarted meanwhile
    python -m benchmarks.fleet outage                a real run; the broker is killed for a minute, the node meanwhile
    python -m benchmarks.fleet power                 the broker is killed after a backlog; then frozen, and killed

In `many` a node is the real summary, spool and MQTT output, in a thread, with no sensors or estimator behind it.
"""

import argparse
import json
import logging
import multiprocessing
import socket
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from benchmarks.monitoring import RATE, month_header
from benchmarks.support.commands import example, started, write_rig
from benchmarks.support.records import MONDAY, monitor_of
from benchmarks.support.servers import Mosquitto, subscriber, wait_for
from edgeforce.outputs.mqtt.output import MqttOutput
from edgeforce.outputs.summary_store import SummaryStore
from edgeforce.recordings.stored.summary_file import Record, open_summary
from edgeforce.rig.plant import MqttSettings

TOPICS = {"statistics": "statistics", "event": "events"}


def persistent(folder: Path) -> Mosquitto:
    settings = (
        f"allow_anonymous true\npersistence true\npersistence_location {folder}/\nautosave_interval 10\n"
    )
    return Mosquitto(folder, settings)


def one_day():
    """The channels, and the records: 144 intervals and 48 events. Only a part of each interval is sampled."""
    monitor, random = monitor_of(month_header()), np.random.default_rng(0)
    for interval in range(144):
        rows = np.column_stack([random.normal(size=(2000, 11)) * 5, np.zeros(2000)])
        rows[1000, 7] += 60 * (interval % 3 == 0)
        monitor.set_clock(MONDAY + 600 * interval)
        monitor.push(rows)
    monitor.interrupt()
    return monitor.channels, [Record(record.kind, record.body) for record in monitor.records]


class Node:
    def __init__(self, folder: Path, port: int, channels, form: str = "json") -> None:
        folder.mkdir()
        topic, self.store = f"bridge/{folder.name}", SummaryStore(folder / "summary.sqlite", 1e9)
        self.store.save([], [], [])
        health = {
            "alarms": [],
            "sensors": {c.name: "ok" for c in channels[:6]},
            "lost_samples": 0,
            "seconds": 0.0,
            "cautions": [],
        }
        pipeline = SimpleNamespace(
            rig=SimpleNamespace(sample_rate=RATE),
            monitor=SimpleNamespace(channels=channels, alarms=[]),
            health=lambda: health | {"sources": {}, "outputs": {}},
        )
        self._summary = SimpleNamespace(path=self.store.path, closed=threading.Event())
        settings = MqttSettings(host="127.0.0.1", port=port, topic=topic, format=form)
        self.output = MqttOutput(settings, pipeline, self._summary)
        self._thread = threading.Thread(target=self.output.run, args=(None,), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._summary.closed.set()

    def join(self) -> None:
        self._thread.join()
        self.store.close()


def tally(heard, expected: dict[str, int]) -> str:
    """`expected` is the number of messages on each topic."""
    sequences = {topic: [] for topic in expected}
    for topic, payload in list(heard):
        if topic in sequences:
            sequences[topic].append(json.loads(payload)["sequence"])
    firsts = {topic: list(dict.fromkeys(found)) for topic, found in sequences.items()}
    unique, total = sum(map(len, firsts.values())), sum(expected.values())
    disordered = sum(found != sorted(found) for found in firsts.values())
    duplicates = sum(map(len, sequences.values())) - unique
    return (
        f"{total} messages: {total - unique} lost, {duplicates} duplicates, {disordered} topics out of order"
    )


def settle(heard) -> None:
    count = -1
    while count < (count := len(heard)):
        time.sleep(3)


def bytes_for_a_day(folder: Path, port: int, channels, records, form: str) -> int:
    """Counted by a relay between one node and the broker."""
    sent = []

    def carry(source, target, counts):
        with suppress(OSError):
            while data := source.recv(65536):
                counts.append(len(data))
                target.sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as relay:
        node = Node(folder / form, relay.getsockname()[1], channels, form)
        with relay.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
            for ends in ((near, far, sent), (far, near, [])):
                threading.Thread(target=carry, args=ends, daemon=True).start()
            node.store.save(records, [], [])
            wait_for(lambda: node.output.health()["messages"] == len(records))
            node.stop()
            node.join()
    return sum(sent)


def group_of_nodes(folder: Path, port: int, numbers, channels, records, halfway) -> None:
    """A process takes 50, since the MQTT library cannot wait on more than 1024 open files."""
    logging.disable(logging.WARNING)  # each node would report the restart
    nodes = [Node(folder / f"node{number}", port, channels) for number in numbers]
    healths = [node.output.health for node in nodes]
    wait_for(lambda: all(health()["state"] == "ok" for health in healths))
    for first in range(0, len(records), 48):
        for node in nodes:
            node.store.save(records[first : first + 48], [], [])
        if first == 48:
            halfway.wait(300)
    time.sleep(1)
    wait_for(lambda: all(of()["state"] == "ok" and not of()["waiting_messages"] for of in healths), 600)
    for step in (Node.stop, Node.join):
        for node in nodes:
            step(node)


def many(folder: Path, count: int) -> None:
    channels, records = one_day()
    parts = np.array_split(range(count), -(-count // 50))
    halfway = multiprocessing.Barrier(len(parts) + 1)
    with persistent(folder) as broker:
        with subscriber(broker.port) as heard:
            began = time.perf_counter()
            groups = [
                multiprocessing.Process(
                    target=group_of_nodes,
                    args=(folder, broker.port, part, channels, records, halfway),
                    daemon=True,
                )
                for part in parts
            ]
            for group in groups:
                group.start()
            halfway.wait(300)
            broker.stop()
            broker.start()
            for group in groups:
                group.join()
            settle(heard)
            elapsed = time.perf_counter() - began
        counts = {name: sum(record.kind == kind for record in records) for kind, name in TOPICS.items()}
        expected = {f"bridge/node{number}/{name}": counts[name] for number in range(count) for name in counts}
        print(f"{count} nodes, a day each, in {elapsed:.0f} s: {tally(heard, expected)}")
        for form in ("json", "influx"):
            size = bytes_for_a_day(folder, broker.port, channels, records, form)
            print(f"{form}: {size / 1e3:.0f} kB for a day's {counts} of {len(channels)} channels")


def outage(folder: Path) -> None:
    with persistent(folder) as broker, subscriber(broker.port) as heard:
        broker.stop()  # so that it has saved the subscription
        broker.start()
        mqtt = {"host": "127.0.0.1", "port": broker.port, "topic": "node"}
        event = [{"name": "knock", "channel": "tip", "above": 3.5}]
        write_rig(folder, example(statistics={"interval": 1.0}, event=event, mqtt=mqtt))
        with started("run", "rig.toml", cwd=folder) as run:
            run.until(lambda: len(heard.on("/events")) > 5)
            broker.kill()
            time.sleep(30)
        with started("run", "rig.toml", cwd=folder) as run:
            time.sleep(30)
            broker.start()
            time.sleep(10)
            run.stop()
        settle(heard)
    with open_summary(folder / "logs") as summary:
        print(
            tally(heard, {f"node/{name}": len(list(summary.records(kind))) for kind, name in TOPICS.items()})
        )


def power(folder: Path) -> None:
    """The reader is away, so only what the broker has saved, or is sent again, can arrive."""
    channels, records = one_day()
    with persistent(folder) as broker:
        with subscriber(broker.port):
            pass
        broker.stop()  # so that it has saved the subscription
        broker.start()
        node = Node(folder / "node", broker.port, channels)
        for is_frozen in (False, True):
            before = node.output.health()["messages"]
            node.store.save(2 * records, [], [])
            wait_for(lambda: node.output.health()["messages"] >= before + 2 * len(records))  # noqa: B023
            if is_frozen:
                broker.freeze()
                time.sleep(25)
            broker.kill()
            broker.start()
            time.sleep(10)
            wait_for(lambda: not node.output.health()["unconfirmed_messages"])
        node.stop()
        node.join()
        with subscriber(broker.port) as heard:
            settle(heard)
    counts = {name: 4 * sum(record.kind == kind for record in records) for kind, name in TOPICS.items()}
    print(tally(heard, {f"bridge/node/{name}": count for name, count in counts.items()}))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.fleet", description=__doc__)
    parser.add_argument("which", choices=["many", "outage", "power"])
    parser.add_argument("--nodes", type=int, default=200)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.which == "many":
            many(Path(folder), arguments.nodes)
        else:
            {"outage": outage, "power": power}[arguments.which](Path(folder))


if __name__ == "__main__":
    main()
