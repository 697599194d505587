"""The public API, behind the lazy names of the package."""

import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from stationflow.core.batch import Batch
from stationflow.core.message import Message, MessageError, decode_message
from stationflow.core.names import printable
from stationflow.core.profile import Channel, Profile
from stationflow.ingest.formats.common.interface import (
    Chunk,
    Decoded,
    Format,
    FormatError,
    Problem,
    Source,
)
from stationflow.ingest.reading.reader import Problems
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.reading.whole import read_file
from stationflow.settings.model import FileRule

__all__ = [
    "Batch",
    "Channel",
    "Chunk",
    "Decoded",
    "Format",
    "FormatError",
    "Message",
    "MessageError",
    "Problem",
    "Profile",
    "Source",
    "decode_message",
    "read",
]

log = logging.getLogger("stationflow")


def read(
    path: str | os.PathLike[str],
    *,
    on_problem: Callable[[Problem], None] | None = None,
    **settings: object,
) -> Iterator[Batch]:
    """The batches of one file, in order and in bounded memory.

    Every whole record comes first. Then, if part of the file could not be read, `FormatError` is
    raised; with `on_problem`, that is called with each problem instead. `settings` are the keys
    of a `[[files]]` rule, such as `station="ABC"`.
    """

    def report(problems: Problems) -> None:
        if on_problem:
            for problem in problems.first:
                on_problem(problem)
        elif problems.lost:
            error = FormatError(printable(f"{path}: {problems}"))
            error.problem = next(problem for problem in problems.first if problem.lost)
            raise error
        elif problems.count:
            log.warning("%s", printable(f"{path}: {problems}"))

    rule = FileRule.model_validate({"match": "*", **settings}).model_dump(exclude_unset=True)
    return read_file(Path(path).absolute(), Rules([rule]), report)
