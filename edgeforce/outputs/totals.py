"""A folder's fatigue totals and its account of losses, kept twice: in the summary, and in a small file."""

import contextlib
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from edgeforce.errors import InputError
from edgeforce.monitoring.counts import added_totals, carried_on, definition_of
from edgeforce.monitoring.records import utc_text
from edgeforce.recordings.stored.summary_file import Record, State, compact_json

COPY_NAME = "totals.json"
COPY_FORMAT = 1  # the version of the layout of the totals' second copy
_COPY_BYTES = 16_384  # taken at once, so that a growing residue needs no new block of a full disk
_READS = 3  # attempts, because a run may be writing the file at that moment
_DISK_BLOCK = 4096  # bytes in a block of the usual file systems
_NO_RESIDUE: dict[str, Any] = {"reversals": [], "extreme": None, "direction": 0.0}
_FAULTS = {
    "summary": "The summary was found damaged, emptied or deleted on {date}, and a new one was begun.",
    "state": "The summary's saved state was found damaged on {date}, and was restored. Check the disk.",
    "copy": (
        "The second copy of the totals was found damaged on {date}. If the summary could not be written just "
        "before that, the damage of that time is missing. Check the disk."
    ),
    "totals": (
        "No intact copy of the fatigue totals was found on {date}. Damage from before then may be missing, "
        "so the life may be too long; enter the known earlier damage as `used`."
    ),
}


@dataclass
class Ledger:
    generation: int = 0
    """Rises with each checkpoint, so the newer of two copies is known without a clock."""
    run: str = ""
    stored: int = 0
    """How many records of that run the summary has been given. With it, saving again stores nothing twice."""
    made: int | None = None
    """Records ever made, stored or not. What is neither in the summary nor deleted by its cap is lost."""
    lost_records: int = 0
    lost_waveforms: int = 0
    deleted_logs: int = 0
    """Files that were deleted to make room for the summary."""
    clock_steps: int = 0
    faults: dict[str, float] = field(default_factory=dict)
    """When each kind of `_FAULTS` was last found."""

    @classmethod
    def of(cls, plain: Mapping[str, Any]) -> "Ledger":
        return cls(**{key.name: plain[key.name] for key in fields(cls) if key.name in plain})

    def cautions(self) -> Iterator[str]:
        for kind, when in self.faults.items():
            yield _FAULTS[kind].format(date=utc_text(when)[:10])
        if self.lost_records:
            yield (
                f"{self.lost_records} of the summary's records are lost or damaged. "
                "Their events and statistics are missing; the stored fatigue total does not depend on them."
            )
        if self.lost_waveforms:
            yield f"{self.lost_waveforms} of the events' waveforms were lost while the summary could not be written."
        if self.deleted_logs:
            yield (
                f"The disk was full, so {self.deleted_logs} of the oldest logs were deleted to make room for the "
                "summary. Set [log] max_megabytes to less than the disk holds."
            )


@dataclass
class Totals:
    counts: list[dict[str, Any]] = field(default_factory=list)
    """As `Monitor.save` gives them; then those of tables that the rig no longer has."""
    ledger: Ledger = field(default_factory=Ledger)

    def plain(self) -> dict[str, Any]:
        return {"fatigue": self.counts, "ledger": asdict(self.ledger)}

    def beyond(self, earlier: "Totals") -> list[dict[str, Any]]:
        """The counts, each with only what it has gained since `earlier`."""
        counts = []
        for count, index in zip(self.counts, matched(self.counts, earlier.counts), strict=True):
            before = {} if index is None else earlier.counts[index]["total"]
            counts.append(count | {"total": difference(count["total"], before)})
        return counts


def difference(total: Mapping[str, Any], part: Mapping[str, Any]) -> dict[str, float]:
    return added_totals(total, {key: -value for key, value in added_totals(part).items()})


def matched(present: list[dict[str, Any]], earlier: list[dict[str, Any]]) -> list[int | None]:
    """As `carried_on`, of saved counts."""
    return carried_on([count["definition"] for count in present], [count["definition"] for count in earlier])


def recover(state: State | None, copy: Mapping[str, Any] | None, latest: Record | None, now: float) -> Totals:
    """The newest intact totals: those of the summary's `state`, of the `copy`, or of its `latest` interval.

    Each interval's record holds the totals at its end, though not the residue. Faults are dated `now`.
    """
    state = state or State({}, set(), set())
    is_checked = {"fatigue", "ledger"} <= state.checked
    intact = [each for each in (copy, state.values if is_checked else None) if each]
    source = max(intact, key=lambda each: each["ledger"]["generation"], default=state.values)
    totals = Totals(list(source.get("fatigue", [])), Ledger.of(source.get("ledger", {})))
    faults = totals.ledger.faults = dict(totals.ledger.faults)
    if state.damaged:
        faults["state"] = now
    if copy == {}:
        faults["copy"] = now
    # A fault that was found elsewhere explains why counts with no checksum differ from the latest record.
    are_trusted = bool(intact or state.damaged) or "fatigue" in state.checked
    if latest and not is_checked and _repair(totals.counts, latest, are_trusted):
        faults["state"] = now
    if "fatigue" in state.damaged and not (intact or latest):
        faults["totals"] = now
    return totals


def _repair(counts: list[dict[str, Any]], latest: Record, are_trusted: bool) -> bool:
    """Take the record's total for each count that is absent, or is behind it, or differs and is not trusted."""
    recorded = [
        {"definition": definition_of(each), "total": each["total"]} for each in latest.body["fatigue"]
    ]
    is_repaired = False
    for count, index in zip(recorded, matched(recorded, counts), strict=True):
        if index is None:
            counts.append(count | _NO_RESIDUE)
        elif count["total"]["seconds"] > counts[index]["total"]["seconds"] or (
            not are_trusted and count["total"] != counts[index]["total"]
        ):
            counts[index] = count | _NO_RESIDUE
        else:
            continue
        is_repaired = True
    return is_repaired


def sealed(value: Mapping[str, Any]) -> dict[str, Any]:
    """With a checksum of its own."""
    return {**value, "crc32": zlib.crc32(compact_json(value).encode())}


def unsealed(value: Any) -> dict[str, Any] | None:
    """None if it is damaged."""
    if not isinstance(value, dict):
        return None
    content = {key: each for key, each in value.items() if key != "crc32"}
    return content if sealed(content)["crc32"] == value.get("crc32") else None


def read_copy(folder: Path) -> dict[str, Any] | None:
    """Some values of the summary's state, by key. None if the file is absent, and empty if it is damaged."""
    copy = None
    for _ in range(_READS):
        try:
            copy = unsealed(json.loads((folder / COPY_NAME).read_bytes().decode()))
            if copy:
                break
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError):
            continue
    if copy and copy["format"] > COPY_FORMAT:
        raise InputError(
            f"{folder / COPY_NAME} was written by a later release of edgeforce; upgrade to use it"
        )
    return copy or {}


def write_copy(folder: Path, values: Mapping[str, Any]) -> None:
    """In place, which needs no free space. If a power cut tears it, the summary has the totals."""
    path, draft = folder / COPY_NAME, folder / f".{COPY_NAME}.part"
    text = compact_json(sealed({"format": COPY_FORMAT, **values})).encode() + b"\n"
    try:
        if path.exists() and path.stat().st_size >= len(text):
            with path.open("r+b") as file:
                used = len(file.read().rstrip(b" "))
                file.seek(0)
                file.write(text.ljust(used))
                file.flush()
                getattr(os, "fdatasync", os.fsync)(file.fileno())
        else:
            with draft.open("wb") as file:
                # Block by block: Linux would count, and may write, a long piece as one whenever a part changes.
                for start in range(0, max(_COPY_BYTES, 2 * len(text)), _DISK_BLOCK):
                    file.write(text[start : start + _DISK_BLOCK].ljust(_DISK_BLOCK))
                    file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
