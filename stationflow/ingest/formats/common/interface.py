"""What a file format implements: "is it mine?" and "decode these bytes"."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from stationflow.core.batch import Batch, Mask, Times

Options = TypeVar("Options")


@dataclass(frozen=True)
class Problem:
    """Something wrong in a file that decoding can get past."""

    cause: str
    offset: int | None = None
    """Bytes from the start of the unpacked file."""
    line: int | None = None
    count: int = 1
    """How many records have the problem. `line` and `offset` are those of the first."""
    lost: bool = True
    """False for a warning: nothing was left out, and the file does not count as failed."""
    settings: tuple[str, ...] = ()
    """Lines of a `[[files]]` rule that would solve the problem."""

    def __str__(self) -> str:
        place = ""
        if self.line is not None:
            place = f"line {self.line}: "
        elif self.offset is not None:
            place = f"byte {self.offset}: "
        count = f" ({self.count} records)" if self.count > 1 else ""
        advice = f". In [[files]]: {'; '.join(self.settings)}" if self.settings else ""
        return place + self.cause + count + advice


class NoSamples(Problem):
    """Says that a file is a document and holds no data. It is skipped, and does not fail."""


class FormatError(ValueError):
    """Raised when a file cannot be decoded from here on."""

    def __init__(
        self,
        cause: str,
        *,
        offset: int | None = None,
        line: int | None = None,
        settings: tuple[str, ...] = (),
    ) -> None:
        self.problem = Problem(cause, offset, line, settings=settings)
        super().__init__(str(self.problem))


@dataclass(frozen=True)
class Source:
    """A file as a format sees it."""

    path: Path
    head: bytes
    """The first 256 kB, unpacked; less while the file is shorter."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The keys of the `[[files]]` rules that match this file."""
    companion: bytes | None = None
    """The content of the file that `Format.companion` names, if it is there."""

    @property
    def name(self) -> str:
        """The file's name without a final `.gz`."""
        name = self.path.name
        return name[:-3] if name.lower().endswith(".gz") else name

    def options(self, kind: type[Options]) -> Options:
        """The settings that the dataclass `kind` has fields for, as an instance of it."""
        model: type = kind
        known = {option.name for option in fields(model)}
        given = {key: value for key, value in self.settings.items() if key in known}
        options: Options = _adapter(model).validate_python(given) if given else kind()
        return options


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


@dataclass(frozen=True)
class Chunk:
    """The next bytes of a file. They start where the last call stopped, and may end anywhere."""

    data: bytes
    offset: int
    """Where `data` starts in the unpacked file."""
    final: bool
    """True for the last call. `data` is then only what the call before left unused, often nothing.
    This call is made on a deep copy of the decoder, since the file may grow after all."""
    head: bytes
    """The file's first 4 kB as they are now, for headers that a logger keeps rewriting."""


@dataclass(frozen=True, eq=False)
class ExplainedBatch(Batch):
    """A batch that also tells `inspect` how its file was read. That part is not stored."""

    reading: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class UncertainBatch(Batch):
    """A batch with values or times that its file alone cannot decide.

    The ledger helps with that.
    """

    doubtful: Mask = field(kw_only=True)
    """By field and record, the cells that may be cut or damaged. They replace no stored value."""
    repeats_after: Times = field(kw_only=True)
    """For a local time that the clock passed twice, how much later the second pass was; else 0."""


class TakenBack(Batch):
    """Retracts a batch that the decoder gave on a wrong guess.

    It has the same times, and no values.
    """


@dataclass(frozen=True)
class Decoded:
    """What a chunk held."""

    used: int
    """How many bytes were consumed. The rest comes again, with more behind it. Bytes that even the
    final call leaves unused are reported as a cut record."""
    batches: Sequence[Batch] = ()
    problems: Sequence[Problem] = ()
    ended: bool = False
    """True if the unused bytes lie past the end of the data, so they are not a fault."""


class Tentative(Decoded):
    """What a chunk held, by a guess that later rows may overturn."""


Decoder = Callable[[Chunk], Decoded]
WholeReader = Callable[[Source, Path], Iterable[Batch | Problem]]


def _no_decoder(source: Source) -> Decoder:
    return lambda chunk: Decoded(0)


@dataclass(frozen=True)
class Format:
    """A file format.

    A decoder must give the same points wherever its chunks are cut. It keeps a missing value in its
    batch as NaN, so that a corrected file can have a stored value removed.
    """

    name: str
    """Stored as the `format` tag of every point."""
    recognises: Callable[[Source], bool]
    """Whether the content, or the name where content cannot tell, is of this format."""
    decoder: Callable[[Source], Decoder] = _no_decoder
    """Makes the decoder for one file. Either may raise `FormatError`."""
    names: str | None = None
    """A regular expression for whole file names, in any case, that promise this format. A file so
    named that no format recognises goes to this decoder, so it fails and is not skipped."""
    options: type | None = None
    """A dataclass of the `[[files]]` keys that this format reads, each with a default."""
    fallback: bool = False
    """Whether the format is tried only when no other recognises the file or claims its name."""
    volatile: range = range(0)
    """Header bytes that a logger rewrites as it appends, and that change no earlier record."""
    companion: Callable[[str], str] | None = None
    """Maps `Source.name` to the name, in any case, of a label that lies beside the file."""
    sidecars: str | None = None
    """A regular expression for names of files that come with this format and hold no samples."""
    is_table: bool = False
    """The file is rows of text under a header. Its logger may truncate it and leave the header out,
    or go on in a file with the next number."""
    named_by_path: bool = False
    """The `table` tag, and often the station, are guessed from the path. So two files with other
    values for the same samples may be two sources, and are not simply taken for a correction."""
    read_whole: WholeReader | None = None
    """Takes the place of `decoder` where a library needs the whole file, whose path it gets. It is
    a module's function, and runs in a worker process each time that the file has changed."""
