"""Simulated stations that write real formats at the present time. Five of them develop a fault."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import SECOND, Times
from stationflow.deploy.demo.writers import iaf, iaga2002, ice9, ice_plasma, icebridge, iowa

FOLDER = "simulated"
FAULTS_AFTER_S = 20
REMOTE_STATION = "SIM-flight"
"""The station that is fetched from a web server."""

_DAY_S = 86400
_HOUR_MS = 3_600_000
_FIELD_NT = np.array([[20_900.0], [1_400.0], [43_700.0]])
_FILES_KEPT = 10
_RIVER_INTERVAL_S = 10

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Stretch:
    """Some seconds of one station, all in one of its files."""

    folder: Path
    seconds: Times
    faulty: NDArray[np.bool_]
    rng: np.random.Generator

    @property
    def start(self) -> datetime:
        return datetime.fromtimestamp(int(self.seconds[0]), UTC)

    def append(self, name: str, header: bytes, records: bytes) -> Path:
        with (self.folder / name).open("ab") as file:
            file.write(records if file.tell() else header + records)
        return self.folder / name

    def overwrite(self, name: str, offset: int, data: bytes) -> None:
        (self.folder / name).touch()
        with (self.folder / name).open("r+b") as file:
            file.seek(offset)
            file.write(data)


def _wave(seconds: Times | Floats, period_s: float, phase: float = 0.0) -> Floats:
    return np.sin(2 * np.pi * seconds / period_s + phase)


def _magnetic_field(seconds: Times) -> Floats:
    """The components X, Y and Z on a quiet day, with pulsations."""
    swings = [
        14 * _wave(seconds, _DAY_S, phase) + 2 * _wave(seconds, 780, phase) for phase in (0, 2, 4)
    ]
    field: Floats = _FIELD_NT + swings
    return field


def _strainmeter(stretch: Stretch, code: str, fault: str = "") -> None:
    seconds = stretch.seconds[~stretch.faulty] if fault == "silent" else stretch.seconds
    if not len(seconds):
        return
    tides = [9000 * _wave(seconds, 44_714, n) + 300 * _wave(seconds, 400, n) for n in range(4)]
    counts = np.array(tides).T + stretch.rng.normal(0, 12, (len(seconds), 4))
    if fault == "clipping":
        counts[stretch.faulty, 1] = 32_767 + 4000 * _wave(seconds[stretch.faulty], 17)
    name = ice9.file_name(code, stretch.start)
    records = ice9.records(seconds, counts.clip(-32_768, 32_767).astype(np.int16))
    size = stretch.append(name, ice9.header(code, 0, 4), records).stat().st_size
    count = (size - ice9.HEADER_BYTES) * len(seconds) // len(records)
    stretch.overwrite(name, 0, ice9.header(code, count, 4))


def _magnetometer(stretch: Stretch) -> None:
    field = _magnetic_field(stretch.seconds)
    values = np.vstack([field, np.linalg.norm(field, axis=0)])
    values += stretch.rng.normal(0, 0.03, values.shape)
    values[1, stretch.faulty & (stretch.seconds % 7 == 0)] += 12
    header = iaga2002.header("SIV", position=(60.1, -1.2))
    rows = iaga2002.rows(stretch.seconds * SECOND, values)
    stretch.append(iaga2002.file_name("SIV", stretch.start), header, rows)


def _observatory(stretch: Stretch) -> None:
    """Lays a day out with fill values, and fills it in minute by minute."""
    if not (stretch.seconds % 60 == 0).any():
        return
    day = stretch.start
    minutes = stretch.seconds[0] // _DAY_S * _DAY_S + np.arange(0, _DAY_S, 60)
    values = np.vstack([_magnetic_field(minutes), np.zeros(len(minutes))])
    values += np.random.default_rng(day.toordinal()).normal(0, 0.15, values.shape)
    values[:, minutes > stretch.seconds[-1]] = np.nan
    record = iaf.day_record("SIM", day, values, (47.9, 15.9), k=np.arange(8) % 3)
    stretch.overwrite(f"sim{day:%Y%m%d}.bin", 0, record)


def _plasma_wave(stretch: Stretch) -> None:
    seconds = stretch.seconds
    for sensor, width in (("E", 16), ("B", 8)):
        channel = np.arange(width)
        peak = width / 2 + width / 4 * _wave(seconds, 300)[:, None]
        decades = -4 - channel / 6 + 1.5 * np.exp(-((channel - peak) ** 2) / 2)
        values = 10 ** (decades + stretch.rng.normal(0, 0.05, decades.shape))
        if sensor == "B":
            values[seconds[:, None] % width != channel] = np.nan
        first_ms = int(seconds[0]) % _DAY_S * 1000
        last_ms = first_ms - first_ms % _HOUR_MS + _HOUR_MS - 1000
        header = ice_plasma.header(stretch.start, first_ms, last_ms)
        rows = ice_plasma.rows(seconds % _DAY_S * 1000, values)
        name = ice_plasma.file_name(sensor, stretch.start)
        stretch.append(name, header + ice_plasma.subheader(sensor), rows)


def _waveform(stretch: Stretch) -> None:
    """Writes a waveform with a whistler every six seconds."""
    since = (stretch.seconds[:, None] % 6 + np.arange(6400) / 6400).ravel()
    tone = 60 * np.exp(-since / 4) * np.sin(2 * np.pi * 2700 * np.log1p(since / 3))
    samples = (128 + tone + stretch.rng.normal(0, 6, len(since))).astype(np.uint8).reshape(-1, 64)
    label = stretch.folder / iowa.label_name(stretch.start)
    if not label.exists():
        label.write_bytes(iowa.label("SIMULATED", stretch.start, 1000))
    stretch.append(
        iowa.file_name(stretch.start), b"", iowa.rows(stretch.start.second * 1000, samples)
    )


def _flight(stretch: Stretch) -> None:
    """Writes a flight that circles over an ice sheet."""
    seconds = stretch.seconds
    lat, lon = 72.5 + 0.6 * _wave(seconds, 3000), -38.5 + 2 * _wave(seconds, 3000, np.pi / 2)
    thickness = 2600 + 300 * _wave(seconds, 420) + stretch.rng.normal(0, 8, len(seconds))
    day = int(seconds[0]) // _DAY_S * _DAY_S * SECOND
    header = icebridge.header(day, ["Latitude(deg)", "Longitude(deg)", "Ice_Thickness(m)"])
    rows = icebridge.rows(day, seconds * SECOND, [lat, lon, thickness])
    stretch.append(icebridge.file_name("SIMFLIGHT", day), header, rows)


def _weather(stretch: Stretch) -> None:
    """Writes a weather station whose battery fails."""
    seconds, noise = stretch.seconds, stretch.rng.normal(0, 1, (3, len(stretch.seconds)))
    air = 4 + 3 * _wave(seconds, _DAY_S) + 0.4 * _wave(seconds, 900) + 0.03 * noise[0]
    humidity = 78 - 9 * _wave(seconds, _DAY_S) + 0.3 * noise[1]
    battery = np.where(stretch.faulty, 9.1, 12.6) + 0.01 * noise[2]
    stamps = np.datetime_as_string(seconds.astype("datetime64[s]"), timezone="UTC")
    rows = zip(stamps, air, humidity, battery, strict=True)
    text = "".join("{},{:.2f},{:.1f},{:.2f}\n".format(*row) for row in rows)
    header = b"time,AirTemp (degC),RH (%),BattV (V)\n"
    stretch.append(f"met_{stretch.start:%Y-%m-%d}.csv", header, text.encode())


def _river(stretch: Stretch) -> None:
    """Writes a sonde whose conductivity jumps to a value that would be right in another river.

    Only its history shows that to be a fault.
    """
    due = stretch.seconds % _RIVER_INTERVAL_S == 0
    seconds, noise = stretch.seconds[due], stretch.rng.normal(0, 1, (2, int(due.sum())))
    water = 9 + 1.5 * _wave(seconds, _DAY_S) + 0.01 * noise[0]
    conductivity = 370 + 6 * _wave(seconds, _DAY_S, 1) + 0.2 * noise[1] - 180 * stretch.faulty[due]
    stamps = np.datetime_as_string(seconds.astype("datetime64[s]"), timezone="UTC")
    rows = zip(stamps, water, conductivity, strict=True)
    if text := "".join("{},{:.2f},{:.1f}\n".format(*row) for row in rows):
        header = b"time,WaterTemp (degC),SpCond (uS/cm)\n"
        stretch.append(f"sonde_{stretch.start:%Y-%m-%d}.csv", header, text.encode())


@dataclass(frozen=True)
class Simulated:
    """A simulated station: its writer, and how its files are cut."""

    write: Callable[[Stretch], None]
    file_s: int
    """The station starts a new file after this many seconds."""
    history_s: int = 1800


STATIONS = {
    "SIM-strain-1": Simulated(partial(_strainmeter, code="SIM1"), _DAY_S),
    "SIM-strain-2": Simulated(partial(_strainmeter, code="SIM2", fault="clipping"), _DAY_S),
    "SIM-strain-3": Simulated(partial(_strainmeter, code="SIM3", fault="silent"), _DAY_S),
    "SIM-magnetometer": Simulated(_magnetometer, _DAY_S),
    "SIM-observatory": Simulated(_observatory, _DAY_S, history_s=2 * _DAY_S),
    "SIM-plasma-wave": Simulated(_plasma_wave, 3600),
    "SIM-waveform": Simulated(_waveform, 60, history_s=30),
    "SIM-flight": Simulated(_flight, _DAY_S),
    "SIM-weather": Simulated(_weather, _DAY_S),
    "SIM-river": Simulated(_river, 4 * _DAY_S, history_s=16 * _DAY_S),
}
FAULTS = {
    "SIM-strain-2": "clipping",
    "SIM-strain-3": "silent",
    "SIM-magnetometer": "spikes",
    "SIM-weather": "out_of_range",
    "SIM-river": "jump",
}
RULES = [{"match": f"{FOLDER}/{name}/*", "station": name} for name in STATIONS]
"""`[[files]]` rules, since most formats have no room for a name that says "simulated"."""


class Demo:
    """All simulated stations, writing into one folder."""

    def __init__(self, folder: Path, now_s: float, served: Path | None = None) -> None:
        """Starts anew in the subfolder `simulated`, and touches nothing beside it.

        With `served`, one station writes into that folder instead.
        """
        self._folders = {name: folder / FOLDER / name for name in STATIONS}
        if served:
            self._folders[REMOTE_STATION] = served / REMOTE_STATION
        self._faults_from = int(now_s) + FAULTS_AFTER_S
        self._next = {name: int(now_s) - each.history_s for name, each in STATIONS.items()}
        self._rng = np.random.default_rng(0)
        for old in (folder / FOLDER, self._folders[REMOTE_STATION]):
            shutil.rmtree(old, ignore_errors=True)

    def write_until(self, now_s: float) -> None:
        for name, station in STATIONS.items():
            folder = self._folders[name]
            folder.mkdir(parents=True, exist_ok=True)
            # After a laptop's sleep, write no more history than at the start.
            first = max(self._next[name], int(now_s) - station.history_s)
            for seconds in _by_file(first, int(now_s), station.file_s):
                station.write(Stretch(folder, seconds, seconds >= self._faults_from, self._rng))
            self._next[name] = max(first, int(now_s))
            for old in sorted(folder.iterdir(), key=lambda path: path.stat().st_mtime)[
                :-_FILES_KEPT
            ]:
                old.unlink()


def _by_file(first: int, stop: int, file_s: int) -> Iterator[Times]:
    while first < stop:
        end = min(stop, (first // file_s + 1) * file_s)
        yield np.arange(first, end)
        first = end
