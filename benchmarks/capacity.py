"""What one watcher and one consumer sustain when the database is not the limit.

Each is measured by the processor time that it spends, so the figures are per busy core.
"""

import time
from collections.abc import Iterator

import psutil

from benchmarks.corpus import make_corpus
from benchmarks.latency import appending
from benchmarks.rig import Figure, broker, fresh_site, metric, scratch, start_pipeline, wait_for
from tests.site import Process

_STATIONS, _SECONDS = 500, 30


def _cpu_s(processes: tuple[Process, ...]) -> list[float]:
    return [sum(psutil.Process(each.child.pid).cpu_times()[:2]) for each in processes]


def _figures(unit: str, count: float, before: list[float], after: list[float]) -> Iterator[Figure]:
    for name, first, last in zip(("consumer", "watcher"), before, after, strict=True):
        yield Figure(
            f"one {name}, {unit} per second of processor time", f"{count / (last - first):,.0f}"
        )


def measure(values: int) -> Iterator[Figure]:
    with scratch() as root, broker() as kafka:
        corpus = make_corpus(root, "ice9", values)
        with fresh_site(kafka) as site:
            halves = start_pipeline(site)
            before = _cpu_s(halves)
            corpus.land_in(site.folder)
            wait_for(
                lambda: metric(halves[0], "samples_written_total") >= corpus.values, every_s=0.5
            )
            yield from _figures("backfilled values", corpus.values, before, _cpu_s(halves))
        with fresh_site(kafka) as site:
            halves = start_pipeline(site)
            with appending(site.folder, _STATIONS, _SECONDS + 10) as first:
                wait_for(lambda: time.time() > first + 10, every_s=0.01)
                before = _cpu_s(halves)
            yield from _figures("one-record appends", _STATIONS * _SECONDS, before, _cpu_s(halves))
