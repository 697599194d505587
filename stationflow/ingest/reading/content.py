"""The bytes of a file or of a bundle's member by offset, gzipped or not."""

import os
import stat
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from stationflow.core.batch import SECOND
from stationflow.ingest.formats.common.interface import FormatError

MAX_UNPACKED_BYTES = 4 << 30
# Real data compress at most about 100 to 1, and a run of one byte about 1,000 to 1.
MAX_PACKING_RATIO = 400
STEP_BYTES = 1 << 20
_RATIO_APPLIES_FROM_BYTES = 64 << 20
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_INFLATE_BYTES = 64 << 10

Read = Callable[[int, int], bytes]
"""Takes an offset and a size. Gives fewer bytes only at the end."""


@dataclass
class _Position:
    """How far a stream has been inflated."""

    inflater: Any = field(default_factory=lambda: zlib.decompressobj(_GZIP_WINDOW))
    packed: int = 0
    start: int = 0
    buffer: bytearray = field(default_factory=bytearray)

    def copy(self) -> Self:
        return replace(self, inflater=self.inflater.copy(), buffer=self.buffer.copy())


class Inflated:
    """The content of a gzip. Reading forwards is cheap; going back starts again."""

    def __init__(self, packed: Read) -> None:
        self.ends_early = False
        """Whether the stream stops before its trailer, or something else follows it."""
        self.is_joined = False
        """Whether another gzip has been found to follow the first."""
        self._packed = packed
        self._at, self._mark = _Position(), _Position()

    def mark(self, offset: int) -> None:
        """Remembers a position, from which a later read backwards can restart."""
        self.read(offset, 0)
        self._mark = self._at.copy()

    def read(self, offset: int, size: int) -> bytes:
        if offset < self._at.start:
            marked = offset >= self._mark.start
            self._at = self._mark.copy() if marked else _Position()
        at = self._at
        while True:
            passed = min(offset - at.start, len(at.buffer))
            del at.buffer[:passed]
            at.start += passed
            if (at.start == offset and len(at.buffer) >= size) or not self._inflate(at):
                return bytes(at.buffer[:size])

    def _inflate(self, at: _Position) -> bool:
        """Inflates a little more. Returns False at the end."""
        data, unpacked = self._packed(at.packed, _INFLATE_BYTES // 4), at.start + len(at.buffer)
        if at.inflater.eof:
            if not data:
                return False
            if padding := len(data) - len(data.lstrip(b"\0")):
                at.packed += padding
                return True
            if not data.startswith(_GZIP_MAGIC):
                self.ends_early = True
                return False
            at.inflater, self.is_joined = zlib.decompressobj(_GZIP_WINDOW), True
        try:
            piece = at.inflater.decompress(data, _INFLATE_BYTES)
        except zlib.error as error:
            cause = f"the gzip is damaged ({error}), so none of it can be trusted"
            raise FormatError(cause, offset=unpacked) from None
        left = at.inflater.unused_data if at.inflater.eof else at.inflater.unconsumed_tail
        at.packed += len(data) - len(left)
        at.buffer += piece
        check_size(unpacked + len(piece), at.packed)
        if not (data or piece or at.inflater.eof):
            self.ends_early = True
            return False
        return True


class Stream:
    """The content of a file or a member."""

    def __init__(self, raw: Read, size: int, mtime: int, status: os.stat_result) -> None:
        self.opened_at = time.time()
        self.size, self.stat = size, status
        """The size as stored, and the stat of the file on disk that holds the content."""
        self.path: str | None = None
        """Where the file lies, unless it is a member or is held in memory."""
        self.header, self.hole = b"", 0
        """A restored header, which is read in place of the first `hole` bytes."""
        start = raw(0, 8)
        self.inflated = Inflated(raw) if start.startswith(_GZIP_MAGIC) else None
        self.packed = self.inflated is not None
        self._read = self.inflated.read if self.inflated else raw
        # A gzip states the time of what it holds, to the second.
        stated = int.from_bytes(start[4:], "little") * SECOND if self.packed else 0
        self.first_modified = stated if 0 < stated < mtime - 2 * SECOND else mtime
        self._mtime = mtime

    @property
    def modified(self) -> int:
        """The modification time.

        For joined gzips, found only on reading, it is that of the file.
        """
        return self._mtime if self.inflated and self.inflated.is_joined else self.first_modified

    @property
    def ends_early(self) -> bool:
        return self.inflated is not None and self.inflated.ends_early

    def read(self, offset: int, size: int) -> bytes:
        """Reads up to `size` bytes. Bytes that were appended after opening are not seen."""
        if not (self.header or self.hole):
            return self._read(offset, size)
        known = self.header[offset : offset + size]
        return known + self._read(self.hole + max(offset - len(self.header), 0), size - len(known))

    def skip_nuls(self) -> None:
        """Skips the NULs at the start of the content."""
        while nuls := len(data := self.read(0, STEP_BYTES)) - len(data.lstrip(b"\0")):
            self.hole += nuls

    def check(self) -> Iterator[None]:
        """Unpacks a gzip once, step by step, so that damage is found before any of it is used."""
        offset = 0
        while self.packed and len(self.read(offset, STEP_BYTES)) == STEP_BYTES:
            offset += STEP_BYTES
            yield


class Content(Stream):
    """An open input file."""

    def __init__(self, path: Path | str) -> None:
        opened_at = time.time()
        # Without O_NONBLOCK, opening a pipe would wait for its writer.
        descriptor = self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise OSError("not a regular file")
            raw = part(lambda offset, size: os.pread(descriptor, size, offset), 0, status.st_size)
            super().__init__(raw, status.st_size, status.st_mtime_ns, status)
        except OSError:
            os.close(descriptor)
            raise
        self.opened_at, self.path = opened_at, os.path.abspath(path)

    def in_memory(self) -> Stream:
        """A copy of an uncompressed file's content, which outlasts the file's closing."""
        data = self.read(0, self.size)
        return Stream(lambda at, n: data[at : at + n], len(data), self.modified, self.stat)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)


def part(whole: Read, start: int, length: int) -> Read:
    return lambda offset, size: (
        whole(start + offset, min(size, length - offset)) if offset < length else b""
    )


def check_size(unpacked: int, packed: int) -> None:
    if unpacked > MAX_UNPACKED_BYTES:
        cause = f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB; split it"
        raise FormatError(cause, offset=unpacked)
    if unpacked > max(_RATIO_APPLIES_FROM_BYTES, packed * MAX_PACKING_RATIO):
        cause = f"unpacks to more than the limit of {MAX_PACKING_RATIO} times its size"
        raise FormatError(cause, offset=unpacked)
