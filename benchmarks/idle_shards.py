"""How many acknowledged writes InfluxDB loses as it frees idle shards, ours and plain ones."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count, islice

import numpy as np

from benchmarks.rig import Figure, fresh_site, require
from stationflow.core.batch import DAY, Batch
from stationflow.store.influx.line_protocol import encode_lines
from stationflow.store.influx.write import Writer

_ROWS, _FIELDS, _SHARDS_AT_ONCE = 500, 18, 25
# The server looks for idle shards at this period from its start. Only writes near then are at risk.
_PERIOD_S, _FROM_S, _UNTIL_S = 10, -1.2, 0.1


def _plain(writer: Writer, batch: Batch) -> None:
    require(writer.influx.write(encode_lines([batch])).status, 204, "the answer")


def _ours(writer: Writer, batch: Batch) -> None:
    require(writer.write([batch]), [], "what was refused")


def _trial(write: Callable[[Writer, Batch], None], periods: int) -> tuple[int, int]:
    """How many new shards lack rows, and how many were written."""
    with fresh_site() as site, closing(Writer(site.influx)) as writer:
        started, days = time.monotonic(), count()
        site.influx.query(f"ALTER RETENTION POLICY autogen ON {site.name} SHARD DURATION 1d")

        def work(_: int) -> None:
            while (now := time.monotonic() - started) < periods * _PERIOD_S + _UNTIL_S:
                if (now - _FROM_S) % _PERIOD_S > _UNTIL_S - _FROM_S:
                    time.sleep(0.02)
                    continue
                starts = np.array([*islice(days, _SHARDS_AT_ONCE)]) * DAY
                times = np.add.outer(starts, np.arange(_ROWS)).ravel()
                fields = {f"f{n}": np.ones(len(times)) for n in range(_FIELDS)}
                write(writer, Batch("m", {"station": "A"}, times, fields))

        with ThreadPoolExecutor(2) as pool:
            [*pool.map(work, range(2))]
        end = next(days) * DAY
        (table,) = site.query(
            f"SELECT count(f0) FROM m WHERE time >= 0 AND time < {end} GROUP BY time(1d)"
        )
    return sum(rows != _ROWS for _, rows in table.rows), len(table.rows)


def measure(repeats: int) -> Iterator[Figure]:
    """Both at once, each with a server of its own, as the loss needs a busy machine."""
    routes = {"plain requests": _plain, "our writer": _ours}
    with ThreadPoolExecutor(len(routes)) as pool:
        trials = [
            [*pool.map(lambda each: _trial(each, 12), routes.values())] for _ in range(repeats)
        ]
    for name, (lacking, written) in zip(routes, np.sum(trials, axis=0), strict=True):
        yield Figure(f"new shards that lack rows, {name}", f"{lacking} of {written:,}")
