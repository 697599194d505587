"""INTERMAGNET IAF 2.11 day records."""

from datetime import date

import numpy as np
from numpy.typing import NDArray

from stationflow.ingest.formats.iaf import RECORD

_MISSING, _MISSING_K = 999999, 999


def day_record(
    station: str,
    day: date,
    minutes: NDArray[np.float64],
    position: tuple[float, float] = (50.0, 10.0),
    k9_nt: int = 500,
    k: NDArray[np.int64] | None = None,
) -> bytes:
    """`minutes` holds X, Y, Z and G in nT, 1,440 of each, with NaN where there is none yet."""
    record = np.zeros((), RECORD)
    words = {
        "station": station.rjust(4).encode(),
        "year_and_day": day.year * 1000 + day.timetuple().tm_yday,
        "colatitude": round((90 - position[0]) * 1000),
        "longitude": round(position[1] % 360 * 1000),
        "elements": b"XYZG",
        "origin": b" SIM",
        "d_conversion": 10000,
        "quality": b"IMAG",
        "k9": k9_nt,
        "sampling_ms": 1000,
        "sensor_orientation": b"XYZF",
        "version": 4,
        "data_type": 1,
    }
    for word, value in words.items():
        record["header"][word] = value
    record["minutes"] = _tenths(minutes)
    record["hours"] = _tenths(minutes.reshape(4, 24, 60).mean(axis=2))
    record["day"] = _tenths(minutes.mean(axis=1, keepdims=True))
    whole = np.isfinite(minutes[0]).reshape(8, -1).all(axis=1)
    record["k"] = _MISSING_K if k is None else np.where(whole, 10 * k, _MISSING_K)
    return record.tobytes()


def _tenths(values: NDArray[np.float64]) -> NDArray[np.int32]:
    return np.where(np.isnan(values), _MISSING, np.round(values * 10)).astype(np.int32)
