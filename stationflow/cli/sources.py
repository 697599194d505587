"""`sources`: how each source is doing."""

import os
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from stationflow.cli.terminal import output
from stationflow.core.batch import SECOND
from stationflow.core.names import printable
from stationflow.core.wording import duration, listing, stamp
from stationflow.ingest.sources.remote.fetchers import is_fetching
from stationflow.ingest.sources.remote.progress import Status
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.state import FILE_NAME, State
from stationflow.settings.model import Settings

_HEADINGS = ("source", "state", "url", "last success", ">files", ">bytes", "stations", "error")


def run(settings: Settings, as_json: bool) -> int:
    found, now = statuses(settings.home, settings.sources), time.time()
    is_running = is_fetching(settings.home)
    rows = [
        _as_json(source, status, status.state(source, now) if is_running else "stopped")
        for source, status in found
    ]
    if as_json:
        output.print_json(rows)
    elif rows:
        cells = [_cells(row, status) for row, (_, status) in zip(rows, found, strict=True)]
        output.print_table(_HEADINGS, cells)
        if not is_running:
            print(
                printable(f"no `up` or `watch` is fetching into {settings.home}"), file=sys.stderr
            )
    else:
        print("the settings have no [[sources]]")
    return int(any(row["state"] == "down" for row in rows))


def statuses(home: Path, sources: Sequence[SourceSettings]) -> list[tuple[SourceSettings, Status]]:
    """Each source with its stored status. It creates nothing in the home."""
    with closing(State(home if sources and os.path.exists(home / FILE_NAME) else None)) as state:
        return [(source, Status.stored(state, source.name)) for source in sources]


def last_success(status: Status) -> str:
    age_s = round(time.time() - status.last_success)
    return f"{duration(age_s)} ago" if status.last_success else "never"


def _as_json(source: SourceSettings, status: Status, state: str) -> dict[str, Any]:
    return {
        "name": source.name,
        "url": str(source.address),
        "state": state,
        "last_success": stamp(int(status.last_success) * SECOND) if status.last_success else None,
        "files": None if source.is_stream else status.files,
        "bytes": status.bytes,
        "error": status.error or None,
        "stations": source.stations or sorted(status.stations),
        "refused": status.refused,
        "problems": dict(status.problems),
    }


def _cells(row: dict[str, Any], status: Status) -> list[str]:
    refused = f"not fetched: {status.refused:,}; see `stationflow files --failed`"
    return [
        row["name"],
        row["state"],
        row["url"],
        last_success(status),
        "-" if row["files"] is None else f"{status.files:,}",
        f"{status.bytes:,}",
        listing(row["stations"]),
        status.error or refused * bool(status.refused),
    ]
