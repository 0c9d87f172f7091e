"""Keeps the Modbus server running, and its registers fed."""

import asyncio
import logging
import time
from typing import Any

from edgeforce.outputs.modbus.registers import RegisterMap, Registers
from edgeforce.outputs.modbus.server import start_server
from edgeforce.outputs.optional import OptionalOutput, OutputError
from edgeforce.rig.plant import ModbusSettings
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader

_FEED_SECONDS = 0.02  # between updates of the registers: faster than a PLC usually polls
_CAUTION_SECONDS = 0.5  # the whole health is too dear to gather at each feed


class ModbusOutput(OptionalOutput):
    name, title = "modbus", "Modbus"

    def __init__(self, settings: ModbusSettings, pipeline: Pipeline) -> None:
        self._settings, self._monitor = settings, pipeline.monitor
        self._sensor_watch = pipeline.stream.sensor_watch
        self._health_of_run = pipeline.health
        self._alarm_changes = pipeline.monitor.follow_alarms()
        self._registers = Registers(RegisterMap(pipeline.rig, pipeline.stream.columns))
        self._requests = self._clients = self._lost = 0
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it logs each frame that it dislikes

    def serve(self, reader: Reader) -> None:
        asyncio.run(self._serve(reader))

    async def _serve(self, reader: Reader) -> None:
        server = await start_server(self._settings, self._registers.size, self._read)
        try:
            await asyncio.sleep(0)
            self.working()
            reader.position = reader.ring.written  # what came while it was down is not fresh
            cautions_due = 0.0
            while not reader.ring.closed:
                if time.monotonic() >= cautions_due:
                    cautions_due = time.monotonic() + _CAUTION_SECONDS
                    self._registers.has_cautions = bool(self._health_of_run()["cautions"])
                first, rows = reader.take(reader.ring.capacity)
                if len(rows):
                    self._registers.add(first, rows)
                    self._registers.blind_columns = self._blind_columns()
                while self._alarm_changes:
                    self._registers.alarms_raised += self._alarm_changes.popleft().is_on
                self._clients, self._lost = len(server.active_connections), reader.lost
                if isinstance(self._settings.port, str) and not self._clients:
                    raise OutputError(f"{self._settings.port} was unplugged")
                await asyncio.sleep(_FEED_SECONDS)
        finally:
            await server.shutdown()

    def _blind_columns(self) -> list[int]:
        """Where every sensor is out, the rows' own flags say so."""
        is_out = self._sensor_watch.states > 0
        channels = self._monitor.channels if is_out.any() and not is_out.all() else ()
        return [column for column, channel in enumerate(channels) if channel.is_blind(0, is_out)]

    def _read(self) -> list[int]:
        self._requests += 1
        return self._registers.read(alarm.name for alarm in self._monitor.alarms)

    def health(self) -> dict[str, Any]:
        return super().health() | {
            "clients": self._clients,
            "requests": self._requests,
            "lost_samples": self._lost,
        }
