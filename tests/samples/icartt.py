import numpy as np
import polars as pl

from stationflow.core.batch import SECOND, Batch
from tests.samples import Sample
from tests.support import ns

HEADER = """\
21, 1001
Doe, Jane
Example Institute
Ozone and carbon monoxide
EXAMPLE
1, 1
2018, 04, 17, 2019, 01, 02
1
Time_Start, seconds
4
1, 1, 0.01, 1
-9999, -9999, -9999, -99999
Latitude, degrees
Longitude, degrees
O3, ppbv
CO, ppbv
0
3
ULOD_FLAG: -7777
LLOD_FLAG: -8888
Time_Start, Latitude, Longitude, O3, CO
"""


def make(station, values, seed):
    count = max(20, values // 7)
    rng = np.random.default_rng(seed)
    seconds = 86300 + np.arange(count)
    lat = np.round(32 + np.sin(seconds * 1e-4), 5)
    lon = np.round(-93 + np.cos(seconds * 1e-4), 5)
    ozone, monoxide = rng.integers(3000, 6000, count), np.round(rng.normal(110, 9, count), 3)
    below = rng.random(count) < 0.03
    written = [seconds, lat, lon, ozone, np.where(below, -8888, monoxide)]
    rows = pl.DataFrame(written).write_csv(include_header=False, float_precision=5)
    granule = f"{station}_DC8_20180417_R0"
    fields = {
        "Time_Start": seconds,
        "Latitude": lat,
        "Longitude": lon,
        "O3": ozone / 100,
        "CO": np.where(below, np.nan, monoxide),
        "CO_lod": np.where(below, -1, np.nan),
        "lat": lat,
        "lon": lon,
    }
    tags = {"station": station, "format": "icartt", "granule": granule}
    truth = Batch("airborne", tags, ns("2018-04-17") + seconds * SECOND, fields)
    return Sample(f"{granule}.ict", (HEADER + rows.replace(",", ", ")).encode(), [truth])
