"""Writes files of every format in random slices, and moves, rotates, revises and bundles others,
while killing every process at random and cutting the links of sources.

Then InfluxDB must hold exactly the values that were written: none lost, wrong or extra.
"""

import argparse
import math
import multiprocessing
import os
import random
import re
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.process import BaseProcess
from pathlib import Path

import numpy as np

from benchmarks.chaos_writers import HEADER, Loggers, Remotes, plan
from benchmarks.rig import quiet, scratch, wait_for
from stationflow.cli import main as stationflow
from stationflow.cli.terminal.signals import interrupt_on_signals
from stationflow.deploy.servers.influx import local_influx
from stationflow.deploy.servers.kafka import local_kafka
from stationflow.ingest.ledger.diff import Fate
from stationflow.ingest.ledger.store import all_files, open_ledger
from stationflow.ingest.sources.scan import signature
from tests.ingest.history import OPERATIONS, History
from tests.site import Site
from tests.support import points

# A broker needs some seconds to come back, and nothing moves meanwhile.
_VICTIMS = {"watch": 20, "consume-1": 7, "consume-2": 7, "influxdb": 5, "kafka": 1}
_PAUSE_S = 0.8
_HISTORIES_PER_SET = 2
_EXAMPLES = 20
_FORGET_EVERY_KILLS = 10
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
    (folder / f"live_v{number}.csv").write_bytes(HEADER + rows.encode())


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
        (remotes := Remotes(stack, home, seed)).start()
        site.configure(remotes.settings)
        halves = [_Half(name, site, home) for name in ("watch", "consume-1", "consume-2")]
        for half in halves:
            stack.callback(half.kill)
        services = {each.name: each for each in (kafka, influx, *halves)}
        steps, truth = plan(site.folder, sets, rng)
        histories = [
            History(site.folder / f"hut{n}x", has_few_values=n % 2 == 1, cuts_lines=False)
            for n in range(_HISTORIES_PER_SET * sets)
        ]
        (loggers := Loggers(site.folder, seed)).start()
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
