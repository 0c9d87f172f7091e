"""Small files that unpack to gigabytes are refused or streamed, in a process whose memory is capped."""

import gzip
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

from edgeforce import InputError
from edgeforce.tables import parser_guard
from tests.recordings.reading import read
from tests.recordings.test_awkward import FILES

MEGABYTE = 1 << 20
READER = """
import resource, sys
import h5py, openpyxl, scipy.io
from edgeforce.errors import InputError
from edgeforce.recordings.opening import open_recording
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 300_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        recording = open_recording(path)
        print(f"{recording.rate:.6g} Hz, from {next(recording.blocks([0]))[0, 0]}")
    except InputError as error:
        print(error)
"""


def deflated(start, megabytes):
    """`start` and then so many zeros, as a zlib stream. One packed megabyte is repeated, which is quick."""
    packer = zlib.compressobj()
    head = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    return head + (packer.compress(bytes(MEGABYTE)) + packer.flush(zlib.Z_FULL_FLUSH)) * megabytes


def write_files(folder):
    size = 1000 * MEGABYTE
    matrix = struct.pack("<12I", 14, size + 48, 6, 8, 6, 0, 5, 8, size // 8, 1, 0x10001, ord("x"))
    packed = deflated(matrix + struct.pack("<2I", 9, size), 1000)
    heading = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    (folder / "a.mat").write_bytes(heading + struct.pack("<2I", 15, len(packed)) + packed)

    with h5py.File(folder / "b.mat", "w", userblock_size=512) as file:
        for name in "abc":
            file.create_dataset(name, (1, 50_000_000), float, chunks=(1, 100_000))
    with (folder / "b.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")

    with zipfile.ZipFile(folder / "c.npz", "w") as archive:
        archive.writestr("x.npy", b"")
        archive.infolist()[0].file_size = size

    with zipfile.ZipFile(FILES / "table.xlsx") as old, zipfile.ZipFile(folder / "d.xlsx", "w", 8) as new:
        for name in old.namelist():
            padding = b"<row><c><v>1</v></c></row>" * 600_000
            new.writestr(name, old.read(name).replace(b"</sheetData>", padding + b"</sheetData>"))

    start = gzip.compress(b"time,acc\n0,1\n0.01,2\n0.02,3\n")
    (folder / "e.csv.gz").write_bytes(start + gzip.compress(b"\n" * MEGABYTE) * 2000)

    with h5py.File(folder / "f.h5", "w") as file:
        time = file.create_dataset("time", (10**9,), np.float32, chunks=(100_000,), compression="gzip")
        time[:1_000_000], time[-1] = np.arange(1_000_000) / 128, (10**9 - 1) / 128
        file.create_dataset("acc", (10**9,), np.float32, chunks=(100_000,), fillvalue=7)

    with h5py.File(folder / "g.h5", "w") as file:
        file.create_dataset("log", (10**9,), [("acc", "f8")], chunks=(100_000,)).attrs["fs"] = 50.0


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_each_is_refused_or_streamed(tmp_path):
    write_files(tmp_path)
    paths = sorted(tmp_path.iterdir())
    assert max(path.stat().st_size for path in paths) < 5 * MEGABYTE
    done = subprocess.run([sys.executable, "-c", READER, *paths], capture_output=True, text=True, timeout=300)
    expected = [*["unpacks to over 500 MB"] * 3, "200 times", "blank or repeated", "128 Hz, from 7", "50 Hz"]
    assert done.returncode == 0, done.stderr
    for line, words in zip(done.stdout.splitlines(), expected, strict=True):
        assert words in line


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_measurement_may_unpack_to_more_than_a_file_may_hold(tmp_path, monkeypatch, name):
    monkeypatch.setattr(parser_guard, "LARGEST_BYTES", 300_000)
    path, counts = tmp_path / name, np.random.default_rng(0).normal(0, 30, 100_000).round()

    def saved(values):
        if name == "a.npz":
            np.savez_compressed(path, acc=values, fs=100.0)
        else:
            scipy.io.savemat(path, {"acc": values, "fs": 100.0}, do_compression=True)
        return path

    assert np.array_equal(read(saved(counts))[1][:, 0], counts)
    with pytest.raises(InputError, match="unpacks to over"):
        read(saved(np.zeros_like(counts)))
