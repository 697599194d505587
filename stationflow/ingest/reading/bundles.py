"""Reads zip and tar bundles member by member, with nothing written to disk."""

import os
import re
import struct
import tarfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from math import inf

from stationflow.core.batch import SECOND
from stationflow.ingest.formats import known_formats, name_matches
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.common.path_names import is_bundle
from stationflow.ingest.reading.content import (
    STEP_BYTES,
    Read,
    Stream,
    check_size,
    part,
)

MAX_MEMBERS = 100_000
MAX_DEPTH = 3
MAX_INNER_BUNDLE_BYTES = 64 << 20
MAX_INDEX_BYTES = 16 << 20
MAX_LABEL_BYTES = 32 << 20
_MAX_TAR_HEADER_BYTES = 64 << 10
_DOCUMENT = re.compile(r"(?i)\.(?:(?:xls|doc|ppt)[xm]|od[stp]|jar|whl|npz|kmz)$")
_OFFICE_PART = re.compile(rb"\[Content_Types]\.xml|_rels/|docProps/|xl/")
_ZIP_FIRST_NAME = 30
_ZIP_UNIX_TIME = 0x5455
_ZIP_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    NotImplementedError,
    UnicodeError,
)


@dataclass(frozen=True)
class Member:
    """A file in a bundle."""

    path: str
    """The bundle's path, as if that were a folder, and the member's name."""
    size: int
    open: Callable[[], Stream]
    """Opens the member. It works only until the next member is taken, and raises `FormatError`."""


def holds_bundle(path: str, content: Stream) -> bool:
    """Whether a file is a bundle, by its name or else by its first bytes."""
    if is_bundle(path) or _DOCUMENT.search(path.removesuffix(".gz")):
        return is_bundle(path)
    try:
        start = content.read(0, 262)
    except FormatError:  # The reader reports a damaged gzip.
        return False
    is_zip = start.startswith(b"PK\3\4") and not _OFFICE_PART.match(start, _ZIP_FIRST_NAME)
    return is_zip or start[257:] == b"ustar"


class Bundle:
    """A zip or tar, and the bundles inside it."""

    def __init__(self, path: str, content: Stream, wanted: Callable[[str], bool]) -> None:
        self.labels: dict[str, bytes] = {}
        """The members that formats read beside others, by lower-case path without `.gz`."""
        self.damage: dict[str, str] = {}
        """Why a member cannot be read, by its path."""
        self._path, self._content, self._wanted = path, content, wanted
        self._count = self._unpacked = self._label_bytes = 0

    def check(self) -> Iterator[None]:
        """Unpacks the bundle once, step by step, to find damage before any of it is used.

        Raises `FormatError` past a limit, or if a tgz is damaged.
        """
        yield from self._content.check()
        for member in self.members():
            try:
                yield from self._check_member(member)
            except FormatError as error:
                self.damage[member.path] = str(error)
            self._check_limits()

    def members(self) -> Iterator[Member]:
        """Yields the members. If the bundle itself is cut or damaged, `damage` gains an entry for
        it."""
        self._count = self._unpacked = 0
        return self._members(self._path, self._content, 1)

    def _members(self, path: str, content: Stream, depth: int) -> Iterator[Member]:
        listing = _zip_members if content.read(0, 4) in (b"PK\3\4", b"PK\5\6") else _tar_members
        try:
            for member in listing(path, content):
                self._count += 1
                self._unpacked += member.size
                self._check_limits()
                if member.path.endswith("/") or not self._wanted(member.path):
                    continue
                if not is_bundle(member.path):
                    yield member
                elif inner := self._in_memory(member, depth):
                    yield from self._members(member.path, inner, depth + 1)
        except _DamageError as error:
            self.damage[path] = str(error)

    def _in_memory(self, member: Member, depth: int) -> Stream | None:
        """Reads a nested bundle into memory, since a zip is read from its end."""
        try:
            if depth >= MAX_DEPTH:
                raise FormatError(f"bundles lie more than the limit of {MAX_DEPTH} deep")
            content = member.open()
            data = content.read(0, MAX_INNER_BUNDLE_BYTES + 1)
            self._unpacked += len(data) * content.packed
            if len(data) > MAX_INNER_BUNDLE_BYTES:
                limit = f"the limit of {MAX_INNER_BUNDLE_BYTES >> 20} MiB"
                raise FormatError(f"a bundle inside another unpacks to more than {limit}")
        except FormatError as error:
            self.damage[member.path] = str(error)
            return None
        return Stream(lambda at, n: data[at : at + n], len(data), content.modified, content.stat)

    def _check_member(self, member: Member) -> Iterator[None]:
        content, offset = member.open(), 0
        while data := content.read(offset, STEP_BYTES):
            if not offset and _is_label(os.path.basename(member.path)):
                self._label_bytes += len(data)
                self.labels[member.path.lower().removesuffix(".gz")] = data
            offset += len(data)
            self._unpacked += len(data) * content.packed
            self._check_limits()
            yield
        if not content.packed and offset < member.size:
            raise FormatError("the bundle ends inside this member", offset=offset)

    def _check_limits(self) -> None:
        if self._count > MAX_MEMBERS:
            raise FormatError(f"holds more than the limit of {MAX_MEMBERS:,} members; split it")
        if self._label_bytes > MAX_LABEL_BYTES:
            limit = f"the limit of {MAX_LABEL_BYTES >> 20} MiB"
            raise FormatError(f"its labels take more than {limit}; split it")
        check_size(self._unpacked, self._content.size)


class _DamageError(Exception):
    """Raised where a bundle's list of members cannot be read further."""


@dataclass
class _File:
    """Adapts a stream to the file interface that `zipfile` and `tarfile` need."""

    content: Stream
    most_bytes: float
    at: int = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.at = offset + (0, self.at, self.content.size)[whence]
        if self.at < 0:
            raise OSError("it is too short")
        return self.at

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.at

    def read(self, size: int = -1) -> bytes:
        size = self.content.size - self.at if size < 0 else size
        if size > self.most_bytes:
            raise FormatError(f"its index is over the limit of {self.most_bytes // 1024:,} kB")
        data = self.content.read(self.at, size)
        self.at += len(data)
        return data


def _is_label(name: str) -> bool:
    finders = (each for each in known_formats().values() if each.companion)
    return any(name_matches(each.sidecars, name.lower().removesuffix(".gz")) for each in finders)


def _zip_members(path: str, content: Stream) -> Iterator[Member]:
    try:
        archive = zipfile.ZipFile(file := _File(content, MAX_INDEX_BYTES))
    except _ZIP_ERRORS as error:
        raise _DamageError(f"the zip is cut short or damaged ({error})") from None
    file.most_bytes = inf
    check_size(sum(entry.file_size for entry in archive.infolist()), content.size)
    for entry in archive.infolist():
        name = _member_path(path, entry.filename.replace("\\", "/")) + "/" * entry.is_dir()
        yield Member(name, entry.file_size, partial(_open_zipped, content, archive, entry))


def _open_zipped(content: Stream, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Stream:
    if entry.flag_bits & 1:
        raise FormatError("it is encrypted")
    # zipfile unpacks the other methods with no limit on memory.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise FormatError("it is packed by another method than deflate")
    opened, start, kept = cache(partial(archive.open, entry)), 0, b""

    def read(offset: int, size: int) -> bytes:
        """Keeps the last bytes, since readers ask for them again and seeking back is slow."""
        nonlocal start, kept
        start, kept = offset, kept[offset - start :] if offset >= start else b""
        try:
            opened().seek(offset + len(kept))
            kept += opened().read(max(size - len(kept), 0))
        except (*_ZIP_ERRORS, OSError) as error:
            raise FormatError(f"it is damaged ({error}), so none of it can be trusted") from None
        return kept[:size]

    return _stream(read, entry.file_size, _zip_time(entry), content)


def _zip_time(entry: zipfile.ZipInfo) -> float:
    """A member's modification time. Unix time is preferred to the zip's own local time."""
    extra = entry.extra
    while len(extra) >= 9:
        kind, size, flags, mtime = struct.unpack_from("<HHBL", extra)
        if kind == _ZIP_UNIX_TIME and flags & 1:
            return float(mtime)
        extra = extra[4 + size :]
    return time.mktime((*entry.date_time, 0, 0, -1))


def _tar_members(path: str, content: Stream) -> Iterator[Member]:
    try:
        with tarfile.TarFile(fileobj=_File(content, _MAX_TAR_HEADER_BYTES)) as tar:  # type: ignore[arg-type]
            while entry := tar.next():
                tar.members.clear()  # type: ignore[attr-defined]
                name = _member_path(path, entry.name) + "/" * (not entry.isreg())
                yield Member(name, entry.size, partial(_open_tarred, content, entry))
            # tarfile takes a cut or damaged header for the end.
            if content.read(tar.offset, tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("its end mark is missing")
    except FormatError:
        raise
    except (tarfile.TarError, ValueError, RecursionError) as error:
        raise _DamageError(f"the bundle is cut short or damaged ({error})") from None
    if content.ends_early:
        raise _DamageError("the gzip is cut short, or other bytes follow it")


def _open_tarred(content: Stream, entry: tarfile.TarInfo) -> Stream:
    if entry.issparse():
        raise FormatError("it is stored as a sparse file")
    if content.inflated:
        content.inflated.mark(entry.offset_data)
    raw = part(content.read, entry.offset_data, entry.size)
    return _stream(raw, entry.size, entry.mtime, content)


def _stream(raw: Read, size: int, mtime_s: float, bundle: Stream) -> Stream:
    is_possible = 0 <= mtime_s * SECOND <= bundle.stat.st_mtime_ns
    mtime = round(mtime_s * SECOND) if is_possible else bundle.stat.st_mtime_ns
    return Stream(raw, size, mtime, bundle.stat)


def _member_path(bundle: str, name: str) -> str:
    """A member's path. No name can lead out of its bundle."""
    bundle += "" if is_bundle(bundle) else "!"
    return "/".join([bundle, *(each for each in name.split("/") if each not in ("", ".", ".."))])
