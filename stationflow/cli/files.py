"""`files`: what became of each file."""

import os
import sqlite3
import time
from collections.abc import Sequence
from pathlib import Path

from stationflow.cli.sources import statuses
from stationflow.cli.terminal import output
from stationflow.core.batch import SECOND
from stationflow.core.errors import UserError
from stationflow.core.wording import stamp
from stationflow.ingest.formats import known_formats
from stationflow.ingest.formats.common.path_names import station_of, table_of
from stationflow.ingest.ledger import store
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.sources.remote.fetchers import spool_of
from stationflow.ingest.sources.remote.settings import SourceSettings


def show(
    home: Path,
    paths: Sequence[Path],
    sources: Sequence[SourceSettings] = (),
    *,
    failed_only: bool,
    as_json: bool,
) -> None:
    with store.open_ledger(home) as connection:
        records = _chosen(connection, paths, failed_only)
    unfetched = _unfetched(home, paths, sources)
    if as_json:
        keys = ("path", "state", "format", "samples", "reason", "dropped")
        output.print_json(
            [
                {key: getattr(record, key) for key in keys}
                | {"updated": stamp(int(record.updated) * SECOND)}
                for record in records
            ]
            + [
                dict(zip(keys, (path, "failed", "", 0, reason, 0), strict=True))
                | {"updated": stamp(int(time.time()) * SECOND)}
                for path, reason in unfetched.items()
            ]
        )
    elif records or unfetched:
        rows = [(r.path, r.state, r.format, f"{r.samples:,}", _remark(r)) for r in records]
        rows += [(path, "failed", "", "0", reason) for path, reason in unfetched.items()]
        output.print_table(("file", "state", "format", ">samples", "reason"), rows)
    else:
        print("no failed files" if failed_only else f"the ledger in {home} lists no such files")


def request(home: Path, paths: Sequence[Path], *, failed_only: bool, resend: bool) -> None:
    with store.open_ledger(home) as connection, connection:
        records = _chosen(connection, paths, failed_only=False)
        if paths and not records:
            raise UserError(f"the ledger in {home} lists no such files")
        if failed_only or not resend:
            states = ("failed",) if failed_only else ("failed", "skipped")
            records = [record for record in records if record.state in states]
        store.request(connection, [record.path for record in records], resend=resend)
    action = "send again in full" if resend else "try again"
    print(f"files to {action}: {len(records):,}; a running watcher does so now, or else the next")


def _unfetched(
    home: Path, paths: Sequence[Path], sources: Sequence[SourceSettings]
) -> dict[str, str]:
    """The reason for each file that a source refuses, by the path that it would have."""
    roots = tuple(os.path.join(path.resolve(), "") for path in paths)
    reasons = {
        f"{spool_of(home)}/{source.name}/{name}": f"not fetched: {cause}"
        for source, status in statuses(home, sources)
        for name, cause in status.problems.items()
    }
    return {path: text for path, text in reasons.items() if f"{path}/".startswith(roots or "")}


def _remark(record: FileRecord) -> str:
    if record.state == "failed" and not os.path.lexists(record.on_disk):
        return f"no longer there, so it raises no alert; {record.reason}"
    if record.state == "done" and not record.samples:
        return f"it has no records, or all their values are missing; {record.reason}".rstrip("; ")
    first, now = Path(record.named_by), Path(record.path)
    found = known_formats().get(record.format)
    if found and found.named_by_path and _names(first) != _names(now):
        return f"keeps the station and table that it had as {first}; {record.reason}".rstrip("; ")
    return record.reason


def _names(path: Path) -> tuple[str, str]:
    return station_of(path.parent), table_of(path.name)


def _chosen(
    connection: sqlite3.Connection, paths: Sequence[Path], failed_only: bool
) -> list[FileRecord]:
    roots = [path.resolve() for path in paths]
    return [
        record
        for record in store.all_files(connection)
        if (record.state == "failed" if failed_only else record.state != "sidecar")
        and (not roots or any(map(Path(record.path).is_relative_to, roots)))
    ]
