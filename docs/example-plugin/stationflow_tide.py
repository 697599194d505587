"""A made-up tide gauge: "TIDE", a station code of four letters, then a record each minute."""

import numpy as np

from stationflow import Batch, Channel, Chunk, Decoded, Format, FormatError, Profile, Source

MAGIC = b"TIDE"
HEADER_BYTES = 8
RECORD = np.dtype([("unix_s", "<u4"), ("level_mm", "<i2")])
NO_VALUE = -32768

LEVEL = Channel(unit="m", rails=(-32.767, 32.767), resolution=0.001)
PROFILE = Profile(interval_s=60, channels={"level": LEVEL})


def recognises(source: Source) -> bool:
    return source.head.startswith(MAGIC) and len(source.head) >= HEADER_BYTES


def decoder(source: Source):
    code = source.head[len(MAGIC) : HEADER_BYTES]
    if not (recognises(source) and code.isalpha()):
        raise FormatError("expected TIDE and a station code of four letters", offset=0)
    tags = {"station": code.decode()}

    def decode(chunk: Chunk) -> Decoded:
        header = HEADER_BYTES if chunk.offset == 0 else 0
        count = (len(chunk.data) - header) // RECORD.itemsize
        records = np.frombuffer(chunk.data, RECORD, count, header)
        times = records["unix_s"].astype(np.int64) * 1_000_000_000
        level = np.where(records["level_mm"] == NO_VALUE, np.nan, records["level_mm"] / 1000)
        batch = Batch("tide", tags, times, {"level": level}, PROFILE)
        return Decoded(used=header + records.nbytes, batches=[batch])

    return decode


FORMAT = Format("tide", recognises, decoder, names=r".*\.tide")
