"""Runs the benchmarks and prints their figures as a Markdown table."""

import argparse
import compileall
import os
import platform
from pathlib import Path

import stationflow
from benchmarks import (
    capacity,
    footprint,
    idle_shards,
    live,
    minute_files,
    reading,
    record,
    releases,
    removals,
    rivals,
    servers,
    status_page,
    tables,
    throughput,
)
from benchmarks.corpus import VALUES_PER_FILE
from benchmarks.stations import LOGGERS
from stationflow.cli.terminal.signals import interrupt_on_signals

_MINUTE_FILES = 6000
HEADLINES = ["minute-files", "tenfold", "midnight", "appends", "throughput"]
PARTS = {
    "throughput": lambda o: throughput.measure(o.formats, o.values, o.repeats),
    "releases": lambda o: (
        releases.measure(o.formats, o.values, o.repeats, o.earlier) if o.earlier else ()
    ),
    "servers": lambda o: servers.measure(o.influxd, o.formats, o.values, o.repeats),
    "telegraf": lambda o: (
        rivals.against_telegraf(o.telegraf, o.values // 2, o.repeats) if o.telegraf else ()
    ),
    "magpy": lambda o: rivals.against_magpy(o.magpy) if o.magpy else (),
    "appends": lambda o: live.appends(o.loggers, o.stations, o.seconds, o.repeats, o.telegraf),
    "steady": lambda o: live.steady(o.stations, o.telegraf),
    "minutely": lambda o: live.minutely(o.stations),
    "crowded": lambda o: live.crowded(o.stations, o.seconds),
    "live-memory": lambda o: live.memory(4 * o.stations, o.minutes, o.speed),
    "memory": lambda o: footprint.memory(o.megabytes),
    "tables": lambda o: tables.measure(o.megabytes, o.repeats, o.earlier),
    "minute-files": lambda o: minute_files.measure(_MINUTE_FILES, o.repeats, o.telegraf),
    "tenfold": lambda o: minute_files.tenfold(_MINUTE_FILES),
    "midnight": lambda o: live.midnight(o.stations),
    "one-record-files": lambda o: footprint.minute_files(o.files, o.earlier),
    "year-report": lambda o: record.year_report(o.stations),
    "pruning": lambda o: record.pruning(next(iter(o.influxd), None)),
    "reading": lambda o: reading.measure(o.values * 5 // 4, o.repeats),
    "reading-memory": lambda o: reading.memory(o.values * 5 // 4),
    "removals": lambda o: removals.scattered(),
    "snapshots": lambda o: removals.snapshots(),
    "start-up": lambda o: footprint.start_up(),
    "status-page": lambda o: status_page.measure(o.repeats),
    "page-readers": lambda o: status_page.readers(),
    "capacity": lambda o: capacity.measure(o.values),
    "idle-shards": lambda o: idle_shards.measure(o.repeats),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS)
    parser.add_argument("--long", action="store_true", help="run every part, three times: hours")
    parser.add_argument(
        "--formats", nargs="+", choices=VALUES_PER_FILE, default=list(VALUES_PER_FILE)
    )
    parser.add_argument("--loggers", nargs="+", choices=LOGGERS)
    parser.add_argument("--values", type=int, default=8_000_000, help="of each format")
    parser.add_argument("--repeats", type=int, help="of each comparison")
    parser.add_argument("--stations", type=int, default=500)
    parser.add_argument("--seconds", type=int, help="of each live run")
    parser.add_argument("--minutes", type=int, default=120, help="of data in the run for memory")
    parser.add_argument("--speed", type=int, choices=(1, 2, 3, 6), default=1, help="of that run")
    parser.add_argument("--megabytes", type=int, default=1000, help="of the large text file")
    parser.add_argument("--files", type=int, default=100_000, help="of one record each")
    parser.add_argument(
        "--earlier", type=Path, help="a Python that has another release, to compare with"
    )
    parser.add_argument("--influxd", type=Path, nargs="+", default=[], help="programs to load into")
    parser.add_argument("--telegraf", type=Path, help="a telegraf binary to compare with")
    parser.add_argument("--magpy", type=Path, help="a Python that has geomagpy, to compare with")
    if parser.parse_args().long:
        parser.set_defaults(only=[*PARTS], loggers=[*LOGGERS], repeats=3, seconds=60)
    else:
        parser.set_defaults(only=HEADLINES, loggers=["csv"], repeats=1, seconds=30)
    options = parser.parse_args()
    interrupt_on_signals()  # So that the servers are stopped.
    compileall.compile_dir(stationflow.__path__[0], quiet=1)  # As installing it does.
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| What | Measured |\n|---|---|")
    for name in options.only:
        for figure in PARTS[name](options):
            print(f"| {figure.what} | {figure.value} |", flush=True)


if __name__ == "__main__":
    main()
