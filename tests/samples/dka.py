from datetime import date, timedelta

import numpy as np

from stationflow.core.batch import HOUR, Batch
from tests.samples import Sample
from tests.support import ns

HEADER = """\
{station:>34}
                  Geographical latitude:    50.000 N
                  Geographical longitude:   10.000 E

            K-index values for {year}     (K9-limit =  500 nT)

  DA-MON-YR  DAY #    1    2    3    4      5    6    7    8       SK

"""
MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"


def row(day, indices):
    month = MONTHS[3 * day.month - 3 :][:3].upper()
    halves = "  ".join("".join(f"{k:5}" for k in half) for half in (indices[:4], indices[4:]))
    return f"  {day:%d}-{month}-{day:%y   %j} {halves}{sum(indices):9}\n"


def make(station, values, seed):
    """More than a year's values make a list of years joined, of two centuries at most."""
    count = min(max(4, values // 8), 73_000)
    indices = np.random.default_rng(seed).binomial(9, 0.25, (count, 8))
    lines = []
    for number, day_indices in enumerate(indices.tolist()):
        day = date(1990, 1, 1) + timedelta(number)
        if (day.month, day.day) == (1, 1):
            lines.append(HEADER.format(station=station, year=day.year))
        lines.append(row(day, day_indices))
    times = ns("1990-01-01") + np.arange(count * 8) * 3 * HOUR
    truth = Batch("geomag_k", {"station": station, "format": "dka"}, times, {"K": indices.ravel()})
    return Sample(f"{station[:3].lower()}90k.dka", "".join(lines).encode(), [truth])
