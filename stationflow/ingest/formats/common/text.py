"""Decodes text in any common encoding and line ending into whole UTF-8 lines."""

import codecs
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stationflow.ingest.formats.common.interface import Chunk, FormatError

MAX_LINE_BYTES = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_SNIFF_BYTES = 4
_FEW_BYTES = 10_000
# Loggers and DOS editors leave NULs and Ctrl-Z where a line starts, as after a power cut. Inside a
# line they stay, so that the row is refused: dropping them could join the halves of two numbers.
_FILLER = re.compile(rb"^[\x00\x1a]+", re.MULTILINE)
# Western text has an accent here and there. Whole words outside UTF-8 are in another script.
_STRAY_WORD = re.compile("[\udc80-\udcff]{3}")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    return stray.decode("cp1252", "replace"), error.end


OR_WINDOWS_1252 = "stationflow-1252"
"""The error handler with which bytes that are not UTF-8 are read as Windows-1252."""
codecs.register_error(OR_WINDOWS_1252, _as_windows_1252)


@dataclass(frozen=True)
class Text:
    """The whole lines of one chunk."""

    used: int
    data: bytes
    """Valid UTF-8. Every line ends in a line feed, and blank lines are kept."""
    first_line: int
    """The number of the first line in the file, from 1."""
    unterminated: bool = False
    """`data` is the file's last line and had no line end, so it may have been cut."""
    garbled_line: int | None = None
    """The number of the file's first line that is not UTF-8 or Windows-1252, if it is in this
    chunk."""

    def lines(self) -> list[str]:
        return self.data.decode().split("\n")[:-1]


@dataclass
class LineCutter:
    """Cuts one file's chunks into lines. Give it every chunk, and use all that it returns."""

    encoding: str = ""
    next_line: int = 1
    after_return: bool = False
    garbled: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the text so far is UTF-8 or Western European."""
        return self.encoding == "utf-8" and not self.garbled

    def cut(self, chunk: Chunk) -> Text:
        start = 0
        if not chunk.data:
            return Text(0, b"", self.next_line)
        if not self.encoding:
            if len(chunk.data) < _SNIFF_BYTES and not chunk.final:
                return Text(0, b"", self.next_line)
            self.encoding, start = _sniff(chunk.data)
        end = max(start, _end_of_last_line(chunk.data, self.encoding))
        if len(chunk.data) - end > MAX_LINE_BYTES:
            if end == start:
                limit = f"the line is longer than the limit of {MAX_LINE_BYTES} bytes"
                raise FormatError(limit, line=self.next_line)
        elif chunk.final:
            end = len(chunk.data)
        data = self._with_line_feeds(_to_utf8(chunk.data[start:end], self.encoding))
        garbled_line = None if data.isascii() else self._garbled_line(chunk.data[start:end])
        unterminated = bool(data) and not data.endswith(b"\n")
        text = Text(end, data + b"\n" * unterminated, self.next_line, unterminated, garbled_line)
        self.next_line += count_line_feeds(text.data)
        return text

    def _garbled_line(self, raw: bytes) -> int | None:
        if self.garbled or self.encoding != "utf-8":
            return None
        text = raw.decode("utf-8", "surrogateescape")
        if found := _STRAY_WORD.search(text):
            self.garbled = True
            return self.next_line + text.count("\n", 0, found.start())
        return None

    def _with_line_feeds(self, data: bytes) -> bytes:
        if not data:
            return data
        split_pair = self.after_return and data.startswith(b"\n")
        self.after_return = data.endswith(b"\r")
        data = data[split_pair:]
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return _FILLER.sub(b"", data) if b"\0" in data or b"\x1a" in data else data


@lru_cache(maxsize=1)
def head_lines(head: bytes) -> tuple[str, ...]:
    """The lines of `Source.head` for a detector; the last may be cut. Binary data has none."""
    encoding, start = _sniff(head)
    if encoding == "utf-8" and _is_binary(head):
        return ()
    cutter = LineCutter(encoding)
    return tuple(cutter.cut(Chunk(head[start:], start, True, head)).lines())


def _is_binary(head: bytes) -> bool:
    """Whether the first bytes hold many control codes, apart from a power cut's run of NULs."""
    first = b"".join(re.split(rb"\x00{9,}", head, maxsplit=2))[:512]
    return len(re.findall(rb"[\x00-\x08\x0e-\x19]", first)) > 8


def count_line_feeds(data: bytes) -> int:
    """Counts line feeds. numpy is five times as fast on large data, but slow to start."""
    if len(data) < _FEW_BYTES:
        return data.count(b"\n")
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def _sniff(head: bytes) -> tuple[str, int]:
    """The encoding, and the length of its byte-order mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    zeros = [byte == 0 for byte in head[:_SNIFF_BYTES]]
    if zeros == [False, True, False, True]:
        return "utf-16-le", 0
    return ("utf-16-be" if zeros == [True, False, True, False] else "utf-8"), 0


def _end_of_last_line(data: bytes, encoding: str) -> int:
    end = 0
    for character in "\n\r":
        ending = character.encode(encoding)
        at = data.rfind(ending, end)
        while at > 0 and at % len(ending):
            at = data.rfind(ending, end, at + len(ending) - 1)
        if at >= 0:
            end = at + len(ending)
    return end


def _to_utf8(data: bytes, encoding: str) -> bytes:
    if encoding != "utf-8":
        return data.decode(encoding, "replace").encode()
    return data if data.isascii() else data.decode("utf-8", OR_WINDOWS_1252).encode()
