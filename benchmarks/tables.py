"""Decoding tables alone: speed against another release, memory, and a large foreign file."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.footprint import write_flight
from benchmarks.rig import Figure, require, scratch
from benchmarks.stations import LOGGERS, VALUES
from stationflow.deploy.demo.writers import icebridge
from tests.support import ns

_MEGABYTE = 10**6
_START_S = 1_700_000_000
_DECODE = """
import json, re, sys, time
import polars, stationflow
start = time.process_time()
rows = sum(len(each) for each in stationflow.read(sys.argv[1], on_problem=id) if each.profile)
peak_kb = re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0]
print(json.dumps([rows, time.process_time() - start, int(peak_kb) / 1000]))
"""


def _write(root: Path, kind: str, size: int) -> tuple[Path, int]:
    """The file and its rows."""
    if kind == "icebridge":
        path = root / icebridge.file_name("BENCH", ns("2019-05-12"))
        return path, write_flight(path, size)
    path, logger, rng, rows = root / f"{kind}.txt", LOGGERS[kind], np.random.default_rng(0), 0
    with path.open("wb") as file:
        file.write(logger.header("ABC", 0))
        while file.tell() < size:
            noise = enumerate(rng.normal(size=(10_000, VALUES)), _START_S + rows)
            file.writelines(logger.record("ABC", *each) for each in noise)
            rows += 10_000
    return path, rows


def _decode(python: str | Path, path: Path, rows: int) -> tuple[float, float]:
    """Seconds of processor time, and the peak of memory in MB."""
    command = [python, "-c", _DECODE, path]
    answer = subprocess.run(command, check=True, capture_output=True, cwd=path.parent)
    found, seconds, peak_mb = json.loads(answer.stdout)
    require(found, rows, "the number of rows")
    return seconds, peak_mb


def measure(megabytes: int, repeats: int, earlier: Path | None) -> Iterator[Figure]:
    with scratch() as root:
        for kind in ("csv", "toa5", "icebridge") if earlier else ():
            table = _write(root, kind, megabytes * _MEGABYTE // 10)
            pairs = (
                [_decode(each, *table)[0] for each in (earlier, sys.executable)]
                for _ in range(repeats)
            )
            ratio = median(then / now for then, now in pairs)
            yield Figure(f"{kind}: speed of decoding / the earlier release's", f"{ratio:.2f}")
        small, large = (
            _decode(sys.executable, *_write(root, "csv", megabytes * _MEGABYTE // share))[1]
            for share in (10, 1)
        )
        figure = f"{large:.0f} MB, {large / small:.2f} times that on a tenth"
        yield Figure(f"peak memory on {megabytes} MB of CSV", figure)
        line = "Jun 13 14:05:01 hut kernel: usb 1-1, new device; number 7 using dwc_otg\n"
        (log := root / "syslog").write_text("-- start --\n" + line * (100 * _MEGABYTE // len(line)))
        seconds = _decode(sys.executable, log, 0)[0]
        yield Figure("finding no table in a 100 MB system log", f"{seconds:.2f} s")
