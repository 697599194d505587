"""A year's report of a large network, and what pruning frees and costs."""

import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from threading import Event, Thread

import numpy as np

from benchmarks.rig import Figure, fresh_site, quiet, require, scratch, timed, wait_for
from stationflow.alerting.incident import Incident
from stationflow.alerting.store import save_incidents
from stationflow.consumers.dead_letters.folder import DeadLetterFolder
from stationflow.consumers.sink import Sink
from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Batch, single
from stationflow.core.message import Message
from stationflow.core.profile import Channel, Profile
from stationflow.deploy.servers.influx import local_influx
from stationflow.health.policy import HealthPolicy
from stationflow.store.influx.write import Writer
from stationflow.store.windows import health_tags
from tests.site import Site
from tests.support import ns

_YEAR = ns("2023-01-01")
_TABLE = Profile(None, 6 * 3600, channels=dict.fromkeys("abcd", Channel()))


def table(station: str, times: np.ndarray) -> Batch:
    noise = np.random.default_rng(0).normal(0, 1, (4, len(times))).round(3)
    fields = dict(zip(_TABLE.channels, noise, strict=True))
    return Batch("logger", {"station": station, "format": "csv"}, times, fields, _TABLE)


def store(site: Site, *groups: list[Batch]) -> None:
    with closing(Sink(site.influx, HealthPolicy(), DeadLetterFolder(site.root))) as sink:
        sink.connect()
        for batches in groups:
            sink.send([Message(each, sent=time.time_ns()) for each in batches])
            sink.measure(sink.health.stale())


def year_report(stations: int) -> Iterator[Figure]:
    """The report reads only states, incidents and the summaries' availability.

    So each station has real samples on its first and last day, and that one statistic in between.
    """
    names = [f"S{number:03}" for number in range(stations)]
    day = np.arange(0, DAY, 10 * MINUTE)
    windows = np.arange(_YEAR + DAY, _YEAR + 364 * DAY, 6 * HOUR)
    with fresh_site() as site, closing(Writer(site.influx)) as writer:
        store(site, *([table(name, _YEAR + n * DAY + day) for name in names] for n in (0, 364)))
        for name in names:
            tags, shares = health_tags(table(name, day).series), np.full(len(windows), 90.0)
            fields = {"availability": shares}
            writer.write([Batch("health", tags | {"field": f}, windows, fields) for f in "abcd"])
            starts = range(_YEAR, _YEAR + 360 * DAY, 30 * DAY)
            save_incidents(
                writer, [Incident(name, "flat", at, "alarm", "a", at + HOUR) for at in starts]
            )
        seconds = timed(lambda: site.run("report", "--month=2023", "--html=year.html"))
        network = site.json("report", "--month=2023")["network"]
        found = round(network["availability"], 3), network["incidents"]
        require(found, (round((90 * 363 + 200) / 365, 3), 12 * stations), "the network's total")
        size = (site.root / "year.html").stat().st_size
    yield Figure(f"a year's report of {stations} stations", f"{seconds:.1f} s, {size / 1e6:.1f} MB")


def pruning(program: Path | None) -> Iterator[Figure]:
    """Prunes 30 of 40 days of 20 stations, while another writes a row ten times a second."""
    today = time.time_ns() // DAY * DAY
    times = np.arange(today - 40 * DAY, today, 40 * SECOND)
    with scratch() as root, local_influx(root / "db", quiet, port=0, program=program) as influx:
        # Otherwise the samples would lie in the write-ahead log for ten more minutes.
        influx.stop()
        influx.env |= dict.fromkeys(_COLD_AFTER, "2s")
        influx.start()
        influx.wait_ready()
        with Site(root / "site", influx.address, influx.token, influx.org) as site:
            store(site, *([table(f"S{number}", times)] for number in range(20)))
            wait_for(lambda: _bytes(root, "*.wal") < 100_000)
            site.configure('retention.samples = "10d"')
            before, waits, stop = _bytes(root, "*.tsm"), [], Event()

            def write_live() -> None:
                with closing(Writer(site.influx)) as writer:
                    while not stop.wait(0.1):
                        row = single("logger", {"station": "LIVE"}, time.time_ns(), {"a": 1})
                        waits.append(timed(lambda row=row: writer.write([row])))

            (live := Thread(target=write_live)).start()
            seconds = timed(lambda: site.run("prune", "--yes"))
            freed_s = timed(lambda: wait_for(lambda: _bytes(root, "*.tsm") < before / 2, 120))
            stop.set()
            live.join()
            require(site.count("logger", "b"), 20 * len(times) // 4, "the count that is left")
            after = _bytes(root, "*.tsm")
    yield Figure("pruning three quarters of 6.9 million values", f"{seconds:.1f} s")
    yield Figure(
        "the files afterwards / before", f"{after / before:.2f}, after {freed_s:.0f} s more"
    )
    yield Figure("the longest live write meanwhile", f"{max(waits) * 1000:.0f} ms")


_COLD_AFTER = (
    "INFLUXDB_DATA_CACHE_SNAPSHOT_WRITE_COLD_DURATION",
    "INFLUXD_STORAGE_CACHE_SNAPSHOT_WRITE_COLD_DURATION",
)


def _bytes(root: Path, pattern: str) -> int:
    try:
        return sum(each.stat().st_size for each in root.rglob(pattern))
    except FileNotFoundError:  # A compaction has just replaced a file.
        return _bytes(root, pattern)
