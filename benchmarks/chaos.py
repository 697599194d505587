"""Writes files of every format in random slices, and moves, rotates, revises and bundles others,
while killing every process at random and cutting the links of sources.

Then InfluxDB must hold exactly the values that were written: none lost, wrong or extra.
"""

import argparse
import gzip
import math
import multiprocessing
import os
import random
import re
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import pairwise
from multiprocessing.process import BaseProcess
from pathlib import Path
from threading import Event, Thread

import numpy as np

from benchmarks.rig import quiet, scratch, wait_for
from stationflow.cli import main as stationflow
from stationflow.cli.terminal.signals import interrupt_on_signals
from stationflow.core.batch import SECOND, Batch
from stationflow.deploy.demo.writers import iaga2002
from stationflow.deploy.servers.influx import local_influx
from stationflow.deploy.servers.kafka import local_kafka
from stationflow.ingest.ledger.diff import Fate
from stationflow.ingest.ledger.store import all_files, open_ledger
from stationflow.ingest.sources.remote.spool import size_of
from stationflow.ingest.sources.scan import signature
from tests import samples
from tests.ingest.history import OPERATIONS, History
from tests.ingest.sources.remote import rings
from tests.ingest.sources.remote.servers import Link, Servers, as_toml
from tests.site import Site
from tests.support import ns, points

Step = Callable[[], object]

# A broker needs some seconds to come back, and nothing moves meanwhile.
_VICTIMS = {"watch": 20, "consume-1": 7, "consume-2": 7, "influxdb": 5, "kafka": 1}
_PAUSE_S = 0.8
_HISTORIES_PER_SET = 2
_EXAMPLES = 20
_HEADER = b"time,station,a,b\n"
_FORGET_EVERY_KILLS = 10
_KINDS, _REMOTE_DAY = ("sftp", "ftp", "https"), "2022-05-01"
# Importing takes most of a start, so each process is forked from one that has done it.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "tests.site",
        "tests.samples",
        "stationflow.cli.app",
        "stationflow.cli.forget.files",
        "stationflow.ingest.producer.kafka",
        "stationflow.consumers.consumer",
        "asyncssh",
    ]
)


@dataclass(frozen=True)
class Outcome:
    kills: Counter[str]
    operations: Counter[str]
    values: int
    stored_at_last_kill: int
    lost: int
    wrong: int
    extra: int
    miscounted_by_health: int
    examples: list[str]
    """Of values that differ."""

    @property
    def is_clean(self) -> bool:
        return not (self.lost or self.wrong or self.extra or self.miscounted_by_health)


def _append(path: Path, data: bytes) -> None:
    with path.open("ab") as file:
        file.write(data)


def _sliced(sample: samples.Sample, folder: Path, rng: random.Random) -> list[Step]:
    """Appends that are cut anywhere, of the file or its gzip, with its label at any point."""
    packed = rng.random() < 0.3
    data = gzip.compress(sample.data) if packed else sample.data
    cuts = [0, *sorted(rng.sample(range(1, len(data)), 15)), len(data)]
    path = folder / (sample.name + ".gz" * packed)
    steps: list[Step] = [partial(_append, path, data[a:b]) for a, b in pairwise(cuts)]
    for name, label in sample.companions.items():
        steps.insert(rng.randrange(len(steps)), partial((folder / name).write_bytes, label))
    return steps


def _corrected(station: str, folder: Path, rng: random.Random) -> tuple[list[Step], Batch]:
    """Versions of one file, each with other values altered, filled in or taken back."""
    noise = np.random.default_rng(rng.getrandbits(32))
    times = ns("2021-03-01") + np.arange(1500) * SECOND
    base = noise.normal(20_000, 5, (4, len(times))).round(2)
    path, steps = folder / iaga2002.file_name(station, date(2021, 3, 1)), []
    for _ in range(12):
        dice = noise.random(base.shape)
        values = np.where(dice < 0.01, np.nan, np.where(dice > 0.99, (base + 7).round(2), base))
        steps.append(
            partial(path.write_bytes, iaga2002.header(station) + iaga2002.rows(times, values))
        )
    tags = {"station": station, "format": "iaga2002", "interval": "1s", "kind": "variation"}
    return steps, Batch("geomag", tags, times, dict(zip("XYZF", values, strict=True)))


class _Loggers(Thread):
    """Files that get a row at a time for as long as the run lasts. Every few seconds, the table
    also marks some of its earlier values as missing."""

    def __init__(self, folder: Path, seed: int) -> None:
        super().__init__(daemon=True)
        self._table, self._magnetic = folder / "live.csv", folder / "liv20210301vsec.sec"
        self._noise, self._done = np.random.default_rng(seed), Event()
        self._first = (time.time_ns() // SECOND - 86400) * SECOND
        self._rows: list[np.ndarray] = []
        self.withdrawn: set[int] = set()

    def run(self) -> None:
        _append(self._table, _HEADER)
        _append(self._magnetic, iaga2002.header("LIV"))
        while not self._done.wait(0.1):
            at = np.array([self._first + len(self._rows) * SECOND])
            self._rows.append(row := self._noise.normal(20_000, 5, 4).round(2))
            _append(self._table, self._line(len(self._rows) - 1))
            _append(self._magnetic, iaga2002.rows(at, row[:, None]))
            if len(self._rows) % 50 == 0:
                self.withdrawn.update(self._noise.integers(len(self._rows), size=3).tolist())
                lines = map(self._line, range(len(self._rows)))
                (draft := self._table.with_name(".draft")).write_bytes(_HEADER + b"".join(lines))
                draft.rename(self._table)

    def _line(self, number: int) -> bytes:
        stamp, (a, b) = np.datetime64(self._first // SECOND + number, "s"), self._rows[number][:2]
        return f"{stamp}Z,LIV,{'NAN' if number in self.withdrawn else a},{b}\n".encode()

    def truth(self) -> list[Batch]:
        """Ends them."""
        self._done.set()
        self.join()
        times, columns = self._first + np.arange(len(self._rows)) * SECOND, np.array(self._rows).T
        table = {"station": "LIV", "format": "csv", "table": "live"}
        tags = {"station": "LIV", "format": "iaga2002", "interval": "1s", "kind": "variation"}
        a = np.where(np.isin(np.arange(len(times)), [*self.withdrawn]), np.nan, columns[0])
        return [
            Batch("logger", table, times, {"a": a, "b": columns[1]}),
            Batch("geomag", tags, times, dict(zip("XYZF", columns, strict=True))),
        ]


class _Remotes(Thread):
    """A growing table behind each of three sources, files that are rewritten there, and a SeedLink
    stream. The links are slow, and are cut at random."""

    def __init__(self, stack: ExitStack, home: Path, seed: int) -> None:
        super().__init__(daemon=True)
        servers = stack.enter_context(Servers(home / "remote"))
        self._ring = stack.enter_context(rings.StandIn(1_000_000))
        self._rng, self._done = random.Random(seed), Event()
        self._links = {kind: stack.enter_context(Link(servers.port(kind))) for kind in _KINDS}
        sources = [
            {"name": k} | servers.settings(k, f"{k}/", link.port) for k, link in self._links.items()
        ]
        self._links["seedlink"] = stream = stack.enter_context(Link(self._ring.port))
        url = f"seedlink://127.0.0.1:{stream.port}"
        sources.append({"name": "net", "url": url, "include": ["XX_NET"], "start": "2020-01-01"})
        self.settings = as_toml(*(each | {"every_s": 0.2, "timeout_s": 5} for each in sources))
        for link in self._links.values():
            link.bytes_per_s = 100_000
        self._files, self._drafts = servers.files, home / "site/home/spool/.drafts"
        self._values: dict[tuple[str, str], list[float]] = {}
        self._seconds = self.cuts = 0
        stack.callback(self._done.set)

    @property
    def is_in_transfer(self) -> bool:
        return any(size_of(str(path)) for path in self._drafts.glob("*/*"))

    def run(self) -> None:
        rng = self._rng
        while not self._done.wait(0.1):
            start = ns(_REMOTE_DAY) + self._seconds * SECOND
            self._ring.write(rings.record("XX_NET_00_B_H_Z", start, self._counts(self._seconds)))
            for kind in _KINDS:
                self._grow(kind)
                if self._seconds % 40 == 0:
                    self._rewrite(kind)
            self._seconds += 1
            if rng.random() < 0.2:
                rng.choice([*self._links.values()]).cut()
                self.cuts += 1

    def _grow(self, kind: str) -> None:
        values = self._values.setdefault((kind, "grown"), [])
        path, first = self._files / kind / "grown.csv", len(values)
        path.parent.mkdir(exist_ok=True)
        values += [self._rng.randrange(10**6) / 100 for _ in range(5)]
        _append(path, self._lines(kind, values, first))

    def _rewrite(self, kind: str) -> None:
        """Replaces the file with a longer one that has other values throughout."""
        count = 3000 + self._seconds // 40
        values = self._values[kind, "rewritten"] = [
            self._rng.randrange(10**6) / 100 for _ in range(count)
        ]
        (draft := self._files / kind / ".draft").write_bytes(self._lines(kind, values, 0))
        draft.rename(draft.with_name("rewritten.csv"))

    def _lines(self, kind: str, values: list[float], first: int) -> bytes:
        day = np.datetime64(_REMOTE_DAY, "s")
        rows = (f"{day + n}Z,{kind},{values[n]}\n" for n in range(first, len(values)))
        return b"time,station,a\n" * (not first) + "".join(rows).encode()

    def _counts(self, second: int) -> np.ndarray:
        return (second * rings.RATE_HZ + np.arange(rings.RATE_HZ)) * 7919 % 1009

    def truth(self) -> list[Batch]:
        """Ends the writing and the cuts."""
        self._done.set()
        self.join()
        counts = np.concatenate([*map(self._counts, range(self._seconds))])
        times = ns(_REMOTE_DAY) + np.arange(len(counts)) * (SECOND // rings.RATE_HZ)
        tags = {"network": "XX", "station": "NET", "location": "00", "channel": "BHZ"}
        return [
            Batch("seismic", tags | {"format": "miniseed"}, times, {"counts": counts}),
            *(
                Batch(
                    "logger",
                    {"station": kind, "format": "csv", "table": table},
                    ns(_REMOTE_DAY) + np.arange(len(values)) * SECOND,
                    {"a": np.array(values)},
                )
                for (kind, table), values in self._values.items()
            ),
        ]


def _plan(root: Path, sets: int, rng: random.Random) -> tuple[list[Step], list[Batch]]:
    """Each file's steps in order, spread over a random part of the run."""
    timed_steps, truth = [], []
    for number, name in enumerate([*samples.FORMATS, "corrected"] * sets):
        folder = root / str(number)
        folder.mkdir()
        if name == "corrected":
            steps, batch = _corrected(f"{number:03}", folder, rng)
            truth.append(batch)
        else:
            # One seed, since the files of one spacecraft may overlap in time.
            sample = samples.make(name, f"{number:03}", 12_000, seed=0)
            steps = _sliced(sample, folder, rng)
            truth += sample.truth
        start = rng.uniform(0, 0.7)
        timed_steps += zip(
            sorted(rng.uniform(start, start + 0.3) for _ in steps), steps, strict=True
        )
    return [step for _, step in sorted(timed_steps, key=lambda each: each[0])], truth


def _command(arguments: list[str], env: dict[str, str], log_path: Path) -> None:
    log = os.open(log_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (sys.__stdout__, sys.__stderr__):
        os.dup2(log, stream.fileno())
    os.environ.update(env)
    sys.argv[1:] = arguments
    stationflow()


class _Half:
    """A watcher or a consumer."""

    def __init__(self, name: str, site: Site, home: Path) -> None:
        self.name, self.log_path = name, home / f"{name}.log"
        self._arguments = (
            ["watch", str(site.folder), f"--config={site.root}/stationflow.toml"]
            if name == "watch"
            else ["consume"]
        )
        quick = {"STATIONFLOW_KAFKA_SESSION_TIMEOUT_S": "2", "STATIONFLOW_WATCH_SETTLE_S": "0.3"}
        self._env = site.env | quick
        self.start()

    @property
    def running(self) -> bool:
        return self._process.is_alive()

    def start(self) -> None:
        self.log_path.touch()
        self._log_start = self.log_path.stat().st_size
        arguments = self._arguments, self._env, self.log_path
        self._process = _FORKS.Process(target=_command, args=arguments)
        self._process.start()

    def is_at_work(self) -> bool:
        with self.log_path.open("rb") as log:
            log.seek(self._log_start)
            return re.search(b" (watching|consuming) ", log.read()) is not None

    def kill(self) -> None:
        self._process.kill()
        self._process.join()

    def stop(self) -> None:
        self._process.terminate()
        self._process.join(60)


def _play(site: Site, histories: list[History], rng: random.Random) -> list[str]:
    """An operation in each history whose last one the watcher has dealt with. What becomes of a
    file that is deleted or cut before it was read is outside the guarantee."""
    with open_ledger(site.home) as ledger:
        if ledger.execute(f"SELECT 1 FROM blocks WHERE fate = {Fate.CONDEMNED}").fetchone():
            return []
        done = {each.path: each.signature for each in all_files(ledger) if not each.requested}
    played = []
    for history in histories:
        if all(done.get(str(path)) == signature(path.stat()) for path in history.paths()):
            history.seen()
            played.append(rng.choice(OPERATIONS))
            history.play(played[-1], rng)
    return played


def _add_strays(site: Site, number: int) -> None:
    """A file of the live table with two rows, a century apart."""
    (folder := site.folder / "strays").mkdir(exist_ok=True)
    stamps = (np.datetime64(f"{year}-01-01", "s") + number for year in (2000, 2099))
    rows = "".join(f"{stamp}Z,LIV,1,2\n" for stamp in stamps)
    (folder / f"live_v{number}.csv").write_bytes(_HEADER + rows.encode())


def _are_strays_read(site: Site) -> bool:
    with open_ledger(site.home) as ledger:
        read = {each.path for each in all_files(ledger) if each.state in ("done", "skipped")}
    return read >= {*map(str, site.folder.glob("strays/*"))}


def _forget_strays(site: Site, home: Path) -> BaseProcess:
    arguments = ["forget", f"--file={site.folder / 'strays'}", "--yes"]
    process = _FORKS.Process(target=_command, args=(arguments, site.env, home / "forget.log"))
    process.start()
    return process


def _compare(site: Site, wanted: dict, kills: Counter, operations: Counter, early: int) -> Outcome:
    stored = site.stored(*{series.measurement for series, _, _ in wanted})
    by_health = site.influx.query(
        'SELECT sum("count") FROM health WHERE "measurement" = \'geomag\''
    )
    counted = by_health[0].rows[0][1] if by_health else 0
    differing = sorted({key for key, _ in wanted.items() ^ stored.items()})[:_EXAMPLES]
    return Outcome(
        kills,
        operations,
        len(wanted),
        early,
        lost=len(wanted.keys() - stored.keys()),
        wrong=sum(stored[key] != wanted[key] for key in wanted.keys() & stored.keys()),
        extra=len(stored.keys() - wanted.keys()),
        miscounted_by_health=abs(counted - sum(key[0].measurement == "geomag" for key in wanted)),
        examples=[f"{key}: {stored.get(key)} for {wanted.get(key)}" for key in differing],
    )


def run(home: Path, seed: int, kill_count: int, sets: int, most_s: float = math.inf) -> Outcome:
    deadline = time.monotonic() + most_s
    rng, kills, operations = random.Random(seed), Counter[str](), Counter[str]()
    with ExitStack() as stack:
        kafka = stack.enter_context(local_kafka(home, quiet, port=0))
        influx = stack.enter_context(local_influx(home, quiet, port=0))
        site = Site(home / "site", influx.address, influx.token, influx.org, kafka.address)
        (remotes := _Remotes(stack, home, seed)).start()
        site.configure(remotes.settings)
        halves = [_Half(name, site, home) for name in ("watch", "consume-1", "consume-2")]
        for half in halves:
            stack.callback(half.kill)
        services = {each.name: each for each in (kafka, influx, *halves)}
        steps, truth = _plan(site.folder, sets, rng)
        histories = [
            History(site.folder / f"hut{n}x", has_few_values=n % 2 == 1, cuts_lines=False)
            for n in range(_HISTORIES_PER_SET * sets)
        ]
        (loggers := _Loggers(site.folder, seed)).start()
        deck = [name for name, weight in _VICTIMS.items() for _ in range(weight)]
        victims = [name for _ in range(kill_count) for name in rng.sample(deck, len(deck))]
        for number, victim in enumerate([*_VICTIMS, *victims][:kill_count]):
            share = steps[
                len(steps) * number // kill_count : len(steps) * (number + 1) // kill_count
            ]
            if time.monotonic() > deadline:
                for step in share:
                    step()
                continue
            for step in share or [lambda: None]:
                time.sleep(rng.uniform(0, 2 * _PAUSE_S / max(len(share), 1)))
                step()
            operations.update(_play(site, rng.sample(histories, 2), rng))
            if number % _FORGET_EVERY_KILLS == _FORGET_EVERY_KILLS // 2:
                _add_strays(site, number)
                forgetting = _forget_strays(site, home)
                forgetting.join(rng.uniform(0, 2))
                kills["forget"] += forgetting.is_alive()
                forgetting.kill()
            # On a busy machine, most kills would else hit a process that has yet to start.
            if isinstance(half := services[victim], _Half):
                wait_for(lambda half=half: half.is_at_work() or not half.running, 300)
            time.sleep(rng.uniform(0, 0.3))
            if not services[victim].running:
                raise SystemExit(f"{victim} died by itself: see {services[victim].log_path}")
            operations["fetcher killed in mid-transfer"] += (
                victim == "watch" and remotes.is_in_transfer
            )
            services[victim].kill()
            kills[victim] += 1
            services[victim].start()
        influx.wait_ready()
        wanted = points([*truth, *loggers.truth(), *remotes.truth()])
        operations["link cut"] = remotes.cuts
        operations["value withdrawn beside live rows"] = len(loggers.withdrawn)
        wait_for(lambda: _are_strays_read(site), 300)
        wait_for(lambda: (last := _forget_strays(site, home)).join() or not last.exitcode, 300)
        for history in histories:
            history.seen()
            wanted |= history.points()
        early = len(site.stored(*{batch.measurement for batch in truth}))
        compare = partial(_compare, site, wanted, kills, operations, early)
        with suppress(TimeoutError):
            wait_for(lambda: compare().is_clean, 90 + kill_count / 5, 2)
        # A late duplicate could still spoil it, so everything gets the chance to finish.
        for half in halves:
            half.stop()
        outcome = compare()
        kafka.kill()
        return outcome


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--sets", type=int, default=4, help="files of each format")
    parser.add_argument("--minutes", type=float, default=math.inf, help="kill no longer than this")
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave data and logs")
    options = parser.parse_args()
    interrupt_on_signals()  # So that the servers are stopped.
    with scratch() as home:
        outcome = run(
            options.keep or home, options.seed, options.kills, options.sets, 60 * options.minutes
        )
    print(f"{outcome.kills.total()} kills: {dict(outcome.kills)}")
    print(
        f"{outcome.operations.total()} operations on folders and links: {dict(outcome.operations)}"
    )
    print(f"{outcome.values:,} values; {outcome.stored_at_last_kill:,} stored by the last kill")
    print(f"{outcome.lost} lost, {outcome.wrong} wrong, {outcome.extra} extra")
    print(f"health's count of geomagnetic values is off by {outcome.miscounted_by_health}")
    for example in outcome.examples:
        print(example)
    sys.exit(not outcome.is_clean)


if __name__ == "__main__":
    main()
