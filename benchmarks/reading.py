"""Reading stored samples through Python, `export` and HAPI, beside InfluxDB's own answer."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from statistics import median
from urllib.parse import urlencode
from urllib.request import Request, urlopen

import numpy as np
import psutil

import stationflow
from benchmarks.record import store, table
from benchmarks.rig import Figure, fresh_site, require, timed
from stationflow.core.batch import DAY, MINUTE, SECOND
from stationflow.core.wording import stamp
from stationflow.deploy.servers.ports import free_ports
from tests.site import Site
from tests.support import ns

_START = ns("2023-01-01")
_EXPORT = "export", "--station=S", "--start=2023-01-01"
_PIECES = "import sys, stationflow; [0 for _ in stationflow.connect().pieces('S', end=sys.argv[1])]"


def measure(values: int, repeats: int) -> Iterator[Figure]:
    """One station of four channels at 1 Hz."""
    year = np.arange(_START, _START + 365 * DAY, MINUTE)
    with fresh_site() as site:
        rows, end = values // 4, _fill(site, values)[1]
        store(site, *([table("YEAR", each)] for each in np.array_split(year, 12)))
        (port,) = free_ports(0)
        site.start("web", web_listen=f"127.0.0.1:{port}").says("http://")
        network = stationflow.connect(site.influx.settings.url, site.name, home=site.home)
        hapi = f"http://127.0.0.1:{port}/hapi/data?dataset=S/logger/format-csv&start=2023&stop=2030"
        ways: dict[str, Callable[[], object]] = {
            "Python": lambda: require(len(network.read("S")), rows, "the number of rows"),
            **{
                f"`export` to {name}": lambda name=name: site.run(*_EXPORT, f"--end={end}", name)
                for name in ("x.csv", "x.parquet", "x.nc")
            },
            **{
                f"HAPI as {form}": lambda form=form: _drain(Request(f"{hapi}&format={form}"))
                for form in ("csv", "binary", "json")
            },
        }
        # Each way is timed right after InfluxDB's answer, since the machine's speed drifts.
        pairs = {
            name: [(timed(lambda: _own_answer(site)), timed(way)) for _ in range(repeats)]
            for name, way in ways.items()
        }
        own = median(own for runs in pairs.values() for own, _ in runs)
        yield Figure(f"InfluxDB's chunked answer of {values:,} samples", f"{own:.1f} s")
        for name, runs in pairs.items():
            yield Figure(f"{name} / that", f"{median(ours / own for own, ours in runs):.2f}")
        seconds = timed(lambda: require(len(network.read("YEAR", every="1h")), 8760, "the hours"))
        yield Figure("a year of hourly means of minute values", f"{seconds:.2f} s")


def memory(values: int) -> Iterator[Figure]:
    """The peak of streaming ten times these many samples, against that of streaming them once."""
    with fresh_site() as site:
        ends = _fill(site, 10 * values)
        commands = {
            "`pieces`": lambda end: [sys.executable, "-c", _PIECES, end],
            "`export` to CSV": lambda end: [
                *(sys.executable, "-m", "stationflow", *_EXPORT, f"--end={end}", "x.csv")
            ],
        }
        for name, command in commands.items():
            small, large = (_peak(site, command(end)) for end in ends)
            yield Figure(
                f"memory of {name}, ten times / once", f"{large / small:.2f}, {large / 1e6:.0f} MB"
            )


def _fill(site: Site, values: int) -> tuple[str, str]:
    """Stores the samples. Returns the times at which a tenth of them and all of them end."""
    times = _START + np.arange(values // 4) * SECOND
    for part in np.array_split(times, max(len(times) // 2_500_000, 1)):
        store(site, *([table("S", each)] for each in np.array_split(part, len(part) // 50_000)))
    return stamp(int(times[len(times) // 10])), stamp(int(times[-1]) + 1)


def _own_answer(site: Site) -> None:
    text = "SELECT a, b, c, d FROM logger WHERE station = 'S'"
    query = urlencode({"db": site.name, "epoch": "ns", "chunked": "true", "q": text})
    _drain(Request(f"{site.influx.settings.url}/query?{query}"))


def _drain(request: Request) -> None:
    with urlopen(request) as answer:
        while answer.read(1 << 20):
            pass


def _peak(site: Site, command: list[str]) -> int:
    child = psutil.Popen(command, env=site._env({}), cwd=site.root, stderr=subprocess.DEVNULL)
    peak = 0
    while child.poll() is None:
        peak = max(peak, child.memory_info().rss)
        time.sleep(0.02)
    require(child.returncode, 0, "the exit status")
    return peak
