"""The status page of a large network and of a wide station, and what many readers cost."""

import re
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from statistics import median
from urllib.request import urlopen

import numpy as np
from playwright.sync_api import Page, sync_playwright

from benchmarks.record import store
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
_RANGES = ("1h", "24h", "2d", "3d", "7d", "29d", "60d", "1y")
# The interval in seconds, the days and the channels.
_YEARS = {"MINUTES": (60, 365, 12), "SECONDS": (1, 60, 4)}
_DESCRIPTIONS = {
    name: f"{width} channels every {interval_s} s for {days} days"
    for name, (interval_s, days, width) in _YEARS.items()
}
_PROFILE = Profile(interval_s=1)


def measure(repeats: int, days: int = 30) -> Iterator[Figure]:
    """A page is ready when Chromium has drawn it. No answer of the server is cached by then."""
    with fresh_site() as site, sync_playwright() as playwright:
        site.configure(_positions())
        _fill(site, days)
        _fill_years(site)
        server = site.start("web", "--listen=127.0.0.1:0")
        server.says("Status page")
        (root,) = re.findall(r"Status page: (\S+)", server.log)
        bars_s = timed(
            lambda: wait_for(lambda: _get(root).count('class="bar"') == _STATIONS, 300, 1)
        )
        yield Figure(f"status page: the first bars of {days} days, s", f"{bars_s:.0f}")
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(root)
        require(page.locator(".stations tbody tr").count(), _STATIONS, "the number of rows")
        require(page.locator(".marker").count() > 20, True, "a map with markers")
        seconds = [_ready_s(page, root) for _ in range(max(repeats, 9))]
        yield Figure(
            f"status page: the network of {_STATIONS} stations, with its map",
            f"{median(seconds):.2f} s (at most {max(seconds):.2f})",
        )
        for station, what in {"WIDE": f"{_WIDE_CHANNELS} channels", **_DESCRIPTIONS}.items():
            runs = {
                length: [_range_s(page, f"{root}station/{station}", length, n) for n in range(3)]
                for length in _RANGES
            }
            figures = ", ".join(f"{length} {median(own):.2f}" for length, own in runs.items())
            yield Figure(f"status page: a station of {what}, s by range", figures)


def readers(days: int = 30) -> Iterator[Figure]:
    with fresh_site() as site:
        _fill(site, days)
        server = site.start("web", "--listen=127.0.0.1:0")
        server.says("Status page")
        (root,) = re.findall(r"Status page: (\S+)", server.log)
        urls = [root, f"{root}station/WIDE"]
        one, many = (_queries(site, urls, count) for count in (1, _READERS))
        yield Figure(f"status page: queries for {_READERS} readers / for one", f"{many} / {one}")


def _positions() -> str:
    places = np.random.default_rng(0).uniform((35, -10), (70, 40), (_STATIONS, 2))
    return "".join(
        f"[stations.S{n:03}]\nlat = {lat}\nlon = {lon}\n"
        for n, (lat, lon) in enumerate(places[1:], 1)
    )


def _ready_s(page: Page, url: str) -> float:
    def load() -> None:
        require(page.goto(url).status, 200, "the page's status")
        page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")

    return timed(load)


def _range_s(page: Page, url: str, length: str, run: int) -> float:
    """Each run's range is a second longer, so that it is read anew."""
    seconds = _ready_s(page, f"{url}?range={length}{run}s")
    require(page.locator("path.line").count() > 2, True, "the plots")
    return seconds


def _fill_years(site: Site) -> None:
    """Loggers with all their samples, up to now. One of the channels is a direction."""
    rng, now = np.random.default_rng(0), time.time_ns() // SECOND * SECOND
    for station, (interval_s, days, width) in _YEARS.items():
        times = np.arange(now - days * DAY, now, interval_s * SECOND)
        for part in np.array_split(times, len(times) * width // 1_000_000):
            fields = {f"c{n}": rng.normal(0, 9, len(part)).round(1) for n in range(width - 1)}
            fields["WindDir"] = rng.normal(0, 30, len(part)).round() % 360
            store(site, [Batch("logger", {"station": station}, part, fields, Profile(None, 21600))])


def _get(url: str) -> str:
    with urlopen(url) as answer:
        return answer.read().decode()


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
