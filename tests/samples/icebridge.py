import numpy as np

from stationflow.core.batch import DAY, SECOND, Batch
from stationflow.deploy.demo.writers import icebridge
from tests.samples import Sample
from tests.support import ns


def make(station, values, seed):
    """A flight at 10 Hz that passes midnight."""
    count = max(20, values // 8)
    rng = np.random.default_rng(seed)
    start = ns("2019-05-12T23:59:59")
    times = start + np.arange(count) * (SECOND // 10)
    lat = np.round(70 + 5 * np.sin(np.arange(count) * 2e-5), 6)
    lon = np.round(-50 + 8 * np.sin(np.arange(count) * 1e-5), 6)
    columns = {
        "Latitude(deg)": lat,
        "Longitude(deg)": np.round(lon + 360, 6),
        "Elevation(m)": np.round(1500 + rng.normal(0, 0.5, count).cumsum(), 3),
        "Thickness(m)": np.round(rng.normal(2000, 30, count), 2),
        "Temperature(C)": np.round(rng.normal(-17, 0.4, count), 2),
    }
    columns["Thickness(m)"][rng.random(count) < 0.02] = np.nan
    data = icebridge.header(start, list(columns)) + icebridge.rows(
        start, times, [*columns.values()]
    )
    name = icebridge.file_name(station, start)
    tags = {"station": station, "format": "icebridge", "granule": name.removesuffix(".csv")}
    seconds = (times - start + start % DAY) / SECOND
    fields = {"UTC_Seconds_Of_Day": seconds, **columns, "lat": lat, "lon": lon}
    return Sample(name, data, [Batch("airborne", tags, times, fields)])
