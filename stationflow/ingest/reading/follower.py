"""Follows files: reads what is new in each, from where it stopped or from the start."""

import logging
import os
import re
import time
from collections import OrderedDict
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from stationflow.core.batch import Series
from stationflow.ingest.formats import NO_FORMAT, companion_users, is_sidecar, unknown_format
from stationflow.ingest.formats.common.interface import FormatError, NoSamples
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.ledger.records import FileRecord, FileState
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.bundles import Bundle, holds_bundle
from stationflow.ingest.reading.conflicts import SharedTableError, with_own_table
from stationflow.ingest.reading.content import Content, Stream
from stationflow.ingest.reading.file_states import FileStates, Steps
from stationflow.ingest.reading.identity import Identifier
from stationflow.ingest.reading.passes import Pass, Work
from stationflow.ingest.reading.precedents import Precedents
from stationflow.ingest.reading.reader import Problems, RewrittenError
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.reading.settling import Findings, NextState, Quiet, SettleTimes, next_state
from stationflow.ingest.reading.small_files import SmallFiles
from stationflow.ingest.reading.tail import ALWAYS_VERIFIED_BYTES, Tail, read_tails
from stationflow.ingest.sources.scan import Selection, signature

_PASSES_KEPT = 20_000
# Of two hard links, only the name tells which stands for the other.
_LINK_NAME = re.compile("latest|current|newest|today", re.IGNORECASE)

log = logging.getLogger(__name__)


class Follower:
    """Keeps a pass open in each growing file, and continues it on each change."""

    def __init__(
        self,
        ledger: Ledger,
        rules: Rules,
        settle_times: SettleTimes,
        selection: Selection,
        roots: Sequence[str],
    ) -> None:
        self._states = FileStates(ledger, rules, settle_times)
        self.due = self._states.due
        self.tails: dict[str, Tail] = {}
        self._ledger, self._rules, self._settle_times = ledger, rules, settle_times
        self._selection, self._roots = selection, roots
        self._precedents = Precedents()
        self.small_files = SmallFiles(ledger, rules, settle_times.final_s, self._precedents)
        self._growing: set[Series] = set()
        """The series to which some file has been appending."""
        self._passes: OrderedDict[str, Pass] = OrderedDict()
        self._being_read: set[str] = set()
        ledger.reopen_skipped(NO_FORMAT, unknown_format())

    def offset(self, path: str) -> int:
        current = self._passes.get(path)
        return current.reader.offset if current else 0

    def forget(self, path: str) -> None:
        if path in self.tails:
            self._ledger.journal.fold(path)
        self._passes.pop(path, None)

    def read_appends(self, paths: Sequence[str], outbox: Outbox) -> list[str]:
        """Tries the fast path for appends. Returns the paths that need the general path."""
        tails = {self.tails[path]: path for path in paths if path in self.tails}
        done = {tails[tail] for tail in read_tails([*tails], outbox)}
        for path in done:
            self._passes.move_to_end(path)
            self._states.recheck(path, self._settle_times.final_s)
        return [path for path in paths if path not in done]

    def read_changes(self, path: str) -> Iterator[Work]:
        self.due.pop(path, None)
        if path in self.tails:
            self._ledger.journal.fold(path)
        record, current = self._ledger.find(path), self._passes.get(path)
        if record and current and current.continues(record):
            record = current.record
        else:
            self.forget(path)
        self._being_read.add(path)
        try:
            with Content(path) as content:
                known = record and not record.requested and (record.signature, record.rules)
                if known != (signature(content.stat), self._rules.digest):
                    yield from self._read(record or self._ledger.add(path), content)
        except RewrittenError:
            self.forget(path)
            self.due[path] = 0.0
        except OSError as error:
            self.forget(path)
            if not isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError):
                cause = f"cannot be read: {error.strerror or error}"
                yield from self._states.save(
                    record or self._ledger.add(path), "failed", cause, None
                )
                self._states.recheck(path, self._settle_times.final_s)
            elif record and record.state in ("reading", "waiting"):
                self._ledger.drop_if_empty(record)
                yield from self._states.save(record, "done", "went before it had settled", None)
        finally:
            self._being_read.discard(path)

    def _read(
        self, record: FileRecord, content: Stream, labels: Mapping[str, bytes] | None = None
    ) -> Steps:
        try:
            if current := self._resume(record, content):
                return (yield from self._advance(current, content))
            return (yield from self._begin(self._ledger.get(record.id), content, labels))
        except FormatError as error:
            return (yield from self._reject(record, content, "failed", str(error)))
        except SharedTableError as error:
            guest = with_own_table(self._ledger, error.guest)
            log.warning(
                "%s and %s cover the same times, so they are taken for two loggers: the first is "
                "stored as table %r",
                *(guest.path, error.other.path, guest.identity.table),
            )
            self._ledger.note_identity(guest)
            for file in (guest, error.other):
                self._ledger.request(file.id)
            yield lambda outbox: outbox.after_ack(partial(self._ledger.request, record.id))
            return record

    def _resume(self, record: FileRecord, content: Stream) -> Pass | None:
        """The file's last pass, if the file still has the bytes that it read."""
        current = self._passes.pop(record.path, None)
        if current is None or current.reader.stopped or not current.reader.series:
            return None
        timing, reader, (content.header, content.hole) = (
            current.timing,
            current.reader,
            current.start,
        )
        now, before, status = content.opened_at, timing.status, content.stat
        grown = status.st_ino == before.st_ino and status.st_size > before.st_size
        unchanged = signature(status) == signature(before)
        since = timing.unverified_since or now
        is_due = current.is_due_for_verifying(now, self._settle_times.final_s)
        large = reader.offset > ALWAYS_VERIFIED_BYTES and not content.packed
        if reader.format.read_whole:
            intact = unchanged and reader.all_unchanged(content)
        elif large and unchanged and not timing.unverified_since:
            intact = reader.edges_unchanged(content)
        elif large and (grown or unchanged) and not is_due:
            intact, timing.unverified_since = reader.edges_unchanged(content), since
        else:
            # A changed file becomes the later one, also for the samples where another file had won.
            has_changed = timing.unverified_since or not unchanged
            overruled = has_changed and self._ledger.blocks.has_stale(record.id)
            intact, timing.unverified_since = not overruled and reader.all_unchanged(content), None
        if not intact:
            content.header, content.hole = b"", 0
            return None
        if not unchanged:
            timing.changed_at = now
            timing.growing |= now - timing.opened_at > self._settle_times.settle_s
            current.resume(content.modified)
            self._ledger.note_modified(current.record)
        timing.status = status
        return current

    def _begin(
        self, known: FileRecord, content: Stream, labels: Mapping[str, bytes] | None
    ) -> Steps:
        record, path = self._ledger.begin(known), Path(known.path)
        reading = max(time.time_ns(), *(each.reading + 2 for each in record.versions), 0)
        identifier = Identifier(
            self._ledger,
            self._rules,
            record,
            content,
            reading,
            labels,
            self._being_read,
        )
        if is_sidecar(path.name) and "format" not in self._rules.settings_for(path):
            users = [] if record.bundle else map(str, companion_users(path))
            for user in filter(None, map(self._ledger.find, users)):
                self._ledger.request(user.id)
            return (yield from self._states.finish(record, content, "sidecar", ""))
        if self._is_linked(record, content):
            return (yield from self._states.finish(record, content, "sidecar", ""))
        if not record.bundle and holds_bundle(record.path, content):
            return (yield from self._read_bundle(record, content))
        identifier.by_path()
        match = identifier.match
        if match and match.is_same and identifier.is_done(known):
            giver = match.file
            record = replace(identifier.record, format=giver.format, samples=giver.samples)
            self._ledger.note(record)
            if record.modified < giver.modified:
                self._ledger.request_overruled(record.id)
            return (
                yield from self._states.finish(record, content, "done", giver.reason, quietly=True)
            )
        identifier.join_counted_files()
        record = identifier.record
        was = match.version.modified if match and identifier.taken_over else known.modified
        self._ledger.blocks.leave_behind(record.id, was, reading)
        self._ledger.note(record)
        if record.modified < was:
            self._ledger.request_overruled(record.id)
        if (reader := identifier.open(record, self._precedents)) is None:
            cause = unknown_format() if content.size else "the file is empty"
            return (yield from self._reject(record, content, "skipped", cause))
        # A label is usually copied just after its file, and a moment's wait avoids renaming the
        # series.
        is_new = record.state == "reading" and not record.bundle
        is_new &= time.time() - record.updated < self._settle_times.settle_s
        if is_new and reader.format.companion and reader.source.companion is None:
            self._states.recheck(record.path, self._settle_times.settle_s)
            return record
        return (yield from self._advance(Pass(identifier, reader), content))

    def _is_linked(self, record: FileRecord, content: Stream) -> bool:
        """Whether a path is only a link to a file that is read under its own path."""
        if record.bundle:
            return False
        targets = [os.path.realpath(record.path)]
        folder, name = os.path.split(record.path)
        if content.stat.st_nlink > 1 and _LINK_NAME.search(name):
            with os.scandir(folder) as listing:
                others = (each for each in listing if not _LINK_NAME.search(each.name))
                targets += [each.path for each in others if each.inode() == content.stat.st_ino]
        return any(t != record.path and self._selection.covers(self._roots, t) for t in targets)

    def _read_bundle(self, record: FileRecord, content: Stream) -> Steps:
        bundle = Bundle(record.path, content, self._selection.takes_member)
        for _ in bundle.check():
            yield lambda outbox: None
        failures, samples, formats = dict(bundle.damage), 0, False
        for member in bundle.members():
            if member.path not in bundle.damage:
                known = self._ledger.find(member.path) or self._ledger.add(member.path, record.path)
                is_unchanged = known.signature == signature(content.stat) and not known.requested
                if is_unchanged and known.state == "skipped" and known.rules == self._rules.digest:
                    continue
                stream = member.open()
                stream.opened_at = content.opened_at
                read = yield from self._read(known, stream, bundle.labels)
                samples, formats = samples + read.samples, formats or bool(read.format)
                if read.state == "failed":
                    failures[read.path] = read.reason
        record = replace(record, samples=samples, format="bundle" if formats else "")
        if not failures:
            state: FileState = "done" if formats else "skipped"
            cause = "" if formats else "no member is of a known format"
            return (yield from self._states.finish(record, content, state, cause))
        path, cause = next(iter(failures.items()))
        cause = f"{path.removeprefix(record.path)}: {cause}".lstrip("!/: ")
        cause += f"; and {len(failures) - 1:,} more members" * (len(failures) > 1)
        return (yield from self._reject(record, content, "failed", cause))

    def _advance(self, current: Pass, content: Stream) -> Steps:
        reader, path = current.reader, current.record.path
        self._passes[path] = current
        if len(self._passes) > _PASSES_KEPT:
            self.forget(next(iter(self._passes)))
        start = reader.offset - bool(reader.held)
        is_finished = self._quiet(current, content).is_final
        for batches in reader.advance(content, is_finished=is_finished):
            yield from [Outbox.give_way] if reader.is_held_up else current.deliver(batches)
            if reader.stopped:
                break
        if start <= 0 and not reader.problems.lost:
            self._precedents.learn(reader.source, reader.format, reader.decoder)
        return (yield from self._finish(current, content, appended=0 < start < reader.offset))

    def _quiet(self, current: Pass, content: Stream) -> Quiet:
        timing = current.timing
        times = SettleTimes() if current.record.bundle else self._settle_times
        timing.changed_at = min(timing.changed_at, content.opened_at)  # The clock may be set back.
        return Quiet(content.opened_at - timing.changed_at, times, timing.growing)

    def _finish(self, current: Pass, content: Stream, *, appended: bool) -> Steps:
        """Ends a read: does what the file's quiet time allows, and records its next state."""
        reader, timing = current.reader, current.timing
        quiet = self._quiet(current, content)
        problems, may_give_more = reader.problems, True
        if quiet.is_final or not appended:
            problems, may_give_more = yield from self._read_ending(current, quiet)
        current.note_version(content)
        yield from current.clean_up()
        may_remove = yield from self._revise(current, quiet, content, is_whole=not problems.lost)
        found = Findings(
            problems,
            unused_from=reader.offset if reader.has_unused_bytes else None,
            has_work_left=may_give_more or may_remove,
            may_be_copy=reader.stopped or any(v.patched for v in current.record.versions[:1]),
            is_unverified=bool(timing.unverified_since),
            is_successor=not (current.may_revise or self._growing.isdisjoint(reader.series)),
        )
        return (yield from self._enter(next_state(quiet, found), current, content))

    def _read_ending(
        self, current: Pass, quiet: Quiet
    ) -> Generator[Work, None, tuple[Problems, bool]]:
        """Returns the file's problems so far, and whether its last bytes may yet give more."""
        reader = current.reader
        ending = reader.ending()
        if not quiet.is_final:
            is_cut = quiet.is_copied and not quiet.is_growing
            may_give_more = bool(ending.batches or ending.problems != reader.problems)
            return ending.problems if is_cut else reader.problems, may_give_more
        if not ending.batches:
            return ending.problems, False
        self.forget(current.record.path)
        yield from current.deliver(ending.batches)
        return reader.problems if reader.stopped else ending.problems, False

    def _revise(
        self, current: Pass, quiet: Quiet, content: Stream, *, is_whole: bool
    ) -> Generator[Work, None, bool]:
        """Removes the dropped rows that may go. Returns whether that must be tried again later."""
        timing, is_read = current.timing, quiet.is_final or not current.reader.has_unused_bytes
        # Deciding anew after each append to a large file would cost more with its size.
        is_due = not (timing.unverified_since and current.is_judged)
        if not ((quiet.is_settled or quiet.is_growing) and is_read and is_due):
            return current.may_revise
        # A file that never rests would otherwise keep its dropped rows for good.
        is_old = content.opened_at - timing.opened_at >= quiet.times.final_s
        yield from current.revise(is_whole=is_whole, is_settled=quiet.is_settled or is_old)
        return current.may_revise and not current.is_judged

    def _enter(self, after: NextState, current: Pass, content: Stream) -> Steps:
        reader, record, signature = current.reader, current.record, None
        if after.recheck_s is None:
            signature = self._states.settled(record, content)
        else:
            self._states.recheck(record.path, after.recheck_s)
        if not after.keeps_pass:
            self.forget(record.path)
        is_document = any(isinstance(each, NoSamples) for each in reader.problems.first)
        if is_document and after.state == "failed" and not record.versions:
            after = replace(after, state="skipped")
        record = replace(record, format=reader.format.name, samples=current.counts.samples)
        if reader.series:
            record = replace(record, companion=reader.source.companion)
        current.record = yield from self._states.save(
            record, after.state, after.reason, signature, current.remarks
        )
        if after.takes_fast_path and record.path in self._passes and not reader.format.read_whole:
            self._open_tail(current, content)
        return current.record

    def _open_tail(self, current: Pass, content: Stream) -> None:
        path, is_plain = current.record.path, not (content.packed or any(current.start))
        if (
            is_plain
            and content.size == current.reader.offset
            and (newest := current.series_ended())
        ):
            self._growing.update(newest)
            tail = self.tails[path] = Tail(current, newest, self._settle_times.final_s)

            def on_close() -> None:
                del self.tails[path]
                tail.close()

            modified = content.stat.st_mtime_ns
            self._ledger.journal.open(current.record, modified, tail.give_up, on_close)

    def _reject(self, record: FileRecord, content: Stream, state: FileState, cause: str) -> Steps:
        self.forget(record.path)
        return self._states.reject(record, content, state, cause)
