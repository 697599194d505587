"""Instrument files to Kafka, InfluxDB and Grafana.

The names below are the public API. Subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stationflow._api import (
        Batch,
        Channel,
        Chunk,
        Decoded,
        Format,
        FormatError,
        Frame,
        Message,
        MessageError,
        Network,
        Problem,
        Profile,
        ServiceError,
        Source,
        UserError,
        connect,
        decode_message,
        read,
        read_frame,
    )

__all__ = [
    "Batch",
    "Channel",
    "Chunk",
    "Decoded",
    "Format",
    "FormatError",
    "Frame",
    "Message",
    "MessageError",
    "Network",
    "Problem",
    "Profile",
    "ServiceError",
    "Source",
    "UserError",
    "connect",
    "decode_message",
    "read",
    "read_frame",
]


def __getattr__(name: str) -> object:
    # Importing on first use keeps numpy and polars out of `stationflow --help`.
    if name in __all__:
        return getattr(import_module("stationflow._api"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("stationflow")
    raise AttributeError(f"module 'stationflow' has no attribute {name!r}")
