"""Brings one file of the spool up to date with as few bytes as it can."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

from stationflow.ingest.sources.remote.address import Place
from stationflow.ingest.sources.remote.protocols.interface import (
    CHUNK_BYTES,
    Entry,
    FileError,
    Remote,
)
from stationflow.ingest.sources.remote.spool import Draft, Spool, size_of

HEAD_BYTES, OVERLAP_BYTES = 1024, 4096
"""The first and last bytes of a copy, which must be unchanged before more are added to it."""

_ATTEMPTS = 3
# A server reads this much in one piece, so a rewrite cannot fall into the middle of it.
_ONE_READ_BYTES = 32 << 10


@dataclass(frozen=True)
class Copy:
    """The result of a transfer."""

    entry: Entry
    """The version that the spool now has."""
    size: int
    is_new: bool
    is_appended: bool
    is_verified: bool
    """Whether all its bytes are known to be those of this version."""


@dataclass(frozen=True)
class Transfer:
    """The fetching of one file."""

    remote: Remote
    place: Place
    spool: Spool
    name: str
    most_bytes: float
    count: Callable[[int], None]
    """Gets the number of bytes in each chunk."""

    def run(self, entry: Entry, *, may_append: bool) -> Copy:
        """Fetches the file. After an error, its copy is as it was, and a draft may be resumed."""
        entry = self._after_its_second(entry)
        for _ in range(_ATTEMPTS):
            self._require_room(entry.size or 0)
            draft, held = self._filled(entry, may_append)
            size, is_of_one_version = draft.size, draft.is_of(entry)
            # The size of a page that a program makes is not known ahead, or differs each time.
            if entry.size is not None and entry.version:
                replaces = not held and size_of(draft.target) is not None
                if size < entry.size or replaces or size - held > _ONE_READ_BYTES:
                    before, entry = entry, self._stat(entry)
                    if size != entry.size or entry.version != before.version:
                        continue
            if entry.md5 and not is_of_one_version and entry.md5 != draft.md5():
                self.spool.new_draft(self.name, entry, 0)
                continue
            is_new = self.spool.publish(self.name, draft, entry.modified)
            is_verified = bool(entry.md5) or (is_of_one_version and not _rest_of_second(entry))
            return Copy(entry, size, is_new, bool(draft.base), is_verified)
        raise FileError(f"it changed during each of {_ATTEMPTS} transfers, or is not sent whole")

    def _stat(self, before: Entry) -> Entry:
        """The file's present state. A server that tells no time leaves the listing's in force."""
        entry = self.remote.stat(self.place)
        return entry if entry.tag or entry.size != before.size else before

    def _after_its_second(self, entry: Entry) -> Entry:
        """Waits while the file could change again without getting another time."""
        if rest_s := _rest_of_second(entry):
            time.sleep(rest_s)
            return self._stat(entry)
        return entry

    def _filled(self, entry: Entry, may_append: bool) -> tuple[Draft, int]:
        """A draft with the file's bytes, and how many of them did not have to be fetched."""
        for draft in self._beginnings(entry, may_append):
            held = draft.size
            if self._fill(draft, held, entry.size if entry.version else None):
                return draft, held
        raise AssertionError("an empty draft cannot differ from the file")

    def _beginnings(self, entry: Entry, may_append: bool) -> Iterator[Draft]:
        """The drafts to try, from the one that saves most down to an empty one."""
        held = size_of(self.spool.path(self.name)) or 0
        if draft := self.spool.resumable(self.name, entry):
            yield draft
        elif may_append and entry.version and HEAD_BYTES + OVERLAP_BYTES < held < (entry.size or 0):
            yield self.spool.new_draft(self.name, entry, held)
        yield self.spool.new_draft(self.name, entry, 0)

    def _fill(self, draft: Draft, held: int, stop: int | None) -> bool:
        """Adds the rest of the file to a draft. Returns False if the draft's bytes are not its."""
        start = max(held - OVERLAP_BYTES, 0)
        head = min(start, HEAD_BYTES) if self.remote.has_ranges else 0
        if head and b"".join(self._read(0, head)) != b"".join(draft.chunks(0, head)):
            return False
        expected = b"".join(draft.chunks(start, held))
        with open(draft.path, "ab", CHUNK_BYTES) as file:
            for chunk in self._read(start, stop):
                shared = min(len(expected), len(chunk))
                if chunk[:shared] != expected[:shared]:
                    return False
                expected = expected[shared:]
                file.write(chunk[shared:])
                file.flush()
        return True

    def _read(self, start: int, stop: int | None) -> Iterator[bytes]:
        if start == stop:
            return
        with closing(self.remote.read(self.place, start, stop)) as chunks:
            for chunk in chunks:
                self.count(len(chunk))
                yield chunk if stop is None else chunk[: max(stop - start, 0)]
                start += len(chunk)
                if stop is None:
                    self._require_room(start)
                elif start > stop + _ONE_READ_BYTES:  # A server without ranges sends all the rest.
                    return

    def _require_room(self, size: int) -> None:
        if size > self.most_bytes:
            raise FileError(f"it is larger than max_file_mb, {self.most_bytes / 1e6:g} MB")
        self.spool.require_room(size)


def is_one_read(entry: Entry) -> bool:
    """Whether a file is small, and old enough to be read without a wait."""
    return (
        bool(entry.version)
        and 0 < (entry.size or 0) <= _ONE_READ_BYTES
        and not _rest_of_second(entry)
    )


def _rest_of_second(entry: Entry) -> float:
    """How long the file may still change and keep its time, which is exact only to the second."""
    if entry.modified is None or entry.md5:
        return 0
    rest_s = entry.modified // 1 + 1.02 - entry.seen
    return rest_s if 0.02 < rest_s < 1.1 else 0
