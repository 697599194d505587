"""The short way for a file that only grows: its new rows go straight to the journal.

A tail takes nothing that needs a decision. Whatever is not a clean append to the file's own series
closes it, and the follower reads the file in the usual way.
"""

import os
import time
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from stationflow.core.batch import Batch, Series, is_increasing, presence
from stationflow.ingest.ledger.diff import value_bits
from stationflow.ingest.ledger.journal import Append
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.reading.passes import Pass

ALWAYS_VERIFIED_BYTES = 256 << 10
_APPEND_BYTES = 64 << 10
_APPENDS_PER_FOLD, _BYTES_PER_FOLD = 256, 20 << 10


@dataclass(slots=True)
class _Run:
    """The rows of one series that the pass has yet to learn of."""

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
        """With hashes in place of text."""
        assert self.model
        table = np.frombuffer(self.bits, np.float64).reshape(-1, len(self.model.fields)).T
        return self.model.with_records(np.frombuffer(self.times, np.int64), table)


class Tail:
    """A pass whose file has the newest record of each of its series."""

    def __init__(self, current: Pass, newest: dict[Series, int], final_s: float) -> None:
        self._pass, self._final_s = current, final_s
        self._runs = {series: _Run(at) for series, at in newest.items()}
        # Each file has a count of its own, or a whole network would be folded at once.
        share = 0.25 + current.record.id * 0.618 % 1
        self._appends_left, self._bytes_left = share * _APPENDS_PER_FOLD, share * _BYTES_PER_FOLD
        self._status = current.timing.status
        self._content = current.reader.content_digest()
        """These two as they were when the journal last got any of it."""

    def read(self, outbox: Outbox) -> bool:
        """False if the file needs the follower, from then on. Its reader holds what was decoded."""
        is_taken = False
        if self._appends_left > 0 and self._bytes_left > 0:
            with suppress(OSError):
                descriptor = os.open(self._pass.record.path, os.O_RDONLY | os.O_NONBLOCK)
                try:
                    is_taken = self._read(descriptor, outbox)
                finally:
                    os.close(descriptor)
        if not is_taken:
            self._appends_left = 0
        return is_taken

    def close(self) -> None:
        """Once the journal is folded."""
        if batches := [run.batch() for run in self._runs.values() if run.model]:
            self._pass.note_appends(batches, self._status, self._content)

    def _read(self, descriptor: int, outbox: Outbox) -> bool:
        now, status, before = time.time(), os.fstat(descriptor), self._status
        reader, timing = self._pass.reader, self._pass.timing
        if status.st_ino != before.st_ino or status.st_mtime_ns < before.st_mtime_ns:
            return False
        if (grown := status.st_size - before.st_size) == 0:  # One append can give several events.
            return status.st_ctime_ns == before.st_ctime_ns
        since = timing.unverified_since or now
        is_large = reader.offset > ALWAYS_VERIFIED_BYTES
        if not 0 < grown <= _APPEND_BYTES or (is_large and now - since >= self._final_s):
            return False
        if not reader.decode_append(descriptor, status.st_size, verify_all=not is_large):
            return False
        batches, runs = reader.held, self._runs
        if len(batches) > 1 and len({batch.series for batch in batches}) < len(batches):
            return False
        for batch in batches:
            if not (batch.series in runs and runs[batch.series].goes_on_with(batch)):
                return False
        reader.held, self._status, self._content = [], status, reader.content_digest()
        timing.status, timing.changed_at = status, now
        timing.unverified_since = since if is_large else None
        for batch in batches:
            self._send(batch, outbox)
        return True

    def _send(self, batch: Batch, outbox: Outbox) -> None:
        run, counts, present = self._runs[batch.series], self._pass.counts, presence(batch)
        times, bits = batch.times.tobytes(), value_bits(batch).T.tobytes()
        run.newest, run.model = int(batch.times[-1]), batch
        run.times += times
        run.bits += bits
        self._appends_left, self._bytes_left = self._appends_left - 1, self._bytes_left - len(bits)
        count = int(np.count_nonzero(present))
        counts.samples, counts.reads = counts.samples + count, counts.reads + 1
        (digest, size, tail), modified = self._content, self._status.st_mtime_ns
        append = Append(
            run.newest,
            times,
            bits,
            present.T.tobytes(),
            digest,
            size,
            tail,
            modified,
            counts.samples,
            time.time(),
        )
        outbox.add_append(self._pass.record, batch, present, count, append)
