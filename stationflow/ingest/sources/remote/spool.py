"""A source's folder in the spool. Bytes wait in a hidden draft until their transfer is whole."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from threading import Lock

import xxhash

from stationflow.ingest.sources.remote.protocols.interface import (
    CHUNK_BYTES,
    Entry,
    FileError,
    LinkError,
)
from stationflow.ingest.sources.scan import signature

FOLDER = "spool"

# The ledger and the local servers need room too.
_RESERVE_BYTES = 200_000_000
_DRAFT_NAME = re.compile(r"(\w{32})\.(\d+)\.(\d+)\.(\w{32})")
_UNSAFE = re.compile(r"[\x00-\x1f\x7f\\]|(?:^|/)\.{0,2}(?:/|$)")


def is_safe(name: str) -> bool:
    """Whether a remote path stays below its folder, and can be put into a command of FTP."""
    return not _UNSAFE.search(name)


def size_of(path: str) -> int | None:
    try:
        return os.stat(path).st_size
    except OSError:
        return None


@dataclass(frozen=True)
class Draft:
    """The next content of a file: the first `base` bytes that it has now, then the draft's own."""

    path: str
    target: str
    base: int
    first_size: int
    first_version: str
    """The size of the remote file when the draft was begun, and a digest of its version."""

    @property
    def size(self) -> int:
        return self.base + (size_of(self.path) or 0)

    def is_of(self, entry: Entry) -> bool:
        """Whether all its bytes come from this version of the remote file."""
        return not self.base and self.first_version == _digest(entry.version)

    def chunks(self, start: int, stop: int) -> Iterator[bytes]:
        yield from _chunks(self.target, start, min(stop, self.base))
        yield from _chunks(self.path, max(start - self.base, 0), stop - self.base)

    def md5(self) -> str:
        digest = hashlib.md5(usedforsecurity=False)
        for chunk in self.chunks(0, self.size):
            digest.update(chunk)
        return digest.hexdigest()


class Spool:
    """The files and drafts of one source."""

    def __init__(self, root: Path, folder: str) -> None:
        self.folder = root / folder
        self._drafts_folder = root / ".drafts" / _digest(folder)
        self._drafts: dict[str, str] = {}
        self.lock = Lock()
        """Held while a file in the folder is changed or removed."""

    def prepare(self) -> None:
        """Makes the folders, and finds the drafts that an earlier attempt has left."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self._drafts_folder.mkdir(parents=True, exist_ok=True)
        found = map(_DRAFT_NAME.fullmatch, os.listdir(self._drafts_folder))
        self._drafts = {each[1]: each[0] for each in found if each}

    def path(self, name: str) -> str:
        if not is_safe(name):
            raise FileError("its name is not safe to store")
        return f"{self.folder}/{name}"

    def require_room(self, size: int) -> None:
        disk = os.statvfs(self.folder)
        if disk.f_bavail * disk.f_frsize < size + _RESERVE_BYTES:
            raise LinkError(f"the disk of {self.folder} is too full: free some space")

    def resumable(self, name: str, entry: Entry) -> Draft | None:
        """The file's draft, if the remote file is the same as then or has only grown."""
        if not (found := _DRAFT_NAME.fullmatch(self._drafts.get(_digest(name), ""))):
            return None
        path = f"{self._drafts_folder}/{found[0]}"
        draft = Draft(path, self.path(name), int(found[2]), int(found[3]), found[4])
        if entry.size is None or not entry.version or draft.base not in (0, size_of(draft.target)):
            return None
        goes_on = draft.first_version == _digest(entry.version) or entry.size > draft.first_size
        return draft if goes_on and draft.size <= entry.size else None

    def new_draft(self, name: str, entry: Entry, base: int) -> Draft:
        key, size, version = _digest(name), entry.size or 0, _digest(entry.version)
        self._discard(key)
        self._drafts[key] = f"{key}.{base}.{size}.{version}"
        path = f"{self._drafts_folder}/{self._drafts[key]}"
        return Draft(path, self.path(name), base, size, version)

    def discard_drafts(self) -> None:
        for key in list(self._drafts):
            self._discard(key)

    def publish(self, name: str, draft: Draft, modified: float | None) -> bool:
        """Gives the file the draft's content. Returns whether that is new.

        The file gets the remote time, by which the ledger ranks two files that overlap.
        """
        target, size = draft.target, draft.size
        times = None if modified is None else (modified, modified)
        with self.lock:
            held = size_of(target)
            if draft.base not in (0, held):
                raise FileError("its copy left the spool during the transfer")
            is_kept = held is not None and (draft.base or _starts_with(draft.path, target, held))
            if held is None or not is_kept:
                os.utime(draft.path, times)
                try:
                    os.replace(draft.path, target)
                except FileNotFoundError:
                    os.makedirs(os.path.dirname(target), exist_ok=True)
                    os.replace(draft.path, target)
                del self._drafts[_digest(name)]
            elif held < size:
                append(target, draft.chunks(held, size))
                os.utime(target, times)
            self._discard(_digest(name))
        return not is_kept or held != size

    def remove(self, path: str, delivered: str) -> None:
        """Removes a file that still has the delivered signature, and its empty folders."""
        with self.lock, suppress(OSError):
            if signature(os.stat(path)) == delivered:
                os.unlink(path)
                for folder in takewhile(self.folder.__ne__, Path(path).parents):
                    folder.rmdir()

    def _discard(self, key: str) -> None:
        if name := self._drafts.pop(key, None):
            with suppress(FileNotFoundError):
                os.unlink(f"{self._drafts_folder}/{name}")


def append(path: str, chunks: Iterator[bytes]) -> None:
    """Appends all of the chunks or, if the disk fills up, none."""
    with open(path, "ab", buffering=0) as file:
        size = file.tell()
        try:
            for chunk in chunks:
                while chunk:
                    chunk = chunk[file.write(chunk) :]
        except OSError:
            file.truncate(size)
            raise


def _chunks(path: str, start: int, stop: int) -> Iterator[bytes]:
    if start < stop:
        with open(path, "rb") as file:
            file.seek(start)
            while chunk := file.read(min(CHUNK_BYTES, stop - file.tell())):
                yield chunk


def _starts_with(path: str, other: str, size: int) -> bool:
    pairs = zip(_chunks(path, 0, size), _chunks(other, 0, size), strict=True)
    return (size_of(path) or 0) >= size and all(one == two for one, two in pairs)


@lru_cache(maxsize=64)
def _digest(text: str) -> str:
    return xxhash.xxh3_128_hexdigest(os.fsencode(text))
