from functools import cache

import numpy as np
from cdflib import cdfwrite

from stationflow.core.batch import SECOND, Batch
from tests.samples import Sample, written
from tests.support import ns

EPOCH, EPOCH16, TT2000, DOUBLE = 31, 32, 33, 45
# 2020-01-01T00:00:00 UTC, as NASA's library writes it.
TT2000_OF_2020 = 631_108_869_184_000_000


def cdf_bytes(attributes, variables, compressed=False):
    """`variables` has, by name, a data type, values, attributes and perhaps further properties."""

    def write(path):
        file = cdfwrite.CDF(path, {"Compressed": 6 * compressed, "Majority": "row_major"})
        file.write_globalattrs({key: {0: value} for key, value in attributes.items()})
        for name, (kind, values, own, *more) in variables.items():
            sizes = [] if more else [*np.shape(values)[1:]]
            spec = {"Variable": name, "Data_Type": kind, "Num_Elements": 1, "Rec_Vary": True}
            file.write_var(spec | {"Dim_Sizes": sizes, "Compress": 0} | dict(*more), own, values)
        file.close()

    return written(write, ".cdf")


@cache
def make(station, values, seed):
    count, rng = max(20, values // 3), np.random.default_rng(seed)
    means = {"X": 21_000, "Y": 1500, "Z": 43_000}
    fields = {name: np.round(rng.normal(mean, 0.4, count), 2) for name, mean in means.items()}
    fields["Y"][rng.random(count) < 0.02] = np.nan
    steps = np.arange(count) * SECOND
    own = {"DEPEND_0": "DataTimes", "UNITS": "nT", "FILLVAL": [99999.0, "CDF_DOUBLE"]}
    variables = {
        f"GeomagneticField{name}": (DOUBLE, np.nan_to_num(column, nan=99999.0), own)
        for name, column in fields.items()
    }
    variables["DataTimes"] = TT2000, TT2000_OF_2020 + steps, {}
    data = cdf_bytes({"IagaCode": station, "PublicationLevel": "2"}, variables)
    tags = {"station": station, "format": "cdf", "interval": "1s", "kind": "provisional"}
    truth = Batch("geomag", tags, ns("2020-01-01") + steps, fields)
    return Sample(f"{station.lower()}_20200101_000000_pt1s_2.cdf", data, [truth])
