"""Against a real mosquitto and a real InfluxDB, on loopback."""

import json
import os
import shutil
import subprocess
import tomllib
import urllib.parse
import urllib.request
from pathlib import Path

import pytest
from paho.mqtt.client import topic_matches_sub

import edgeforce
from benchmarks.support.commands import example, started, write_rig
from benchmarks.support.servers import Heard, Mosquitto, free_port, listens, subscriber, wait_for
from edgeforce.outputs.mqtt.spool import Spool
from edgeforce.outputs.summary_store import SummaryStore
from edgeforce.recordings.stored.summary_file import Record, open_summary
from edgeforce.rig.loading import parse_rig

pytestmark = pytest.mark.skipif(not shutil.which("mosquitto"), reason="needs mosquitto")
AWKWARD = 'a b,c=d "e" #/+ \\'
SECRET = "correct-horse-7"


def node(port, name="knock", **mqtt):
    return example(
        statistics={"interval": 0.25},
        fatigue=[{"name": name, "channel": "tip", "curve": {"slope": 3, "range": 10.0}}],
        event=[{"name": name, "channel": "tip", "above": 3.5, "after": 0.05}],
        realtime={"max_backlog": 30.0},
        mqtt={"host": "127.0.0.1", "port": port, "topic": "bridge/north"} | mqtt,
    )


def recorded(folder, kind):
    with open_summary(folder) as summary:
        return [record.body for record in summary.records(kind)] if summary else []


def test_the_broker_and_the_node_are_killed_and_every_record_arrives_in_order(tmp_path):
    heard, logs = Heard(), tmp_path / "logs"
    with Mosquitto(tmp_path) as broker:
        write_rig(tmp_path, node(broker.port))
        with started("run", "rig.toml", cwd=tmp_path) as run:
            with subscriber(broker.port, heard):
                run.until(lambda: heard.on("/events"))
                broker.kill()
            run.until_it_says("MQTT is down")
            before = len(recorded(logs, "event"))
            run.until(lambda: len(recorded(logs, "event")) > before + 1)
        broker.start()
        with subscriber(broker.port, heard):
            health = edgeforce.run(edgeforce.load_rig(tmp_path / "rig.toml"), 1)
            wait_for(lambda: heard.on("/status")[-1]["state"] == "offline")
    for kind, topic, key in (("statistics", "/statistics", "channels"), ("event", "/events", "peak")):
        firsts = {}
        for message in heard.on(topic):
            assert firsts.setdefault(message["sequence"], message) == message  # a duplicate is the same
        assert len(heard.on(topic)) > len(firsts)  # what the killed broker may not have saved came again
        assert list(firsts) == list(range(1, len(firsts) + 1))
        assert [message[key] for message in firsts.values()] == [body[key] for body in recorded(logs, kind)]
    assert health["outputs"]["mqtt"]["waiting_messages"] == health["outputs"]["mqtt"]["lost_messages"] == 0
    assert heard.on("/statistics")[-1]["fatigue"][0]["damage"] == pytest.approx(
        edgeforce.report(logs)["fatigue"][0]["damage"]
    )


def test_status_is_retained_shows_an_alarm_and_has_a_will(tmp_path):
    with Mosquitto(tmp_path) as broker:
        write_rig(
            tmp_path, node(broker.port) | {"event": [{"name": "always", "channel": "tip", "above": -1e6}]}
        )
        with started("run", "rig.toml", cwd=tmp_path) as run, subscriber(broker.port) as heard:
            run.until(lambda: any(status["alarms"] for status in heard.on("/status")))
            with subscriber(broker.port, name="latecomer") as late:
                wait_for(lambda: late.on("/status") and late.on("/channels"))
            assert late.on("/status")[0]["state"] == "online" and late.on("/channels")[0]["channels"][
                "tip"
            ] == {"unit": "N"}
            run.process.kill()
            wait_for(lambda: heard.on("/status")[-1]["state"] == "offline")


def test_what_the_cap_deleted_before_delivery_is_counted(tmp_path):
    store = SummaryStore(tmp_path / "summary.sqlite", 100_000)
    store.save([Record("event", {"time": time, "filling": "x" * 5000}) for time in range(50)], [], [])
    _, deleted = store.trim()
    spool = Spool(store.path)
    for row in spool.take(100):
        spool.passed(row)
    assert spool.lost[0] == deleted > 0 == spool.waiting
    spool.close()
    store.close()


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A broker with the shipped configuration: TLS, passwords, and a topic for each node."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder = tmp_path_factory.mktemp("broker")
    for name in ("server", "other"):
        request = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=broker"
        )
        files = f"-addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt"
        subprocess.run(f"{request} {files}".split(), cwd=folder, check=True, capture_output=True)
    (folder / "passwords").write_text(f"north:{SECRET}\ntelegraf:reader\n")
    subprocess.run(["mosquitto_passwd", "-U", folder / "passwords"], check=True)
    deploy = Path(__file__).parents[2] / "deploy" / "fleet"
    shutil.copy(deploy / "acl", folder)
    lines = (deploy / "mosquitto.conf").read_text().splitlines(keepends=True)
    settings = "".join(line for line in lines if not line.startswith("listener"))
    for place in ("/etc/mosquitto/certs", "/etc/mosquitto", "/var/lib/mosquitto"):
        settings = settings.replace(place, str(folder))
    (folder / "right").write_text(SECRET + "\n")
    (folder / "wrong").write_text("not-" + SECRET)
    with Mosquitto(folder, settings) as broker:
        yield folder, broker.port


def test_tls_and_a_systemd_credential_work_and_the_password_goes_nowhere(guarded, tmp_path, monkeypatch):
    folder, port = guarded
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(folder))

    def as_the_database(client):
        client.tls_set(str(folder / "server.crt"))
        client.username_pw_set("telegraf", "reader")

    with subscriber(port, prepare=as_the_database) as heard:
        rig = node(port, username="north", credential="right", ca_file=str(folder / "server.crt"))
        health = edgeforce.run(parse_rig(rig), 0.6, out=tmp_path)
        wait_for(lambda: len(heard.on("/statistics")) >= 3)
    assert all(SECRET.encode() not in path.read_bytes() for path in tmp_path.iterdir())
    assert SECRET not in f"{health} {heard}"
    with pytest.raises(edgeforce.InputError, match="password_file") as refusal:
        parse_rig(node(port, password=SECRET))
    assert SECRET[:7] not in str(refusal.value)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"password_file": "wrong", "ca_file": "server.crt"}, "check `username` and the password"),
        ({"password_file": "right", "ca_file": "other.crt"}, "is not trusted"),
        ({"password_file": "right", "tls": True}, "is not trusted"),
        ({"password_file": "right"}, "tls = true"),
        ({"password_file": "absent"}, "cannot read the password"),
        ({"ca_file": "right"}, "give PEM files"),
    ],
)
def test_a_wrong_password_or_certificate_gives_one_message_and_logging_goes_on(
    guarded, tmp_path, caplog, keys, cause
):
    folder, port = guarded
    health = edgeforce.run(parse_rig(node(port, username="north", **keys), folder), 0.6, out=tmp_path)
    (message,) = [message for message in caplog.messages if "MQTT" in message]
    assert cause in message and SECRET not in caplog.text and cause in health["outputs"]["mqtt"]["problem"]
    assert health["outputs"]["log"]["samples"] == 1200 and health["outputs"]["mqtt"]["waiting_messages"] >= 3


@pytest.fixture
def influx(tmp_path):
    if not shutil.which("influxd"):
        pytest.skip("needs InfluxDB")
    port, settings = free_port(), tmp_path / "influx.conf"
    settings.write_text(
        f'reporting-enabled = false\nreporting-disabled = true\nbind-address = "127.0.0.1:{free_port()}"\n'
        f'[meta]\ndir = "{tmp_path}/meta"\n[data]\ndir = "{tmp_path}/data"\nwal-dir = "{tmp_path}/wal"\n'
        f'[http]\nbind-address = "127.0.0.1:{port}"\n[monitor]\nstore-enabled = false\n'
    )
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path, body=b"", **query):
        with opener.open(
            f"http://127.0.0.1:{port}/{path}?{urllib.parse.urlencode(query | {'db': 'edgeforce'})}", body
        ) as reply:
            return json.loads(reply.read() or "{}").get("results", [{}])[0]

    with subprocess.Popen(
        ["influxd", "-config", settings], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as server:
        try:
            wait_for(lambda: listens(port))
            ask("query", q="CREATE DATABASE edgeforce")
            yield ask
        finally:
            server.kill()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX paths")
def test_influxdb_takes_the_lines_once_and_answers_the_dashboard(tmp_path, influx):
    with Mosquitto(tmp_path) as broker, subscriber(broker.port) as heard:
        rig = node(broker.port, AWKWARD, format="influx")
        rig["virtual"][0]["name"] = AWKWARD
        rig["event"].append({"name": AWKWARD + "on", "channel": "tip", "above": -1e6})
        edgeforce.run(parse_rig(rig), 1, out=tmp_path / "logs")
        wait_for(lambda: heard.on("/status") and heard.on("/status")[-1]["state"] == "offline")
    assert {topic for topic, _ in heard} == {
        f"bridge/north/{end}" for end in ("status", "channels", "statistics", "events")
    }
    for topic, payload in heard * 2:
        if topic.endswith(("statistics", "events")):
            influx("write", payload)
    stored = influx("query", q="SELECT max FROM edgeforce_statistics GROUP BY channel")["series"]
    maxima = {series["tags"]["channel"]: [value for _, value in series["values"]] for series in stored}
    expected = [body["channels"][AWKWARD]["max"] for body in recorded(tmp_path / "logs", "statistics")]
    assert maxima[AWKWARD.replace("\\", "/")] == expected
    dashboard = json.loads((Path(__file__).parents[2] / "deploy" / "fleet" / "grafana.json").read_text())
    fill = {
        "$timeFilter": "time > now() - 1h AND time < now() + 1h",
        "$__interval": "1m",
        "$node": "bridge.north",
        "$channel": "tip",
    }
    queries = [target["query"] for panel in dashboard["panels"] for target in panel["targets"]]
    for query in queries + [variable["query"] for variable in dashboard["templating"]["list"][1:]]:
        for name, value in fill.items():
            query = query.replace(name, value)
        assert influx("query", q=query).get("series"), query


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX paths")
def test_an_alarm_that_stays_on_reaches_influxdb_by_telegrafs_topics(tmp_path, influx):
    telegraf = tomllib.loads((Path(__file__).parents[2] / "deploy" / "fleet" / "telegraf.conf").read_text())
    topics = {each["data_format"]: each["topics"] for each in telegraf["inputs"]["mqtt_consumer"]}

    def read_as(form):
        return [
            sent
            for topic, sent in list(heard)
            if any(topic_matches_sub(each, topic) for each in topics[form])
        ]

    def latest(query):
        for payload in read_as("influx")[len(written) :]:
            written.append(influx("write", payload))
        return [series["values"][-1][1:] for series in influx("query", q=query).get("series", [])]

    written, alarm = [], "SELECT active FROM edgeforce_alarm WHERE \"name\" = 'always on'"
    with Mosquitto(tmp_path) as broker, subscriber(broker.port) as heard:
        rig = node(broker.port, AWKWARD, format="influx")
        write_rig(tmp_path, rig | {"event": [{"name": "always on", "channel": "tip", "above": -1e6}]})
        (tmp_path / "logs").mkdir()
        (tmp_path / "logs" / "summary.sqlite").touch()  # emptied, which is a caution
        with started("run", "rig.toml", cwd=tmp_path) as run:
            run.until(lambda: latest(alarm) == [[1]])
            ((alarms, text),) = latest("SELECT alarms, caution_text FROM edgeforce_status")
            assert alarms == 1 and "emptied" in text and not latest("SELECT * FROM edgeforce_event")
            run.until(lambda: latest("SELECT remaining_years FROM edgeforce_fatigue"))
            run.stop()
        wait_for(lambda: latest(alarm) == [[0]])
    assert {"damage_low", "damage_high", "flagged_share"} <= {
        key for key, _ in influx("query", q="SHOW FIELD KEYS FROM edgeforce_fatigue")["series"][0]["values"]
    }
    assert json.loads(read_as("json")[0])["state"] == "online"
