"""What many tests need: decoding a file, and its points in a form that compares."""

import json
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from stationflow.core.batch import Batch, present
from stationflow.ingest.reading.reader import Problems
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.reading.whole import read_file

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"

needs_real_data = pytest.mark.skipif(
    not REAL_DATA.is_dir(), reason="the folder of real observatory files is absent"
)


def expected(name):
    """What independent readers found in a real file."""
    return json.loads((REAL_DATA / "expected.json").read_text())[name]


def ns(stamp):
    return int(np.datetime64(stamp.removesuffix("Z"), "ns").astype(np.int64))


def points(batches, measurements=None):
    """{(series, time, field): value}, the later value winning as in InfluxDB."""
    found = {}
    for batch in batches:
        if measurements is None or batch.measurement in measurements:
            for name, column in batch.fields.items():
                rows = present(column)
                pairs = zip(batch.times[rows].tolist(), column[rows].tolist(), strict=True)
                found.update({(batch.series, at, name): value for at, value in pairs})
    return found


def rows_of(table):
    """A query's rows, each by column name."""
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


@dataclass
class Reading:
    batches: list[Batch]
    problems: Problems

    @property
    def points(self):
        return points(self.batches)

    def values(self, measurement, field, **tags):
        """[(time, value)] of one field, in the file's order, over the series with these tags."""
        return [
            (at, value)
            for batch in self.batches
            if batch.measurement == measurement and tags.items() <= batch.tags.items()
            for (_, at, name), value in points([batch]).items()
            if name == field
        ]


def decode(path, data=None, **settings):
    """Reads `path` as `inspect` does, after writing `data` to it, under one [[files]] rule."""
    if data is not None:
        path.write_bytes(data.encode() if isinstance(data, str) else data)
    reported = []
    batches = list(read_file(path, Rules([{"match": "*", **settings}]), reported.append))
    assert "decoder broke" not in " ".join(problem.cause for problem in reported[0].first)
    return Reading(batches, reported[0])


def eventually(check, timeout_s=60):
    """Polls until `check` returns something true, or stops raising AssertionError for None."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            result = check()
            assert result is None or result, f"still {result!r} after {timeout_s} s"
        except AssertionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
        else:
            return result
