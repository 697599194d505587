"""Many stations that append to their files as time passes. A record has four values."""

import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np

from stationflow.core.batch import SECOND
from stationflow.deploy.demo.writers import iaga2002, ice9
from tests.samples import miniseed

VALUES = 4

_NAMES = ("BattV", "AirTC", "RH", "WS_ms")
_MEANS, _SPREADS = np.array([12.8, 8, 60, 5]), np.array([0.05, 0.5, 2, 0.8])
_TOA5 = (
    '"TOA5","{0}","CR1000X","{0}","CR1000X.Std.07","CPU:met.CR1X","1234","Met"\r\n'
    '"TIMESTAMP","RECORD","BattV","AirTC","RH","WS_ms"\r\n'
    '"TS","RN","Volts","Deg C","%","m/s"\r\n"","","Smp","Smp","Smp","Smp"\r\n'
)


def _stamp(second: int, form: str) -> str:
    return time.strftime(form, time.gmtime(second))


def _csv(station: str, second: int, noise: np.ndarray) -> bytes:
    values = ",".join(f"{value:.3f}" for value in (_MEANS + _SPREADS * noise).tolist())
    return f"{_stamp(second, '%FT%TZ')},{station},{values}\n".encode()


def _toa5(station: str, second: int, noise: np.ndarray) -> bytes:
    values = ",".join(f"{value:.5g}" for value in (_MEANS + _SPREADS * noise).tolist())
    return f'"{_stamp(second, "%F %T")}",{second % 10**6},{values}\r\n'.encode()


def _iaga2002(station: str, second: int, noise: np.ndarray) -> bytes:
    values = "".join(f"{value:10.2f}" for value in (noise / 3 + (2e4, 0, 48e3, 52e3)).tolist())
    return f"{_stamp(second, '%F %T.000 %j')}   {values}\n".encode()


def _miniseed(station: str, second: int, noise: np.ndarray) -> bytes:
    start, counts = second * SECOND - SECOND * (VALUES - 1) // VALUES, (noise * 99).astype("i4")
    return miniseed.records(f"FDSN:XX_{station}_00_M_H_Z", start, counts, VALUES)[0]


def _ice9(station: str, second: int, noise: np.ndarray) -> bytes:
    return ice9.records(np.array([second]), 99 * noise[None])


@dataclass(frozen=True)
class Logger:
    """How one kind of station writes, and where its records are stored."""

    measurement: str
    field: str
    name: Callable[[str, date], str]
    header: Callable[[str, int], bytes]
    """Of a file with this many records."""
    record: Callable[[str, int, np.ndarray], bytes]
    rewrites_header: bool = False
    points: int = 1
    """In a record."""


LOGGERS = {
    "csv": Logger(
        "logger",
        "RH",
        lambda station, day: f"{station}/met_{day:%Y%m%d}.csv",
        lambda *_: f"time,station,{','.join(_NAMES)}\n".encode(),
        _csv,
    ),
    "toa5": Logger(
        "logger",
        "RH",
        lambda station, day: f"{station}_Met_{day:%Y_%m_%d}.dat",
        lambda station, _: _TOA5.format(station).encode(),
        _toa5,
    ),
    "iaga2002": Logger(
        "geomag", "X", iaga2002.file_name, lambda station, _: iaga2002.header(station), _iaga2002
    ),
    "miniseed": Logger(
        "seismic",
        "counts",
        lambda station, day: f"XX.{station}.00.MHZ.D.{day:%Y.%j}",
        lambda *_: b"",
        _miniseed,
        points=VALUES,
    ),
    "ice9": Logger(
        "strain",
        "ch01",
        ice9.file_name,
        lambda station, count: ice9.header(station, count, VALUES),
        _ice9,
        rewrites_header=True,
    ),
}


@dataclass(frozen=True)
class Network:
    """Station n appends its record of second t at the time t + every_s * n / stations."""

    kind: str
    stations: int
    every_s: int = 1
    records: int = 1
    """In an append, a second apart."""
    history: int = 0
    """The earlier records that come with the first append, if those are of one record."""
    speed: int = 1
    """Seconds of data in a second. Above 1 they start in the past, to end at the present."""
    late_s: int = 0
    """How much earlier still their times are."""
    paced_s: int = 0
    """How long they first keep pace with time. Without that, health sees one endless delivery."""
    midnight_s: int = 0
    """After this many seconds, each station goes on in a file that is named for the next day."""

    @property
    def logger(self) -> Logger:
        return LOGGERS[self.kind]

    def name(self, number: int) -> str:
        return "".join(chr(ord("A") + number // 26**place % 26) for place in (2, 1, 0))

    def delay_s(self, number: int) -> float:
        return self.every_s * number / self.stations


@contextmanager
def appending(folder: Path, network: Network, seconds: int) -> Iterator[int]:
    """Gives the Unix time of the first append, and ends after the last."""
    first = int(time.time()) + 4
    arguments = folder, network, first, seconds
    logger = multiprocessing.get_context("spawn").Process(target=_log, args=arguments, daemon=True)
    logger.start()
    yield first
    logger.join()


def _log(folder: Path, network: Network, first: int, seconds: int) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    logger, day = network.logger, datetime.fromtimestamp(first, UTC)
    files: dict[str, int] = {}
    names, rng = [*map(network.name, range(network.stations))], np.random.default_rng(0)
    for count, second in enumerate(range(first, first + seconds, network.every_s), 1):
        is_paced = second < first + network.paced_s
        records = network.records // network.speed if is_paced else network.records
        fast_from = first + network.paced_s - network.every_s
        behind = (network.speed - 1) * (first + seconds - max(second, fast_from))
        behind += network.late_s
        for number, (name, noise) in enumerate(
            zip(names, rng.normal(size=(len(names), records, VALUES)), strict=True)
        ):
            rows = enumerate(noise, second - behind + 1 - len(noise))
            record = b"".join(logger.record(name, at, row) for at, row in rows)
            time.sleep(max(0, second + network.delay_s(number) - time.time()))
            if count == 1 or second == first + network.midnight_s:
                path = folder / logger.name(name, day + timedelta(count > 1))
                path.parent.mkdir(exist_ok=True)
                files[name] = os.open(path, os.O_WRONLY | os.O_CREAT)
                past = enumerate(rng.normal(size=(network.history, VALUES)), -network.history)
                earlier = (
                    logger.record(name, second + n * network.every_s, row) for n, row in past
                )
                record = b"".join([logger.header(name, len(noise)), *earlier, record])
            os.write(files[name], record)
            if count > 1 and logger.rewrites_header:
                os.pwrite(files[name], logger.header(name, count * len(noise)), 0)
