"""The fast path for a file that only grows: its new rows go straight to the journal.

Anything but a clean append to the file's own series closes the tail, and the follower reads the
file on the general path.
"""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stationflow.core.batch import Batch, Series, is_increasing, presence
from stationflow.ingest.ledger.diff import value_bits
from stationflow.ingest.ledger.journal import Append, Appended
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.reading.passes import Pass

ALWAYS_VERIFIED_BYTES = 256 << 10
_APPEND_BYTES = 64 << 10
_APPENDS_PER_FOLD, _BYTES_PER_FOLD = 256, 20 << 10


@dataclass(slots=True)
class _Run:
    """The appended rows of one series that the pass has not been told of yet."""

    newest: int
    model: Batch | None = None
    times: bytearray = field(default_factory=bytearray)
    bits: bytearray = field(default_factory=bytearray)

    def goes_on_with(self, batch: Batch) -> bool:
        model = self.model
        is_alike = model is None or (
            (*model.fields, model.text_fields, model.profile)
            == (*batch.fields, batch.text_fields, batch.profile)
        )
        times = batch.times
        return is_alike and len(times) > 0 and times[0] > self.newest and is_increasing(times)

    def batch(self) -> Batch:
        """The rows as a batch, with hashes in place of text."""
        assert self.model
        table = np.frombuffer(self.bits, np.float64).reshape(-1, len(self.model.fields)).T
        return self.model.with_records(np.frombuffer(self.times, np.int64), table)


class Tail:
    """A pass whose file has the newest record of each of its series."""

    def __init__(self, current: Pass, newest: dict[Series, int], final_s: float) -> None:
        self._pass, self._final_s = current, final_s
        self._runs = {series: _Run(at) for series, at in newest.items()}
        share = 0.25 + current.phase
        self._appends_left, self._bytes_left = share * _APPENDS_PER_FOLD, share * _BYTES_PER_FOLD
        self._is_large = False
        self._status = current.timing.status
        self._content = current.reader.content_digest()
        """The file's stat and digest at the last journal write."""

    def close(self) -> None:
        """Tells the pass of the appends. It is called once the journal is folded."""
        if batches := [run.batch() for run in self._runs.values() if run.model]:
            self._pass.note_appends(batches, self._status, self._content)

    def fetch(self) -> tuple[bytes, os.stat_result] | None:
        """The bytes that the file has gained, if nothing else has happened to it."""
        if self._appends_left > 0 and self._bytes_left > 0:
            try:
                descriptor = os.open(self._pass.record.path, os.O_RDONLY | os.O_NONBLOCK)
                try:
                    return self._fetch(descriptor)
                finally:
                    os.close(descriptor)
            except OSError:
                pass
        return None

    def _fetch(self, descriptor: int) -> tuple[bytes, os.stat_result] | None:
        status, before, reader = os.fstat(descriptor), self._status, self._pass.reader
        if status.st_ino != before.st_ino or status.st_mtime_ns < before.st_mtime_ns:
            return None
        if (grown := status.st_size - before.st_size) == 0:  # One append can give several events.
            return (b"", status) if status.st_ctime_ns == before.st_ctime_ns else None
        self._is_large = is_large = reader.offset > ALWAYS_VERIFIED_BYTES
        is_due = is_large and self._pass.is_due_for_verifying(time.time(), self._final_s)
        if is_due or not 0 < grown <= _APPEND_BYTES:
            return None
        data = reader.appended(descriptor, status.st_size, verify_all=not is_large)
        return (data, status) if data else None

    def decode(self, data: bytes) -> bool:
        """Decodes the bytes, and returns whether they only extend the file's series."""
        reader, runs = self._pass.reader, self._runs
        if not reader.hold(data):
            return False
        batches = reader.held
        if len(batches) > 1 and len({batch.series for batch in batches}) < len(batches):
            return False
        for batch in batches:
            if not (batch.series in runs and runs[batch.series].goes_on_with(batch)):
                return False
        return True

    def take(self, status: os.stat_result) -> list[Appended]:
        """Takes the batches that the reader holds, with their rows for the journal."""
        reader, timing, now = self._pass.reader, self._pass.timing, time.time()
        batches, reader.held = reader.held, []
        self._status, self._content = status, reader.content_digest()
        timing.status, timing.changed_at = status, now
        timing.unverified_since = (timing.unverified_since or now) if self._is_large else None
        return [self._note(batch, now) for batch in batches]

    def give_up(self) -> None:
        """Sends all further changes of the file to the follower."""
        self._appends_left = 0

    def _note(self, batch: Batch, now: float) -> Appended:
        run, counts, table = self._runs[batch.series], self._pass.counts, value_bits(batch)
        present = presence(batch) if batch.text_fields else np.isfinite(table.view(np.float64))
        times, bits = batch.times.tobytes(), table.T.tobytes()
        run.newest, run.model = int(batch.times[-1]), batch
        run.times += times
        run.bits += bits
        self._appends_left, self._bytes_left = self._appends_left - 1, self._bytes_left - len(bits)
        count = int(np.count_nonzero(present))
        counts.samples, counts.reads = counts.samples + count, counts.reads + 1
        state = *self._content, self._status.st_mtime_ns, counts.samples, now
        append = Append(run.newest, times, bits, present.T.tobytes(), *state)
        return Appended(self._pass.record, batch, present, count, append)


def read_tails(tails: Sequence[Tail], outbox: Outbox) -> set[Tail]:
    """Reads the appends of these files. Returns the tails that have taken all that is new.

    Each step is done for all files in turn, which suits the processor's caches.
    """
    fetched = [(tail, *found) for tail in tails if (found := tail.fetch())]
    grown = [(tail, status) for tail, data, status in fetched if data and tail.decode(data)]
    outbox.add_appends([each for tail, status in grown for each in tail.take(status)])
    done = {tail for tail, data, _ in fetched if not data} | {tail for tail, _ in grown}
    for tail in set(tails) - done:
        tail.give_up()
    return done
