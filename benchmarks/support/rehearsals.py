"""The real `run` against the real `emulate`, and its log laid over the emulators' truth."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import minimize_scalar

from benchmarks.support.commands import columns_of, edgeforce, started, summary_of, write_rig
from benchmarks.support.slow_clock import prelude
from edgeforce.analysis.error import relative_error
from edgeforce.recordings.opening import open_recording

EMULATE = ("emulate", "rig.toml", "-o", "rehearsal.toml", "--truth", "truth.csv")


def all_released(emulator):
    return 0 < emulator.said.count(": streaming") == emulator.said.count(": released")


def rehearse(folder, rig, seconds, *faults):
    """Also checks that the run ends well, and lets go of every device.

    On a busy computer both processes' clocks are slowed alike, and the run waits for late samples. So what is lost
    is the faults' doing, and times are not those of the wall.
    """
    patient = {"source_timeout": 20.0, "max_backlog": 20.0}
    write_rig(folder, rig | {"realtime": patient | rig.get("realtime", {})})
    clock, options = prelude(), [f"--fault={fault}" for fault in faults]
    with started(*EMULATE, *options, cwd=folder, before=clock) as emulator:
        emulator.until_it_says("Ready")
        command = ("run", "rehearsal.toml", "--seconds", seconds, "--summary", "summary.json")
        with started(*command, cwd=folder, before=clock) as run:
            run.ends(seconds=600)
        emulator.until(lambda: all_released(emulator), seconds=60)
        emulator.stop()
    assert "Traceback" not in emulator.said + run.said
    logs, truth = folder / "rehearsal-logs", folder / "truth.csv"
    began = open_recording(logs).start_time.timestamp() - open_recording(truth).first_time
    return Rehearsed(
        rig["sample_rate"], began, columns_of(logs), columns_of(truth), summary_of(folder), run.said
    )


@dataclass
class Rehearsed:
    rate: float
    began: float
    """Seconds into the truth at which, by the wall clock, the log starts."""
    log: dict
    truth: dict
    summary: dict
    said: str

    def rows(self, start, end):
        return np.arange(round(start * self.rate), round(end * self.rate))

    def true(self, name, rows, lag=0.0):
        """The truth at the instants of these rows of the log."""
        known = self.truth[name]
        return make_interp_spline(np.arange(len(known)), known, k=5)(rows + (self.began - lag) * self.rate)

    def lag(self, name, rows):
        """Seconds by which a logged sensor is later than the truth."""
        rows = rows[np.isfinite(self.log[name][rows])]
        curve = make_interp_spline(np.arange(len(self.truth[name])), self.truth[name], k=5)

        def misfit(lag):
            return np.sum((self.log[name][rows] - curve(rows + (self.began - lag) * self.rate)) ** 2)

        near = min(np.arange(-0.5, 0.5, 1 / self.rate), key=misfit)
        bounds = near - 1 / self.rate, near + 1 / self.rate
        return minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-7}).x

    def error(self, name, true_name, rows, lag):
        """Percent, over the rows that have a value."""
        rows = rows[np.isfinite(self.log[name][rows])]
        return relative_error(self.log[name][rows], self.true(true_name, rows, lag))

    def live_and_filed_errors(self, folder, rows):
        """Percent, of the force `tip` in these rows: as it was run, and from the truth's own readings."""
        edgeforce("estimate", "rig.toml", "truth.csv", "-o", "filed.csv", cwd=folder)
        same = rows + round(self.began * self.rate)
        filed = relative_error(columns_of(folder / "filed.csv")["tip"][same], self.truth["tip_true"][same])
        return self.error("tip", "tip_true", rows, self.lag("root", rows)), filed
