"""IAGA-2002 files of variation data. To append, write further `rows`."""

from datetime import date

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stationflow.core.batch import Times
from stationflow.ingest.formats.iaga2002.rows import VALUE_WIDTH

_MISSING = 99999.0


def file_name(station: str, day: date, interval_s: int = 1) -> str:
    unit = "sec" if interval_s < 60 else "min"
    return f"{station.lower()}{day:%Y%m%d}v{unit}.{unit}"


def header(
    station: str,
    interval_s: int = 1,
    position: tuple[float, float] = (50.0, 10.0),
    k9_nt: int = 500,
    elements: str = "XYZF",
) -> bytes:
    interval = f"{interval_s}-second" if interval_s < 60 else f"{interval_s // 60}-minute"
    labels = {
        "Format": "IAGA-2002",
        "Source of Data": "Simulated by stationflow",
        "Station Name": f"Simulated {station}",
        "IAGA Code": station,
        "Geodetic Latitude": f"{position[0]:.3f}",
        "Geodetic Longitude": f"{position[1] % 360:.3f}",
        "Elevation": "100",
        "Reported": elements,
        "Sensor Orientation": elements,
        "Digital Sampling": "1 second",
        "Data Interval Type": interval,
        "Data Type": "variation",
        "# K9-limit": str(k9_nt),
    }
    lines = [f" {label:<23}{value}" for label, value in labels.items()]
    columns = "".join(f"{station + letter:<{VALUE_WIDTH}}" for letter in elements)
    lines.append(f"DATE       TIME         DOY     {columns}".rstrip())
    return "".join(f"{line:<69}|\n" for line in lines).encode()


def rows(times: Times, values: NDArray[np.float64]) -> bytes:
    """`times` is in nanoseconds; `values` has a row per element, with NaN for a missing value."""
    stamps = pl.Series(times).cast(pl.Datetime("ns")).dt.to_string("%F %T%.3f %j   ")
    columns = [
        pl.Series(column).cast(pl.Decimal(9, 2)).cast(pl.String).str.pad_start(VALUE_WIDTH)
        for column in np.nan_to_num(values, nan=_MISSING)
    ]
    return "".join(pl.select(pl.concat_str(stamps, *columns, pl.lit("\n"))).to_series()).encode()
