"""How long scattered removals hold up another station, and what growing snapshots cost."""

import resource
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.rig import Figure, broker, fresh_site, require, start_pipeline, wait_for
from tests.site import Site

_COLUMNS, _DAYS = 126, 90


def _write_table(path: Path, values: np.ndarray) -> None:
    stamps = np.datetime64("2024-01-01T00:00:00") + 60 * np.arange(len(values))
    names = ",".join(f"c{number}" for number in range(values.shape[1]))
    rows = zip(stamps, values.tolist(), strict=True)
    lines = (f"{at}Z,OLD,{str(row)[1:-1].replace(' ', '')}\n" for at, row in rows)
    (draft := path.with_name(".draft")).write_text(f"time,station,{names}\n{''.join(lines)}")
    draft.rename(path)


def _live_row(site: Site) -> float:
    """The seconds until a row that another station adds can be queried."""
    started, stamp = time.monotonic(), time.time_ns()
    with (site.folder / "live.csv").open("a") as file:
        file.write("" if file.tell() else "time,station,T\n")
        file.write(f"{np.datetime64(stamp, 'ns')}Z,LIVE,1.5\n")
    query = f"SELECT T FROM logger WHERE station = 'LIVE' AND time >= {stamp}"
    wait_for(lambda: site.influx.query(query), every_s=0.05)
    return time.monotonic() - started


def _scattered(kafka: str | None, count: int) -> Figure:
    rng = np.random.default_rng(0)
    values = rng.normal(20, 5, (_DAYS * 1440, _COLUMNS)).round(1)
    with fresh_site(kafka) as site:
        if kafka:
            start_pipeline(site, "logger")
        else:
            site.start("watch", site.folder)

        def counted() -> int:
            tables = site.influx.query("""SELECT sum("count") FROM health WHERE "field" = 'c0' """)
            return tables[0].rows[0][1] if tables else 0

        _write_table(site.folder / "old.csv", values)
        wait_for(lambda: _live_row(site) and counted() == len(values), every_s=1)
        values[rng.choice(len(values), count, replace=False), 0] = np.nan
        _write_table(site.folder / "old.csv", values)
        started, delays = time.monotonic(), []
        while counted() != len(values) - count:
            delays.append(_live_row(site))
            time.sleep(0.3)
        took_s = time.monotonic() - started
        require(site.count("logger", "c0"), len(values) - count, "the count of the first column")
        require(site.count("logger", "c1"), len(values), "the count of the second column")
    what = f"{count:,} scattered removals, {'through' if kafka else 'without'} Kafka"
    waits = f"median {np.median(delays):.1f} s, longest {max(delays):.1f} s"
    return Figure(what, f"{took_s:.0f} s; another station's rows wait: {waits}")


def _snapshots(days: int) -> float:
    """The processor seconds to load a file for each day, each with the whole record so far."""
    values = np.random.default_rng(0).normal(20, 5, (days * 24, 4)).round(2)
    with fresh_site() as site:
        for day in range(1, days + 1):
            _write_table(
                site.folder / f"met_{np.datetime64('2024-01-01') + day}.csv", values[: 24 * day]
            )
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        site.run("load", site.folder)
        require(site.count("logger", "c0"), len(values), "the count")
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def scattered() -> Iterator[Figure]:
    yield _scattered(None, 1000)
    with broker() as kafka:
        yield _scattered(kafka, 1000)


def snapshots() -> Iterator[Figure]:
    few, many = _snapshots(30), _snapshots(300)
    yield Figure(
        "300 growing snapshots against 30", f"{many / few:.1f} ({many:.1f} s, {few:.1f} s)"
    )
