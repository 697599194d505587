"""The files that wait to be read, in an order that keeps a backfill from holding up live ones."""

import os
import re
from collections import OrderedDict, deque
from typing import Literal, NamedTuple

from stationflow.ingest.formats.common.path_names import table_of

Kind = Literal["live", "small", "large"]

_SMALL_BYTES = 64 << 10
_DIGITS = re.compile(r"\d+(?=[^/]*$)")


def _family(path: str) -> str:
    """What one instrument's files have in common: their folder, and their name less its digits."""
    return _DIGITS.sub("", path)


def instrument_of(path: str) -> str:
    """A file's folder and table. Unlike `_family`, it keeps a logger's number."""
    folder, name = os.path.split(path)
    return f"{folder}/{table_of(name)}"


class _Lane(NamedTuple):
    """The waiting files of one instrument. They share this object, so that each takes few bytes."""

    kind: Kind
    key: tuple[str, bool]
    paths: deque[str]


class Backlog:
    """The queue of files to read. Instruments take turns, and each one's files stay in order."""

    def __init__(self, *, takes_turns: bool = True) -> None:
        """Without `takes_turns`, small files go instrument by instrument.

        A round then touches few series, and health measures each of them few times.
        """
        self._takes_turns = takes_turns
        self._lanes: dict[Kind, OrderedDict[tuple[str, bool], _Lane]] = {
            "live": OrderedDict(),
            "small": OrderedDict(),
            "large": OrderedDict(),
        }
        self._waiting: dict[str, _Lane] = {}
        self._current: set[str] = set()

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def has_live(self) -> bool:
        return bool(self._lanes["live"])

    def add(self, path: str, unread_bytes: int, *, begun: bool, at_start: bool = False) -> None:
        """Queues a file. `begun`: part of it was read already.

        `at_start`: it predates this process.
        """
        family = _family(path)
        kind: Kind = "large"
        if unread_bytes <= _SMALL_BYTES:
            kind = "live" if begun or (family in self._current and not at_start) else "small"
        if kind != "large" and not self._takes_turns:
            family = instrument_of(path)
        key, lanes = (family, at_start), self._lanes[kind]
        if path in self._waiting:
            if at_start or self._waiting[path] is lanes.get(key):
                return
            self._remove(path)
        if key not in lanes:
            lanes[key] = _Lane(kind, key, deque())
            lanes.move_to_end(key, last=at_start or kind == "live")
        lanes[key].paths.append(path)
        self._waiting[path] = lanes[key]

    def pop(self, kind: Kind) -> str | None:
        lanes = self._lanes[kind]
        if not lanes:
            return None
        key = next(iter(lanes))
        if self._takes_turns or kind == "large":
            lanes.move_to_end(key)
        path = lanes[key].paths[0]
        self._remove(path)
        return path

    def learn(self, path: str, *, current: bool) -> None:
        """Notes whether a file held present-day samples.

        If so, its family's next file counts as live.
        """
        (self._current.add if current else self._current.discard)(_family(path))

    def _remove(self, path: str) -> None:
        kind, key, paths = self._waiting.pop(path)
        paths.remove(path)
        if not paths:
            del self._lanes[kind][key]
