"""Writes files of every format in random slices while killing every process at random.

Then InfluxDB must hold exactly the values that were written: none lost, wrong or extra.
"""

import argparse
import gzip
import os
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.rig import quiet, scratch, wait_for
from stationflow.cli.signals import interrupt_on_signals
from stationflow.core.batch import SECOND, Batch
from stationflow.deploy.demo.writers import iaga2002
from stationflow.deploy.servers.influx import local_influx
from stationflow.deploy.servers.kafka import local_kafka
from stationflow.deploy.servers.process import Service
from tests import samples
from tests.site import Site
from tests.support import ns, points

Step = Callable[[], object]

# A broker needs some seconds to come back, and nothing moves meanwhile.
_VICTIMS = {"watch": 3, "consume-1": 3, "consume-2": 3, "influxdb": 2, "kafka": 1}


@dataclass(frozen=True)
class Outcome:
    kills: Counter[str]
    values: int
    stored_at_last_kill: int
    lost: int
    wrong: int
    extra: int
    miscounted_by_health: int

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


def _halves(site: Site, home: Path) -> Iterator[Service]:
    env = os.environ | site.env | {"STATIONFLOW_KAFKA_SESSION_TIMEOUT_S": "2"}
    for name in ("watch", "consume-1", "consume-2"):
        arguments = ["watch", str(site.folder)] if name == "watch" else ["consume"]
        yield Service(name, home, [sys.executable, "-m", "stationflow", *arguments], env)


def _compare(site: Site, truth: list[Batch], kills: Counter[str], early: int) -> Outcome:
    wanted = points(truth)
    stored = site.stored(*{batch.measurement for batch in truth})
    by_health = site.influx.query(
        'SELECT sum("count") FROM health WHERE "measurement" = \'geomag\''
    )
    counted = by_health[0].rows[0][1] if by_health else 0
    return Outcome(
        kills,
        len(wanted),
        early,
        lost=len(wanted.keys() - stored.keys()),
        wrong=sum(stored[key] != wanted[key] for key in wanted.keys() & stored.keys()),
        extra=len(stored.keys() - wanted.keys()),
        miscounted_by_health=abs(counted - sum(key[0].measurement == "geomag" for key in wanted)),
    )


def run(home: Path, seed: int, kill_count: int, sets: int) -> Outcome:
    rng, kills = random.Random(seed), Counter[str]()
    with ExitStack() as stack:
        kafka = stack.enter_context(local_kafka(home, quiet, port=0))
        influx = stack.enter_context(local_influx(home, quiet, port=0))
        site = Site(home / "site", influx.address, influx.token, influx.org, kafka.address)
        halves = [stack.enter_context(each) for each in _halves(site, home)]
        services = {each.name: each for each in (kafka, influx, *halves)}
        steps, truth = _plan(site.folder, sets, rng)
        deck = [name for name, weight in _VICTIMS.items() for _ in range(weight)]
        victims = [name for _ in range(kill_count) for name in rng.sample(deck, len(deck))]
        for number, victim in enumerate(victims[:kill_count]):
            share = steps[
                len(steps) * number // kill_count : len(steps) * (number + 1) // kill_count
            ]
            for step in share:
                time.sleep(rng.uniform(0, 5 / len(share)))
                step()
            time.sleep(rng.uniform(0, 0.1))
            if not services[victim].running:
                raise SystemExit(f"{victim} died by itself: see {services[victim].log_path}")
            services[victim].kill()
            kills[victim] += 1
            time.sleep(rng.uniform(0, 0.5))
            services[victim].start()
        influx.wait_ready()
        early = len(site.stored(*{batch.measurement for batch in truth}))
        with suppress(TimeoutError):
            wait_for(lambda: _compare(site, truth, kills, early).is_clean, 90, 2)
        # A late duplicate could still spoil it, so everything gets the chance to finish.
        for half in halves:
            half.stop()
        outcome = _compare(site, truth, kills, early)
        kafka.kill()
        return outcome


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kills", type=int, default=120)
    parser.add_argument("--sets", type=int, default=6, help="files of each format")
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave data and logs")
    options = parser.parse_args()
    interrupt_on_signals()  # So that the servers are stopped.
    with scratch() as home:
        outcome = run(options.keep or home, options.seed, options.kills, options.sets)
    print(f"{outcome.kills.total()} kills: {dict(outcome.kills)}")
    print(f"{outcome.values:,} values; {outcome.stored_at_last_kill:,} stored by the last kill")
    print(f"{outcome.lost} lost, {outcome.wrong} wrong, {outcome.extra} extra")
    print(f"health's count of geomagnetic values is off by {outcome.miscounted_by_health}")
    sys.exit(not outcome.is_clean)


if __name__ == "__main__":
    main()
