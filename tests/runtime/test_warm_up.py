"""After the warm-up, no event of a live run compiles a kernel, or even loads one from the cache."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from benchmarks.studies.hardening_chain import simulate
from benchmarks.support import rigs
from benchmarks.support.commands import ambient_bridge, example, started, summary_of, write_rig
from benchmarks.support.servers import Mosquitto
from edgeforce import make_estimator
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.rig.methods import Method
from edgeforce.runtime.sources import connect_sources
from edgeforce.runtime.warm_up import warm_up
from edgeforce.simulation.simulator import Simulator

REPOSITORY = Path(__file__).parents[2]
ROWS = 24_000
WATCH = """
import atexit, json, sys
from pathlib import Path
from numba.core.dispatcher import Dispatcher
from edgeforce.cli.precompile import precompile
from edgeforce.numerics.compile_notice import on_compile

def kernels_in_use():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("edgeforce")]
    kernels = [each for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)]
    return {f"{k.py_func.__module__}.{k.__name__}{types}" for k in kernels for types in k.signatures}

def report():
    late = sorted(kernels_in_use() - prepared)
    Path("kernels.json").write_text(json.dumps({"late": late, "compiled": len(compiled)}))

compiled = []
on_compile(lambda: compiled.append(True))
precompile(Path(sys.argv[2]))
prepared = kernels_in_use()
atexit.register(report)
"""
"""Runs before the real command, in its process."""


def replaying_faults(folder, document):
    """The rig, with a source that replays its own simulation and every kind of fault."""
    rig = parse_rig(document)
    readings = Simulator(rig).take(ROWS).readings
    size = np.abs(readings).max(axis=0)
    readings[6000, 0] += 100 * size[0]
    readings[7000:7300, 0] = readings[8000:8100] = np.nan
    readings[9000:11_000, -1] = readings[9000, -1]
    readings[12_000:13_000, 0] = readings[12_000:13_000, 0].clip(-0.1 * size[0], 0.1 * size[0])
    readings[14_000:21_000, 1] *= -3
    readings[22_000:22_200] *= 1e7
    columns = {sensor.name: column for sensor, column in zip(rig.sensors, readings.T, strict=True)}
    columns |= {name: np.linspace(15, 25, ROWS) for name in rig.thermometer_names}
    np.savez(folder / "faults.npz", time=np.arange(ROWS) / rig.sample_rate, **columns)
    source = {"name": "file", "kind": "replay", "file": str(folder / "faults.npz"), "speed": 1000.0}
    return document | {"source": [source], "realtime": {"max_backlog": 30.0}, "statistics": {"interval": 2.0}}


def run_watched(folder, rig_file, *options, env=None):
    with started(
        "run",
        rig_file,
        "--out",
        "logs",
        "--summary",
        "summary.json",
        *options,
        cwd=folder,
        env=env,
        before=WATCH,
    ) as run:
        run.ends(seconds=600)
    return json.loads((folder / "kernels.json").read_text()), summary_of(folder)


def test_no_fault_alarm_or_vehicle_needs_another_kernel(tmp_path):
    rig_file = write_rig(tmp_path, replaying_faults(tmp_path, example("bridge")))
    kernels, summary = run_watched(tmp_path, rig_file)
    assert kernels["late"] == []
    assert {"missing", "blind", "outlier", "stuck", "isolated"} <= set(summary["flagged_samples"])
    assert summary["event_counts"]["traffic"] and summary["event_counts"]["heavy lorry"]


def test_the_warm_up_changes_no_result():
    rig = parse_rig(example())
    readings, estimator = Simulator(rig).take(3000).readings, make_estimator(rig)
    warm_up(rig, estimator, connect_sources(rig))
    warmed, fresh = estimator.process(readings), make_estimator(rig).process(readings)
    for part in ("forces", "force_std", "status"):
        np.testing.assert_array_equal(getattr(warmed, part), getattr(fresh, part))


def kinds_of_rig():
    heated = example(harmonics={}, estimator={"start": "rest"})
    heated["sensor"][1] |= {"temperature": "deck", "per_kelvin": 1.0, "offset": 0.0}
    hits = {
        "load": [{"force": "hit", "shape": "impulse", "amplitude": 20.0, "duration": 0.004, "frequency": 2.0}]
    }
    return {
        **{method: rig_document(rigs.chain(method=method)) for method in get_args(Method)},
        "bridge": example("bridge"),
        "ambient": ambient_bridge(tracking={}),
        "tracked": example(tracking={}),
        "tuned": tomllib.loads((REPOSITORY / "tests/released/tuned-1/tuned.toml").read_text()),
        "heated": heated,
        "parameters": example("tracking"),
        "nonlinear": example("nonlinear-beam"),
        "long-chain": rig_document(simulate(100, 0.01, 0)[0]),
        "hits": rig_document(rigs.struck_cantilever()) | {"simulation": hits},
    }


def install(root, documents):
    """Run the real installer under `root`, with this Python as the installed one. Returns the service's environment."""
    python = root / "opt/edgeforce/bin/python"
    python.parent.mkdir(parents=True)
    python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    (root / "etc/edgeforce").mkdir(parents=True)
    for name, document in documents.items():
        write_rig(root / "etc/edgeforce", document, f"{name}.toml")
    done = subprocess.run(
        [REPOSITORY / "deploy/install.sh"],
        env=os.environ | {"DESTDIR": str(root)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "not prepared" not in done.stderr, done.stderr
    assert "Compiling the numerical code" in done.stderr
    unit = (root / "etc/systemd/system/edgeforce@.service").read_text()
    cache = unit.partition("Environment=NUMBA_CACHE_DIR=")[2].split()[0]
    return {"NUMBA_CACHE_DIR": cache.replace("%C", str(root / "var/cache"))}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mosquitto"), reason="needs mosquitto")
def test_after_the_installer_no_kind_of_rig_compiles_anything(tmp_path):
    documents, root = {}, tmp_path / "root"
    for name, document in kinds_of_rig().items():
        (tmp_path / name).mkdir()
        documents[name] = replaying_faults(tmp_path / name, document)
    devices = tmp_path / "devices"
    devices.mkdir()
    with ExitStack() as stack:
        far_end, near_end = os.openpty()
        stack.callback(os.close, far_end)
        stack.callback(os.close, near_end)
        broker = stack.enter_context(Mosquitto(tmp_path))
        documents["bridge"]["mqtt"] = {"host": "127.0.0.1", "port": broker.port, "topic": "bridge"}
        documents["tracked"]["serial"] = {"port": os.ttyname(near_end), "rate": 50.0, "peaks": True}
        patient = {"source_timeout": 20.0, "max_backlog": 20.0}
        two_devices = example("ni-fbg", realtime=patient)
        env = install(root, documents | {"devices": two_devices})

        found, summaries = {}, {}
        for name in documents:
            rig_file = root / f"etc/edgeforce/{name}.toml"
            found[name], summaries[name] = run_watched(tmp_path / name, rig_file, env=env)
        write_rig(devices, two_devices)
        with started(
            "emulate", "rig.toml", "-o", "emulated.toml", "--fault=fbg:close@3+0.5", cwd=devices
        ) as emulator:
            emulator.until_it_says("Ready")
            found["devices"], live = run_watched(devices, "emulated.toml", "--seconds", "8", env=env)

    assert found == {name: {"late": [], "compiled": 0} for name in found}
    flags = {flag for summary in summaries.values() for flag in summary["flagged_samples"]}
    assert {"missing", "blind", "outlier", "stuck", "clipped", "isolated", "restarted"} <= flags
    assert summaries["hits"]["event_counts"]["hit"] and summaries["bridge"]["event_counts"]["traffic"]
    assert (
        summaries["bridge"]["outputs"]["mqtt"]["messages"]
        and summaries["tracked"]["outputs"]["serial"]["messages"]
    )
    assert live["sources"]["fbg"]["reconnects"] and live["sources"]["fbg"]["fitted_offset_ms"]
