import numpy as np
import polars as pl

from stationflow.core.batch import SECOND, Batch
from tests.samples import Sample
from tests.support import ns

HEADER = """\
"TOA5","{station}","CR1000X","1234","CR1000X.Std.05.01","CPU:met.CR1X","4321","Met"
"TIMESTAMP","RECORD","BattV_Min","AirT_Avg","RH","SoilT(1)","SoilT(2)","Wind_Max"
"TS","RN","Volts","Deg C","%","Deg C","Deg C","m/s"
"","","Min","Avg","Smp","Smp","Smp","Max"
"""
MEANS = {"BattV_Min": 13, "AirT_Avg": 4, "RH": 70, "SoilT(1)": 6, "SoilT(2)": 7, "Wind_Max": 9}


def make(station, values, seed):
    count = max(20, values // 7)
    rng = np.random.default_rng(seed)
    times = ns("2022-03-07T16:00") + np.arange(count) * 10 * SECOND
    fields = {"RECORD": np.arange(count)}
    fields |= {name: np.round(rng.normal(mean, 0.8, count), 3) for name, mean in MEANS.items()}
    fields["RH"][rng.random(count) < 0.02] = np.nan
    stamps = pl.Series(times.view("M8[ns]")).dt.to_string('"%Y-%m-%d %H:%M:%S"')
    frame = pl.DataFrame({"TIMESTAMP": stamps, **fields}, nan_to_null=True)
    rows = frame.write_csv(include_header=False, quote_style="never", null_value='"NAN"')
    data = (HEADER.format(station=station) + rows).replace("\n", "\r\n").encode()
    tags = {"station": station, "format": "toa5", "table": "Met"}
    return Sample(f"{station}_Met.dat", data, [Batch("logger", tags, times, fields)])
