from datetime import date

import numpy as np

from stationflow.core.batch import SECOND, Batch
from stationflow.deploy.demo.writers import ice9
from tests.samples import Sample
from tests.support import ns

CHANNELS = 8


def make(station, values, seed):
    rows = max(2, values // CHANNELS)
    rng = np.random.default_rng(seed)
    seconds = ns("2005-12-28") // SECOND + np.arange(rows)
    tide = np.sin(np.arange(rows)[:, None] / 7114 + np.arange(CHANNELS)) * 9000
    counts = np.round(tide + rng.normal(0, 40, tide.shape)).astype(np.int16)
    data = ice9.header(station, rows, CHANNELS) + ice9.records(seconds, counts)
    fields = {f"ch{n + 1:02}": counts[:, n] * (20 / 65536) for n in range(CHANNELS)}
    tags = {"station": station, "format": "ice9", "interval": "1s"}
    truth = [Batch("strain", tags, seconds * SECOND, fields)]
    return Sample(ice9.file_name(station, date(2005, 12, 28)), data, truth)
