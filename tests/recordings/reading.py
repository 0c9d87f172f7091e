"""Reading a whole recording, for the readers' tests."""

from pathlib import Path

import numpy as np
import pytest

from edgeforce.recordings.opening import open_recording

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the public measurements are not beside the project"
)


def read(path, *wanted):
    recording = open_recording(path, wanted)
    return recording, np.concatenate(list(recording.blocks(range(len(recording.channels)))))
