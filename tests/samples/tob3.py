import struct

import numpy as np

from tests.samples import Sample
from tests.samples.tob1 import START_S, table

HEADER = """\
"TOB3","{station}","CR1000X","1234","CR1000X.Std.05.01","CPU:met.CR1X","4321","2022-03-08 15:59:55"
"Met","10 SEC","{size}","5000","4660","Sec100Usec","           0","           0","0123456789"
"BattV","AirT"
"Volts","Deg C"
"Smp","Avg"
"FP2","IEEE4B"
"""
STAMP = 4660
PER_FRAME = 10


def header(station, size):
    lines = HEADER.format(station=station, size=size).replace("\n", "\r\n")
    return lines.removesuffix("\r\n").ljust(510).encode() + b"\r\n"


def frame(second, number, records, flags=0, stamp=STAMP):
    return (
        struct.pack("<3I", START_S + second, 0, number) + records + struct.pack("<2H", flags, stamp)
    )


def make(station, values, seed):
    count = max(2, values // 3 // PER_FRAME) * PER_FRAME
    battery, air, truth = table("tob3", station, count, seed)
    records = np.rec.fromarrays([battery, air], dtype=">u2,>f4")
    starts = range(0, count, PER_FRAME)
    frames = [frame(10 * at, at, records[at : at + PER_FRAME].tobytes()) for at in starts]
    return Sample(
        f"{station}_Met_3.dat", header(station, len(frames[0])) + b"".join(frames), [truth]
    )
