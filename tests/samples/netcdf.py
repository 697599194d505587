from functools import cache

import netCDF4
import numpy as np

from stationflow.core.batch import SECOND, Batch
from tests.samples import Sample, written
from tests.support import ns


@cache
def make(station, values, seed):
    count, rng = max(20, values // 3), np.random.default_rng(seed)
    fields = {name: rng.normal(9, 0.8, count) for name in ("air_temperature", "wind_speed")}
    packed = rng.integers(-200, 200, count)
    fields["air_temperature"][rng.random(count) < 0.02] = np.nan

    def write(path):
        with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
            file.station_id = station
            file.createDimension("time", None)
            file.createVariable("time", "f8", ["time"]).units = "minutes since 2022-04-05 06:00"
            file["time"][:] = np.arange(count)
            for name, column in fields.items():
                file.createVariable(name, "f8", ["time"])[:] = np.ma.masked_invalid(column)
            file.createVariable("pressure", "i2", ["time"])[:] = packed
            file["pressure"].setncatts({"units": "hPa", "scale_factor": 0.25, "add_offset": 1000.0})

    tags = {"station": station, "format": "netcdf", "table": f"{station}_weather"}
    times = ns("2022-04-05T06:00") + np.arange(count) * 60 * SECOND
    truth = Batch("logger", tags, times, fields | {"pressure": 1000 + packed / 4})
    return Sample(f"{station}_weather.nc", written(write, ".nc"), [truth])
