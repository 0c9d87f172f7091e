"""The table of file formats. The first whose `marks` fit a file's first bytes reads it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from edgeforce.errors import InputError
from edgeforce.recordings.recording import Recording, Request
from edgeforce.tables.text_source import first_text
from edgeforce.tables.universal import is_universal

_START_BYTES = 4096  # of a file; enough to tell every binary format


@dataclass(frozen=True)
class Start:
    path: Path
    content: bytes


@dataclass(frozen=True)
class Format:
    name: str
    marks: Callable[[Start], object]
    reader: str = ""
    """`module.function` in this package, from a path and a `Request` to a `Recording`. It is imported when needed."""
    remedy: str = ""
    """For a format that is known but not read."""


def _bytes(pattern: bytes) -> Callable[[Start], object]:
    return lambda start: re.match(pattern, start.content, re.DOTALL)


def _text(pattern: str) -> Callable[[Start], object]:
    return lambda start: re.search(pattern, first_text(start.path), re.MULTILINE)


def _binary(*suffixes: str) -> Callable[[Start], object]:
    return lambda start: start.path.suffix.lower() in suffixes and b"\0\0" in start.content


def _either(*tests: Callable[[Start], object]) -> Callable[[Start], object]:
    return lambda start: any(test(start) for test in tests)


def _archive(member: str) -> Callable[[Start], object]:
    def holds(start: Start) -> bool:
        from zipfile import BadZipFile, ZipFile

        try:
            with ZipFile(start.path) as archive:
                return any(name.endswith(member) for name in archive.namelist())
        except BadZipFile:
            return False

    return lambda start: start.content.startswith(b"PK") and holds(start)


FORMATS = (
    Format("a TDMS file", _bytes(b"TDS[mh]"), "tdms.open_tdms"),
    Format("a MATLAB file", _either(_bytes(rb"MATLAB \d"), _binary(".mat")), "arrays.open_mat"),
    Format("a universal file", lambda start: is_universal(start.content[:256]), "uff.open_uff"),
    Format("a NumPy file", _either(_bytes(b"\x93NUMPY"), _archive(".npy")), "arrays.open_numpy"),
    Format("an HDF5 file", _bytes(b"(|.{512}|.{1024}|.{2048})\x89HDF\r\n"), "arrays.open_hdf5"),
    Format("a WAV file", _bytes(b"(RIF[FX]|RF64)....WAVE"), "wav.open_wav"),
    Format("an Excel workbook", _archive("xl/workbook.xml"), "workbook.open_workbook"),
    Format(
        "a Dewesoft file",
        _either(_bytes(b"MULTI_STREAM_FILE"), _binary(".dxd", ".dxz", ".d7d", ".d7z")),
        remedy="export it from DewesoftX as MATLAB, TDMS, UNV or text",
    ),
    Format(
        "a catman binary file",
        _bytes(rb"[\x88-\x99]\x13...\0"),
        remedy="convert it in catman to ASCII, MATLAB or UFF58",
    ),
    Format("an imc file", _bytes(rb"\|CF,\d|\|imc3"), remedy="export it from imc FAMOS as ASCII or MATLAB"),
    Format("an enDAQ file", _bytes(b"\x1a\x45\xdf\xa3"), remedy="export it from enDAQ Lab as CSV or MAT"),
    Format(
        "an RPC III file",
        _bytes(rb"FORMAT[\0 ]{26}(BINARY|ASCII)"),
        remedy="export it from RPC or nCode as ASCII or MATLAB",
    ),
    Format("an ASAM MDF file", _bytes(rb"(MDF {5}|UnFinMF )\d"), remedy="export it as CSV, MATLAB or HDF5"),
    Format(
        "a Parquet file",
        _bytes(b"PAR1[\0-\x1f]"),
        remedy="save it as CSV, or give its DataFrame to edgeforce in Python",
    ),
    Format(
        "a ZIP archive", _archive(""), remedy="unpack it, or if it is a workbook, save it as .xlsx or CSV"
    ),
    Format("a workbook or an archive that is cut off", _bytes(b"PK\x03\x04"), remedy="copy it again"),
    Format(
        "an old or encrypted Office file, such as .xls",
        _bytes(b"\xd0\xcf\x11\xe0"),
        remedy="save its table as .xlsx or CSV",
    ),
    Format(
        "an OpenFAST binary file",
        lambda start: (
            re.match(b"[\1-\4]\0", start.content)
            and (
                start.path.suffix.lower() == ".outb"
                or re.search(rb"Time {6}.*\(s(ec)?\)", start.content, re.DOTALL)
            )
        ),
        "openfast.open_outb",
    ),
    Format(
        "a PEER ground motion",
        _text(r"(?i)\A(.*\n){0,9}( *NPTS *= *\d+[ ,]*DT *= *\.?\d| *\d+ +[\d.]+ +NPTS *, *DT)"),
        "peer.open_peer",
    ),
    Format(
        "an OpenFAST text file",
        _text(r"\A(.*\n){0,9}.*[Pp]redictions were generated (.*\n){1,30}[ \t]*Time\b.*\n[ \t]*\(s(ec)?\)"),
        "openfast.open_out",
    ),
    Format("a LabVIEW measurement file", _text(r"\ALabVIEW Measurement"), "lvm.open_lvm"),
    Format("an ENLIGHT log", _text(r"^ENLIGHT Version|^Timestamp\t# ?[Cc][Hh]"), "enlight.open_enlight"),
    Format(
        "a serial monitor's text",
        _text(r"^\d\d:\d\d:\d\d\.\d+ -> |(^[A-Za-z]\w*: ?[-\d.]+([,\t ]+[A-Za-z]\w*: ?[-\d.]+)+,?\n){5}"),
        "monitor.open_monitor",
    ),
    Format("a CSV or text table", lambda start: True, "text.open_text"),
)


def open_file(path: Path, request: Request) -> Recording:
    with path.open("rb") as file:
        start = Start(path, file.read(_START_BYTES))
    found = next(each for each in FORMATS if each.marks(start))
    if not found.reader:
        raise InputError(f"{path} is {found.name}, which is not read; {found.remedy}")
    module, function = found.reader.split(".")
    recording: Recording = getattr(import_module(f"{__package__}.{module}"), function)(path, request)
    recording.format = found.name.partition(" ")[2]
    return recording
