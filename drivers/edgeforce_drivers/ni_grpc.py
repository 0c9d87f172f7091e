"""A channel to NI's gRPC device server, with the deadlines that nidaqmx leaves out."""

from typing import Any, NamedTuple

import grpc

_READ_DEADLINE = 2.5  # s for one read, after which the server counts as lost
_DEADLINE = 5.0  # starting a chassis can take seconds
_DEADLINE_WHEN_LOST = 0.3  # s: short, so that closing does not wait for a server that is gone


class _Call(NamedTuple):
    method: str
    timeout: float
    metadata: Any
    credentials: Any
    wait_for_ready: bool | None = None
    compression: Any = None


class _Deadlines(grpc.UnaryUnaryClientInterceptor):
    """After one call has timed out the rest get little time, so that closing is prompt."""

    def __init__(self) -> None:
        self._lost = False

    def intercept_unary_unary(self, continuation: Any, client_call_details: Any, request: Any) -> Any:
        call = client_call_details
        timeout = _READ_DEADLINE if call.method.endswith("/ReadAnalogF64") else _DEADLINE
        if self._lost:
            timeout = _DEADLINE_WHEN_LOST
        outcome = continuation(_Call(call.method, timeout, call.metadata, call.credentials), request)
        self._lost = self._lost or outcome.code() == grpc.StatusCode.DEADLINE_EXCEEDED
        return outcome


def connect(host: str, port: int) -> grpc.Channel:
    target = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    # No proxy may divert the stream, and a new channel must not inherit an old one's back-off.
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    return grpc.intercept_channel(grpc.insecure_channel(f"dns:///{target}", options), _Deadlines())
