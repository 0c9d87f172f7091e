import os
import re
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
