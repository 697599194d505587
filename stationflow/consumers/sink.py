"""Messages into InfluxDB, in order, with their health. Both routes end here."""

import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from stationflow.consumers.dead_letters import DeadLetters, Letter, letter_for
from stationflow.consumers.health.limits import Policy
from stationflow.consumers.health.monitor import Monitor
from stationflow.consumers.influx import Influx
from stationflow.consumers.removal import remove_values
from stationflow.consumers.writer import Refusal, Writer
from stationflow.ingest import metrics
from stationflow.ingest.batch import SECOND, Batch, Series, count_values, is_text, overlay, single
from stationflow.ingest.errors import SetupError
from stationflow.ingest.message import Message

# In the year 2200, where no retention policy reaches it.
_IDENTITY_TIME = 7_258_118_400 * SECOND


class Sink:
    """Any method may raise `ServiceError`. Giving it the same messages again is then safe."""

    def __init__(self, influx: Influx, policy: Policy, dead_letters: DeadLetters) -> None:
        self.influx, self.dead_letters = influx, dead_letters
        self.writer = Writer(influx)
        self.health = Monitor(self.writer, policy)
        self.samples = self.letters = 0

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

    def store(
        self, messages: Sequence[Message], meanwhile: Callable[[], None] = lambda: None
    ) -> None:
        """Returns once every value is stored or kept as a dead letter. Health follows with
        `health.measure`. `meanwhile` is called while InfluxDB is busy with them."""
        for run in _runs(messages):
            merged = [replace(each[-1], batch=overlay([m.batch for m in each])) for each in run]
            if merged[0].action == "remove":
                for message in merged:
                    self.health.before_removal(message.batch)
                    self._keep(remove_values(self.writer, message.batch), run)
            else:
                self._write(merged, run, meanwhile)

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

    def _write(
        self,
        merged: Sequence[Message],
        run: Sequence[Sequence[Message]],
        meanwhile: Callable[[], None],
    ) -> None:
        batches = [message.batch for message in merged]
        self.health.before_write(merged, (message for each in run for message in each))
        refusals = self.writer.write(batches, meanwhile)
        self.health.distrust(refusal.batch.series for refusal in refusals)
        self._keep(refusals, run)
        written = _samples(batches) - _samples([refusal.batch for refusal in refusals])
        self.samples += written
        metrics.SAMPLES_WRITTEN.inc(written)

    def _keep(self, refusals: Sequence[Refusal], run: Sequence[Sequence[Message]]) -> None:
        letters = []
        for refusal in refusals:
            (origins,) = (each for each in run if each[0].batch.series == refusal.batch.series)
            start = refusal.batch.times[0]
            origin = next(m for m in reversed(origins) if start in m.batch.times)
            letters.append(letter_for(replace(origin, batch=refusal.batch), refusal.reason))
        self.keep(letters)


def _samples(batches: Sequence[Batch]) -> int:
    return sum(count_values(batch) for batch in batches if batch.measurement != "pipeline")


def _runs(messages: Sequence[Message]) -> Iterator[list[list[Message]]]:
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
