"""The speed of sources, against servers on loopback: the cost of idle polls, the delay of an
append and of a SeedLink record, and a first fetch by SFTP beside rclone's."""

import argparse
import getpass
import os
import random
import shutil
import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from threading import Event, Thread

import numpy as np
import psutil

from benchmarks.rig import (
    Figure,
    broker,
    fresh_site,
    make_topics,
    metric,
    require,
    scratch,
    stored_values,
    timed,
    wait_for,
)
from stationflow.cli.terminal.signals import interrupt_on_signals
from stationflow.core.batch import SECOND
from stationflow.ingest.sources.remote.once import download
from stationflow.ingest.sources.remote.settings import SourceSettings
from tests.ingest.sources.remote import rings
from tests.ingest.sources.remote.servers import Servers, as_toml
from tests.site import Process, Site

_KINDS = ("sftp", "https", "ftp", "http")
_FILES_PER_SOURCE = 10
_RECORD_S = 5


def _row(second: int) -> bytes:
    return f"{np.datetime64(second, 's')}Z,{second % 97}.5\n".encode()


def _write(path: Path, first: int, rows: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"time,level\n" + b"".join(map(_row, range(first, first + rows))))
    os.utime(path, (first + rows,) * 2)


def _pipeline(site: Site, measurement: str, *arguments: object) -> Process:
    make_topics(site, *(f"{site.name}.{name}" for name in ("station_info", measurement)))
    consumer = site.start("consume")
    wait_for(lambda: metric(consumer, "service_up") == 2)
    (watcher := site.start("watch", *arguments)).says("watching")
    return watcher


def idle_polls(kafka: str, servers: Servers, count: int, every_s: int) -> Iterator[Figure]:
    """The watcher with these sources, less the watcher with the same files in a local folder."""
    for number in range(count):
        for day in range(_FILES_PER_SOURCE):
            _write(
                servers.files / f"idle/hut{number}x/met_202401{day + 10}.csv",
                (19732 + day) * 86400,
                10,
            )
    sources = [
        {"name": f"hut{n}x", "every_s": every_s} | servers.settings(_KINDS[n % 4], f"idle/hut{n}x/")
        for n in range(count)
    ]
    costs = []
    for settings, folders in (("", [servers.files / "idle"]), (as_toml(*sources), [])):
        with fresh_site(kafka) as site:
            site.configure(settings)
            watcher = _pipeline(site, "logger", *folders)
            wait_for(
                lambda site=site: stored_values(site, "logger") == count * _FILES_PER_SOURCE * 10,
                every_s=1,
            )
            process = psutil.Process(watcher.child.pid)
            time.sleep(every_s / 6)
            before = sum(process.cpu_times()[:2])
            time.sleep(every_s)
            costs.append(
                ((sum(process.cpu_times()[:2]) - before) / every_s, process.memory_info().rss)
            )
            require(metric(watcher, "source_errors_total"), 0, "the number of failed polls")
    cores, memory = np.subtract(costs[1], costs[0])
    what = f"{count} sources ({', '.join(_KINDS)}), each polled every {every_s} s"
    yield Figure(f"{what}: more cores", f"{cores:.3f}")
    yield Figure(f"{what}: more MB", f"{memory / 1e6:.0f}")


def appends(kafka: str, servers: Servers, count: int, every_s: int) -> Iterator[Figure]:
    """Rows are appended at random moments, one at a time for each source."""
    kinds, now = ("sftp", "ftp", "https"), int(time.time())
    for kind in kinds:
        _write(servers.files / f"live/{kind}/met.csv", now - 2000, 1000)
    with fresh_site(kafka) as site:
        sources = (
            {"name": f"by-{k}x", "every_s": every_s} | servers.settings(k, f"live/{k}/")
            for k in kinds
        )
        site.configure(as_toml(*sources))
        _pipeline(site, "logger")
        wait_for(lambda: stored_values(site, "logger") == 1000 * len(kinds))
        delays = []
        for second in range(now - 1000, now - 1000 + count):
            time.sleep(random.uniform(0, every_s))
            for kind in kinds:
                with (servers.files / f"live/{kind}/met.csv").open("ab") as file:
                    file.write(_row(second))
            query = f"SELECT level FROM logger WHERE time = {second}s GROUP BY station"
            delays.append(
                timed(partial(wait_for, lambda q=query: len(site.query(q)) == len(kinds), 60, 0.02))
            )
    what = f"an append by {', '.join(kinds)}, polled every {every_s} s, is queryable after"
    yield Figure(f"{what}, s: median, longest", f"{np.median(delays):.2f}, {max(delays):.2f}")


def records(kafka: str, channels: int, seconds: float) -> Iterator[Figure]:
    """Each channel fills a record every five seconds. Every seventh record is looked for."""
    streams = [f"XX_S{n // 3:03}_00_B_H_{'ZNE'[n % 3]}" for n in range(channels)]
    with ExitStack() as stack:
        site, program = stack.enter_context(fresh_site(kafka)), os.environ.get(rings.VARIABLE)
        ring = rings.RingServer(program, site.root, 50_000) if program else rings.StandIn(50_000)
        url = f"seedlink://127.0.0.1:{stack.enter_context(ring).port}"
        site.configure(
            as_toml({"name": "net", "url": url, "include": ["XX_*"], "start": "2024-01-01"})
        )
        _pipeline(site, "seismic")
        probes, done, written = deque[tuple[str, float]](), Event(), [0]
        Thread(target=_feed, args=(ring.write, streams, seconds, probes, done, written)).start()
        delays, waiting = [], list[tuple[str, float]]()
        while not done.is_set() or probes or waiting:
            time.sleep(0.03)
            waiting += [probes.popleft() for _ in range(len(probes))]
            found = site.influx.query_many([query for query, _ in waiting]) if waiting else []
            now = time.monotonic()
            delays += [now - at for (_, at), tables in zip(waiting, found, strict=True) if tables]
            waiting = [each for each, tables in zip(waiting, found, strict=True) if not tables]
            require(all(now - at < 60 for _, at in waiting), True, "that each record arrives")
        total = written[0] * _RECORD_S * rings.RATE_HZ
        wait_for(lambda: site.count("seismic", "counts") == total, 60, 1)
    what = f"{len(delays)} SeedLink records of {channels} channels, from {type(ring).__name__}"
    p50, p99 = np.percentile(delays, [50, 99])
    yield Figure(f"{what}, are queryable after, s: p50, p99", f"{p50:.2f}, {p99:.2f}")


def _feed(
    write: Callable[[bytes], None],
    streams: list[str],
    seconds: float,
    probes: deque[tuple[str, float]],
    done: Event,
    written: list[int],
) -> None:
    began, first, noise = time.monotonic(), int(time.time()) - _RECORD_S, np.random.default_rng(0)
    try:
        for number in range(int((seconds / _RECORD_S + 1) * len(streams))):
            turn, stream = number // len(streams), streams[number % len(streams)]
            start = (first + turn * _RECORD_S) * SECOND
            data = rings.record(stream, start, noise.integers(-999, 999, _RECORD_S * rings.RATE_HZ))
            time.sleep(max(began + number * _RECORD_S / len(streams) - time.monotonic(), 0))
            at = time.monotonic()
            write(data)
            written[0] += 1
            if turn and number % 7 == 0:  # A channel's first record also makes its series.
                tags = f"station = '{stream.split('_')[1]}' AND channel = 'BH{stream[-1]}'"
                probes.append((f"SELECT counts FROM seismic WHERE {tags} AND time = {start}", at))
    finally:
        done.set()


def first_fetch(servers: Servers, count: int) -> Iterator[Figure]:
    """Only the fetch, as for rclone, which is told to run no command on the server."""
    for number in range(count):
        _write(
            servers.files / f"many/{number // 1000}/met_{number:05}.csv",
            1_700_000_000 + number * 60,
            60,
        )
    source = SourceSettings(name="many", **servers.settings("sftp", "many/"))
    with scratch() as root:
        ours = timed(lambda: download(source.url, [source], root, Event()))
        require(len([*root.rglob("*.csv")]), count, "the number of fetched files")
    yield Figure(f"a first fetch of {count:,} files by SFTP, s", f"{ours:.1f}")
    if rclone := shutil.which("rclone"):
        flags = {"host": "127.0.0.1", "port": servers.sshd, "user": getpass.getuser()}
        flags |= {"key-file": source.key_file, "shell-type": "none", "disable-hashcheck": "true"}
        options = ["--config=/dev/null", *(f"--sftp-{key}={value}" for key, value in flags.items())]
        with scratch() as root:
            command = [rclone, "copy", "-q", *options, f":sftp:{servers.files}/many", root]
            theirs = timed(lambda: subprocess.run(command, check=True))
            require(len([*root.rglob("*.csv")]), count, "the number of rclone's files")
        yield Figure("that time / the time of `rclone copy`", f"{ours / theirs:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sources", description=__doc__)
    names = ["fetch", "polls", "appends", "seedlink"]
    parser.add_argument("--only", action="append", choices=names)
    parser.add_argument("--tiny", action="store_true", help="only try that each part runs")
    options = parser.parse_args()
    chosen, size = options.only or names, int(options.tiny)
    interrupt_on_signals()  # So that the servers are stopped.
    with scratch() as root, Servers(root) as servers, ExitStack() as stack:
        kafka = stack.enter_context(broker()) if chosen != ["fetch"] else ""
        parts = {
            "fetch": first_fetch(servers, (10_000, 1000)[size]),
            "polls": idle_polls(kafka, servers, *((200, 60), (8, 2))[size]),
            "appends": appends(kafka, servers, *((15, 2), (2, 1))[size]),
            "seedlink": records(kafka, *((300, 40), (30, 2))[size]),
        }
        for figure in (each for name in chosen for each in parts[name]):
            print(f"{figure.what}: {figure.value}", flush=True)


if __name__ == "__main__":
    main()
