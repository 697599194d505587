from datetime import UTC, datetime

import numpy as np

from stationflow.core.batch import Batch
from stationflow.deploy.demo.writers import iowa
from tests.samples import Sample
from tests.support import ns

MINUTE = datetime(1972, 8, 4, 22, 9, tzinfo=UTC)


def make(station, values, seed):
    """A file holds one minute, so more values than 1.5 million take a wider band."""
    width = 64 if values < 100_000 else max(256, values // 6000)
    bandwidth_hz = 1000 if width == 64 else 10_000 if width <= 384 else 40 * width
    count = min(6000, max(8, values // width))
    first_ms = min(34_900, 60_000 - 10 * count)
    rng = np.random.default_rng(seed)
    seconds = np.arange(count * width) / (100 * width)
    chirps = 60 * np.sin(2 * np.pi * bandwidth_hz * (0.6 * seconds + 0.5 * np.sin(0.6 * seconds)))
    samples = np.clip(128 + chirps + rng.normal(0, 10, len(seconds)), 1, 254).astype(np.uint8)
    row_starts = ns("1972-08-04T22:09") + (first_ms + 10 * np.arange(count)) * 1_000_000
    times = (row_starts[:, None] + np.arange(width) * 10_000_000 // width).ravel()
    tags = {"station": station, "format": "iowa", "band": f"{bandwidth_hz / 1000:g}kHz"}
    return Sample(
        iowa.file_name(MINUTE),
        iowa.rows(first_ms, samples.reshape(count, width)),
        [Batch("waveform", tags, times, {"amplitude": samples - 127.5})],
        {iowa.label_name(MINUTE): iowa.label(station, MINUTE, bandwidth_hz, count)},
    )
