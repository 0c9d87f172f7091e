"""Any order of runs, kills and faults gives the total of one clean count, less what is reported as lost."""

import errno
import shutil
import sqlite3
import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import edgeforce
from benchmarks.support.records import MONDAY
from edgeforce.outputs import keeper, summary_store
from edgeforce.outputs.summary_store import SummaryStore
from tests.outputs.keeping import LIFE, Node, damage_of, flip, passage, sql

FAULT = st.sampled_from([None, "locked", "full", "unsure", "no copy", "dead", None])
"""After "unsure" a save has succeeded, though it raised. Under "dead" not even the copy can be written."""


def failure(name):
    error = sqlite3.OperationalError(name)
    error.sqlite_errorname = name
    return error


class Folder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder, self.patches = Path(tempfile.mkdtemp()), pytest.MonkeyPatch()
        self.summary, self.copy = self.folder / "summary.sqlite", self.folder / "totals.json"
        self.node, self.fault, self.now, self.seed = None, None, MONDAY, 0
        self.kept, self.pending = [], []
        self.up_to_date = {self.summary: True, self.copy: True}
        self.may_have_lost = self.was_spoilt = False
        self.plant_faults()

    def plant_faults(self):
        connect, append, save = summary_store.connect, SummaryStore._append, SummaryStore.save
        write_copy = keeper.write_copy

        def connecting(*arguments):
            if self.fault in ("locked", "dead"):
                raise failure("SQLITE_BUSY")
            return connect(*arguments)

        def appending(store, records):
            append(store, records)
            if self.fault in ("locked", "full", "dead"):
                raise failure("SQLITE_FULL")

        def saving(store, *arguments, **state):
            save(store, *arguments, **state)
            if self.fault == "unsure":
                raise failure("SQLITE_IOERR_FSYNC")

        def copying(*arguments):
            if self.fault in ("no copy", "dead"):
                raise OSError(errno.EIO, "Input/output error")
            write_copy(*arguments)

        self.patches.setattr(summary_store, "connect", connecting)
        self.patches.setattr(SummaryStore, "_append", appending)
        self.patches.setattr(SummaryStore, "save", saving)
        self.patches.setattr(keeper, "write_copy", copying)

    @initialize(cap=st.sampled_from([1e9, 1e9, 60_000]), may_spoil_both=st.sampled_from([False, False, True]))
    def first_run(self, cap, may_spoil_both):
        self.cap, self.may_spoil_both = cap, may_spoil_both
        self.run([(120, None)])

    def note_checkpoint(self, is_stored):
        if self.node.keeper.are_totals_kept:
            self.up_to_date = {self.summary: is_stored, self.copy: self.fault != "no copy"}
            self.kept, self.pending = self.kept + self.pending, []
        else:  # only with no disk at all, or with the summary away and the copy gone
            assert self.fault == "dead" or not self.up_to_date[self.copy]

    @rule(steps=st.lists(st.tuples(st.integers(41, 259), FAULT), min_size=1, max_size=4))
    def run(self, steps):
        """Each step is a passage of so many samples, and then a checkpoint under that fault."""
        if not self.node:
            self.restart("life", False, None)
        for samples, self.fault in steps:
            self.seed, self.now = self.seed + 1, self.now + samples / 100
            self.pending.append(passage(self.seed, samples))
            self.node.feed(self.pending[-1])
            self.note_checkpoint(self.node.checkpoint())

    def kill(self):
        if self.node:
            self.node.kill()
        self.node, self.pending = None, []

    @precondition(lambda self: self.node)
    @rule(fault=FAULT)
    def stop(self, fault):
        self.fault = fault
        self.note_checkpoint(is_stored := self.node.stop())
        if not is_stored and self.node.monitor.waiting_records:
            assert self.node.keeper.cautions()
        self.kill()

    @rule(name=st.sampled_from(["life", "renamed"]), is_in_1970=st.booleans(), fault=FAULT)
    def restart(self, name, is_in_1970, fault):
        self.kill()
        self.now, self.fault = self.now + 30, fault
        self.node = Node(
            self.folder, self.now - MONDAY * is_in_1970, self.cap, fatigue=[LIFE | {"name": name}]
        )
        self.note_checkpoint(is_stored=fault in (None, "no copy"))

    def can_spoil(self, path):
        return self.may_spoil_both or all(
            self.up_to_date[other] for other in self.up_to_date if other != path
        )

    def spoil(self, path):
        self.up_to_date[path] = False
        self.was_spoilt |= path == self.summary
        self.may_have_lost |= not any(self.up_to_date.values())

    @rule(is_copy=st.booleans(), place=st.floats(0, 1, exclude_max=True))
    def flip_a_bit(self, is_copy, place):
        self.kill()
        path = self.copy if is_copy else self.summary
        content = path.read_bytes() if path.exists() and self.can_spoil(path) else b""
        if used := [at for at, byte in enumerate(content) if byte not in b"\0 "]:
            bit = int(place * 8 * len(used))
            flip(path, 8 * used[bit // 8] + bit % 8)
            self.spoil(path)

    @rule(how=st.sampled_from(["delete", "truncate", "records", "state"]))
    def empty_the_summary(self, how):
        if not self.can_spoil(self.summary) or not self.copy.exists():  # with both gone, nothing can tell
            return
        if how == "delete":
            self.summary.unlink(missing_ok=True)
        elif how == "truncate":
            self.summary.write_bytes(b"")
        else:
            self.kill()
            try:
                sql(self.folder, f"DELETE FROM {how}")
            except (sqlite3.Error, UnicodeDecodeError):
                self.summary.unlink()
        self.spoil(self.summary)

    @invariant()
    def report(self):
        """Of the folder as it stands, which may be refused only if its summary has no records to show."""
        try:
            figures = edgeforce.report(self.folder)
        except edgeforce.InputError as refusal:
            assert self.was_spoilt
            assert (
                self.may_have_lost
                or not self.up_to_date[self.copy]
                or f"{damage_of(*self.kept):.4g}" in str(refusal)
            )
        else:
            self.check(figures)

    def check(self, figures):
        (count,), expected = figures["fatigue"], damage_of(*self.kept)
        if self.may_have_lost:
            assert count["damage"] <= expected * (1 + 1e-9)
            assert count["damage"] >= expected * (1 - 1e-9) or figures["cautions"]
            return
        seconds = sum(map(len, self.kept)) / 100
        assert (count["damage"], count["seconds"]) == pytest.approx((expected, seconds), rel=1e-9)
        assert figures["uptime"]["seconds"] <= seconds + 1e-6
        assert figures["uptime"]["seconds"] >= seconds - 1e-6 or figures["cautions"]
        peaks = [event["peak"] for event in figures["events"]]
        assert len(set(peaks)) == len(peaks) and set(peaks) <= {rows[:, 1].min() for rows in self.kept}
        absent = figures["stored"]["lost_records"] + figures["stored"]["deleted_records"]
        assert len(self.kept) - len(peaks) <= absent
        assert not absent or figures["cautions"]

    def teardown(self):
        try:
            if self.kept:
                self.run([(100, None)])
                self.stop(None)
                self.check(edgeforce.report(self.folder))
        finally:
            self.patches.undo()
            if self.node:
                self.node.kill()
            shutil.rmtree(self.folder)


TestFolder = Folder.TestCase
TestFolder.settings = settings(max_examples=20, stateful_step_count=14, phases=[Phase.generate])
