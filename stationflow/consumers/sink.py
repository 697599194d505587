"""Messages into InfluxDB, in order, with their health. Both routes end here."""

import time
import uuid
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from stationflow.consumers.dead_letters.record import DeadLetters, Letter, letter_for
from stationflow.consumers.health.monitor import Monitor
from stationflow.consumers.health.settings import Policy
from stationflow.consumers.influx.client import Influx
from stationflow.consumers.influx.delete import remove_values
from stationflow.consumers.influx.write import Refusal, Writer, Writing
from stationflow.core import metrics
from stationflow.core.batch import SECOND, Batch, Series, count_values, is_text, overlay, single
from stationflow.core.errors import SetupError
from stationflow.core.message import Message

# In the year 2200, where no retention policy reaches it.
_IDENTITY_TIME = 7_258_118_400 * SECOND


Run = Sequence[Sequence[Message]]
"""The messages of each series."""


@dataclass(frozen=True, eq=False)
class _Flight:
    """One run's write, under way."""

    batches: Mapping[Series, Batch]
    run: Run
    writing: Writing

    def meets(self, others: Mapping[Series, Batch]) -> bool:
        """Whether the order of this write and that of `others` matters."""
        pairs = ((self.batches[each], others[each]) for each in self.batches.keys() & others.keys())
        return any(_clash(*pair) for pair in pairs)


class Sink:
    """Any method may raise `ServiceError`. Giving it the same messages again is then safe."""

    def __init__(self, influx: Influx, policy: Policy, dead_letters: DeadLetters) -> None:
        self.influx, self.dead_letters = influx, dead_letters
        self.writer = Writer(influx)
        self.health = Monitor(self.writer, policy)
        self.samples = self.letters = 0
        self._flights: deque[_Flight] = deque()

    @property
    def is_settled(self) -> bool:
        return not self._flights

    def connect(self) -> str:
        """Returns the database's identity, which follows it to any address and dies with it."""
        self.influx.prepare()
        query = "SELECT id FROM database_identity"
        if not (tables := self.influx.query(query)):
            mark = single("database_identity", {}, _IDENTITY_TIME, {"id": uuid.uuid4().hex[:12]})
            refusals = self.writer.write([mark])
            if not (tables := self.influx.query(query)):
                cause = refusals[0].reason if refusals else "it does not read back what it took"
                raise SetupError(f"InfluxDB at {self.influx.settings.url} is unusable: {cause}")
        return str(tables[0].rows[0][1])

    def send(self, messages: Sequence[Message]) -> None:
        """Sets these on their way, so that InfluxDB is never idle. Returns once every value of
        the calls before is stored or kept as a dead letter."""
        with self._abandoning_on_failure():
            earlier = list(self._flights)
            for run in _runs(messages):
                merged = [replace(each[-1], batch=overlay([m.batch for m in each])) for each in run]
                if merged[0].action == "remove":
                    self._remove(merged, run)
                else:
                    self._write(merged, run)
            while self._flights and self._flights[0] in earlier:
                self._land()

    def settle(self) -> None:
        """Returns once every value that was sent is stored or kept as a dead letter."""
        with self._abandoning_on_failure():
            while self._flights:
                self._land()

    def measure(self, series: Sequence[Series]) -> None:
        """Settles, and stores the health of these series."""
        self.health.work_ahead(series)
        self.settle()
        self.health.measure(series)

    def abandon(self) -> None:
        """Returns once nothing is under way. What was may or may not be stored."""
        while self._flights:
            flight = self._flights.popleft()
            flight.writing.abandon()
            self.health.distrust(flight.batches)

    def keep(self, letters: Sequence[Letter]) -> None:
        self.dead_letters.keep(letters)
        self.letters += len(letters)
        metrics.DEAD_LETTERS.inc(len(letters))

    def beat(self, process: str, caught_up_s: float, lag: int) -> None:
        """Tells health that this consumer is alive, and up to when it has stored everything."""
        facts = {
            "caught_up_s": caught_up_s,
            "lag_messages": lag,
            "samples": self.samples,
            "dead_letters": self.dead_letters.count(),
        }
        tags = {"role": "consumer", "process": process}
        self.writer.write([single("pipeline", tags, time.time_ns(), facts)])

    def close(self) -> None:
        self.writer.close()

    @contextmanager
    def _abandoning_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.abandon()
            raise

    def _remove(self, merged: Sequence[Message], run: Run) -> None:
        self.settle()
        for message in merged:
            self.health.before_removal(message.batch)
            self._keep(remove_values(self.writer, message.batch), run)

    def _write(self, merged: Sequence[Message], run: Run) -> None:
        batches = {message.batch.series: message.batch for message in merged}
        if any(flight.meets(batches) for flight in self._flights):
            self.settle()
        self.health.before_write(merged, (message for each in run for message in each))
        self._flights.append(_Flight(batches, run, self.writer.start([*batches.values()])))

    def _land(self) -> None:
        flight = self._flights[0]
        refusals = flight.writing.refusals()
        self._keep(refusals, flight.run)
        self._flights.popleft()
        written = _samples(flight.batches.values()) - _samples(each.batch for each in refusals)
        self.samples += written
        metrics.SAMPLES_WRITTEN.inc(written)
        if refusals:
            self.health.distrust(refusal.batch.series for refusal in refusals)
            self.settle()  # Health reads these series back, and must find all that was sent.

    def _keep(self, refusals: Sequence[Refusal], run: Run) -> None:
        letters = []
        for refusal in refusals:
            (origins,) = (each for each in run if each[0].batch.series == refusal.batch.series)
            start = refusal.batch.times[0]
            origin = next(m for m in reversed(origins) if start in m.batch.times)
            letters.append(letter_for(replace(origin, batch=refusal.batch), refusal.reason))
        self.keep(letters)


def _clash(first: Batch, second: Batch) -> bool:
    """Times of one series that are the same, or a field that InfluxDB could give either type."""
    shared = first.fields.keys() & second.fields.keys()
    if any(is_text(first.fields[name]) != is_text(second.fields[name]) for name in shared):
        return True
    if first.times[-1] < second.times[0] or second.times[-1] < first.times[0]:
        return False
    return bool(np.isin(first.times, second.times, assume_unique=True).any())


def _samples(batches: Iterable[Batch]) -> int:
    return sum(count_values(batch) for batch in batches if batch.measurement != "pipeline")


def _runs(messages: Sequence[Message]) -> Iterator[Run]:
    """Messages by series, in steps that must follow each other. Those of one series in one step
    have the same action and field types, so they can be merged; series have no order among them."""
    steps: dict[int, dict[Series, list[Message]]] = defaultdict(lambda: defaultdict(list))
    latest: dict[Series, tuple[int, dict[str, bool]]] = {}
    for message in messages:
        if not message.batch.cells:
            continue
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
