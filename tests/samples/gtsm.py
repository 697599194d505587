import struct

import numpy as np

from stationflow.core.batch import SECOND, Batch
from tests.samples import Sample
from tests.support import ns

START = ns("2021-03-01T12:00")


def bottle(samples, interval_s=1, kind="i4", order="<", count=None):
    code = ("i2", "i4", "f4").index(kind)
    count = len(samples) if count is None else count
    words = 349, 0, 40, START / SECOND, interval_s, count, code, 999999, 0, 0
    return struct.pack(f"{order}2hidf5i", *words) + np.array(samples).astype(order + kind).tobytes()


def make(station, values, seed):
    noise = np.random.default_rng(seed).normal(0, 6, values)
    counts = np.round(50_000_000 + 300 * np.sin(np.arange(values) / 7114) + noise)
    tags = {"station": station, "format": "gtsm", "interval": "1s", "channel": "CH0"}
    truth = Batch("borehole", tags, START + np.arange(values) * SECOND, {"CH0": counts})
    return Sample(f"{station}2106012CH0", bottle(counts), [truth])
