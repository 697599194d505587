"""`watch`, `consume` and `load`."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from math import inf
from pathlib import Path
from threading import Event

from stationflow.cli import connections
from stationflow.cli.running.endpoints import serving
from stationflow.cli.running.live_rules import LiveRules
from stationflow.cli.running.runtime import keep_heap_trimmed
from stationflow.cli.terminal.signals import reload_on_sighup, stop_on_signals
from stationflow.core.disks import used_percent
from stationflow.core.errors import ServiceError, UserError
from stationflow.core.metrics import PORTS
from stationflow.core.names import printable
from stationflow.core.retry import Retry, StoppedError
from stationflow.ingest import run as ingest
from stationflow.ingest.formats.common import time_limit
from stationflow.ingest.ledger.store import all_files, open_ledger
from stationflow.ingest.producer.rounds import Destination
from stationflow.ingest.reading.settling import SettleTimes
from stationflow.ingest.sender import Sender
from stationflow.ingest.sources.remote.address import is_url
from stationflow.ingest.sources.remote.fetchers import fetching, spool_of
from stationflow.ingest.sources.remote.once import Download, download
from stationflow.ingest.sources.scan import Selection, signature
from stationflow.ingest.sources.watcher import ScanIntervals
from stationflow.settings.model import Settings
from stationflow.settings.reload import reloading

_INTERRUPTED = 130
_DOWNLOADS = "downloads"
_FULL_PERCENT, _FULL_DISK_PAUSE_S = 90, 10.0


def watch(settings: Settings, *, use_kafka: bool) -> None:
    chosen, stop, reload = settings.watch, stop_on_signals(), reload_on_sighup()
    folders = connections.folders(chosen.folders) if chosen.folders or not settings.sources else []
    sender, target = Sender.of(settings.home, chosen.name), destination(settings, use_kafka)
    rules = LiveRules(settings)
    keep_heap_trimmed()
    with ExitStack() as stack, suppress(StoppedError):
        stack.enter_context(serving(settings.metrics.listen, PORTS["watch"]))
        if target.name == "InfluxDB":
            from stationflow.cli.running.judging import judging

            stack.enter_context(judging(settings, reload, also=rules.apply))
        else:
            stack.enter_context(reloading(settings, rules.apply, reload))
        fetchers = None
        if settings.sources:
            fetchers = stack.enter_context(fetching(settings.sources, settings.home))
            folders.append(fetchers.root)
        intervals = ScanIntervals(chosen.rescan_s, chosen.poll_s)
        times, disk = SettleTimes(chosen.settle_s, chosen.final_s), Retry("the home's disk")
        full_percent = inf
        while not stop.is_set():
            try:
                with _job(settings, folders, target) as job:
                    if used_percent(settings.home) < full_percent:
                        disk.succeeded()
                    job = replace(rules.for_job(job), fetchers=fetchers)
                    ingest.watch(job, sender, intervals, times, stop)
            except ServiceError as error:
                if (full_percent := used_percent(settings.home)) < _FULL_PERCENT:
                    raise
                # The process stays, since it may be the one that has to send the alarm.
                cause = ServiceError(str(error).removesuffix(", then start again"))
                stop.wait(max(disk.failed(cause), _FULL_DISK_PAUSE_S))


def consume(settings: Settings) -> None:
    from stationflow.cli.running.judging import judging
    from stationflow.consumers.consumer import Consumer

    stop, reload = stop_on_signals(), reload_on_sighup()
    keep_heap_trimmed()
    with (
        closing(connections.cluster(settings)) as cluster,
        closing(connections.sink(settings, behind_kafka=True)) as sink,
        serving(settings.metrics.listen, PORTS["consume"]),
        suppress(StoppedError),
    ):
        consumer = Consumer(cluster, sink)
        with judging(settings, reload, lambda: consumer.leads):
            consumer.run(stop)


def load(settings: Settings, places: Sequence[str | Path], *, use_kafka: bool) -> int:
    urls = [str(each) for each in places if is_url(str(each))]
    paths = [Path(each) for each in places if each not in urls]
    for path in paths:
        if not path.exists():
            raise UserError(f"cannot load {path}: no such file or folder")
    # A link to a file keeps its own name, which may be what dates it.
    real = [str(p.resolve() if p.is_dir() else p.parent.resolve() / p.name) for p in paths]
    stop, started = stop_on_signals(), time.monotonic()
    keep_heap_trimmed()
    target = destination(settings, use_kafka)
    downloads = [_download(settings, url, stop) for url in urls]
    for each in downloads:
        real += each.paths if len(each.paths) < 2 else [str(each.spool.folder)]
    try:
        with (
            _job(settings, real, target) as job,
            _progress_bar() as progress,
        ):
            loaded = ingest.load(job, settings.load.give_up_s, progress, stop)
    except StoppedError:
        return _INTERRUPTED
    if stop.is_set():
        return _INTERRUPTED
    _remove_delivered(settings.home, downloads)
    states = {state: count for state, count in loaded.states.items() if state != "sidecar"}
    counts = ", ".join(f"{count:,} {state}" for state, count in states.items()) or "none found"
    news = f"{loaded.samples_sent:,} values sent to {job.destination.name}"
    print(f"files: {counts}; {news} in {time.monotonic() - started:.1f} s")
    for file in loaded.refused:
        if file.updated < loaded.started:
            print(printable(f"{file.path}: {file.reason}"), file=sys.stderr)
    unfetched = any(each.problems for each in downloads)
    return int(bool(loaded.refused or unfetched or loaded.unreadable or job.destination.refusals))


def _download(settings: Settings, url: str, stop: Event) -> Download:
    """Fetches a URL to the same path each time, so that the ledger notices corrections."""
    root = Path(os.path.realpath(settings.home), _DOWNLOADS)
    found = download(url, settings.sources, root, stop, give_up_s=settings.load.give_up_s)
    for name, cause in found.problems.items():
        print(printable(f"{name} is not fetched: {cause}"), file=sys.stderr)
    return found


def _remove_delivered(home: Path, downloads: Sequence[Download]) -> None:
    """Removes the downloaded files, except those that failed."""
    if downloads:
        with open_ledger(home) as ledger:
            failed = {each.path for each in all_files(ledger) if each.state == "failed"}
        for each in downloads:
            for path in set(each.paths) - failed:
                with suppress(OSError):
                    each.spool.remove(path, signature(os.stat(path)))


@contextmanager
def _job(
    settings: Settings, paths: Sequence[str], target: Destination
) -> Iterator[ingest.IngestJob]:
    chosen = settings.watch
    home = os.path.realpath(settings.home)
    fetched = f"{spool_of(settings.home)}/", f"{home}/{_DOWNLOADS}/"
    selection = Selection(chosen.include, chosen.exclude, home, fetched)
    with open_ledger(settings.home) as ledger, time_limit.enforced():
        yield ingest.IngestJob(
            paths,
            selection,
            settings.rules(),
            ledger,
            target,
            chosen.forget_after_s,
            settings.disks(),
        )


def destination(settings: Settings, use_kafka: bool) -> Destination:
    if use_kafka and (settings.kafka.servers or not settings.influx.url):
        from stationflow.ingest.producer.kafka import KafkaDestination

        cluster = connections.cluster(settings)
        return KafkaDestination(cluster, settings.influx.database, settings.home)
    from stationflow.consumers.direct import InfluxDestination

    return InfluxDestination(connections.sink(settings, behind_kafka=False))


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None]]:
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import DownloadColumn, Progress

    columns = (*Progress.get_default_columns(), DownloadColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("loading", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
