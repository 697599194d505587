"""Writes batches in well-sized requests, and finds out exactly what InfluxDB refuses."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Event

from stationflow.core.batch import Batch, filled
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.first_lines import FirstLines
from stationflow.store.influx.line_protocol import encode_lines
from stationflow.store.influx.pipelining import RequestLimit
from stationflow.store.influx.refusals import Refusal, reason, triage
from stationflow.store.influx.responses import Outcome, Response, classify

__all__ = ["PendingRequests", "Refusal", "Writer"]

# A server that answers only at its next flush takes up to this many times the requests at once.
_PIPELINED = 8
_REQUEST_CELLS = 160_000
_LEAST_REQUEST_CELLS = 30_000
# A line costs InfluxDB about as much as this many more values.
_LINE_WEIGHT = 3
# Where a server does not say how many lines it dropped, every line could need its own request.
_ROW_SPLITS = 64


@dataclass(frozen=True)
class PendingRequests:
    """The HTTP requests of one write, in flight."""

    requests: list[Future[list[Refusal]]]
    cancelled: Event

    def refusals(self) -> list[Refusal]:
        """Waits for all requests, and returns what was refused. Raises `ServiceError`."""
        try:
            return [refusal for request in self.requests for refusal in request.result()]
        finally:
            self.cancel()

    def cancel(self) -> None:
        """Cancels the requests, and returns once none of them can arrive after a later write."""
        self.cancelled.set()
        wait([request for request in self.requests if not request.cancel()])


class Writer:
    """A thread pool that writes batches as line protocol."""

    def __init__(self, influx: InfluxClient) -> None:
        self.influx = influx
        self._request_cells = _REQUEST_CELLS
        self._first_lines = FirstLines()

    @cached_property
    def _limit(self) -> RequestLimit:
        writers = self.influx.settings.writers
        depth = _PIPELINED if self.influx.server.waits_for_flush else 1
        return RequestLimit(writers, depth * writers)

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self._limit.most, "writer")

    def start(self, batches: Sequence[Batch]) -> PendingRequests:
        """Starts an asynchronous write.

        Its requests run at once, so no two batches may share a point.
        """
        cancelled = Event()
        firsts, days = self._first_lines.choose(() if self.influx.server.columnar else batches)

        def send(request: list[Batch], row_splits: int) -> list[Refusal]:
            with self._limit.slot():
                return [] if cancelled.is_set() else self._write(request, row_splits)

        def introduce() -> list[Refusal]:
            for request in self._requests(firsts):
                send(request, 1)
            return []  # They are sent again with the rest, and refused there.

        def follow(request: list[Batch]) -> list[Refusal]:
            if opening:
                opening.result()
            refusals = send(request, _ROW_SPLITS)
            if not cancelled.is_set():
                self._first_lines.note_written(days)
            return refusals

        opening = self._pool.submit(introduce) if firsts else None
        requests = [self._pool.submit(follow, each) for each in self._requests(batches)]
        return PendingRequests([opening, *requests] if opening else requests, cancelled)

    def write(self, batches: Sequence[Batch]) -> list[Refusal]:
        return self.start(batches).refusals()

    def close(self) -> None:
        if pool := vars(self).pop("_pool", None):
            pool.shutdown(cancel_futures=True)

    def _requests(self, batches: Sequence[Batch]) -> Iterator[list[Batch]]:
        """Groups the batches into requests.

        Large ones come first, since they cost less per value, and small ones last, so that the
        writers finish together.
        """
        left = sum(map(_weight, batches))
        if 0 < left <= min(_LEAST_REQUEST_CELLS, self._request_cells):
            yield [*batches]
            return
        request: list[Batch] = []
        capacity = 0
        for batch in batches:
            while len(batch):
                if capacity < _row_weight(batch):
                    if request:
                        yield request
                    share = max(left // self.influx.settings.writers, _LEAST_REQUEST_CELLS)
                    request, capacity = [], min(share, self._request_cells)
                rows = max(1, capacity // _row_weight(batch))
                piece = batch if rows >= len(batch) else batch.take(slice(rows))
                request.append(piece)
                capacity, left = capacity - _weight(piece), left - _weight(piece)
                if piece is batch:
                    break
                batch = batch.take(slice(rows, None))
        if request:
            yield request

    def _write(self, batches: Sequence[Batch], row_splits: int = _ROW_SPLITS) -> list[Refusal]:
        batches = [batch for batch in batches if batch.cells]
        lines = encode_lines(batches)
        response = self.influx.write(lines) if lines else Response(204)
        outcome = classify(response)
        if outcome is Outcome.STORED:
            return []
        if outcome in (Outcome.RETRY, Outcome.MISCONFIGURED):
            raise self.influx.error(response)
        if outcome is Outcome.SPLIT:
            cells = sum(map(_weight, batches))
            self._request_cells = max(100, min(self._request_cells, cells // 2))
        elif found := triage(self.influx, batches, response):
            return found.refusals + self._write(found.again)
        if len(batches) > 1:
            batches = sorted(batches, key=lambda batch: batch.measurement)
            middle = len(batches) // 2
            return self._write(batches[:middle]) + self._write(batches[middle:])
        return self._bisect(batches[0], response, row_splits)

    def _bisect(self, batch: Batch, response: Response, row_splits: int) -> list[Refusal]:
        """Tries halves of a refused batch. Sending its good points again does no harm."""
        too_large = classify(response) is Outcome.SPLIT
        by_rows = too_large or response.out_of_time
        if len(batch.fields) > 1 and not (by_rows and len(batch) > 1) and not response.out_of_time:
            fields = list(batch.fields.items())
            halves = fields[: len(fields) // 2], fields[len(fields) // 2 :]
            parts = [replace(batch, fields=dict(half)) for half in halves]
            return [refusal for part in parts for refusal in self._write([part], row_splits)]
        rows = filled(batch)
        if rows.sum() <= max(1, response.dropped) or not (by_rows or row_splits > 1):
            return [Refusal(batch.take(rows), reason(response, batch))]
        parts = [batch.take(slice(len(batch) // 2)), batch.take(slice(len(batch) // 2, None))]
        return [refusal for part in parts for refusal in self._write([part], row_splits // 2)]


def _row_weight(batch: Batch) -> int:
    return len(batch.fields) + _LINE_WEIGHT


def _weight(batch: Batch) -> int:
    return len(batch) * _row_weight(batch)
