"""Iowa waveform files of one minute, and their labels. To append, write further `rows`."""

from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from stationflow.ingest.formats.iowa.rows import ROW_HEADER, ROW_MS


def file_name(minute: datetime) -> str:
    return f"{minute:%j%H%M.%y}w"


def label_name(minute: datetime) -> str:
    return f"{minute:%j%H%M.%y}L"


def label(spacecraft: str, minute: datetime, bandwidth_hz: int, count: int | None = None) -> bytes:
    """`count` is the number of rows, if it is known yet."""
    keywords = {
        "FILE_NAME": file_name(minute),
        "RECORD_TYPE": "VARIABLE_LENGTH",
        "FILE_RECORDS": count,
        "SPACECRAFT_ID": spacecraft,
        "EARTH_BASE_ID": "SIMULATED",
        "BANDWIDTH": bandwidth_hz,
    }
    lines = [f"{keyword} = {value}\n" for keyword, value in keywords.items() if value is not None]
    return "".join([*lines, "END\n"]).encode()


def rows(first_millisecond: int, samples: NDArray[np.uint8]) -> bytes:
    """`samples` has one row per ten milliseconds: 64 wide for 1 kHz, 256 for 10 kHz."""
    count, width = samples.shape
    headers = np.zeros((count, 4), ">u2")
    headers[:, 0] = width + ROW_HEADER.size - 2
    headers[:, 1] = first_millisecond + np.arange(count) * ROW_MS
    headers[:, 3] = width
    return np.hstack([headers.view(np.uint8), samples]).tobytes()
