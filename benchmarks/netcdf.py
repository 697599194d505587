"""Decoding netCDF, against the time that netCDF4 takes to read the same variables.

Run it as `python -m benchmarks.netcdf`.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import netCDF4
import numpy as np

import stationflow
from benchmarks.rig import Figure, require, scratch
from stationflow.ingest.formats import netcdf


@dataclass(frozen=True)
class Case:
    title: str
    kind: str
    records: int
    variables: int
    compressed: bool = False
    unlimited: bool = True


CASES = (
    Case("netCDF 3, a day of minutes", "NETCDF3_CLASSIC", 1440, 50),
    Case("netCDF 4, a day of minutes", "NETCDF4", 1440, 50),
    Case("netCDF 3, records", "NETCDF3_64BIT_OFFSET", 1_000_000, 10),
    Case("netCDF 4, compressed", "NETCDF4", 1_000_000, 10, compressed=True),
    Case("netCDF 4, contiguous", "NETCDF4", 1_000_000, 10, unlimited=False),
)


def _write(path: Path, case: Case, records: int) -> None:
    """Singles with fill values and a valid range, as a weather station's files have."""
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(path, "w", format=case.kind) as file:
        file.station_id = "BENCH"
        file.createDimension("time", None if case.unlimited else records)
        file.createVariable("time", "f8", ["time"]).units = "seconds since 2024-01-01"
        names = [f"v{number}" for number in range(case.variables)]
        for name in names:
            variable = file.createVariable(
                name, "f4", ["time"], zlib=case.compressed, fill_value=-9999
            )
            variable.setncatts({"units": "degC", "valid_range": np.float32([-90, 90])})
        file["time"][:] = np.arange(records)
        for name in names:
            values = np.round(rng.normal(9, 3, records), 2)
            file[name][:] = np.where(rng.random(records) < 0.01, -9999, values)


def _by_library(path: Path) -> list[np.ndarray]:
    with netCDF4.Dataset(path) as file:
        return [variable[:] for variable in file.variables.values()][1:]


def _by_decoder(path: Path) -> Iterable[object]:
    return netcdf.FORMAT.read_whole(stationflow.Source(path, b""), path)


def _seconds(read: Callable[[Path], Iterable[object]], path: Path) -> float:
    start = time.perf_counter()
    for _ in read(path):
        pass
    return time.perf_counter() - start


def measure(share: float, repeats: int) -> Iterator[Figure]:
    for case in CASES:
        with scratch() as root:
            records = min(case.records, max(round(1_000_000 * share), 1440))
            _write(path := root / "met.nc", case, records)
            # This also starts the worker process, as a watcher's first file does.
            columns = [c for b in stationflow.read(path) if b.profile for c in b.fields.values()]
            wanted = sum(each.count() for each in _by_library(path))
            require(sum(np.isfinite(each).sum() for each in columns), wanted, "the count of values")
            ways = _by_library, _by_decoder, stationflow.read
            runs = [[_seconds(way, path) for way in ways] for _ in range(repeats)]
            library, decoder, whole = map(median, zip(*runs, strict=True))
            yield Figure(
                f"{case.title}, {records * case.variables:,} values",
                f"netCDF4 {library * 1000:.1f} ms; the decoder {decoder / library:.2f} times that;"
                f" with the worker process {whole / library:.2f}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="of the large files' size")
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    for figure in measure(arguments.share, arguments.repeats):
        print(f"{figure.what}: {figure.value}", flush=True)
