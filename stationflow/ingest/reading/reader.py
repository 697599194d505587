"""Decodes one file, and picks up where it stopped when the file has grown."""

import copy
import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import xxhash

from stationflow.core.batch import EARLIEST, LATEST, Batch, Series, is_storable
from stationflow.core.copies import altered
from stationflow.ingest.formats import detect, known_formats
from stationflow.ingest.formats.common.interface import (
    Chunk,
    Decoded,
    Decoder,
    Format,
    FormatError,
    Problem,
    Source,
    TakenBack,
    Tentative,
    WholeReader,
)
from stationflow.ingest.formats.common.text import head_lines
from stationflow.ingest.formats.common.time_limit import guarded, in_time
from stationflow.ingest.reading.content import Content, Stream
from stationflow.ingest.reading.isolation import read_isolated, scratch_folder
from stationflow.ingest.reading.precedents import Precedents
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.sources.scan import signature

CHUNK_BYTES = 1 << 20
MAX_RECORD_BYTES = 16 << 20
MAX_WHOLE_FILE_BYTES = 2 << 30
MAX_SERIES_PER_FILE = 10_000
MAX_COMPANION_BYTES = 1 << 20
_DETECTION_BYTES = 256 << 10
_EDGE_BYTES = 4096
_TAIL_BYTES = 32
_HOLE = bytes(4)
_PROBLEMS_KEPT = 100
_PATIENCE_S = 1.0

log = logging.getLogger(__name__)


class RewrittenError(Exception):
    """Raised when bytes that were already decoded change during a read."""


@dataclass
class Problems:
    """A file's problems: the first hundred, and a count of all."""

    first: list[Problem] = field(default_factory=list)
    count: int = 0
    lost: bool = False

    def add(self, problem: Problem) -> None:
        if len(self.first) < _PROBLEMS_KEPT or (problem.lost and not self.lost):
            self.first.append(problem)
        self.count += problem.count
        self.lost |= problem.lost

    def __str__(self) -> str:
        """The first loss, or else the first warning, and how many more there are."""
        if not self.first:
            return ""
        # Every file of a folder may lack its station, and that must not hide what is its own.
        shown = min(self.first, key=lambda each: (not each.lost, "names no station" in each.cause))
        others = self.count - shown.count
        return f"{shown}; and {others} more" if others else str(shown)


@dataclass(frozen=True)
class Ending:
    """The last batches and all the problems that a file has, if it ends where it does now."""

    batches: list[Batch]
    problems: Problems


def open_reader(
    path: Path,
    content: Stream,
    rules: Rules,
    known_companion: bytes | None = None,
    *,
    named_by: Path | None = None,
    table: str = "",
    labels: Mapping[str, bytes] | None = None,
    precedents: Precedents | None = None,
) -> "Reader | None":
    """A reader at the file's start, or None if it is of no known format. Raises FormatError.

    A file that has moved is decoded as if it still lay at `named_by`. A member's label is one of
    the `labels` of its bundle.
    """
    source = source_of(path, content, rules, named_by)
    if precedents and (known := next(precedents.decoders([source]))):
        return Reader(known[0], source, rules, table, known[1])
    forced = source.settings.get("format")
    found = known_formats()[forced] if forced else in_time(lambda: detect(source), 0)
    if found is None:
        return None
    if not (source.head or content.packed):
        raise FormatError("the file is empty", offset=0)
    companion = None
    if found.companion:
        label = path.with_name(found.companion(source.name))
        companion = _read_label(label) if labels is None else labels.get(str(label).lower())
    source = replace(source, companion=known_companion if companion is None else companion)
    return Reader(found, source, rules, table)


def source_of(path: Path, content: Stream, rules: Rules, named_by: Path | None = None) -> Source:
    settings = rules.settings_for(*dict.fromkeys((named_by or path, path))) if rules.files else {}
    return Source(named_by or path, content.read(0, _DETECTION_BYTES), settings)


def _read_label(label: Path) -> bytes | None:
    for name in [label.name] if label.exists() else sorted(os.listdir(label.parent)):
        if name.lower().removesuffix(".gz") == label.name.lower():
            try:
                with Content(label.with_name(name)) as content:
                    return content.read(0, MAX_COMPANION_BYTES)
            except (OSError, FormatError) as error:
                log.warning("%s: cannot be read: %s", label.with_name(name), error)
    return None


def digest_of(content: Stream, volatile: range, size: int | None) -> tuple[str, int]:
    """The digest and length of the first `size` bytes, or of all. Raises `FormatError`."""
    digest, offset = xxhash.xxh3_64(), 0
    while data := content.read(
        offset, min(CHUNK_BYTES, CHUNK_BYTES if size is None else size - offset)
    ):
        digest.update(_steady(data, offset, volatile))
        offset += len(data)
    return digest.hexdigest(), offset


def _steady(data: bytes, offset: int, volatile: range) -> bytes:
    """`data`, which starts at `offset`, with a format's volatile bytes zeroed."""
    start, stop = max(volatile.start - offset, 0), min(volatile.stop - offset, len(data))
    return data[:start] + bytes(stop - start) + data[stop:] if start < stop else data


class Reader:
    """A format's decoder with its offset in one file."""

    def __init__(
        self,
        found: Format,
        source: Source,
        rules: Rules,
        table: str = "",
        decoder: Decoder | None = None,
    ) -> None:
        self.format = found
        self.source = altered(source, head=b"")
        self.offset = 0
        self.problems = Problems()
        self.series: set[Series] = set()
        self.stopped = False
        """True if decoding cannot go on, whatever is appended."""
        self.has_holes = False
        """True if the file is text with a run of NULs, as a power cut or a failed copy leaves."""
        self.is_held_up = False
        """True while a worker process takes so long that other files should go first."""
        self.held: list[Batch] = []
        """The batches that `hold` decoded. `advance` gives them, unless they are taken first."""
        self._rules, self._table = rules, {"table": table} if table else {}
        self.decoder = decoder or guarded(found, lambda: found.decoder(source), 0)
        self._digest = xxhash.xxh3_64()
        self._head = self._unused = b""
        self._tail = bytearray()
        self._ends_early = self._is_tentative = False
        self._guesses: list[Batch] = []
        """A finished file's batches, for as long as the decoder may retract them."""

    def content_digest(self) -> tuple[str, int, str]:
        """The digest and the size of all that was read, and a digest of its last bytes."""
        digest, last = self._digest, self._tail[-_TAIL_BYTES:]
        if rest := self._unused and self._steady(self._unused, self.offset):
            digest, last = digest.copy(), (last + rest)[-_TAIL_BYTES:]
            digest.update(rest)
        return digest.hexdigest(), self.offset + len(rest), xxhash.xxh3_64_hexdigest(last)

    @property
    def has_unused_bytes(self) -> bool:
        return bool(self._unused)

    def advance(self, content: Stream, *, is_finished: bool = False) -> Iterator[list[Batch]]:
        """Decodes from here to the file's end, giving the batches of one chunk at a time.

        Of a finished file, batches that rest on a guess wait until it is settled, or for the end.
        """
        if self.held:
            held, self.held = self.held, []
            yield held
        try:
            for _ in content.check():
                yield []
            self._head = content.read(0, _EDGE_BYTES)
            if read := self.format.read_whole:
                yield from () if self.offset else self._whole(read, content, is_finished)
            for batches in () if read else self._chunks(content):
                given = _upheld(self._guesses + batches) if self._guesses else batches
                self._guesses = given if is_finished and self._is_tentative else []
                yield [] if self._guesses else given
        except FormatError as error:
            self.problems.add(error.problem)
            self.stopped, self.is_held_up = True, False
            batches, self._guesses = self._guesses, []
            yield batches
        self._ends_early = content.ends_early

    def appended(self, descriptor: int, size: int, *, verify_all: bool) -> bytes | None:
        """The new bytes of an uncompressed file, or None if its earlier bytes have changed.

        It checks as `all_unchanged` or `edges_unchanged` does, in the same read as the new bytes.
        """
        offset = self.offset
        start = 0 if verify_all else offset - len(self._tail)
        data = os.pread(descriptor, size - start, start)
        head = data[:_EDGE_BYTES] if verify_all else os.pread(descriptor, _EDGE_BYTES, 0)
        steady = self._steady(data, start)
        if verify_all:
            known = memoryview(steady)[:offset]
            is_intact = xxhash.xxh3_64_intdigest(known) == self._digest.intdigest()
        else:
            is_intact = steady.startswith(self._tail)
            is_intact &= self._steady(head, 0).startswith(self._steady(self._head, 0))
        if not is_intact or start + len(data) < size:
            return None
        self._head = head
        return data[offset - start :]

    def hold(self, data: bytes) -> bool:
        """Decodes the next bytes into `held`.

        Returns True if that gave batches, used all the bytes and found no problem.
        """
        end, problems = self.offset + len(data), self.problems.count
        try:
            self.held, _ = self._decode(data)
        except FormatError as error:
            self.problems.add(error.problem)
            self.stopped = True
        return bool(self.held) and self.offset == end and self.problems.count == problems

    def end(self) -> list[Batch]:
        """Decodes the file's end as final. The reader cannot advance afterwards."""
        return self._end(self.decoder, self.problems).batches

    def ending(self) -> Ending:
        """Decodes the file's end on a copy of the decoder, so that the reader can still advance."""
        problems = replace(self.problems, first=list(self.problems.first))
        return self._end(lambda chunk: copy.deepcopy(self.decoder)(chunk), problems)

    def _end(self, decoder: Decoder, problems: Problems) -> Ending:
        if self.stopped:
            return Ending([], problems)
        chunk = Chunk(self._unused, self.offset, True, self._head)
        batches: list[Batch] = []
        try:
            decoded = guarded(self.format, lambda: decoder(chunk), self.offset)
            batches = self._accept(decoded, problems)
            if (left := len(chunk.data) - decoded.used) and not decoded.ended:
                cause = f"the file ends {left} bytes into a record"
                problems.add(Problem(cause, self.offset + decoded.used))
        except FormatError as error:
            problems.add(error.problem)
        size = self.offset + len(self._unused)
        if self._ends_early:
            problems.add(Problem("the gzip is cut short, or other bytes follow it", size))
            batches = []
        elif size == 0 and not problems.lost:
            problems.add(Problem("the file is empty", 0))
        return Ending(_upheld(self._guesses + batches) if self._guesses else batches, problems)

    def edges_unchanged(self, content: Stream) -> bool:
        """Whether the first and last bytes decoded are still there. The cost is constant."""
        size = min(self.offset, _EDGE_BYTES)
        return (
            self._steady(content.read(0, size), 0) == self._steady(self._head[:size], 0)
            and self._read_on(content, 0) is not None
        )

    def all_unchanged(self, content: Stream) -> bool:
        """Whether every byte decoded is still there."""
        return digest_of(content, self.format.volatile, self.offset)[0] == self._digest.hexdigest()

    def _chunks(self, content: Stream) -> Iterator[list[Batch]]:
        size = CHUNK_BYTES
        while True:
            data = self._read_on(content, size)
            if data is None:
                raise RewrittenError
            batches, decoded = self._decode(data)
            yield batches
            if decoded.ended or (len(data) < size and not (decoded.used and self._unused)):
                return
            if len(self._unused) > MAX_RECORD_BYTES:
                cause = f"no record ends within the limit of {MAX_RECORD_BYTES >> 20} MiB"
                raise FormatError(cause, offset=self.offset)
            size = len(self._unused) + CHUNK_BYTES

    def _whole(
        self, read: WholeReader, content: Stream, is_finished: bool
    ) -> Iterator[list[Batch]]:
        """Has a worker process read the file: a finished one in place, and any other as a copy."""
        original = content.path if is_finished and not content.packed else None
        with scratch_folder() as folder:
            path = Path(folder, "content")
            with path.open("wb") as copied:
                for data in self._all_bytes(content):
                    copied.write(b"" if original else data)
                    yield []
            if original:
                path.unlink()
                path.symlink_to(original)
            elif not (is_finished or self.all_unchanged(content)):
                raise RewrittenError
            with closing(read_isolated(read, self.source, path)) as answers:
                started = time.monotonic()
                for answer in answers:
                    self.is_held_up = answer is None and time.monotonic() > started + _PATIENCE_S
                    if original and signature(os.stat(original)) != signature(content.stat):
                        raise RewrittenError
                    if isinstance(answer, Problem):
                        self.problems.add(answer)
                    batches = [answer] if isinstance(answer, Batch) else []
                    yield self._accept(Decoded(0, batches), self.problems)

    def _all_bytes(self, content: Stream) -> Iterator[bytes]:
        while data := content.read(self.offset, CHUNK_BYTES):
            self._pass(data)
            if max(self.offset, content.size) > MAX_WHOLE_FILE_BYTES:
                limit = f"the limit of {MAX_WHOLE_FILE_BYTES >> 30} GiB"
                raise FormatError(f"is larger than {limit} for {self.format.name} files; split it")
            yield data

    def _decode(self, data: bytes) -> tuple[list[Batch], Decoded]:
        chunk = Chunk(data, self.offset, False, self._head)
        decoded = guarded(self.format, lambda: self.decoder(chunk), self.offset)
        batches = self._accept(decoded, self.problems)
        self._pass(data[: decoded.used])
        self._is_tentative = isinstance(decoded, Tentative)
        if not self.has_holes and _HOLE in data:
            self.has_holes = bool(head_lines(self._head.replace(b"\0", b"")))
        self._unused = b"" if decoded.ended else data[decoded.used :]
        return batches, decoded

    def _read_on(self, content: Stream, size: int) -> bytes | None:
        """The next bytes, or None if those just before them are not the ones decoded."""
        back = len(self._tail)
        data = content.read(self.offset - back, back + size)
        return data[back:] if self._steady(data[:back], self.offset - back) == self._tail else None

    def _pass(self, used: bytes) -> None:
        steady = self._steady(used, self.offset)
        self._digest.update(steady)
        self._tail += steady[-_EDGE_BYTES:]
        del self._tail[:-_EDGE_BYTES]
        self.offset += len(used)

    def _steady(self, data: bytes, offset: int) -> bytes:
        return _steady(data, offset, volatile) if (volatile := self.format.volatile) else data

    def _accept(self, decoded: Decoded, problems: Problems) -> list[Batch]:
        for problem in decoded.problems:
            problems.add(problem)
        batches = [self._labelled(batch) for batch in decoded.batches if batch.cells]
        self.series.update(batch.series for batch in batches)
        if len(self.series) > MAX_SERIES_PER_FILE:
            cause = f"holds more than the limit of {MAX_SERIES_PER_FILE} series"
            raise FormatError(cause, offset=self.offset)
        return [self._storable(batch, problems) for batch in batches]

    def _labelled(self, batch: Batch) -> Batch:
        settings = self.source.settings
        tags = {**batch.tags, **self._table, **settings.get("tags", {}), "format": self.format.name}
        tags["station"] = settings.get("station") or tags.get("station", "")
        if not tags["station"]:
            cause = "names no station: set `station` in a [[files]] rule"
            raise FormatError(cause, offset=self.offset)
        return self._rules.calibrate(batch.with_tags(tags))

    def _storable(self, batch: Batch, problems: Problems) -> Batch:
        if is_storable(batch.times):
            return batch
        inside = (batch.times >= EARLIEST) & (batch.times < LATEST)
        outside = len(batch) - int(inside.sum())
        problems.add(
            Problem("a time lies outside the years 1700 to 2249", self.offset, None, outside)
        )
        return batch.take(inside)


def _upheld(batches: list[Batch]) -> list[Batch]:
    """The batches that follow the last retraction."""
    last = max((at for at, each in enumerate(batches) if isinstance(each, TakenBack)), default=-1)
    return batches[last + 1 :]
