"""What an append costs in processor time, and how long it takes until a query returns it."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import psutil

import stationflow
from benchmarks import rivals
from benchmarks.corpus import Corpus, make_corpus
from benchmarks.rig import Figure, broker, fresh_site, require, scratch, start_pipeline, wait_for
from benchmarks.stations import LOGGERS, VALUES, Logger, Network, appending
from stationflow.core.batch import SECOND
from stationflow.store.windows import window_length
from tests.site import Site

# Past the first minute, in which tables are planned and each station's status is written whole.
_WARM_UP_S = 70
_BEFORE_MIDNIGHT_S = 40
_PROBED_STATIONS = 20
_PROBE_S = 0.02
_MEMORY_MINUTES = 10
_PACED_S = 120
_AFTER_CLOSING_S = 70 * 60
# Files this long are not verified whole at each append, and their windows are running figures.
_STEADY_ROWS = 5400
# As many as health keeps of a series.
_ROWS_IN_MEMORY = 1200
# Within this time, each table is decoded once in the usual way and each file is verified.
_STEADY_WARM_UP_S, _STEADY_S = 150, 200

Start = Callable[[Site, Network], Sequence[int]]
"""Starts the process that reads files and the one that stores, and returns their ids."""


@dataclass(frozen=True)
class Run:
    """Microseconds of processor time for an append, and milliseconds until it is queryable."""

    reading_us: float
    storing_us: float
    p50_ms: float
    p99_ms: float
    reading_mb: float
    storing_mb: float
    """The memory of each process at the end."""

    @property
    def cost_us(self) -> float:
        return self.reading_us + self.storing_us

    @property
    def delays(self) -> str:
        return f"p50 {self.p50_ms:.0f} ms, p99 {self.p99_ms:.0f} ms"

    def __str__(self) -> str:
        return f"{self.reading_us:.0f} + {self.storing_us:.0f} µs; {self.delays}"


def ours(site: Site, network: Network) -> list[int]:
    consumer, watcher = start_pipeline(site, network.logger.measurement)
    return [watcher.child.pid, consumer.child.pid]


def run(
    kafka: str,
    start: Start,
    network: Network,
    seconds: int,
    backfill: Corpus | None = None,
    warm_up_s: int = _WARM_UP_S,
) -> Run:
    warm_up_s = max(warm_up_s, 2 * network.every_s)
    logger, appends = network.logger, network.stations * seconds / network.every_s
    with fresh_site(kafka) as site:
        processes = [*map(psutil.Process, start(site, network))]
        with appending(site.folder, network, warm_up_s + seconds) as first:
            time.sleep(first + warm_up_s - 2 - time.time())
            if backfill:
                backfill.land_in(site.folder)
            time.sleep(max(0, first + warm_up_s - time.time()))
            before = _cpu_s(processes)
            delays = _delays(site, network, first + warm_up_s, seconds)
        used, held = _cpu_s(processes) - before, _memory_mb(processes)
        if backfill:
            unfinished = site.count("strain", "ch08") < sum(map(len, backfill.truth))
            require(unfinished, True, "a backfill that lasted throughout")
        stored = network.stations * (warm_up_s + seconds) // network.every_s * logger.points
        stored += network.stations * network.history
        wait_for(lambda: site.count(logger.measurement, logger.field) >= stored, 120, 1)
        require(site.count(logger.measurement, logger.field), stored, "the stored count")
    return Run(*used / appends * 1e6, *np.percentile(delays, [50, 99]) * 1000, *held)


def _cpu_s(processes: Sequence[psutil.Process]) -> np.ndarray:
    return np.array([sum(each.cpu_times()[:2]) for each in processes])


def _memory_mb(processes: Sequence[psutil.Process]) -> np.ndarray:
    return np.array([each.memory_info().rss / 1e6 for each in processes])


def _delays(site: Site, network: Network, first: int, seconds: int) -> list[float]:
    """Asks for each record of some stations from when it is appended until it is there."""
    logger, delays = network.logger, []
    probed = range(
        0, network.stations, network.stations // _PROBED_STATIONS // network.every_s or 1
    )
    due = dict.fromkeys(probed, first)
    while due and time.time() < first + seconds + 120:
        asked = [n for n, second in due.items() if second + network.delay_s(n) < time.time()]
        statements = [
            f'SELECT "{logger.field}" FROM {logger.measurement} '
            f"WHERE station = '{network.name(n)}' AND time >= {due[n] * SECOND}"
            for n in asked
        ]
        for number, tables in zip(asked, site.influx.query_many(statements), strict=True):
            while tables and tables[0].rows[-1][0] >= due[number] * SECOND:
                delays.append(time.time() - due[number] - network.delay_s(number))
                due[number] += network.every_s
            if due[number] >= first + seconds:
                del due[number]
        time.sleep(_PROBE_S)
    require(len(delays), len(probed) * seconds // network.every_s, "the number of records seen")
    return delays


def _median(runs: Sequence[Run]) -> Run:
    return Run(*map(median, zip(*(vars(each).values() for each in runs), strict=True)))


def _ratio(above: Sequence[Run], below: Sequence[Run]) -> str:
    return f"{median(a.cost_us / b.cost_us for a, b in zip(above, below, strict=True)):.2f}"


def appends(
    kinds: Sequence[str], stations: int, seconds: int, repeats: int, telegraf: Path | None
) -> Iterator[Figure]:
    """Each format against the CSV row, and that against Telegraf."""
    routes: dict[str, tuple[Start, str]] = {kind: (ours, kind) for kind in kinds}
    if telegraf:
        routes = {"Telegraf": (partial(rivals.tail, telegraf), "csv")} | routes
    runs: dict[str, list[Run]] = {name: [] for name in routes}
    with broker() as kafka:
        for _ in range(repeats):
            for name, (start, kind) in routes.items():
                runs[name].append(run(kafka, start, Network(kind, stations), seconds))
    for name, own in runs.items():
        yield Figure(f"{name} append, {stations} stations", str(_median(own)))
        if (other := "Telegraf" if name == "csv" else "csv") in runs and name != "Telegraf":
            yield Figure(f"{name} append / {other}", _ratio(own, runs[other]))


def steady(stations: int, telegraf: Path | None) -> Iterator[Figure]:
    """The CSV row in files that have run for long, and for long enough to meet all its chores."""
    network, what = Network("csv", stations, history=_STEADY_ROWS), "append to a long file"
    with broker() as kafka:
        measure = partial(
            run, kafka, network=network, seconds=_STEADY_S, warm_up_s=_STEADY_WARM_UP_S
        )
        own = measure(ours)
        yield Figure(f"csv {what}, {stations} stations", str(own))
        if telegraf:
            theirs = measure(partial(rivals.tail, telegraf))
            yield Figure(f"Telegraf {what}, {stations} stations", str(theirs))
            yield Figure(f"csv {what} / Telegraf", _ratio([own], [theirs]))


def _window_s(logger: Logger) -> int:
    with scratch() as root:
        rows = (logger.record("A", 10**9 + n, np.full(VALUES, n % 3)) for n in range(30))
        (path := root / "met.csv").write_bytes(b"".join([logger.header("A", 30), *rows]))
        (profile,) = (batch.profile for batch in stationflow.read(path) if batch.profile)
    return window_length(profile) // SECOND


def memory(stations: int, minutes: int, speed: int) -> Iterator[Figure]:
    """A row a second, appended every ten, so that two cores are enough. Their times are set back so
    that a window closes before the end, and is read back."""
    seconds = _PACED_S + 60 * minutes // speed
    late_s = (int(time.time()) + seconds - _AFTER_CLOSING_S) % _window_s(LOGGERS["csv"])
    network = Network("csv", stations, 10, 10 * speed, speed=speed, late_s=late_s, paced_s=_PACED_S)
    with broker() as kafka, fresh_site(kafka) as site:
        processes = [*map(psutil.Process, ours(site, network))]
        with appending(site.folder, network, seconds) as first:
            for start in range(0, minutes, _MEMORY_MINUTES):
                end, most = min(start + _MEMORY_MINUTES, minutes), np.zeros(2)
                while time.time() < first + _PACED_S + 60 * end / speed:
                    most = np.maximum(most, _memory_mb(processes))
                    time.sleep(1)
                yield Figure(
                    f"most memory, {stations} stations, minutes {start} to {end}",
                    f"watcher {most[0]:.0f} MB, consumer {most[1]:.0f} MB",
                )
        stored = stations * (_PACED_S + 60 * minutes)
        wait_for(lambda: site.count("logger", "RH") >= stored, 300, 5)
        require(site.count("logger", "RH"), stored, "the stored count")
        wait_for(lambda: _counted_by_health(site) == stored, 300, 5)


def _counted_by_health(site: Site) -> int:
    (table,) = site.query("""SELECT sum("count") FROM health WHERE "field" = 'RH'""")
    return round(table.rows[0][1])


def minutely(stations: int) -> Iterator[Figure]:
    """A row a minute, to files that have had half an hour's."""
    with broker() as kafka:
        networks = (Network("csv", count, 60, history=30) for count in (stations, 10 * stations))
        few, many = (run(kafka, ours, network, 120) for network in networks)
    yield Figure(f"a row a minute, {stations} stations", str(few))
    yield Figure(f"a row a minute, {10 * stations} stations", str(many))
    yield Figure(f"cost at {10 * stations} / at {stations}", _ratio([many], [few]))


def midnight(stations: int, kind: str = "csv") -> Iterator[Figure]:
    """The 30 s after all stations have started a new file."""
    with broker() as kafka:
        network = Network(kind, stations, midnight_s=_BEFORE_MIDNIGHT_S)
        found = run(kafka, ours, network, 30, warm_up_s=_BEFORE_MIDNIGHT_S)
    yield Figure(f"a row a second, after {stations} tables start a new file", found.delays)


def crowded(stations: int, seconds: int) -> Iterator[Figure]:
    """More stations, all starting at once, and live ones beside a backfill."""
    with scratch() as root, broker() as kafka:
        network = Network("csv", 4 * stations, history=_ROWS_IN_MEMORY)
        found = run(kafka, ours, network, seconds, warm_up_s=_STEADY_WARM_UP_S)
        held = f"{found.reading_mb:.0f} and {found.storing_mb:.0f} MB"
        yield Figure(f"a row a second, {network.stations} stations", f"{found}; {held}")
        network = Network("csv", stations)
        found = run(kafka, ours, network, 30, warm_up_s=2)
        yield Figure(f"a row a second, {stations} stations, all in new files", found.delays)
        found = run(kafka, ours, network, 20, make_corpus(root, "ice9", 3_000_000 * 20))
        yield Figure(f"a row a second, {stations} stations, during a backfill", found.delays)
