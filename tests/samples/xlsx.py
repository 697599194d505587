import io
from datetime import date, datetime, time
from functools import cache

import numpy as np
import xlsxwriter

from stationflow.core.batch import SECOND, Batch
from tests.samples import Sample
from tests.support import ns

FORMATS = {datetime: "dd/mm/yy hh:mm", date: "m/d/yy", time: "h:mm AM/PM"}


def workbook(sheets, **options):
    """`sheets` has the rows by each sheet's name. Dates and times become real date cells."""
    with xlsxwriter.Workbook(data := io.BytesIO(), {"in_memory": True, **options}) as book:
        book.set_properties({"created": datetime.fromisoformat("2022-01-01")})
        formats = {kind: book.add_format({"num_format": code}) for kind, code in FORMATS.items()}
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                for column, cell in enumerate(row):
                    sheet.write(number, column, cell, formats.get(type(cell)))
    return data.getvalue()


@cache
def make(station, values, seed):
    count, rng = max(20, values // 3), np.random.default_rng(seed)
    times = ns("2022-05-03T22:00") + np.arange(count) * 300 * SECOND
    fields = {name: np.round(rng.normal(8, 0.3, count), 3) for name in ("Temp", "pH", "ODO")}
    stamps = times.view("M8[ns]").astype("M8[s]").tolist()
    rows = zip(stamps, *(column.tolist() for column in fields.values()), strict=True)
    data = workbook(
        {"Sheet1": [["Sonde export"], ["Station", station], [], ["Time", *fields], *rows]}
    )
    tags = {"station": station, "format": "xlsx", "table": f"{station}_sonde"}
    return Sample(f"{station}_sonde.xlsx", data, [Batch("logger", tags, times, fields)])
