"""pymodbus's servers, held to reading registers, and to a bounded share of memory and time."""

import socket
from collections.abc import Callable
from typing import Any

import serial
from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import DataType, SimData, SimDevice

from edgeforce.outputs.optional import OutputError
from edgeforce.outputs.serial.port import Port
from edgeforce.rig.plant import ModbusSettings

MAX_CLIENTS = 16  # beyond this, the client that has been silent longest is disconnected
_READS = (3, 4)  # Modbus function codes: read holding registers, read input registers
_REST_SECONDS = 0.005  # a pause in reading from a client, so that no client can use a whole core
_UNREAD_BYTES = 65536  # of replies: a client that leaves more unread is disconnected


class _Handler(ServerRequestHandler):
    heard = 0.0

    def callback_connected(self) -> None:
        super().callback_connected()
        self.heard = self.loop.time()
        # A PLC that has lost power never closes its connection, so the quietest makes room.
        clients = [client for client in self.server.active_connections.values() if client.transport]
        for quietest in sorted(clients, key=lambda client: client.heard)[:-MAX_CLIENTS]:
            quietest.close()

    def data_received(self, data: bytes) -> None:
        transport: Any = self.transport
        self.heard = self.loop.time()
        if isinstance(self.server, ModbusTcpServer) and transport:
            if transport.get_write_buffer_size() > _UNREAD_BYTES:
                transport.abort()
                return
            transport.pause_reading()  # a client that polls without rest must not take the estimator's time
            self.loop.call_later(_REST_SECONDS, transport.resume_reading)
        super().data_received(data)

    async def handle_request(self, pdu: Any, addr: Any = None) -> None:
        if isinstance(self.server, ModbusSerialServer) and pdu.dev_id not in self.server.context.device_ids():
            return  # it is for another device on the line
        if pdu.function_code in _READS:
            await super().handle_request(pdu, addr)
        else:
            refusal = ExceptionResponse(
                pdu.function_code, ExcCodes.ILLEGAL_FUNCTION, pdu.dev_id, pdu.transaction_id
            )
            self.server_send(refusal, addr)


async def start_server(settings: ModbusSettings, size: int, read: Callable[[], list[int]]) -> Any:
    """`read` gives all `size` registers, and is called for each request."""

    async def refresh(
        _code: int, _start: int, _address: int, _count: int, registers: list[int], _new: Any
    ) -> None:
        registers[:size] = read()

    block = [SimData(0, count=size, datatype=DataType.REGISTERS, readonly=True)]
    server: Any
    if isinstance(settings.port, int):
        address = settings.address or "127.0.0.1", settings.port
        _try_address(address)
        units = dict.fromkeys((settings.unit, 0, 255))  # on TCP, clients use the last two for "this device"
        server = ModbusTcpServer([SimDevice(unit, block, action=refresh) for unit in units], address=address)
    else:
        baud, parity = (
            settings.baud or 19200,
            {"odd": serial.PARITY_ODD, "none": serial.PARITY_NONE}.get(
                settings.parity or "", serial.PARITY_EVEN
            ),
        )
        _try_port(settings.port, baud)
        server = ModbusSerialServer(
            SimDevice(settings.unit, block, action=refresh), port=settings.port, baudrate=baud, parity=parity
        )
    server.callback_new_connection = lambda: _Handler(server, None, None, None)
    if not await server.listen():
        raise OutputError(f"cannot open {settings.port}; check the [modbus] table")
    return server


def _try_address(address: tuple[str, int]) -> None:
    """pymodbus does not say why it cannot listen."""
    try:
        socket.create_server(address, family=socket.AF_INET6 if ":" in address[0] else socket.AF_INET).close()
    except OSError as error:
        remedy = (
            "use a port above 1023"
            if isinstance(error, PermissionError)
            else "change [modbus] port or address"
        )
        raise OutputError(
            f"cannot listen on {address[0]} port {address[1]}: {str(error.strerror).split(' (')[0]}; {remedy}"
        ) from error


def _try_port(name: str, baud: int) -> None:
    port = Port(name, baud)
    port.reopen()
    port.close()
    if port.problem:
        raise OutputError(f"cannot open {name}: {port.problem}")
