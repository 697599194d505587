"""The public API, behind the lazy names of the package."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from stationflow.access.files import frame_of
from stationflow.access.frames import Frame
from stationflow.access.network import Names, Network, listed
from stationflow.cli.connections import existing_database
from stationflow.core.batch import Batch
from stationflow.core.errors import ServiceError, UserError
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
from stationflow.ingest.sources.scan import Selection, oldest_first
from stationflow.settings.model import FileRule, Settings
from stationflow.settings.sources import load_settings

__all__ = [
    "Batch",
    "Channel",
    "Chunk",
    "Decoded",
    "Format",
    "FormatError",
    "Frame",
    "Message",
    "MessageError",
    "Network",
    "Problem",
    "Profile",
    "ServiceError",
    "Source",
    "UserError",
    "connect",
    "decode_message",
    "read",
    "read_frame",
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
    report = partial(_report, path, on_problem)
    return read_file(Path(path).absolute(), Rules([_rule(settings)]), report)


def read_frame(
    path: str | os.PathLike[str],
    channels: Names = (),
    *,
    config: str | os.PathLike[str] | None = None,
    tags: Mapping[str, str] | None = None,
    on_problem: Callable[[Problem], None] | None = None,
    **settings: object,
) -> Frame:
    """A whole file or folder as one frame, with the columns that `Network.read` would give.

    `config` names a settings file, whose `[[files]]` rules and calibrations then apply. In a
    folder, files of no known format are passed over, and a later file's sample wins. Problems and
    `settings` are as for `read`.
    """
    own, folder = (
        load_settings(Path(config), {}, find_up=False) if config else Settings(),
        Path(path),
    )
    rules = replace(rules := own.rules(), files=[*rules.files, _rule(settings)])

    def refuse(place: str, cause: str) -> None:
        raise OSError(printable(f"{place} {cause}"))

    def batches(file: str) -> Iterator[Batch]:
        def report(problems: Problems) -> None:
            if not (folder.is_dir() and str(problems).count("no known format (")):
                _report(file, on_problem, problems)

        return read_file(Path(file).absolute(), rules, report)

    selection = Selection(own.watch.include, own.watch.exclude, os.path.realpath(own.home))
    files = (
        oldest_first(selection.scan(str(folder.resolve()), refuse))
        if folder.is_dir()
        else [str(path)]
    )
    return frame_of(
        (each for file in files for each in batches(file)), listed(channels), tags or {}
    )


def connect(
    influx: str | None = None,
    database: str | None = None,
    *,
    config: str | os.PathLike[str] | None = None,
    home: str | os.PathLike[str] | None = None,
) -> Network:
    """Connects to the database that the commands would find, or to the one that is named.

    `influx` is its URL. A token or password comes from the settings file, or from a variable such
    as STATIONFLOW_INFLUX_TOKEN.
    """
    flags = {"influx_url": influx, "influx_database": database, "home": home and Path(home)}
    settings = load_settings(Path(config) if config else None, flags)
    if not settings.influx.url:
        raise UserError("no InfluxDB is named, and no `stationflow up` runs here: give influx=URL")
    return Network(existing_database(settings), settings.policy())


def _rule(settings: Mapping[str, object]) -> dict[str, object]:
    return FileRule.model_validate({"match": "*", **settings}).model_dump(exclude_unset=True)


def _report(
    path: str | os.PathLike[str], on_problem: Callable[[Problem], None] | None, problems: Problems
) -> None:
    if on_problem:
        for problem in problems.first:
            on_problem(problem)
    elif problems.lost:
        error = FormatError(printable(f"{path}: {problems}"))
        error.problem = next(problem for problem in problems.first if problem.lost)
        raise error
    elif problems.count:
        log.warning("%s", printable(f"{path}: {problems}"))
