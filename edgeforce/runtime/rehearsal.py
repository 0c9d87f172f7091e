"""Running a rig's emulators, and keeping the truth behind them."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import butter, lfilter

from edgeforce.errors import InputError, RunError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.csv_writer import CsvWriter
from edgeforce.recordings.recording import Channel
from edgeforce.rig.devices import SourceBase
from edgeforce.rig.schema import Rig
from edgeforce.runtime.devices import INSTRUMENTS
from edgeforce.runtime.emulation import make_emulator, parse_faults
from edgeforce.runtime.sources import connect_sources
from edgeforce.simulation.signal import ContinuousResponse
from edgeforce.simulation.temperature import Heating
from edgeforce_sim.device import Setup
from edgeforce_sim.faults import Schedule

_LEAD = 0.3
"""Seconds by which the simulation is kept ahead, so that no emulator waits for it."""
LOG_FOLDER = "rehearsal-logs"
REMOVED_OUTPUTS = ("serial", "mqtt", "modbus")
"""The tables that a copy of the rig loses, so that simulated results cannot reach a real plant."""


class Rehearsal:
    def __init__(self, rig: Rig, faults: Sequence[str], copy: Path | None, stack: ExitStack) -> None:
        """Start the emulators, until `stack` closes: at the rig's addresses, or for a `copy` at free ones."""
        sources: list[SourceBase] = [source for source in rig.sources if source.is_hardware]
        if not sources:
            raise InputError(
                "the rig has no hardware source to emulate; `edgeforce init ni` writes one that has"
            )
        connect_sources(rig)  # refuses the wiring that a run would
        schedule = parse_faults(rig, faults)
        self._rig, self._structure, self._heating = rig, ContinuousResponse(rig), Heating(rig)
        self._epoch, self._calendar = time.perf_counter(), time.time()
        self._made = 0
        self._couplings = [
            (index, rig.highpass_of(sensor), np.zeros(1)) for index, sensor in enumerate(rig.sensors)
        ]
        self.addresses: dict[str, dict[str, Any]] = {}
        """For each source, the keys that lead to its emulator."""
        peers: list[Schedule] = []
        for number, source in enumerate(sources, 1):
            link = (copy or Path("unused")).absolute().with_suffix(f".port{number}")
            keys = INSTRUMENTS[type(source)].rehearsal_keys(link)
            placed = source.model_copy(update=keys) if copy else source
            setup = Setup(self._response, schedule[source.name], self._epoch, source.name, peers=peers)
            try:
                emulator = stack.enter_context(make_emulator(rig, placed, rig.wired_to(source), setup))
            except ValueError as error:
                raise InputError(str(error)) from error
            except OSError as error:
                raise RunError(
                    f"cannot emulate {source.name!r} at {error.strerror}; stop or remove what is there"
                ) from error
            self.addresses[source.name] = {
                key: getattr(placed, key) or vars(emulator)["port"] for key in keys
            }

    def _response(self, times: Array) -> Array:
        return self._heating.applied(times, self._structure(times))

    def redirect(self, document: Any) -> None:
        """Edit a rig file's tables so that a run reads the emulators, and reaches nothing real."""
        for source in document["source"]:
            source.update(self.addresses.get(source["name"], {}))
            source.pop("capture", None)
        for output in REMOVED_OUTPUTS:
            document.pop(output, None)
        document.setdefault("log", {})["directory"] = LOG_FOLDER

    def truth_writer(self, path: Path) -> CsvWriter:
        """Times are seconds since 1970, by which a run's log can be laid over the truth."""
        rig = self._rig
        channels = [Channel(sensor.name, sensor.unit) for sensor in rig.sensors]
        channels += [Channel(force.measured or f"{force.name}_true", force.unit) for force in rig.forces]
        channels += [Channel(name, "degC") for name in rig.thermometer_names]
        return CsvWriter(path, channels, rig.sample_rate, self._calendar)

    def elapsed(self) -> float:
        return time.perf_counter() - self._epoch

    def advance(self, truth: CsvWriter | None) -> bool:
        """Simulate up to a second more, if it is due. Returns whether more is."""
        rate = self._rig.sample_rate
        due = int((self.elapsed() + _LEAD) * rate) - self._made
        count = min(due, int(rate) + 1)
        if count > 0:
            rows = self._response((self._made + np.arange(count)) / rate)
            self._made += count
            if truth:
                for index, corner, state in self._couplings:
                    if corner:
                        coupling = butter(1, corner, "highpass", fs=rate)
                        rows[:, index], state[:] = lfilter(*coupling, rows[:, index], zi=state)
                truth.write(rows)
        return due > count
