"""IceBridge ASCII files: a header, then rows that can be appended as a flight goes on."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from stationflow.core.batch import DAY, SECOND, Column, Times

_MISSING = "-9999"
_MICROSECOND = 1000


def file_name(product: str, start: int) -> str:
    """`start` is in nanoseconds since 1970, here and below."""
    stamp = _stamp(start).replace("-", "").replace(":", "").replace("T", "_")
    return f"{product}_{stamp}.csv"


def header(start: int, names: Sequence[str]) -> bytes:
    """`names` are those of the columns after the time, such as `Latitude(deg)`."""
    lines = (
        f"Acquisition Start (UTC): {_stamp(start)}",
        "Positions: WGS-84, ITRF2014",
        f"Missing data: {_MISSING}",
        ",".join(("UTC_Seconds_Of_Day", *names)),
    )
    return "".join(f"# {line}\n" for line in lines).encode()


def rows(start: int, times: Times, columns: Sequence[Column], decimals: int = 6) -> bytes:
    """Times are kept to the microsecond, and count on past midnight. NaN is written as missing."""
    seconds, fraction = np.divmod(times - (start - start % DAY), SECOND)
    microseconds = pl.Series(fraction // _MICROSECOND).cast(pl.String).str.zfill(6)
    frame = pl.DataFrame(
        {
            "time": pl.Series(seconds).cast(pl.String) + "." + microseconds,
            **{
                str(at): pl.Series(np.asarray(column, np.float64), nan_to_null=True)
                for at, column in enumerate(columns)
            },
        }
    )
    text = frame.write_csv(include_header=False, float_precision=decimals, null_value=_MISSING)
    return text.encode()


def _stamp(time: int) -> str:
    return str(np.datetime64(time // SECOND, "s"))
