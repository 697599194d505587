"""Reads a binary table's header, and hands its records to the table reader as lines of TOA5."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from stationflow.ingest.formats import toa5
from stationflow.ingest.formats.campbell.records import quoted
from stationflow.ingest.formats.common.interface import Chunk, Decoded, FormatError, Problem, Source
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.table.cells import Dialect
from stationflow.ingest.formats.table.decoder import TableDecoder

MAX_HEADER_BYTES = 1 << 20
_TOA5_HEADER_LINES = 4


@dataclass(frozen=True)
class Header:
    """A binary table's lines of text, as cells."""

    environment: Sequence[Sequence[str]]
    """The lines about the logger and the table."""
    names: Sequence[str]
    units: Sequence[str]
    processing: Sequence[str]
    types: Sequence[str]


class Body(Protocol):
    """The part of a binary table that follows its header."""

    @property
    def toa5_header(self) -> Sequence[Sequence[str]]:
        """The four lines of the same table's TOA5, without the first word."""

    def read(self, data: bytes, offset: int, tally: Tally) -> tuple[int, list[Iterable[str]]]:
        """How many bytes were used, and their records as columns of text."""


class BinaryTableDecoder:
    """A decoder whose points, settings and warnings are those of TOA5."""

    def __init__(
        self, kind: str, lines: int, body: Callable[[Header], Body], source: Source
    ) -> None:
        self._kind, self._lines, self._open = kind, lines, body
        self._body: Body | None = None
        self._table = TableDecoder(toa5.describe, source, multiline=True)
        self._offset, self._unused = 0, b""
        """How much of the text the table reader has used, and the rest."""

    def __call__(self, chunk: Chunk) -> Decoded:
        start, lines, tally = 0, list[str](), Tally()
        if self._body is None:
            if (found := self._header(chunk)) is None:
                return Decoded(0)
            self._body, start = self._open(found[0]), found[1]
            first, *others = self._body.toa5_header
            lines = [",".join(map(quoted, cells)) for cells in (["TOA5", *first], *others)]
        used, columns = self._body.read(chunk.data[start:], chunk.offset + start, tally)
        lines += map(",".join, zip(*columns, strict=True))
        text = self._unused + "\n".join([*lines, ""]).encode("latin-1")
        try:
            decoded = self._table(Chunk(text, self._offset, chunk.final, b""))
        except FormatError as error:
            problem = _by_record(error.problem)
            raise FormatError(problem.cause, settings=problem.settings) from None
        self._offset, self._unused = self._offset + decoded.used, text[decoded.used :]
        problems = [*tally.problems(), *map(_by_record, decoded.problems)]
        return replace(decoded, used=start + used, problems=problems)

    def _header(self, chunk: Chunk) -> tuple[Header, int] | None:
        """The header and its length, or None until it is all there."""
        opening = f'"{self._kind}"'.encode()
        if not opening.startswith(chunk.data[: len(opening)]):
            cause = f'not {self._kind}: expected a first line that starts with "{self._kind}"'
            raise FormatError(cause, offset=0)
        *lines, _ = chunk.data[:MAX_HEADER_BYTES].split(b"\n", self._lines)
        if len(lines) < self._lines:
            if chunk.final or len(chunk.data) > MAX_HEADER_BYTES:
                cause = f"expected {self._lines} header lines, within {MAX_HEADER_BYTES >> 20} MiB"
                raise FormatError(cause, line=len(lines) + 1)
            return None
        cells = [Dialect(",").split(line.strip().decode("latin-1")) for line in lines]
        *environment, names, units, processing, types = cells
        if len({*map(len, (names, units, processing, types))}) > 1:
            cause = "expected as many names, units and kinds of processing as data types"
            raise FormatError(cause, line=self._lines)
        header = Header(environment, names, units, processing, [each.upper() for each in types])
        return header, sum(map(len, lines)) + len(lines)


def _by_record(problem: Problem) -> Problem:
    """A problem in a line of the text, as one in a record of the file."""
    record = (problem.line or 0) - _TOA5_HEADER_LINES
    return replace(problem, line=None, cause=f"record {record}: " * (record > 0) + problem.cause)
