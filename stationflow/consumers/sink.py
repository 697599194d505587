"""The sink: writes messages to InfluxDB in order, with their health. Both routes end here."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from stationflow.consumers.dead_letters.record import DeadLetter, DeadLetterStore, to_dead_letter
from stationflow.core import metrics
from stationflow.core.batch import (
    EARLIEST,
    Batch,
    Series,
    Span,
    count_values,
    is_increasing,
    is_text,
    overlay,
    single,
)
from stationflow.core.disks import Disks
from stationflow.core.message import Message, ReplacedError, forgotten_range
from stationflow.health.engine import Engine
from stationflow.health.policy import HealthPolicy
from stationflow.store.catalog import state_series
from stationflow.store.identity import Identity, read_identity
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.delete import KeptError, Recovery, delete_span, remove_values
from stationflow.store.influx.field_types import FieldTypes
from stationflow.store.influx.refusals import Refusal
from stationflow.store.influx.write import PendingRequests, Writer
from stationflow.store.notes import forget_note
from stationflow.store.retention.pruning import without_pruned
from stationflow.store.retention.settings import RetentionSettings
from stationflow.store.summaries import delete_stats

_IDENTITY_CHECK_S = 5.0

Step = Sequence[Sequence[Message]]
"""The messages of each series."""

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _PendingWrite:
    """The asynchronous write of one step."""

    batches: Mapping[Series, Batch]
    step: Step
    requests: PendingRequests

    def conflicts_with(self, others: Mapping[Series, Batch]) -> bool:
        """Whether the order of this write and that of `others` matters."""
        pairs = ((self.batches[each], others[each]) for each in self.batches.keys() & others.keys())
        return any(_conflict(*pair) for pair in pairs)


class Sink:
    """Writes messages, updates health, and turns refused values into dead letters.

    Any method may raise `ServiceError`. Giving it the same messages again is then safe.
    """

    def __init__(
        self,
        influx: InfluxClient,
        policy: HealthPolicy,
        dead_letters: DeadLetterStore,
        disks: Disks | None = None,
        retention: RetentionSettings | None = None,
    ) -> None:
        self.influx, self.dead_letters, self._disks = influx, dead_letters, disks or Disks()
        self.writer = Writer(influx)
        self._retention, self._has_left_out = retention, set[Series]()
        self.recovery = Recovery(self.writer)
        self._identity = Identity(self.writer)
        self._connected_to, self._identity_due, self._checks = "", 0.0, 0
        self._types = FieldTypes(influx)
        self.health = Engine(self.writer, policy)
        self.samples = self.dead_letter_count = 0
        self._pending: deque[_PendingWrite] = deque()

    @property
    def is_flushed(self) -> bool:
        return not self._pending

    def connect(self) -> str:
        """Prepares the database and returns its identity.

        The identity stays the same at any address, and changes when the database is dropped.
        """
        self._connected_to, self._checks = self._identity.establish(), 0
        return self._connected_to

    def check_identity(self, *, now: bool = False) -> None:
        """Raises `ReplacedError` if the database was dropped or replaced, and finishes the
        deletions of processes that have died. Call it often."""
        if not (now or time.monotonic() > self._identity_due):
            return
        known, checks = self._connected_to, self._checks
        if (found := read_identity(self.influx)) != known:
            self.cancel()
            self.health.forget()
            self._types.forget()
            if self.connect() != known:
                settings = self.influx.settings
                raise ReplacedError(
                    f"the database {settings.database} at {settings.url} was dropped or replaced",
                    is_loss=found is None or checks > 1,
                )
        self.recovery.run()
        self._checks += 1
        self._identity_due = time.monotonic() + _IDENTITY_CHECK_S

    def send(self, messages: Sequence[Message]) -> None:
        """Starts asynchronous writes, so that InfluxDB is never idle.

        It returns once every value of the earlier calls is stored or kept as a dead letter.
        """
        with self._cancelling_on_failure():
            earlier = list(self._pending)
            for are_notices, run in groupby(self._fitted(messages), lambda each: bool(each.notice)):
                if are_notices:
                    self._obey([*run])
                else:
                    self._store([*run])
            while self._pending and self._pending[0] in earlier:
                self._await_oldest()

    def flush(self) -> None:
        """Returns once every value that was sent is stored or kept as a dead letter."""
        with self._cancelling_on_failure():
            while self._pending:
                self._await_oldest()

    def measure(self, series: Sequence[Series]) -> None:
        """Flushes, and stores the health of these series."""
        self.health.precompute(series)
        self.flush()
        self.health.measure(series)

    def follow(self, series: Sequence[Series]) -> list[Series]:
        """Flushes, and updates these series' states on the fast path.

        Returns the series that need a full measurement instead.
        """
        self.flush()
        return self.health.follow(series)

    def cancel(self) -> None:
        """Cancels the pending writes. They may or may not have been stored."""
        while self._pending:
            pending = self._pending.popleft()
            pending.requests.cancel()
            self.health.invalidate(pending.batches)

    def add_dead_letters(self, letters: Sequence[DeadLetter]) -> None:
        self.dead_letters.add(letters)
        self.dead_letter_count += len(letters)
        metrics.DEAD_LETTERS.inc(len(letters))

    def write_heartbeat(self, process: str, caught_up_s: float, lag: int) -> None:
        """Stores this consumer's heartbeat, with the time up to which it has stored everything."""
        facts: dict[str, float | str] = {
            "caught_up_s": caught_up_s,
            "disk_state": self._disks.state(),
            "lag_messages": lag,
            "samples": self.samples,
            "dead_letters": self.dead_letters.count(),
        }
        tags = {"role": "consumer", "process": process}
        self.writer.write([single("pipeline", tags, time.time_ns(), facts)])
        self._identity.renew()

    def close(self) -> None:
        self.writer.close()

    @contextmanager
    def _cancelling_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.cancel()
            raise

    def _fitted(self, messages: Sequence[Message]) -> Iterator[Message]:
        writes = iter(self._types.fit([each.batch for each in messages if each.action == "write"]))
        for message in messages:
            batch = next(writes) if message.action == "write" else self._types.widen(message.batch)
            yield message if batch is message.batch else replace(message, batch=batch)

    def _store(self, messages: Sequence[Message]) -> None:
        for step in _steps([*map(self._unpruned, messages)] if self._retention else messages):
            merged = [*map(_merged, step)]
            if merged[0].action == "remove":
                self._remove(merged, step)
            else:
                self._write(merged, step)

    def _unpruned(self, message: Message) -> Message:
        assert self._retention
        batch = without_pruned(self.influx, self._retention, message.batch, time.time_ns())
        if batch is message.batch:
            return message
        if batch.series not in self._has_left_out:
            self._has_left_out.add(batch.series)
            log.warning(
                "%s has records of days that [retention] has pruned, so those are left out",
                message.source,
            )
        return replace(message, batch=batch)

    def _obey(self, notices: Sequence[Message]) -> None:
        """Retires or forgets series. One without a state is in no verdict until it sends again."""
        self.measure(self.health.stale())
        self.health.forget()
        for message in notices:
            forget_note(self.writer, state_series(message.batch.series))
            if message.notice == "forget" and self.influx.server.deletes:
                self._forget(message)

    def _forget(self, message: Message) -> None:
        series, (start, stop) = message.batch.series, forgotten_range(message)
        try:
            delete_span(self.writer, Span(series, start, stop))
            delete_stats(self.writer, Span(series, EARLIEST, stop))
        except KeptError as error:
            self.add_dead_letters([to_dead_letter(message, str(error))])

    def _remove(self, merged: Sequence[Message], step: Step) -> None:
        self.flush()
        for message in merged:
            self.health.before_removal(message.batch)
            self._dead_letter(remove_values(self.writer, message.batch), step)
        # Measure now: reading the windows back costs more than the removal, and backpressure must
        # reflect both.
        self.measure([message.batch.series for message in merged])

    def _write(self, merged: Sequence[Message], step: Step) -> None:
        batches = {message.batch.series: message.batch for message in merged}
        if any(pending.conflicts_with(batches) for pending in self._pending):
            self.flush()
        self.health.before_write(merged, step)
        self._pending.append(_PendingWrite(batches, step, self.writer.start([*batches.values()])))

    def _await_oldest(self) -> None:
        pending = self._pending[0]
        first_refusals = pending.requests.refusals()
        refusals = self._with_other_names(first_refusals)
        self._dead_letter(refusals, pending.step)
        self._pending.popleft()
        written = _samples(pending.batches.values()) - _samples(each.batch for each in refusals)
        self.samples += written
        metrics.SAMPLES_WRITTEN.inc(written)
        if first_refusals:
            self.health.invalidate(refusal.batch.series for refusal in first_refusals)
            self.flush()  # Health reads these series back, and must find all that was sent.

    def _with_other_names(self, refusals: list[Refusal]) -> list[Refusal]:
        """Retries refused values under the names that their fields' stored types now require.

        Another process may just have given a field its type. Returns the refusals that remain.
        """
        if not refusals:
            return []
        self._types.forget()
        pairs = [*zip(refusals, self._types.fit([each.batch for each in refusals]), strict=True)]
        renamed = [batch for refusal, batch in pairs if batch is not refusal.batch]
        same = [refusal for refusal, batch in pairs if batch is refusal.batch]
        return same + self.writer.write(renamed)

    def _dead_letter(self, refusals: Sequence[Refusal], step: Step) -> None:
        letters = []
        for refusal in refusals:
            (origins,) = (each for each in step if each[0].batch.series == refusal.batch.series)
            start = refusal.batch.times[0]
            origin = next(m for m in reversed(origins) if start in m.batch.times)
            letters.append(to_dead_letter(replace(origin, batch=refusal.batch), refusal.reason))
        self.add_dead_letters(letters)


def _merged(messages: Sequence[Message]) -> Message:
    if len(messages) == 1 and is_increasing(messages[0].batch.times):
        return messages[0]
    batch = overlay([message.batch for message in messages])
    return replace(messages[-1], batch=batch)


def _conflict(first: Batch, second: Batch) -> bool:
    """Whether two batches share a time, or give one field different types."""
    if {*first.text_fields} ^ {*second.text_fields} and any(
        is_text(first.fields[name]) != is_text(second.fields[name])
        for name in first.fields.keys() & second.fields.keys()
    ):
        return True
    if first.times[-1] < second.times[0] or second.times[-1] < first.times[0]:
        return False
    return bool(np.isin(first.times, second.times, assume_unique=True).any())


def _samples(batches: Iterable[Batch]) -> int:
    return count_values(*(batch for batch in batches if batch.measurement != "pipeline"))


def _steps(messages: Sequence[Message]) -> Iterator[Step]:
    """Groups messages by series, in steps that must be applied in order.

    Within a step, a series' messages have the same action and field types, so they can be merged.
    """
    messages = [message for message in messages if message.batch.cells]
    writes = {each.batch.series: [each] for each in messages if each.action == "write"}
    if 0 < len(writes) == len(messages):
        return iter([[*writes.values()]])
    steps: dict[int, dict[Series, list[Message]]] = defaultdict(lambda: defaultdict(list))
    latest: dict[Series, tuple[int, dict[str, bool]]] = {}
    for message in messages:
        series = message.batch.series
        kinds = {name: is_text(column) for name, column in message.batch.fields.items()}
        step, known = latest.get(series, (0, {}))
        if step % 2 != (message.action == "remove"):  # Writes take even steps, removals odd.
            step, known = step + 1, {}
        elif any(known.get(name, kind) != kind for name, kind in kinds.items()):
            step, known = step + 2, {}
        latest[series] = step, known | kinds
        steps[step][series].append(message)
    return (list(steps[step].values()) for step in sorted(steps))
