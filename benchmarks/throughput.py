"""Values a second for each core format, against InfluxDB taking ready-made lines."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import geometric_mean, median

import stationflow
from benchmarks import textbook
from benchmarks.corpus import Corpus, make_corpus
from benchmarks.rig import (
    Figure,
    broker,
    fresh_site,
    metric,
    require,
    scratch,
    start_pipeline,
    stored_values,
    timed,
    wait_for,
)
from stationflow.core.batch import count_values, overlay, pieces
from stationflow.store.influx.line_protocol import encode_lines
from tests.site import Site

_ADVISED_LINES = 5000
_TEXTBOOK_RECORDS = 60_000

IngestJob = Callable[[Site, Corpus], float]


def ready_made(site: Site, corpus: Corpus, at_once: int = 2) -> float:
    bodies = [
        encode_lines([piece])
        for batch in corpus.truth
        for piece in pieces(batch, _ADVISED_LINES * len(batch.fields))
    ]
    with ThreadPoolExecutor(at_once) as writers:
        return timed(lambda: list(writers.map(site.influx.write, bodies)))


def direct(site: Site, corpus: Corpus) -> float:
    return timed(lambda: site.run("load", corpus.folder, "--no-kafka"))


def through_kafka(site: Site, corpus: Corpus) -> float:
    """From the files' landing to the acknowledgement of their last value."""
    paths = [path for path in corpus.folder.glob("*/*") if path.suffix[-1] != "L"]
    series = defaultdict(list)
    for batch in (batch for path in paths for batch in stationflow.read(path)):
        series[batch.series].append(batch)
    # A point that a later batch completes may be written once or twice.
    values = sum(count_values(overlay(batches)) for batches in series.values())
    consumer, _ = start_pipeline(site, *{each.measurement for each in series})
    corpus.land_in(site.folder)
    return timed(lambda: wait_for(lambda: metric(consumer, "samples_written_total") >= values))


def rate(
    route: IngestJob, corpus: Corpus, kafka: str | None = None, program: Path | None = None
) -> float:
    """Values a second, once the database is seen to hold them all."""
    with fresh_site(kafka, program) as site:
        seconds = route(site, corpus)
        require(stored_values(site, corpus.measurement), corpus.values, "the stored count")
    return corpus.values / seconds


def ratio(above: Sequence[float], below: Sequence[float]) -> float:
    return median(a / b for a, b in zip(above, below, strict=True))


def measure(formats: Sequence[str], values: int, repeats: int) -> Iterator[Figure]:
    leads = []
    with broker() as kafka:
        for name in formats:
            with scratch() as root:
                corpus = make_corpus(root, name, values)
                small = make_corpus(root, name, _TEXTBOOK_RECORDS * len(corpus.truth[0].fields))
                routes = [
                    (ready_made, corpus),
                    (direct, corpus),
                    (through_kafka, corpus),
                    (textbook.run, small),
                ]
                runs = [[rate(*route, kafka) for route in routes] for _ in range(repeats)]
            base, loaded, piped, plain = zip(*runs, strict=True)
            leads.append(ratio(piped, plain))
            yield Figure(f"{name}: ready-made, million values/s", f"{median(base) / 1e6:.2f}")
            yield Figure(f"{name}: `load` / ready-made", f"{ratio(loaded, base):.2f}")
            yield Figure(f"{name}: through Kafka / ready-made", f"{ratio(piped, base):.2f}")
            yield Figure(f"{name}: through Kafka / textbook", f"{leads[-1]:.1f}")
    yield Figure("through Kafka / textbook, geometric mean", f"{geometric_mean(leads):.1f}")
