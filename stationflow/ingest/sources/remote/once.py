"""Uses a URL once, without a watcher: for `load`, `inspect` and `check`."""

import os
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event

from stationflow.core.errors import ServiceError, UserError
from stationflow.ingest.sources.remote.address import Address
from stationflow.ingest.sources.remote.mirror import NO_FILE, Mirror
from stationflow.ingest.sources.remote.progress import Progress, describe, without_secrets
from stationflow.ingest.sources.remote.protocols import require_library
from stationflow.ingest.sources.remote.protocols.interface import FileError, LinkError, LoginError
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.spool import Spool, is_safe
from stationflow.ingest.sources.remote.state import State
from stationflow.ingest.sources.scan import Selection, oldest_first

_ACCESS = {"user", "password_file", "key_file", "known_hosts_file", "ca_file", "endpoint", "region"}
_LIMITS = {"name", "timeout_s", "max_entries", "max_depth", "max_file_mb"}
_RETRY_S = 1.0
_DATED_TRIES = 50


@dataclass(frozen=True)
class Download:
    """The files that one URL gave."""

    spool: Spool
    paths: list[str]
    problems: Mapping[str, str]
    """By name, why a file was not fetched."""


def download(
    url: str,
    configured: Sequence[SourceSettings],
    root: Path,
    stop: Event,
    *,
    give_up_s: float = 0,
    most_files: int | None = None,
) -> Download:
    """Fetches a URL into a folder under `root`, newest files first.

    A broken transfer is resumed until nothing has come for `give_up_s`.
    """
    source, folder = _source_for(url, configured)
    spool = Spool(root, folder)
    with _mirror(source, spool) as (mirror, progress):
        worked, is_done = (time.monotonic(), 0), False
        while not (is_done or stop.is_set()):
            try:
                is_done = mirror.fetch(stop, most_files) or bool(most_files)
            except LinkError as error:
                if progress.status.bytes > worked[1]:
                    worked = time.monotonic(), progress.status.bytes
                # Only a link that has worked is worth a retry. Else the URL may well be wrong.
                is_hopeless = isinstance(error, LoginError) or not worked[1]
                if is_hopeless or time.monotonic() - worked[0] >= give_up_s:
                    raise
                mirror.close()
                stop.wait(_RETRY_S)
        if is_done:
            mirror.require_a_file()
        fetched = {spool.path(name) for name in mirror.names}
        found = Selection().scan(str(spool.folder), lambda *_: None)
        paths = [path for path in oldest_first(found) if path in fetched]
        return Download(spool, paths, progress.status.problems)


def survey(source: SourceSettings) -> tuple[str, list[str]]:
    """Reaches a source and fetches nothing. Returns what it has, and warnings."""
    require_library(source)
    if source.is_stream:
        from stationflow.ingest.sources.remote.receiver import greeting

        with _named_errors(source):
            return greeting(source), []
    with _mirror(source, Spool(Path(os.devnull), source.name)) as (mirror, _):
        listing = mirror.search()
        files = sorted(listing.files.values(), key=lambda found: found.recency, reverse=True)
        newest = next(filter(mirror.exists, files[:_DATED_TRIES]), None)
    warnings = [f"{name}: {cause}" for name, cause in listing.problems.items()][:3]
    if newest is None:
        return "reached", [*warnings, NO_FILE]
    count = "" if newest.period else f"files: {len(files):,}; "
    return f"{count}the newest is {newest.name}", warnings


def _source_for(url: str, configured: Sequence[SourceSettings]) -> tuple[SourceSettings, str]:
    """The settings for a URL, and the folder whose name is the default for its station.

    A configured source on the same server lends its login. It also lends its name, if the URL lies
    within its folder, so that both give the same series.
    """
    try:
        address = Address.parse(url)
    except ValueError as error:
        raise UserError(str(error)) from None
    if address.scheme == "seedlink":
        raise UserError("a SeedLink stream has no end: name it in [[sources]], and run `watch`")
    if same := next((each for each in configured if each.url == url), None):
        return same, same.name
    server = replace(address, path="", query="")
    lenders = [
        each
        for each in configured
        if replace(each.address, user=address.user and each.address.user, path="", query="")
        == server
    ]
    within = [each for each in lenders if address.folder.startswith(each.address.folder)]
    host = re.sub(r"[^\w.-]", "_", address.host)
    if lender := next(iter(within or lenders), None):
        facts = lender.model_dump(include=_ACCESS | _LIMITS)
        facts["user"] = lender.address.user or lender.user
    else:
        facts = {"name": "url"}
    source = SourceSettings(url=url, **facts)
    top, base = (source.name, within[0].address.folder) if within else (host, "/")
    below = [part for part in address.folder.removeprefix(base).split("/") if is_safe(part)]
    return source, "/".join([top, *below])


@contextmanager
def _mirror(source: SourceSettings, spool: Spool) -> Iterator[tuple[Mirror, Progress]]:
    require_library(source)
    with closing(State(None)) as state, _named_errors(source):
        progress = Progress(source, state, is_quiet=True)
        with closing(Mirror(source, spool, state, progress)) as mirror:
            yield mirror, progress


@contextmanager
def _named_errors(source: SourceSettings) -> Iterator[None]:
    try:
        yield
    except (ServiceError, FileError, OSError) as error:
        cause = without_secrets(
            str(error) if isinstance(error, FileError) else describe(error), source
        )
        raise ServiceError(f"{source.address}: {cause}") from None
