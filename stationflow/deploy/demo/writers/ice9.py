"""Ice-9 strainmeter files. To append, write `records` and then the `header` anew."""

from datetime import date

import numpy as np
from numpy.typing import NDArray

from stationflow.ingest.formats.ice9 import HEADER, record_type

HEADER_BYTES = 128


def file_name(station: str, day: date, interval_s: int = 1) -> str:
    return f"{day:%Y%j}.{station}.{'5m' if interval_s == 300 else '1s'}"


def header(station: str, count: int, channels: int, interval_s: int = 1) -> bytes:
    """The header of a file that holds `count` records of `channels` values."""
    size = record_type(channels).itemsize
    end = HEADER_BYTES + count * size
    last = max(end - size, HEADER_BYTES)
    words = HEADER.pack(1, HEADER_BYTES, end, last, station.ljust(4).encode(), interval_s)
    return words.ljust(HEADER_BYTES, b"\0")


def records(unix_times: NDArray[np.int64], counts: NDArray[np.integer]) -> bytes:
    """`unix_times` is in seconds; `counts` has a row per time and a column per channel."""
    stamps = unix_times.astype("M8[s]")
    years = stamps.astype("M8[Y]")
    rows = np.zeros(len(stamps), record_type(counts.shape[1]))
    rows["unix_time"] = unix_times
    rows["year"] = years.astype(np.int64) + 1970
    rows["day_of_year"] = (stamps.astype("M8[D]") - years).astype(np.int64) + 1
    rows["hour_minute_second"] = unix_times[:, None] // [3600, 60, 1] % [24, 60, 60]
    rows["channels"] = counts.shape[1]
    rows["counts"] = counts
    return rows.tobytes()
