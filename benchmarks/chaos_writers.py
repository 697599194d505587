"""What the chaos run writes, and the values that must then be stored."""

import gzip
import random
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import date
from functools import partial
from itertools import pairwise
from pathlib import Path
from threading import Event, Thread

import numpy as np

from stationflow.core.batch import SECOND, Batch
from stationflow.deploy.demo.writers import iaga2002
from stationflow.ingest.sources.remote.spool import size_of
from tests import samples
from tests.ingest.sources.remote import rings
from tests.ingest.sources.remote.servers import Link, Servers, as_toml
from tests.support import ns

Step = Callable[[], object]

HEADER = b"time,station,a,b\n"
_KINDS, _REMOTE_DAY = ("sftp", "ftp", "https"), "2022-05-01"


def append(path: Path, data: bytes) -> None:
    with path.open("ab") as file:
        file.write(data)


def _sliced(sample: samples.Sample, folder: Path, rng: random.Random) -> list[Step]:
    """Appends that are cut anywhere, of the file or its gzip, with its label at any point."""
    packed = rng.random() < 0.3
    data = gzip.compress(sample.data) if packed else sample.data
    cuts = [0, *sorted(rng.sample(range(1, len(data)), 15)), len(data)]
    path = folder / (sample.name + ".gz" * packed)
    steps: list[Step] = [partial(append, path, data[a:b]) for a, b in pairwise(cuts)]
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


class Loggers(Thread):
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
        append(self._table, HEADER)
        append(self._magnetic, iaga2002.header("LIV"))
        while not self._done.wait(0.1):
            at = np.array([self._first + len(self._rows) * SECOND])
            self._rows.append(row := self._noise.normal(20_000, 5, 4).round(2))
            append(self._table, self._line(len(self._rows) - 1))
            append(self._magnetic, iaga2002.rows(at, row[:, None]))
            if len(self._rows) % 50 == 0:
                self.withdrawn.update(self._noise.integers(len(self._rows), size=3).tolist())
                lines = map(self._line, range(len(self._rows)))
                (draft := self._table.with_name(".draft")).write_bytes(HEADER + b"".join(lines))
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


class Remotes(Thread):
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
        append(path, self._lines(kind, values, first))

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


def plan(root: Path, sets: int, rng: random.Random) -> tuple[list[Step], list[Batch]]:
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
