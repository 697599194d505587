"""The processor time of loading minute files: against Telegraf, by format, and at ten times."""

import os
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from benchmarks import rivals
from benchmarks.rig import Figure, fresh_site, require, scratch
from benchmarks.stations import LOGGERS, VALUES, Network
from stationflow.deploy.demo.writers import iowa
from tests.site import Site

_STATIONS, _ROWS = 50, 60
_START_S = 1_717_200_000
_NAMES = {
    "csv": "met_{time:%Y%m%d_%H%M}.csv",
    "toa5": "TOA5_{station}_Met_{time:%Y_%m_%d_%H%M}.dat",
    "iaga2002": "{station}{time:%Y%m%d%H%M}vsec.sec",
    "ice9": "{time:%Y%j%H%M}.{station}.1s",
}
# An Iowa file of one second costs more for each value than one of a whole minute.
_IOWA_ROWS, _IOWA_WIDTH = 100, 64


@dataclass(frozen=True)
class Files:
    folder: Path
    measurement: str
    field: str
    rows: int
    values: int


@dataclass(frozen=True)
class Cost:
    processor_s: float
    peak_mb: float


def write_files(folder: Path, kind: str, files: int) -> Files:
    """As many values as `files` tables of a minute have."""
    rng, values = np.random.default_rng(0), files * _ROWS * VALUES
    if kind == "iowa":
        folder.mkdir()
        for number in range(count := values // (_IOWA_ROWS * _IOWA_WIDTH)):
            minute = datetime.fromtimestamp(_START_S + 60 * number, UTC)
            samples = rng.normal(128, 10, (_IOWA_ROWS, _IOWA_WIDTH)).astype(np.uint8)
            (folder / iowa.file_name(minute)).write_bytes(iowa.rows(0, samples))
            (folder / iowa.label_name(minute)).write_bytes(iowa.label("SIM", minute, 1000))
        rows = count * _IOWA_ROWS * _IOWA_WIDTH
        return Files(folder, "waveform", "amplitude", rows, rows)
    logger, network = LOGGERS[kind], Network(kind, _STATIONS)
    for number in range(files):
        station, start = network.name(number % _STATIONS), _START_S + number // _STATIONS * 60
        noise = enumerate(rng.normal(size=(_ROWS, VALUES)), start)
        name = _NAMES[kind].format(station=station, time=datetime.fromtimestamp(start, UTC))
        (path := folder / station / name).parent.mkdir(parents=True, exist_ok=True)
        records = (logger.record(station, *each) for each in noise)
        path.write_bytes(b"".join([logger.header(station, _ROWS), *records]))
        os.utime(path, (start + 60, start + 60))
    return Files(folder, logger.measurement, logger.field, files * _ROWS, values)


def _cost(files: Files, telegraf: Path | None = None) -> Cost:
    with fresh_site() as site:
        process, peak = psutil.Process(_start(site, files, telegraf).pid), 0
        # The peak that the system reports for a child includes its parent's.
        while process.status() != psutil.STATUS_ZOMBIE:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        _, status, usage = os.wait4(process.pid, 0)
        require(status, 0, "the exit status")
        require(site.count(files.measurement, files.field), files.rows, "the stored count")
    return Cost(usage.ru_utime + usage.ru_stime, peak / 1e6)


def _start(site: Site, files: Files, telegraf: Path | None) -> subprocess.Popen[bytes]:
    if telegraf:
        return subprocess.Popen(
            rivals.load_tables(telegraf, site, files.folder), stderr=subprocess.DEVNULL
        )
    return site.start("load", files.folder, "--no-kafka").child


def _ratio(above: Sequence[Cost], below: Sequence[Cost]) -> float:
    return median(a.processor_s / b.processor_s for a, b in zip(above, below, strict=True))


def measure(count: int, repeats: int, telegraf: Path | None) -> Iterator[Figure]:
    with scratch() as root:
        kinds = {kind: write_files(root / kind, kind, count) for kind in (*_NAMES, "iowa")}
        runs: dict[str, list[Cost]] = {name: [] for name in (*kinds, "Telegraf")}
        for _ in range(repeats):
            runs["Telegraf"] += [_cost(kinds["csv"], telegraf)] if telegraf else []
            for kind, files in kinds.items():
                runs[kind].append(_cost(files))
    seconds = median(each.processor_s for each in runs["csv"])
    yield Figure(f"{count:,} CSV minute files, processor time", f"{seconds:.1f} s")
    if telegraf:
        yield Figure("that / Telegraf's", f"{_ratio(runs['csv'], runs['Telegraf']):.2f}")
    for kind in [*kinds][1:]:
        ratio = _ratio(runs[kind], runs["csv"]) * kinds["csv"].values / kinds[kind].values
        yield Figure(f"{kind} minute files, time for each value / CSV's", f"{ratio:.2f}")


def tenfold(count: int) -> Iterator[Figure]:
    with scratch() as root:
        few, many = (_cost(write_files(root / str(n), "csv", n)) for n in (count, 10 * count))
    what = f"{10 * count:,} CSV minute files / {count:,}"
    yield Figure(f"{what}: time for each file", f"{_ratio([many], [few]) / 10:.2f}")
    yield Figure(f"{what}: memory", f"{many.peak_mb / few.peak_mb:.2f} ({many.peak_mb:.0f} MB)")
