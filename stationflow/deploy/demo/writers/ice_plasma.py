"""ICE plasma wave files. To append, write further `subheader` lines and `rows`."""

from datetime import date, datetime

import numpy as np
from numpy.typing import NDArray

from stationflow.ingest.formats.ice_plasma.records import INTERVALS_S

_RATE_CODES = {seconds: code for code, seconds in INTERVALS_S.items()}


def file_name(sensor: str, hour: datetime, number: int = 1) -> str:
    return f"P{sensor}{hour:%y%m%d%H}.{number}"


def header(day: date, start_ms: int, end_ms: int) -> bytes:
    span = " ".join(f"{milliseconds} {_clock(milliseconds)}" for milliseconds in (start_ms, end_ms))
    return f"{day:%Y %j}\n{span}\n".encode()


def subheader(sensor: str, interval_s: float = 1.0, antenna: int = 1) -> bytes:
    flags = "0, " * 4 * (sensor == "B")
    return f"-99, {flags}{_RATE_CODES[interval_s]}, {antenna}\n".encode()


def rows(milliseconds: NDArray[np.int64], values: NDArray[np.float64]) -> bytes:
    """`values` has a row per time, 16 wide for E and 8 for B, with NaN for "not measured"."""
    line: bytes = b"%9d" + b" %.3E" * values.shape[1] + b"\n"
    table = np.column_stack([milliseconds, np.nan_to_num(values)])
    return line * len(table) % tuple(table.ravel().tolist())


def _clock(milliseconds: int) -> str:
    minutes, rest = divmod(milliseconds, 60_000)
    return f"{minutes // 60 % 24:02}:{minutes % 60:02}:{rest // 10 / 100:05.2f}"
