"""Any text gives samples or one `InputError`. For a longer search, set EDGEFORCE_FUZZ to a number of examples."""

import os
import time
import warnings

from hypothesis import given, settings
from hypothesis import strategies as st

from edgeforce.errors import InputError
from edgeforce.recordings.opening import open_selection
from tests.recordings.test_awkward import FILES
from tests.recordings.test_text import ORDINARY

SEEDS = [
    path.read_bytes()
    for path in sorted(FILES.iterdir())
    if path.suffix in (".csv", ".txt", ".dat", ".asc", ".lvm", ".AT2", ".uff")
]
SEEDS += [text.encode() for text in ORDINARY.values() if isinstance(text, str)]
SEEDS += [b"Timestamp\t# CH 1\n" + b"".join(b"20/03/2025 14:03:0%d.0\t1\t1530.1\n" % n for n in range(9))]
WORDS = [
    *(bytes([letter]) for letter in b'\n\r\t,;| "#.-:0e[(\0\xff'),
    *b"nan 1e308 -1e308 1e-320 99999999999999999999 time X_Value Delta_X ***End_of_Header***".split(),
    *b"23:59:60 0000-00-00 ->".split(),
    b"dt = 0\n",
    b" " * 30_000,
    b"(" * 30_000,
    b"1," * 30_000,
    b"1:" * 30_000,
    b"9" * 30_000,
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 2400),
        st.sampled_from([0, 0, 1, 3, 20, 300, 9999]),
        st.sampled_from([b"", *WORDS]) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=5,
)


@settings(max_examples=int(os.environ.get("EDGEFORCE_FUZZ", 200)))
@given(st.sampled_from(SEEDS), EDITS, st.sampled_from([None, 100.0]))
def test_damaged_text_gives_samples_or_one_message(tmp_path_factory, content, edits, rate):
    for place, removed, inserted in edits:
        place %= len(content) + 1
        content = content[:place] + inserted + content[place + removed :]
    path, started = tmp_path_factory.getbasetemp() / "fuzzed", time.process_time()
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="error"):
            recording, columns = open_selection(path, [], rate)
            assert all(
                block.shape[1] == len(columns) and block.nbytes < 10**7 for block in recording.blocks(columns)
            )
    except InputError as error:
        assert str(path) in str(error)
    assert time.process_time() - started < 5
