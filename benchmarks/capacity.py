"""What one watcher and one consumer sustain when InfluxDB is not the limit, and the disk used.

Each is measured by the processor time that it spends, so the figures are per busy core.
"""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil

from benchmarks.corpus import Corpus, make_corpus
from benchmarks.rig import Figure, fresh_site, metric, quiet, scratch, start_pipeline, wait_for
from benchmarks.stations import appending
from stationflow.deploy.servers.kafka import local_kafka
from tests.site import Process, Site

# Stations, the seconds between their appends, seconds of warming up, and seconds measured.
_NETWORKS = (500, 1, 10, 30), (5000, 60, 60, 120)


def measure(values: int) -> Iterator[Figure]:
    with scratch() as root, local_kafka(root, quiet, port=0) as kafka:
        with fresh_site(kafka.address) as site:
            yield from _backfill(site, make_corpus(root, "ice9", values))
        for network in _NETWORKS:
            with fresh_site(kafka.address) as site:
                yield from _live(site, root, *network)


def _backfill(site: Site, corpus: Corpus) -> Iterator[Figure]:
    halves = start_pipeline(site)
    before = _cpu_s(halves)
    corpus.land_in(site.folder)
    wait_for(lambda: metric(halves[0], "samples_written_total") >= corpus.values, every_s=0.5)
    yield from _rates("backfilled values", corpus.values, before, _cpu_s(halves))
    # What is still in the write-ahead log is not compressed yet, so this is an upper bound.
    stored = _size(p for kind in ("tsm", "wal") for p in site.root.parent.rglob(f"*.{kind}"))
    yield Figure("InfluxDB's bytes per value, at most", f"{stored / corpus.values:.1f}")


def _live(
    site: Site, kafka_home: Path, stations: int, every_s: int, warm_up_s: int, seconds: int
) -> Iterator[Figure]:
    halves, kind = start_pipeline(site, "strain"), f"{every_s}-record"
    with appending(site.folder, stations, warm_up_s + seconds, every_s) as first:
        wait_for(lambda: time.time() > first + warm_up_s, every_s=0.01)
        before = _cpu_s(halves)
    records = stations * (warm_up_s + seconds)
    wait_for(lambda: metric(halves[0], "samples_written_total") >= 4 * records)
    unit = f"{kind} appends of {stations} stations"
    yield from _rates(unit, stations * seconds / every_s, before, _cpu_s(halves))
    wait_for(lambda: site.count("strain", "ch01") == records, 120, every_s=1)
    sent = _size(kafka_home.rglob(f"{site.name}.strain-*/*.log"))
    yield Figure(f"Kafka's bytes per {kind} append", f"{sent * every_s / records:.0f}")
    (series,) = site.influx.query("SHOW SERIES")
    yield Figure(f"series of {stations} stations", f"{len(series.rows):,}")


def _cpu_s(processes: tuple[Process, ...]) -> list[float]:
    return [sum(psutil.Process(each.child.pid).cpu_times()[:2]) for each in processes]


def _rates(unit: str, count: float, before: list[float], after: list[float]) -> Iterator[Figure]:
    for name, first, last in zip(("consumer", "watcher"), before, after, strict=True):
        yield Figure(
            f"one {name}, {unit} per second of processor time", f"{count / (last - first):,.0f}"
        )


def _size(paths: Iterable[Path]) -> int:
    return sum(path.stat().st_size for path in paths)
