import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

DEPLOY = Path(__file__).parents[2] / "deploy"
pytestmark = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")


def test_systemd_accepts_the_unit(tmp_path):
    # It insists that the program exists.
    text = (DEPLOY / "edgeforce@.service").read_text().replace("/opt/edgeforce/bin/edgeforce", sys.executable)
    (tmp_path / "edgeforce@.service").write_text(text)
    done = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / "edgeforce@bridge.service"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "edgeforce" not in done.stdout + done.stderr, done


def test_the_unit_is_hardened():
    report = subprocess.check_output(
        ["systemd-analyze", "security", "--offline=true", DEPLOY / "edgeforce@.service"], text=True
    )
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) < 2.5


def test_installing_twice_changes_nothing_and_keeps_rigs(tmp_path):
    def install():
        subprocess.run([DEPLOY / "install.sh"], env=os.environ | {"DESTDIR": str(tmp_path)}, check=True)
        return {path.name: path.read_text() for path in tmp_path.rglob("*") if path.is_file()}

    first = install()
    (tmp_path / "etc" / "edgeforce" / "bridge.toml").write_text("mine")
    assert set(first) == {"edgeforce@.service", "70-edgeforce.rules"}
    assert install() == first | {"bridge.toml": "mine"}


@pytest.mark.parametrize(("answer", "uptime", "looks"), [("yes", 10, 1), ("no", 118, 2), ("no", 5000, 0)])
def test_the_unit_waits_for_the_clock_but_not_for_ever(tmp_path, answer, uptime, looks):
    """Each `sleep` here only adds a second to the uptime."""
    (line,) = re.findall(
        r"^ExecStartPre=-(.*timedatectl.*)", (DEPLOY / "edgeforce@.service").read_text(), re.M
    )
    tools = {
        "timedatectl": f"echo >> looks; echo NTPSynchronized={answer}",
        "sleep": 'echo "$(($(cut -d. -f1 uptime) + 1)).00 0.00" > next; mv next uptime',
    }
    for name, script in tools.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "uptime").write_text(f"{uptime}.00 0.00\n")
    (tmp_path / "looks").touch()
    command = shlex.split(line.replace("$$", "$").replace("/proc/uptime", "uptime"))
    subprocess.run(command, cwd=tmp_path, env={"PATH": f"{tmp_path}:{os.defpath}"}, check=True, timeout=60)
    assert len((tmp_path / "looks").read_text()) == looks
