"""A file's bytes by offset, gzipped or not."""

import gzip
import os
import stat
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from stationflow.ingest.formats.common.interface import FormatError

MAX_UNPACKED_BYTES = 4 << 30
# Measurements pack at most about 100 to 1, and a run of one byte about 1,000 to 1.
MAX_PACKING_RATIO = 400
_RATIO_APPLIES_FROM_BYTES = 64 << 20
_GZIP_MAGIC = b"\x1f\x8b"
_STEP_BYTES = 1 << 20


class Content:
    """An open input file. In a gzip, reading forwards is cheap and going back starts again."""

    def __init__(self, path: Path | str) -> None:
        self.opened_at = time.time()
        # Without O_NONBLOCK, opening a pipe would wait for its writer.
        self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            self.stat = os.fstat(self._descriptor)
            if not stat.S_ISREG(self.stat.st_mode):
                raise OSError("not a regular file")
            self.packed = os.pread(self._descriptor, 2, 0) == _GZIP_MAGIC
        except OSError:
            os.close(self._descriptor)
            raise
        self.ends_early = False
        """The gzip stream stops before its trailer, or something else follows it."""
        self._pieces: Iterator[bytes] | None = None
        self._start, self._buffer = 0, bytearray()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pieces = None
        os.close(self._descriptor)

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes; fewer only at the end, which is where it was on opening."""
        if not self.packed:
            return os.pread(self._descriptor, max(0, min(size, self.stat.st_size - offset)), offset)
        if self._pieces is None or offset < self._start:
            self._pieces, self._start, self._buffer = self._unpack(), 0, bytearray()
        while True:
            passed = min(offset - self._start, len(self._buffer))
            del self._buffer[:passed]
            self._start += passed
            if len(self._buffer) >= size or not (piece := next(self._pieces, b"")):
                return bytes(self._buffer[:size])
            self._buffer += piece

    def check(self) -> Iterator[None]:
        """Unpacks a gzip once, step by step, so that damage is found before any of it is used."""
        offset = 0
        while self.packed and len(self.read(offset, _STEP_BYTES)) == _STEP_BYTES:
            offset += _STEP_BYTES
            yield

    def _unpack(self) -> Iterator[bytes]:
        unpacked = 0
        with open(self._descriptor, "rb", buffering=0, closefd=False) as file:
            file.seek(0)
            stream = gzip.GzipFile(fileobj=file)
            try:
                while piece := stream.read1(_STEP_BYTES):
                    unpacked += len(piece)
                    _check_size(unpacked, file.tell())
                    yield piece
            except EOFError:
                self.ends_early = True
            except (zlib.error, gzip.BadGzipFile) as error:
                if not str(error).startswith("Not a gzipped file"):
                    cause = f"the gzip is damaged ({error}), so none of it can be trusted"
                    raise FormatError(cause, offset=unpacked) from None
                self.ends_early = True


def _check_size(unpacked: int, packed: int) -> None:
    if unpacked > MAX_UNPACKED_BYTES:
        cause = f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB; split it"
        raise FormatError(cause, offset=unpacked)
    if unpacked > max(_RATIO_APPLIES_FROM_BYTES, packed * MAX_PACKING_RATIO):
        cause = f"unpacks to more than the limit of {MAX_PACKING_RATIO} times its size"
        raise FormatError(cause, offset=unpacked)
