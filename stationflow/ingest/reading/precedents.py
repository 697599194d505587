"""Remembers each table's plan, so that its next file needs neither detection nor inference."""

import os
import re
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import groupby
from pathlib import PurePath

from stationflow.ingest.formats.common.interface import Decoder, Format, FormatError, Source
from stationflow.ingest.formats.common.path_names import station_folder, table_of
from stationflow.ingest.formats.common.time_limit import guarded
from stationflow.ingest.formats.table.decoder import TableDecoder
from stationflow.ingest.formats.table.precedent import Precedent

_TABLES_KEPT = 20_000
_DIGIT = re.compile(r"\d")


class Precedents:
    """The latest plan of each table."""

    def __init__(self) -> None:
        self._known: OrderedDict[Hashable, tuple[Format, Precedent]] = OrderedDict()

    def decoders(self, sources: Sequence[Source]) -> Iterator[tuple[Format, Decoder] | None]:
        """For each file, its format and decoder if it is like the last of its table.

        The files of one table are decoded together. One that gets None should be read, and learnt
        from, before the next is taken.
        """
        for table, group in groupby(sources, _table):
            files = [*group]
            while files and table not in self._known:
                yield None
                del files[0]
            if files:
                found, precedent = self._known[table]
                decoders: list[Decoder | None] = [None] * len(files)
                with suppress(FormatError):  # Each file then meets its trouble alone.
                    decoders = guarded(found, partial(precedent.decoders, files), 0)
                yield from ((found, each) if each else None for each in decoders)

    def learn(self, source: Source, found: Format, decoder: Decoder) -> None:
        """Takes the plan of a file that was read alone and without loss."""
        if isinstance(decoder, TableDecoder) and (precedent := decoder.precedent()):
            self._known[table := _table(source)] = found, precedent
            self._known.move_to_end(table)
            if len(self._known) > _TABLES_KEPT:
                self._known.popitem(last=False)


@lru_cache(maxsize=1024)
def _station_folder(folder: str) -> str:
    return str(station_folder(PurePath(folder)))


def _table(source: Source) -> Hashable:
    """All that a file's path and settings add to its detection, its plan and its tags."""
    path, settings = source.path, source.settings
    pattern = settings.get("station_pattern")
    found = pattern and re.search(pattern, str(path))
    name = table_of(path.name), _DIGIT.sub("0", path.name)
    return _station_folder(os.path.dirname(path)), name, repr(settings), found and found[1]
