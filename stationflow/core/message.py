"""A batch on its way to the database, and its form in Kafka."""

import json
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from stationflow.core.arrow import from_arrow, to_arrow
from stationflow.core.batch import EARLIEST, LATEST, Batch, Column, Series, is_storable, single
from stationflow.core.frames import to_frame
from stationflow.core.names import printable
from stationflow.core.profile import parse_profile

VERSION = 1

Encoding = Literal["arrow", "json"]
Action = Literal["write", "remove"]
Notice = Literal["", "retire", "forget"]
Headers = list[tuple[str, bytes]]


class MessageError(ValueError):
    """A Kafka record is not a message that this version can read."""


@dataclass(frozen=True)
class Message:
    """A batch to write or remove, with its source file and sender."""

    batch: Batch
    source: str = ""
    """The file that the batch came from."""
    action: Action = "write"
    """With `remove`, each value in the batch marks a stored value to remove."""
    watcher: str = ""
    """The watcher that sent it; empty for a single load."""
    sent: int = 0
    """When it was sent, in nanoseconds since 1970."""
    notice: Notice = ""
    """An instruction for the whole series, carried by a removal that marks no value. `retire`: no
    more samples will come. `forget`: remove it from the batch's first time to its second."""
    clock_steps_s: int = 0
    """The sum of the steps by which the watcher's clock had been set when it was sent."""


class Rejection(NamedTuple):
    """A single record that a destination can never take, and why."""

    message: Message
    reason: str


class ReplacedError(Exception):
    """Raised when the database is no longer the one that was connected to."""

    def __init__(self, message: str, *, is_loss: bool = True) -> None:
        super().__init__(message)
        self.is_loss = is_loss
        """False where two processes have named a new database at the same moment."""


def notice(
    series: Series, kind: Notice, source: str = "", watcher: str = "", span: Sequence[int] = ()
) -> Message:
    """Builds a message with a notice. `span` has the times of the first and last record to forget.

    It marks no value, so a consumer that does not know notices removes nothing.
    """
    now = time.time_ns()
    times = np.array(span or [now])
    batch = Batch(series.measurement, dict(series.tags), times, {"none": times * np.nan})
    return Message(batch, source, "remove", watcher, now, kind)


def forgotten_range(message: Message) -> tuple[int, int]:
    """The start and stop of a `forget` notice. A notice without a span covers all time."""
    times = message.batch.times
    return (int(times[0]), int(times[-1]) + 1) if len(times) > 1 else (EARLIEST, LATEST)


def encode(messages: Sequence[Message], encoding: Encoding) -> list[list[tuple[bytes, Headers]]]:
    """For each message, the value and headers of its Kafka records: one for Arrow, one per record
    for JSON."""
    records = []
    for message in messages:
        # JSON would split the span's two times.
        own = "arrow" if message.notice == "forget" else encoding
        batch, headers = message.batch, _headers(message, own)
        values = [to_arrow(batch)] if own == "arrow" else _to_json(batch)
        records.append([(value, headers) for value in values])
    return records


def decode_message(
    value: bytes | None, headers: Iterable[tuple[str, bytes]], timestamp_ms: int = 0
) -> Message:
    """The message in a Kafka record of a stationflow topic. Raises `MessageError`."""
    named = dict(headers)
    if "version" not in named or "series" not in named or value is None:
        raise MessageError("not a stationflow message: no `version` and `series` headers")
    if named["version"] != b"%d" % VERSION:
        raise MessageError(
            f"message version {named['version']!r} is not {VERSION}: upgrade stationflow"
        )
    try:
        return Message(
            _decode_batch(value, named),
            source=named.get("source", b"").decode(),
            action=_ACTIONS[named["action"]],
            watcher=named.get("watcher", b"").decode(),
            sent=timestamp_ms * 1_000_000,
            notice=_NOTICES.get(named.get("notice", b""), ""),
            clock_steps_s=int(named.get("clock_steps_s", 0)),
        )
    # Any producer can write to a topic, and polars answers some damage with a panic.
    except (Exception, pl.exceptions.PanicException) as error:
        raise MessageError(f"unreadable message: {error!r}") from error


_ACTIONS: dict[bytes, Action] = {b"write": "write", b"remove": "remove"}
_NOTICES: dict[bytes, Notice] = {b"retire": "retire", b"forget": "forget"}


def _headers(message: Message, encoding: Encoding) -> Headers:
    batch = message.batch
    names = encoding, message.action, batch.series, message.source, message.watcher, message.notice
    steps = [("clock_steps_s", b"%d" % message.clock_steps_s)] if message.clock_steps_s else []
    return [*_encoded_headers(*names, batch.profile.json if batch.profile else ""), *steps]


@lru_cache(maxsize=16384)
def _encoded_headers(
    encoding: str, action: str, series: Series, source: str, watcher: str, kind: str, profile: str
) -> Headers:
    texts = {
        "version": str(VERSION),
        "encoding": encoding,
        "action": action,
        "series": json.dumps({"measurement": series.measurement, "tags": dict(series.tags)}),
        "source": printable(source),
        "watcher": printable(watcher),
        "notice": kind,
        "profile": profile,
    }
    return [(name, text.encode()) for name, text in texts.items() if text]


def _to_json(batch: Batch) -> Iterator[bytes]:
    stamps = np.datetime_as_string(batch.times.view("datetime64[ns]"), timezone="UTC")
    for stamp, row in zip(stamps, to_frame(batch).drop("time").iter_rows(named=True), strict=True):
        fields = {name: value for name, value in row.items() if value is not None}
        record = {"time": stamp, "measurement": batch.measurement, "tags": batch.tags}
        yield json.dumps(record | {"fields": fields}).encode()


def _decode_batch(value: bytes, headers: Mapping[str, bytes]) -> Batch:
    times, fields = _DECODERS[headers["encoding"]](value)
    kinds = tuple([column.dtype.kind for column in fields.values()])
    model = _empty_batch(headers["series"], headers.get("profile"), tuple(fields), kinds)
    if not is_storable(times):
        raise ValueError("a time lies outside the years 1700 to 2249")
    return model.with_records(times, fields.values())


@lru_cache(maxsize=16384)
def _empty_batch(
    series: bytes, profile: bytes | None, names: tuple[str, ...], kinds: tuple[str, ...]
) -> Batch:
    named = json.loads(series)
    fields = {name: np.empty(0, kind) for name, kind in zip(names, kinds, strict=True)}
    known = None if profile is None else parse_profile(profile)
    return Batch(named["measurement"], named["tags"], np.empty(0, np.int64), fields, known)


def _from_json(value: bytes) -> tuple[Column, Mapping[str, Column]]:
    record: dict[str, Any] = json.loads(value)
    at = np.datetime64(record["time"].removesuffix("Z"), "ns").astype(np.int64)
    batch = single("record", {}, int(at), record["fields"])
    return batch.times, batch.fields


_DECODERS = {b"arrow": from_arrow, b"json": _from_json}
