"""What one watcher and one consumer backfill when InfluxDB is not the limit, and the disk used.

Each is measured by the processor time that it spends, so the figures are per busy core.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil

from benchmarks.corpus import Corpus, make_corpus
from benchmarks.rig import Figure, fresh_site, metric, quiet, scratch, start_pipeline, wait_for
from stationflow.deploy.servers.kafka import local_kafka
from tests.site import Process, Site


def measure(values: int) -> Iterator[Figure]:
    with (
        scratch() as root,
        local_kafka(root, quiet, port=0) as kafka,
        fresh_site(kafka.address) as site,
    ):
        yield from _backfill(site, make_corpus(root, "ice9", values))


def _backfill(site: Site, corpus: Corpus) -> Iterator[Figure]:
    halves = start_pipeline(site)
    before = _cpu_s(halves)
    corpus.land_in(site.folder)
    wait_for(lambda: metric(halves[0], "samples_written_total") >= corpus.values, every_s=0.5)
    yield from _rates("backfilled values", corpus.values, before, _cpu_s(halves))
    # What is still in the write-ahead log is not compressed yet, so this is an upper bound.
    stored = _size(p for kind in ("tsm", "wal") for p in site.root.parent.rglob(f"*.{kind}"))
    yield Figure("InfluxDB's bytes per value, at most", f"{stored / corpus.values:.1f}")


def _cpu_s(processes: tuple[Process, ...]) -> list[float]:
    return [sum(psutil.Process(each.child.pid).cpu_times()[:2]) for each in processes]


def _rates(unit: str, count: float, before: list[float], after: list[float]) -> Iterator[Figure]:
    for name, first, last in zip(("consumer", "watcher"), before, after, strict=True):
        yield Figure(
            f"one {name}, {unit} per second of processor time", f"{count / (last - first):,.0f}"
        )


def _size(paths: Iterable[Path]) -> int:
    return sum(path.stat().st_size for path in paths)
