import numpy as np
import polars as pl

from stationflow.core.batch import SECOND, Batch
from tests.samples import Sample
from tests.support import ns

MEANS = {"level (m)": 3, "flow (m3/s)": 40, "water (C)": 9, "pH": 7, "oxygen": 11, "battery": 13}


def make(station, values, seed):
    count = max(20, values // len(MEANS))
    rng = np.random.default_rng(seed)
    times = ns("2024-06-01") + np.arange(count) * 5 * SECOND
    fields = {name: np.round(rng.normal(mean, 0.3, count), 3) for name, mean in MEANS.items()}
    fields["pH"][rng.random(count) < 0.02] = np.nan
    columns = {"time": times.view("M8[ns]"), "station": station, **fields}
    text = pl.DataFrame(columns, nan_to_null=True).write_csv(datetime_format="%Y-%m-%dT%H:%M:%SZ")
    tags = {"station": station, "format": "csv", "table": f"river_{station}"}
    truth = [Batch("logger", tags, times, fields)]
    return Sample(f"river_{station}_2024-06-01.csv", text.encode(), truth)
