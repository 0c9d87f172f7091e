import os
import shutil
import subprocess
import sys
from pathlib import Path

import edgeforce

PROBE = """
import numpy as np
from edgeforce.numerics.linalg import combine
out = np.zeros(8)
combine(np.full((1, 8), 3.0), 1, np.full(1, 2.0), np.ones(8), out)
print(out[0], sum(combine.stats.cache_hits.values()))
"""


def test_a_kernel_is_compiled_again_after_an_edit_to_another_file_or_damage_to_the_cache(tmp_path):
    copy = shutil.copytree(
        Path(edgeforce.__file__).parent, tmp_path / "edgeforce", ignore=shutil.ignore_patterns("__pycache__")
    )
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}

    def probed():
        return subprocess.check_output(
            [sys.executable, "-c", PROBE], cwd=tmp_path, env=env, text=True
        ).split()

    assert (probed(), probed()) == (["7.0", "0"], ["7.0", "1"])
    simd = copy / "numerics" / "simd.py"
    simd.write_text(simd.read_text().replace("spread(0.0)", "spread(1.0)"))
    assert probed() == ["11.0", "0"]
    # As a power cut may leave it.
    (index,) = (copy / "numerics" / "__pycache__").glob("linalg.combine*.nbi")
    index.write_bytes(index.read_bytes()[:100])
    assert probed() == ["11.0", "0"]
