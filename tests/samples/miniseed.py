import numpy as np
from pymseed import DataEncoding, MS3Record

from stationflow.core.batch import SECOND, Batch
from tests.samples import Sample
from tests.support import ns

RATE_HZ = 40


def records(source_id, start, samples, rate=RATE_HZ, version=2, encoding=DataEncoding.STEIM2):
    record = MS3Record(reclen=512, encoding=encoding)
    record.sourceid, record.formatversion = source_id, version
    record.starttime, record.samprate = start, rate
    return list(record.generate(samples, {"i": "i", "f": "d"}[samples.dtype.kind]))


def make(station, values, seed):
    count = max(200, values // 3)
    rng = np.random.default_rng(seed)
    start = ns("2020-01-01T00:00:00.0125")
    times = start + np.arange(count) * (SECOND // RATE_HZ)
    channels, truth = [], []
    for letter in "ZNE":
        swell = 90_000 * np.sin(np.arange(count) / 41 + ord(letter))
        counts = (swell + rng.normal(0, 20_000, count)).astype(np.int32)
        channels.append(records(f"FDSN:XX_{station}_00_B_H_{letter}", start, counts))
        tags = {"network": "XX", "station": station, "location": "00", "channel": f"BH{letter}"}
        truth.append(Batch("seismic", tags | {"format": "miniseed"}, times, {"counts": counts}))
    numbered = [pair for channel in channels for pair in enumerate(channel)]
    multiplexed = b"".join(record for _, record in sorted(numbered, key=lambda pair: pair[0]))
    return Sample(f"XX.{station}.2020.001.mseed", multiplexed, truth)
