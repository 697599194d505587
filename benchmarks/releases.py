"""Bulk speed against another release, in pairs of runs that take turns to go first."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

from benchmarks.corpus import Corpus, make_corpus
from benchmarks.rig import Figure, broker, scratch
from benchmarks.throughput import IngestJob, direct, rate, through_kafka
from tests.site import Site

_ROUTES = {"`load`": direct, "through Kafka": through_kafka}


def _rate_with(python: str, route: IngestJob, corpus: Corpus, kafka: str) -> float:
    def run(site: Site, corpus: Corpus) -> float:
        site.python = python
        del site.env["STATIONFLOW_WATCH_DISK_WARN_PERCENT"]  # An earlier release may not know it.
        return route(site, corpus)

    return rate(run, corpus, kafka)


def measure(formats: Sequence[str], values: int, repeats: int, earlier: Path) -> Iterator[Figure]:
    ours, theirs = sys.executable, str(earlier)
    with broker() as kafka:
        with scratch() as root:  # A broker's first messages are slow, whoever sends them.
            rate(through_kafka, make_corpus(root, formats[0], values), kafka)
        for name in formats:
            with scratch() as root:
                corpus = make_corpus(root, name, values)
                for label, route in _ROUTES.items():
                    ratios = []
                    for repeat in range(repeats):
                        order = (theirs, ours) if repeat % 2 else (ours, theirs)
                        rates = {each: _rate_with(each, route, corpus, kafka) for each in order}
                        ratios.append(rates[ours] / rates[theirs])
                    yield Figure(
                        f"{name}: {label} / the earlier release's",
                        f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
                    )
