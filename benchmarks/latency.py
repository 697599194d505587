"""From an append to its being queryable, with many stations that each add a record a second."""

import time
from collections.abc import Iterator
from statistics import median

import numpy as np

from benchmarks.corpus import Corpus, make_corpus
from benchmarks.rig import Figure, broker, fresh_site, require, scratch, start_pipeline, wait_for
from benchmarks.stations import appending
from stationflow.core.batch import SECOND
from tests.site import Site

_WARM_UP_S = 12
_PROBED_STATIONS = 50
_PROBE_S = 0.02


def _delays(site: Site, stations: int, first: int, seconds: int) -> list[float]:
    """Asks for each record of some stations from when it is appended until it is there."""
    probed = range(0, stations, stations // _PROBED_STATIONS)
    due = dict.fromkeys(probed, first + _WARM_UP_S)
    delays = []
    while due and time.time() < first + seconds + 120:
        asked = [n for n, second in due.items() if second + n / stations < time.time()]
        statements = [
            f"SELECT ch01 FROM strain WHERE station = '{n:04}' AND time >= {due[n] * SECOND}"
            for n in asked
        ]
        results = site.influx.query_many(statements)
        for number, tables in zip(asked, results, strict=True):
            for _ in tables[0].rows if tables else ():
                delays.append(time.time() - due[number] - number / stations)
                due[number] += 1
            if due[number] == first + seconds:
                del due[number]
        time.sleep(_PROBE_S)
    require(len(delays), len(probed) * (seconds - _WARM_UP_S), "the number of records seen")
    return delays


def _run(kafka: str, stations: int, seconds: int, backfill: Corpus | None) -> list[float]:
    seconds += _WARM_UP_S
    with fresh_site(kafka) as site:
        start_pipeline(site, "strain")
        with appending(site.folder, stations, seconds) as first:
            time.sleep(first + _WARM_UP_S - 2 - time.time())
            if backfill:
                backfill.land_in(site.folder)
            delays = _delays(site, stations, first, seconds)
        live = f"SELECT count(ch01) FROM strain WHERE time >= {first * SECOND}"
        if backfill:
            unfinished = site.count("strain", "ch08") < sum(map(len, backfill.truth))
            require(unfinished, True, "a backfill that lasted throughout")
        wait_for(lambda: site.influx.query(live)[0].rows[0][1] == stations * seconds, 120, 1)
    return delays


def measure(stations: list[int], seconds: int, repeats: int) -> Iterator[Figure]:
    with scratch() as root, broker() as kafka:
        backfill = make_corpus(root, "ice9", 3_000_000 * seconds)
        for count, corpus in [*((each, None) for each in stations), (stations[0], backfill)]:
            runs = [
                np.percentile(_run(kafka, count, seconds, corpus), [50, 99]) for _ in range(repeats)
            ]
            p50, p99 = (1000 * median(each) for each in zip(*runs, strict=True))
            during = " during a backfill" if corpus else ""
            yield Figure(
                f"append to queryable, {count} stations{during}",
                f"p50 {p50:.0f} ms, p99 {p99:.0f} ms",
            )
