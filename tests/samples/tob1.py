import numpy as np

from stationflow.core.batch import SECOND, Batch
from tests.samples import Sample
from tests.support import ns

HEADER = """\
"TOB1","{station}","CR1000X","1234","CR1000X.Std.05.01","CPU:met.CR1X","4321","Met"
"SECONDS","NANOSECONDS","RECORD","BattV","AirT"
"SECONDS","NANOSECONDS","RN","Volts","Deg C"
"","","","Smp","Avg"
"ULONG","ULONG","ULONG","FP2","IEEE4"
"""
START = ns("2022-03-08T16:00")
START_S = (START - ns("1990-01-01")) // SECOND


def table(name, station, count, seed):
    """A battery as FP2 bits, a temperature, and the batch that they make at 10 s."""
    rng = np.random.default_rng(seed)
    hundredths, air = rng.integers(1250, 1350, count), np.round(rng.normal(4, 0.8, count), 3)
    fields = {"RECORD": np.arange(count), "BattV": hundredths / 100, "AirT": air}
    tags = {"station": station, "format": name, "table": "Met"}
    truth = Batch("logger", tags, START + np.arange(count) * 10 * SECOND, fields)
    return hundredths | 0x4000, air, truth


def make(station, values, seed):
    numbers = np.arange(max(20, values // 3))
    battery, air, truth = table("tob1", station, len(numbers), seed)
    columns = [START_S + 10 * numbers, 0 * numbers, numbers, battery, air]
    records = np.rec.fromarrays(columns, dtype="<u4,<u4,<u4,>u2,<f4")
    header = HEADER.format(station=station).replace("\n", "\r\n").encode()
    return Sample(f"{station}_Met_1.dat", header + records.tobytes(), [truth])
