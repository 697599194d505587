"""The status page of a large network and of a wide station, and what many readers cost."""

import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from statistics import median
from urllib.request import urlopen

import numpy as np

from benchmarks.rig import Figure, fresh_site, require, timed, wait_for
from stationflow.consumers.dead_letters.folder import DeadLetterFolder
from stationflow.consumers.sink import Sink
from stationflow.core.batch import DAY, HOUR, SECOND, Batch
from stationflow.core.message import Message
from stationflow.core.profile import Profile
from stationflow.health.policy import HealthPolicy
from stationflow.store.windows import health_tags, window_length
from stationflow.web.source import REFRESH_S
from tests.site import Site

_STATIONS, _CHANNELS, _WIDE_CHANNELS = 500, 4, 544
_READERS, _READING_S = 50, 6 * REFRESH_S
_PROFILE = Profile(interval_s=1)


def measure(repeats: int, days: int = 30) -> Iterator[Figure]:
    with fresh_site() as site:
        _fill(site, days)
        server = site.start("web", "--listen=127.0.0.1:0")
        server.says("Status page")
        (root,) = re.findall(r"Status page: (\S+)", server.log)
        bars_s = timed(
            lambda: wait_for(lambda: _get(root).count('class="bar"') == _STATIONS, 300, 1)
        )
        yield Figure(f"status page: the first bars of {days} days, s", f"{bars_s:.0f}")
        require(_get(root).count('scope="row"'), _STATIONS, "the number of rows")
        wide = f"{root}station/WIDE"
        require(f"of {_WIDE_CHANNELS} channels" in _get(wide), True, "the wide station's pager")
        for what, url in (
            (f"the network of {_STATIONS} stations", root),
            (f"a station of {_WIDE_CHANNELS} channels", wide),
            (f"the same over {days} days", f"{wide}?range={days}d"),
        ):
            seconds = [_uncached_s(url) for _ in range(repeats)]
            figures = f"{median(seconds):.2f} s (at most {max(seconds):.2f}), "
            yield Figure(f"status page: {what}", f"{figures}{len(_get(url).encode()) / 1e3:.0f} kB")
        one, many = (_queries(site, [root, wide], readers) for readers in (1, _READERS))
        yield Figure(f"status page: queries for {_READERS} readers / for one", f"{many} / {one}")


def _get(url: str) -> str:
    with urlopen(url) as answer:
        return answer.read().decode()


def _uncached_s(url: str) -> float:
    time.sleep(REFRESH_S)
    return timed(lambda: _get(url))


def _queries(site: Site, urls: list[str], readers: int) -> int:
    """By InfluxDB 1's own count, while each reader renews these pages as a browser does."""

    def count() -> int:
        (table,) = site.influx.query("SHOW STATS FOR 'httpd'")
        return table.rows[0][table.columns.index("queryReq")]

    def read(reader: int) -> None:
        for due in start + np.arange(reader / readers * REFRESH_S, _READING_S, REFRESH_S):
            time.sleep(max(0, due - time.monotonic()))
            _get(urls[reader % len(urls)])

    before, start, readers = count(), time.monotonic(), readers * len(urls)
    with ThreadPoolExecutor(readers) as pool:
        list(pool.map(read, range(readers)))
    time.sleep(max(0, start + _READING_S - time.monotonic()))
    return count() - before


def _fill(site: Site, days: int) -> None:
    """An hour of samples at 1 Hz, and the health windows of the days before, without samples."""
    rng, now = np.random.default_rng(0), time.time_ns() // SECOND * SECOND
    times = np.append(now - days * DAY, np.arange(now - HOUR, now, SECOND))
    length = window_length(_PROFILE)
    windows = np.arange(times[0] // length + 1, times[1] // length) * length
    widths = {f"S{n:03}": _CHANNELS for n in range(1, _STATIONS)} | {"WIDE": _WIDE_CHANNELS}
    with closing(Sink(site.influx, HealthPolicy(), DeadLetterFolder(site.home))) as sink:
        sink.connect()
        for station, width in widths.items():
            fields = {f"ch{n:03}": rng.normal(0, 9, len(times)).round(1) for n in range(width)}
            batch = Batch("strain", {"station": station}, times, fields, _PROFILE)
            sink.send([Message(batch, sent=time.time_ns())])
            sink.measure(sink.health.stale())
            stats = {"availability": np.where(rng.random(len(windows)) < 0.01, 20.0, 100.0)}
            if station == "WIDE":
                mean = rng.normal(0, 3, len(windows)).round(1)
                stats |= {"mean": mean, "min": mean - 25, "max": mean + 25}
            tags = health_tags(batch.series)
            sink.writer.write(
                [Batch("health", tags | {"field": name}, windows, stats) for name in fields]
            )
