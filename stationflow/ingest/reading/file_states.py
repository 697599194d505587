"""Records the result of reading a file, logs it once, and schedules the next look at it."""

import logging
import time
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial

from stationflow.core import metrics
from stationflow.core.names import printable
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.ledger.records import FileRecord, FileState
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.content import Stream
from stationflow.ingest.reading.passes import Work
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.reading.settling import SettleTimes
from stationflow.ingest.sources.scan import settled_signature

log = logging.getLogger(__name__)

Steps = Generator[Work, None, FileRecord]
"""The work of reading one file. It returns the state that it leaves the file in."""


class FileStates:
    """Saves a file's state once all that it gave is acknowledged."""

    def __init__(self, ledger: Ledger, rules: Rules, times: SettleTimes) -> None:
        self.due: dict[str, float] = {}
        """By path, when a file must be read again even if it does not change."""
        self._ledger, self._rules, self._times = ledger, rules, times

    def reject(self, record: FileRecord, content: Stream, state: FileState, cause: str) -> Steps:
        """Fails or skips a file. One that has only just changed may be half copied, and waits."""
        if record.format and state == "skipped":
            state = "failed"
        wait_s = self._times.copy_s if state == "failed" else self._times.settle_s
        age_s = time.time() - content.stat.st_mtime
        if 0 <= age_s < wait_s and not record.bundle:
            self.recheck(record.path, wait_s - age_s)
            return self.save(record, "waiting", cause, None)
        return self.finish(record, content, state, cause)

    def finish(
        self,
        record: FileRecord,
        content: Stream,
        state: FileState,
        reason: str,
        *,
        quietly: bool = False,
    ) -> Steps:
        return self.save(record, state, reason, self.settled(record, content), quietly=quietly)

    def settled(self, record: FileRecord, content: Stream) -> str | None:
        """The file's signature, or None if it could yet change without changing that."""
        if (found := settled_signature(content.stat, content.opened_at)) is None:
            self.recheck(record.on_disk, self._times.settle_s)
        return found

    def recheck(self, path: str, delay_s: float) -> None:
        if self._times.final_s:
            self.due[path] = time.time() + delay_s

    def save(
        self,
        old: FileRecord,
        state: FileState,
        reason: str,
        finished: str | None,
        remarks: Sequence[str] = (),
        *,
        quietly: bool = False,
    ) -> Steps:
        told = printable("; ".join(filter(None, [reason, *remarks])))
        new = replace(old, state=state, reason=told, rules=self._rules.digest, signature=finished)

        def save(outbox: Outbox) -> None:
            outbox.after_ack(partial(self._ledger.save, new))
            # A growing file that gathers more problems is not logged again for each.
            if (new.state, _first_position(new)) != (old.state, _first_position(old)):
                _announce(replace(new, reason="" if quietly else printable(reason)), outbox)

        yield save
        return new


def _first_position(record: FileRecord) -> str:
    return record.reason.partition(": ")[0]


def _announce(record: FileRecord, outbox: Outbox) -> None:
    if record.state in ("waiting", "sidecar"):
        return
    metrics.FILES.labels(record.state).inc()
    if record.state == "failed":
        outbox.report_failure(record.path, record.reason)
    elif record.state == "skipped":
        log.info("%s: skipped: %s", record.path, record.reason)
    elif record.reason:
        log.warning("%s: %s", record.path, record.reason)
