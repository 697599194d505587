"""Memory on a large file, many minute files, and the start of a command."""

import re
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from benchmarks.rig import (
    Figure,
    broker,
    fresh_site,
    metric,
    require,
    scratch,
    start_pipeline,
    timed,
    wait_for,
)
from stationflow.core.batch import MINUTE, SECOND
from stationflow.deploy.demo.writers import iaga2002, icebridge
from tests import samples
from tests.site import Process, Site
from tests.support import ns

_NAMES = ["Latitude(deg)", "Longitude(deg)", "Elevation(m)", "Thickness(m)", "Surface(m)"]
_ROWS_AT_ONCE = 100_000
_IDLE_S = 120


def write_flight(path: Path, size: int) -> int:
    """Returns its rows."""
    start, rng, rows = ns("2019-05-12"), np.random.default_rng(0), 0
    with path.open("wb") as file:
        file.write(icebridge.header(start, _NAMES))
        while file.tell() < size:
            times = start + (rows + np.arange(_ROWS_AT_ONCE)) * (SECOND // 500)
            columns = [rng.normal(mean, 1, _ROWS_AT_ONCE) for mean in (70, 310, 1500, 2000, 400)]
            file.write(icebridge.rows(start, times, columns))
            rows += _ROWS_AT_ONCE
    return rows


def _peak_mb(process: Process) -> float:
    status = Path(f"/proc/{process.child.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1000


def _flight(kafka: str, path: Path, rows: int) -> tuple[float, float, float]:
    with fresh_site(kafka) as site:
        consumer, watcher = start_pipeline(site, "airborne")
        path.rename(site.folder / path.name)
        values = rows * (len(_NAMES) + 3)
        seconds = timed(
            lambda: wait_for(lambda: metric(consumer, "samples_written_total") >= values, 1800, 0.5)
        )
        require(site.count("airborne", "lat"), rows, "the stored count")
        return _peak_mb(watcher), _peak_mb(consumer), seconds


def memory(megabytes: int) -> Iterator[Figure]:
    with scratch() as root, broker() as kafka:
        path = root / icebridge.file_name("BENCH", ns("2019-05-12"))
        small, large = (
            _flight(kafka, path, write_flight(path, megabytes * n)) for n in (10**5, 10**6)
        )
    for name, first, second in zip(("watcher", "consumer"), small, large, strict=False):
        figure = f"{second:.0f} MB, {second / first:.2f} times that on a tenth"
        yield Figure(f"peak memory of the {name} on a {megabytes} MB file", figure)
    yield Figure(f"time for {megabytes} MB / time for a tenth", f"{large[2] / small[2]:.1f}")


def _write_minute_files(root: Path, files: int) -> None:
    times = ns("2020-01-01") + np.arange(files) * MINUTE
    rows = iaga2002.rows(times, np.random.default_rng(0).normal(2e4, 5, (4, files)))
    header = iaga2002.header("TST", 60)
    for number, row in enumerate(rows.splitlines(True)):
        (folder := root / str(number // 1440)).mkdir(exist_ok=True)
        (folder / f"tst{number:07}vmin.min").write_bytes(header + row)


def _load_s(site: Site, folder: Path, files: int) -> float:
    seconds = timed(lambda: require(site.start("load", folder).child.wait(), 0, "the exit status"))
    require(site.count("geomag", "X"), files, "the stored count")
    return seconds


def minute_files(files: int, earlier: Path | None) -> Iterator[Figure]:
    """Their first load, a move of their folder, and a restart."""
    with fresh_site() as site:
        _write_minute_files(site.folder, files)
        loading_s = _load_s(site, site.folder, files)
        yield Figure("first load of one-record files, files/s", f"{files / loading_s:,.0f}")
        if earlier:
            with fresh_site() as other:
                other.python = str(earlier)
                ratio = _load_s(other, site.folder, files) / loading_s
            yield Figure("that / the earlier release's", f"{ratio:.2f}")
        site.folder = site.folder.rename(site.root / "moved")
        start, printed = time.perf_counter(), site.run("load", site.folder).stdout
        ratio = (time.perf_counter() - start) / loading_s
        require("; 0 values sent" in printed, True, f"whether nothing was sent ({printed})")
        yield Figure("time after a move of their folder / first load", f"{ratio:.2f}")
        runs = []
        for number in range(3):
            samples.make("ice9", f"NEW{number}", 16).write(site.folder / "0")
            start, watcher = time.perf_counter(), site.start("watch", site.folder)
            wait_for(
                lambda number=number: site.count("strain", "ch01") == 2 * number + 2, every_s=0.05
            )
            runs.append(time.perf_counter() - start)
            if number < 2:
                watcher.stop()
        yield Figure(
            f"restart over {files:,} files, until a new one is stored", f"{median(runs):.1f} s"
        )
        process = psutil.Process(watcher.child.pid)
        process.cpu_percent()
        time.sleep(_IDLE_S)
        yield Figure(f"then idle for {_IDLE_S} s", f"{process.cpu_percent():.1f} % of a core")


def start_up() -> Iterator[Figure]:
    with fresh_site() as site:
        month = samples.make("iaf", values=182_000).write(site.folder)
        for name, arguments in (
            ("`--help`", ["--help"]),
            ("`inspect` of an IAF month", ["inspect", month]),
        ):
            seconds = median(timed(lambda a=arguments: site.run(*a)) for _ in range(7))
            yield Figure(name, f"{seconds:.2f} s")
