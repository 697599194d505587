from datetime import date, timedelta

import numpy as np

from stationflow.core.batch import DAY, Batch
from stationflow.deploy.demo.writers.iaf import day_record
from tests.samples import Sample
from tests.support import ns


def make(station, values, seed):
    days = max(2, values // 5860)
    rng = np.random.default_rng(seed)
    walk = rng.normal(0, 0.4, (4, days * 1440)).cumsum(axis=1) * [[1], [1], [1], [0]]
    minutes = np.round(walk + np.c_[[20000, 1500, 44000, 0]] + rng.normal(0, 0.3, walk.shape), 1)
    by_day = np.split(minutes, days, axis=1)
    data = b"".join(
        day_record(station, date(2020, 1, 1) + timedelta(n), day) for n, day in enumerate(by_day)
    )
    truth = []
    for interval, count in (("1m", 1440), ("1h", 24), ("1d", 1)):
        means = np.hstack([day.reshape(4, count, -1).mean(axis=2) for day in by_day])
        tags = {"station": station, "format": "iaf", "interval": interval}
        times = ns("2020-01-01") + np.arange(days * count) * (DAY // count)
        fields = dict(zip("XYZG", np.round(means * 10) / 10, strict=True))
        truth.append(Batch("geomag", tags | {"kind": "quasi-definitive"}, times, fields))
    return Sample(f"{station[:3].lower()}20jan.bin", data, truth)
