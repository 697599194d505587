"""Keeps a source's folder in the spool up to date with the files on its server."""

import errno
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from threading import Event, Thread

from stationflow.ingest.sources.remote.finder import Finder, Found, Listing, Turns
from stationflow.ingest.sources.remote.progress import Progress
from stationflow.ingest.sources.remote.protocols import open_remote
from stationflow.ingest.sources.remote.protocols.interface import (
    Entry,
    FileError,
    LinkError,
    MissingError,
    ReadsAhead,
    RefusedError,
)
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.spool import Spool, size_of
from stationflow.ingest.sources.remote.state import KnownFile, State
from stationflow.ingest.sources.remote.transfer import Transfer, is_one_read

Group = list[Found]

NO_FILE = "no file was found: check the URL and `include`"

_GROUP_FILES, _GROUP_BYTES = 64, 256 << 10
# During a backlog, the search for newer files may take this share of the time.
_LISTING_SHARE = 0.1
_LONGEST_REFUSAL_S = 3600
# A hint is exact to the minute, so a file may change within that time and keep its hint.
_HINT_HOLDS_AFTER_S = 61
_FAULTS_OF_A_NAME = (errno.ENAMETOOLONG, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.EILSEQ)


@dataclass(frozen=True)
class _Refusal:
    """Why a file was not fetched. While it looks the same, it is tried ever more rarely."""

    cause: str
    is_answer: bool
    """Whether the cause is an answer of the server, and not a limit or fault of this host."""
    looks: str
    since: float
    last: float

    @property
    def is_certain(self) -> bool:
        """A file that is missing only once has just vanished between the listing and its turn."""
        return self.last != self.since or self.cause != str(MissingError())

    def holds(self, found: Found, now: float) -> bool:
        pause_s = min(self.last - self.since, _LONGEST_REFUSAL_S)
        return self.looks == _looks(found) and 0 <= now - self.last < pause_s


class Mirror:
    """The fetcher of one source of files."""

    def __init__(
        self, source: SourceSettings, spool: Spool, state: State, progress: Progress
    ) -> None:
        self._source, self._spool, self._state, self._progress = source, spool, state, progress
        self._remote = open_remote(source)
        self._finder, self._turns = Finder(source, self._remote), Turns()
        self._start = source.start.timestamp() if source.start else None
        self._has_caught_up, self._is_dated = False, source.address.is_dated
        self._refusals: dict[str, _Refusal] = {}
        self._broke_link: set[str] = set()
        # A copy that a person or a power cut has taken before its delivery is fetched again.
        self._known = {
            name: file
            for name, file in state.files(source.name).items()
            if file.has_left or size_of(spool.path(name)) == file.size
        }

    @property
    def names(self) -> list[str]:
        """The files that have been fetched."""
        return list(self._known)

    def close(self) -> None:
        self._remote.close()

    def fetch(self, stop: Event, most_files: int | None = None) -> bool:
        """Fetches what has changed, newest first. Returns whether nothing is left.

        A long backlog is interrupted, so that the next call finds newer files.
        """
        began = time.monotonic()
        self._spool.prepare()
        listing = self.search()
        wanted = self._wanted(listing)
        patience_s = max(self._source.every_s, (time.monotonic() - began) / _LISTING_SHARE)
        deadline = math.inf if most_files else time.monotonic() + patience_s

        def may_go_on() -> bool:
            has_enough = len(self._known) >= (most_files or math.inf)
            return not (stop.is_set() or has_enough or time.monotonic() > deadline)

        groups = [[each] for each in wanted] if most_files else self._grouped(wanted)
        at_once = 1 if most_files else self._remote.at_once
        left = sum(map(len, _for_each(groups, self._look_at_all, at_once, may_go_on)))
        self._conclude(listing, wanted[: len(wanted) - left])
        if not left:
            self._finder.note_fetched(listing)
            self._spool.discard_drafts()
            self._forget_vanished(listing)
            self._has_caught_up = True
        return not left

    def require_a_file(self) -> None:
        """A source that has never given a file has no station whose silence would tell of it."""
        if not (self._known or self._progress.status.bytes or self._progress.status.refused):
            raise LinkError(NO_FILE)

    def search(self) -> Listing:
        earliest = self._looks_back_to()
        if self._start is not None:
            earliest = max(earliest, self._start) if self._has_caught_up else self._start
        return self._finder.find(earliest)

    def exists(self, found: Found) -> bool:
        with suppress(MissingError):
            return found.period is None or not self._remote.stat(found.place).is_folder
        return False

    def _looks_back_to(self) -> float:
        """The start of the search for late files. It covers all of an outage."""
        last = self._progress.status.last_success or math.inf
        return min(last, time.time()) - self._source.look_back_s

    def _wanted(self, listing: Listing) -> list[Found]:
        """The files that may have changed, in the order in which to look at them."""
        now, closed, wanted, ages_s = time.time(), self._looks_back_to(), set(), dict[str, float]()
        for name, found in listing.files.items():
            entry, known, period = found.entry, self._known.get(name), found.period
            if name in self._refusals:
                is_wanted = not self._refusals[name].holds(found, now)
            elif known and self._is_due_for_verifying(name, known, now):
                is_wanted = True
            elif entry.version:
                is_wanted = not known or known.version != entry.version
            elif entry.hint:
                is_wanted = not known or known.hint != entry.hint
            else:
                is_wanted = False
                if not (known and period and period.end < closed):
                    age_s = abs(now - known.modified) if known else math.inf
                    ages_s[name] = min(age_s, period.distance_s(now) if period else math.inf)
            if is_wanted and not self._is_too_old(entry):
                wanted.add(name)
        files = [listing.files[name] for name in wanted | self._turns.due(ages_s)]
        # A file that breaks the link each time must not keep the others waiting.
        return sorted(
            files, key=lambda f: (f.name not in self._broke_link, f.recency), reverse=True
        )

    def _is_too_old(self, entry: Entry) -> bool:
        if self._start is None or entry.modified is None or self._is_dated:
            return False
        return entry.modified + 86400 * (not entry.version) < self._start

    def _is_due_for_verifying(self, name: str, known: KnownFile, now: float) -> bool:
        """Whether to fetch a file whole: after `verify_s`, or before it leaves the spool."""
        if not (known.unverified_since and self._source.verify_s):
            return False
        is_due = now - known.unverified_since > self._source.verify_s * max(known.size / 1e6, 1)
        is_resting = now - known.fetched > self._source.keep_s / 2
        return (is_due or is_resting) and size_of(self._spool.path(name)) is not None

    def _grouped(self, files: Sequence[Found]) -> list[Group]:
        """Joins new small files that follow each other, if the remote can read them together."""
        groups, room, can_join = list[Group](), 0, isinstance(self._remote, ReadsAhead)
        most = self._source.max_file_mb * 1e6
        for found in files:
            size, is_new = found.entry.size or 0, found.name not in self._known
            is_small = can_join and is_new and is_one_read(found.entry) and size <= most
            if not (is_small and size <= room and len(groups[-1]) < _GROUP_FILES):
                groups.append([])
                room = _GROUP_BYTES
            groups[-1].append(found)
            room = room - size if is_small else 0
        return groups

    def _look_at_all(self, group: Group) -> None:
        with ExitStack() as stack:
            if len(group) > 1 and isinstance(self._remote, ReadsAhead):
                sizes = {each.place: each.entry.size or 0 for each in group}
                stack.enter_context(self._remote.reading_ahead(sizes))
            for found in group:
                self._look_at(found)

    def _look_at(self, found: Found) -> None:
        name, now = found.name, time.time()
        self._broke_link.add(name)
        try:
            self._update(found)
        except (FileError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _FAULTS_OF_A_NAME:
                raise
            cause = f"cannot be stored: {error.strerror}" if isinstance(error, OSError) else error
            since = self._refusals[name].since if name in self._refusals else now
            is_answer = isinstance(error, RefusedError)
            self._refusals[name] = _Refusal(str(cause), is_answer, _looks(found), since, now)
            if found.period and isinstance(error, MissingError):
                del self._refusals[name]
        else:
            self._refusals.pop(name, None)
        self._broke_link.discard(name)
        self._turns.note(name)

    def _update(self, found: Found) -> None:
        name, entry, known, now = found.name, found.entry, self._known.get(found.name), time.time()
        if not entry.version:
            entry = self._remote.stat(found.place)
            entry = replace(entry, tag=entry.tag or found.entry.hint)
        if entry.is_folder or self._is_too_old(entry):
            return
        must_verify = known is not None and self._is_due_for_verifying(name, known, now)
        if not known or must_verify or not entry.version or entry.version != known.version:
            known = self._fetched(found, entry, known, may_append=not must_verify)
        elif known.hint == found.entry.hint:
            return
        else:
            known = known._replace(has_left=size_of(self._spool.path(name)) is None)
        is_settled = abs(entry.seen - (entry.modified or 0)) > _HINT_HOLDS_AFTER_S
        known = known._replace(hint=found.entry.hint * is_settled)
        self._state.save_file(self._source.name, name, known)
        self._known[name] = known

    def _fetched(
        self, found: Found, entry: Entry, known: KnownFile | None, *, may_append: bool
    ) -> KnownFile:
        limit, count = self._source.max_file_mb * 1e6, self._progress.add_bytes
        transfer = Transfer(self._remote, found.place, self._spool, found.name, limit, count)
        copy = transfer.run(entry, may_append=may_append)
        self._progress.note_working()
        now = time.time()
        fetched = known.fetched if known and not copy.is_new else now
        since = known.unverified_since if known and copy.is_appended else 0
        unverified_since = 0 if copy.is_verified else since or now
        modified = copy.entry.modified or fetched
        return KnownFile(copy.entry.version, "", copy.size, modified, fetched, unverified_since)

    def _conclude(self, listing: Listing, tried: Sequence[Found]) -> None:
        """Reports the refused files. Where the server refuses all of them, the link is at fault."""
        unvisited, known = tuple(listing.unvisited), self._known
        self._refusals = {
            name: refusal
            for name, refusal in self._refusals.items()
            if name in listing.files or name.startswith(unvisited)
        }
        answers = {name: each.cause for name, each in self._refusals.items() if each.is_answer}
        dated = [each.name for each in tried if each.period]
        asked = dated or [*listing.files]
        # Some servers say "forbidden" for a file that does not exist.
        guessed = [name for name in dated if name not in known and " 403 " in answers.get(name, "")]
        if asked and answers.keys() >= {*asked} and (not known or len(guessed) < len(asked)):
            self._refusals.clear()
            self._progress.note_files(len(known), listing.problems)
            raise LinkError(f"{asked[0]}: {answers[asked[0]]}")
        for name in guessed:
            del self._refusals[name]
        causes = {name: each.cause for name, each in self._refusals.items() if each.is_certain}
        self._progress.note_files(len(known), listing.problems | causes)

    def _forget_vanished(self, listing: Listing) -> None:
        """Forgets the files that are neither in the spool nor within the search any more."""
        if not listing.files or (self._is_dated and self._start is not None):
            return
        unsearched = (*listing.unvisited, *listing.problems)
        absent = (
            n for n in self._known.keys() - listing.files.keys() if not n.startswith(unsearched)
        )
        gone = [name for name in absent if size_of(self._spool.path(name)) is None]
        self._state.forget_files(self._source.name, gone)
        for name in gone:
            del self._known[name]


def _looks(found: Found) -> str:
    return found.entry.version or found.entry.hint


def _for_each(
    groups: Sequence[Group],
    act: Callable[[Group], None],
    at_once: int,
    may_go_on: Callable[[], bool],
) -> Sequence[Group]:
    """Acts on the groups in order and in several threads. Returns those that were left.

    The threads are daemons, unlike an executor's, so that a hanging link cannot delay an exit.
    """
    waiting, errors = deque(groups), list[Exception]()

    def work() -> None:
        while not errors and may_go_on():
            try:
                group = waiting.popleft()
            except IndexError:
                return
            try:
                act(group)
            except Exception as error:
                errors.append(error)

    helpers = [Thread(target=work, daemon=True) for _ in range(min(at_once, len(groups)) - 1)]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
    return waiting
