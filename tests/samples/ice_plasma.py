import zlib
from datetime import UTC, datetime, timedelta

import numpy as np

from stationflow.core.batch import SECOND, Batch
from stationflow.deploy.demo.writers import ice_plasma
from tests.samples import Sample

FIELDS = "17_8 31_6 56_2 100 178 316 562 1000 1780 3160 5620 10000 17800 31600 56200 100000"


def make(station, values, seed):
    """Every file is of the one spacecraft, so `station` chooses the week instead."""
    hour = datetime(1978, 9, 10, 17, tzinfo=UTC) + timedelta(
        weeks=zlib.crc32(station.encode()) % 1000
    )
    count = max(4, values // 18)
    rng = np.random.default_rng(seed)
    milliseconds = 17 * 3_600_000 + 500 * np.arange(count)
    spectra = rng.integers(1000, 10000, (count, 16)) / 10.0 ** (8 + np.arange(16) // 4)
    data = ice_plasma.header(hour, int(milliseconds[0]), int(milliseconds[-1]))
    data += ice_plasma.subheader("E", 0.5) + ice_plasma.rows(milliseconds, spectra)
    fields = {f"hz_{hertz}": spectra[:, n] for n, hertz in enumerate(FIELDS.split())}
    fields |= {"interval_s": np.full(count, 0.5), "antenna": np.full(count, "u")}
    times = int(hour.timestamp()) * SECOND + np.arange(count) * (SECOND // 2)
    tags = {"station": "ICE", "format": "ice_plasma", "sensor": "E"}
    return Sample(
        ice_plasma.file_name("E", hour), data, [Batch("plasma_wave", tags, times, fields)]
    )
