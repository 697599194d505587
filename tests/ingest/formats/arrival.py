"""Files that grow, files that people have saved, and what came of them."""

import numpy as np
import pytest

from stationflow.ingest.reading.content import Content
from stationflow.ingest.reading.reader import open_reader
from stationflow.ingest.reading.rules import Rules

SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "Latin-1 title": lambda text: f"Tromsø observatory\n\n{text}".encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text.rstrip("\n").encode(),
    "blank lines": lambda text: ("\n \n" + text.replace("\n", "\n\n")).encode(),
    "trailing blanks": lambda text: text.replace("\n", "  \n").encode(),
    "last line of one NUL": lambda text: text.encode() + b"\0",
    "quoted lines": lambda text: "".join(f'"{line}"\n' for line in text.splitlines()).encode(),
}
each_way_of_saving = pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)


def follow(path, versions):
    """Yields the batches that each version of a growing file adds, before its end is known."""
    reader = None
    for data in versions:
        path.write_bytes(data)
        with Content(path) as content:
            if reader is None or not reader.series:
                reader = open_reader(path, content, Rules())
            yield [batch for step in reader.advance(content) for batch in step]


def reports(reading):
    """(place, lost) of each problem."""
    return [(p.offset if p.line is None else p.line, p.lost) for p in reading.problems.first]


def facts(reading):
    (info,) = [batch for batch in reading.batches if batch.measurement == "station_info"]
    return {name: column[0] for name, column in info.fields.items()}


def totals(reading, measurement, field, **tags):
    """The count and the sum of a field's values, and its first and last time, missing or not."""
    batches = [
        batch
        for batch in reading.batches
        if batch.measurement == measurement and tags.items() <= batch.tags.items()
    ]
    values = np.concatenate([batch.fields[field] for batch in batches])
    count, total = np.isfinite(values).sum(), pytest.approx(np.nansum(values), rel=1e-12, abs=1e-4)
    return count, total, batches[0].times[0], batches[-1].times[-1]
