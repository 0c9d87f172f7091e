"""Records as other programs get them."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

_TIMES = ("time", "start", "first", "end")
_EPOCH = datetime.fromtimestamp(0, UTC)


def utc_text(seconds: float) -> str:
    """ISO 8601, from seconds since 1970."""
    return (_EPOCH + timedelta(seconds=seconds)).isoformat(timespec="microseconds").replace("+00:00", "Z")


def with_utc(body: Mapping[str, Any]) -> dict[str, Any]:
    return {key: utc_text(value) if key in _TIMES else value for key, value in body.items()}
