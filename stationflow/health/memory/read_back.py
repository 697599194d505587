"""Lets each series ask InfluxDB for what it lacks, while one request serves many series.

The work on a series is a job: a generator that pauses at each `yield from fetch(...)`.
`run_together` collects what all jobs are waiting for, reads it, and lets them go on.
"""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from stationflow.core.batch import Batch, Series, Span
from stationflow.store.influx.client import InfluxClient
from stationflow.store.read import Query, read
from stationflow.store.series_state import SeriesState

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Reader = Callable[[InfluxClient, Sequence[Any]], Sequence[Any]]

# In an answer, a value takes about 100 bytes until it is in an array.
CELLS_PER_ANSWER = 100_000

log = logging.getLogger(__name__)


@dataclass
class Request:
    """What one job waits for. `reader` gives one answer to each question."""

    reader: Reader
    questions: Sequence[Any]
    answers: list[Any] = field(default_factory=list)


Job = Generator[Request, None, None]


def fetch(
    reader: Callable[[InfluxClient, Sequence[Question]], Sequence[Answer]],
    questions: Iterable[Question],
) -> Generator[Request, None, list[Answer]]:
    """Pauses a job until its questions are answered. Without any question it does not pause."""
    if (request := Request(reader, [*questions])).questions:
        yield request
    return request.answers


def run_together(influx: InfluxClient, jobs: Mapping[Series, Job]) -> None:
    """Runs the jobs to their ends. Raises `ServiceError`."""
    run_with(lambda reader, questions: reader(influx, questions), jobs)


def run_with(
    ask: Callable[[Reader, Sequence[Any]], Sequence[Any]], jobs: Mapping[Series, Job]
) -> None:
    """Runs the jobs to their ends. `ask` gives the answers that a reader would."""
    while waiting := {series: r for series, job in jobs.items() if (r := advance(series, job))}:
        jobs = {series: jobs[series] for series in waiting}
        for reader in dict.fromkeys(request.reader for request in waiting.values()):
            requests = [request for request in waiting.values() if request.reader is reader]
            answers = iter(ask(reader, [q for request in requests for q in request.questions]))
            for request in requests:
                request.answers += islice(answers, len(request.questions))


def advance(series: Series, job: Job) -> Request | None:
    """Runs a job until it waits or ends."""
    with logging_errors(series):
        return next(job, None)
    return None


@contextmanager
def logging_errors(series: Series) -> Iterator[None]:
    """Logs an exception, so that a bug that one series triggers does not stop all the others."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception:
        log.exception("no health for %s", series)


def read_samples(
    influx: InfluxClient, wanted: Sequence[tuple[Span, SeriesState | None]]
) -> list[Batch]:
    """Reads as many spans at a time as are likely to fit into one answer."""
    batches: list[Batch] = []
    queries: list[Query] = []
    cells = 0
    for span, state in wanted:
        own = _likely_cells(state, span)
        if queries and cells + own > CELLS_PER_ANSWER:
            batches += read(influx, queries)
            queries, cells = [], 0
        queries.append(Query(*span))
        cells += own
    return batches + read(influx, queries)


def _likely_cells(state: SeriesState | None, span: Span) -> int:
    if not (state and state.interval):
        return 0
    stored = max(min(span.stop, state.newest) - max(span.start, state.oldest), 0)
    return stored // state.interval * max(len(state.recent.channels), 1)
