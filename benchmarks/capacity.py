"""What one watcher and one consumer sustain when InfluxDB is not the limit, and the disk used.

Each is measured by the processor time that it spends, so the figures are per busy core.
"""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil

from benchmarks.corpus import make_corpus
from benchmarks.latency import appending
from benchmarks.rig import Figure, fresh_site, metric, quiet, scratch, start_pipeline, wait_for
from stationflow.deploy.servers.kafka import local_kafka
from tests.site import Process

_STATIONS, _SECONDS = 500, 30


def _cpu_s(processes: tuple[Process, ...]) -> list[float]:
    return [sum(psutil.Process(each.child.pid).cpu_times()[:2]) for each in processes]


def _figures(unit: str, count: float, before: list[float], after: list[float]) -> Iterator[Figure]:
    for name, first, last in zip(("consumer", "watcher"), before, after, strict=True):
        yield Figure(
            f"one {name}, {unit} per second of processor time", f"{count / (last - first):,.0f}"
        )


def _size(paths: Iterable[Path]) -> int:
    return sum(path.stat().st_size for path in paths)


def measure(values: int) -> Iterator[Figure]:
    with scratch() as root, local_kafka(root, quiet, port=0) as kafka:
        corpus = make_corpus(root, "ice9", values)
        with fresh_site(kafka.address) as site:
            halves = start_pipeline(site)
            before = _cpu_s(halves)
            corpus.land_in(site.folder)
            wait_for(
                lambda: metric(halves[0], "samples_written_total") >= corpus.values, every_s=0.5
            )
            yield from _figures("backfilled values", corpus.values, before, _cpu_s(halves))
            # What is still in the write-ahead log is not compressed yet, so this is an upper bound.
            stored = _size(
                p for kind in ("tsm", "wal") for p in site.root.parent.rglob(f"*.{kind}")
            )
            yield Figure("InfluxDB's bytes per value, at most", f"{stored / corpus.values:.1f}")
        with fresh_site(kafka.address) as site:
            halves = start_pipeline(site)
            with appending(site.folder, _STATIONS, _SECONDS + 10) as first:
                wait_for(lambda: time.time() > first + 10, every_s=0.01)
                before = _cpu_s(halves)
            yield from _figures("one-record appends", _STATIONS * _SECONDS, before, _cpu_s(halves))
            appends = _STATIONS * (_SECONDS + 10)
            wait_for(lambda: site.count("strain", "ch01") == appends, every_s=1)
            sent = _size(root.rglob(f"{site.name}.strain-*/*.log"))
            yield Figure("Kafka's bytes per one-record append", f"{sent / appends:.0f}")
            (series,) = site.influx.query("SHOW SERIES")
            yield Figure(
                "series per station of four channels", f"{len(series.rows) / _STATIONS:.1f}"
            )
