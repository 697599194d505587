from datetime import date

import numpy as np

from stationflow.core.batch import SECOND, Batch
from stationflow.deploy.demo.writers import iaga2002
from tests.samples import Sample
from tests.support import ns


def make(station, values, seed):
    count = max(2, values // 4)
    rng = np.random.default_rng(seed)
    walk = rng.normal(0, 0.05, (4, count)).cumsum(axis=1) + rng.normal(0, 0.02, (4, count))
    field = np.round(walk + np.c_[[20000, -1500, 44000, 48355]], 2)
    times = ns("2020-01-01") + np.arange(count) * SECOND
    data = iaga2002.header(station) + iaga2002.rows(times, field)
    tags = {"station": station, "format": "iaga2002", "interval": "1s", "kind": "variation"}
    truth = [Batch("geomag", tags, times, dict(zip("XYZF", field, strict=True)))]
    return Sample(iaga2002.file_name(station, date(2020, 1, 1)), data, truth)
