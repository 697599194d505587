"""Finds a source's files: by listing its folders, or from the date fields of its URL."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from heapq import nsmallest
from itertools import islice

from stationflow.ingest.sources.remote.address import Period, Place
from stationflow.ingest.sources.remote.protocols.interface import (
    Entry,
    FileError,
    LinkError,
    MissingError,
    Remote,
)
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.spool import is_safe
from stationflow.ingest.sources.scan import Selection

# A station may name its files by a local time that is this far ahead of UTC.
_ZONES_AHEAD_S = 14 * 3600
_SHARE_OF_AGE, _IN_ROTATION = 0.05, 2


@dataclass(frozen=True, slots=True)
class Found:
    """A file that the source has or, if it has a period, may have."""

    name: str
    """Its path in the source's folder of the spool."""
    place: Place
    entry: Entry
    period: Period | None = None

    @property
    def recency(self) -> tuple[float, str]:
        return self.period.start if self.period else self.entry.modified or 0, self.name


@dataclass
class Listing:
    """The result of one search."""

    files: dict[str, Found] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    """By name, why a file or folder is refused."""
    unvisited: list[str] = field(default_factory=list)
    """The dated folders whose turn it was not."""
    visited: list[str] = field(default_factory=list)
    entries: int = 0


class Turns:
    """Spaces out the requests for things that no listing tells about.

    The longer ago a thing was current, the more rarely it is asked for. A few more take turns in
    each poll, so that a short list is gone through quickly.
    """

    def __init__(self) -> None:
        self._asked: dict[str, float] = {}

    def due(self, ages_s: Mapping[str, float]) -> set[str]:
        now = time.monotonic()
        asked = self._asked = {name: at for name, at in self._asked.items() if name in ages_s}
        resting = {name for name, at in asked.items() if now - at < ages_s[name] * _SHARE_OF_AGE}
        return ages_s.keys() - resting | {*nsmallest(_IN_ROTATION, resting, key=asked.__getitem__)}

    def note(self, name: str) -> None:
        self._asked[name] = time.monotonic()


class Finder:
    """Searches one source."""

    def __init__(self, source: SourceSettings, remote: Remote) -> None:
        self._source, self._address, self._remote = source, source.address, remote
        self._selection = Selection(source.include, source.exclude)
        self._place, self._turns = self._address.place, Turns()

    def find(self, earliest: float) -> Listing:
        """The source's files. `earliest` is the time from which date fields are filled in."""
        listing = Listing()
        try:
            if self._address.is_dated:
                self._find_dated(listing, earliest)
            elif self._place.path.endswith("/"):
                self._walk(listing, self._place, "")
            elif (entry := self._remote.stat(self._place)).is_folder:
                self._place = self._place.child("/")
                self._walk(listing, self._place, "")
            else:
                name = self._place.path.rpartition("/")[2]
                listing.files[name] = Found(name, self._place, entry)
        except FileError as error:
            raise LinkError(f"{self._address.path}: {error}") from None
        return listing

    def note_fetched(self, listing: Listing) -> None:
        """Notes that all of a listing's files were dealt with."""
        for folder in listing.visited:
            self._turns.note(folder)

    def _find_dated(self, listing: Listing, earliest: float) -> None:
        now, most = time.time(), self._source.max_entries
        periods = [*islice(self._address.periods(earliest, now + _ZONES_AHEAD_S), most + 1)]
        self._count(listing, len(periods))
        if not self._address.path.endswith("/"):
            listing.files |= {
                each.name: Found(each.name, each.place, Entry(), each) for each in periods
            }
            return
        due = self._turns.due({each.name: each.distance_s(now) for each in periods})
        for period in periods:
            (listing.visited if period.name in due else listing.unvisited).append(period.name)
            if period.name in due:
                self._walk_below(listing, period.place, period.name)

    def _walk(self, listing: Listing, folder: Place, prefix: str) -> None:
        for name in [*self._list(listing, folder, prefix)]:
            self._walk_below(listing, folder.child(f"{name}/"), f"{prefix}{name}/")

    def _walk_below(self, listing: Listing, folder: Place, prefix: str) -> None:
        try:
            self._walk(listing, folder, prefix)
        except MissingError:
            pass
        except FileError as error:
            listing.problems[prefix] = str(error)

    def _list(self, listing: Listing, folder: Place, prefix: str) -> Iterator[str]:
        """Adds a folder's files to the listing, and yields the subfolders to search."""
        depth = self._source.max_depth
        for entry in self._remote.list(folder):
            self._count(listing, 1)
            name = prefix + entry.name
            wanted = self._selection.enters if entry.is_folder else self._selection.takes
            if not is_safe(entry.name):
                listing.problems[name] = "its name is not safe to store"
            elif not (
                wanted(name) and ("/" not in entry.name or self._selection.reaches("", name))
            ):
                continue
            elif name.count("/") + entry.is_folder > depth:
                deepest = "/".join(name.split("/")[: depth + 1])
                listing.problems[f"{deepest}/"] = f"it lies deeper than max_depth, {depth}"
            elif entry.is_folder:
                yield entry.name
            else:
                listing.files[name] = Found(name, folder.child(entry.name), entry)

    def _count(self, listing: Listing, entries: int) -> None:
        listing.entries += entries
        if listing.entries > (most := self._source.max_entries):
            raise LinkError(
                f"it has more than {most:,} files and folders: name a narrower URL, or raise "
                "max_entries"
            )
