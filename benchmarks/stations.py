"""Many Ice-9 stations that append to their files as time passes."""

import multiprocessing
import os
import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from stationflow.deploy.demo.writers import ice9

_CHANNELS = 4


@contextmanager
def appending(folder: Path, stations: int, seconds: int, every_s: int = 1) -> Iterator[int]:
    """Gives the Unix time of the first append, and ends after the last."""
    first = int(time.time()) + 4
    arguments = folder, stations, first, seconds, every_s
    logger = multiprocessing.get_context("spawn").Process(target=_log, args=arguments, daemon=True)
    logger.start()
    yield first
    logger.join()


def _log(folder: Path, stations: int, first: int, seconds: int, every_s: int) -> None:
    """Station n appends the records up to second t at the time t + every_s * n / stations."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    day = datetime.fromtimestamp(first, UTC)
    paths = [folder / ice9.file_name(f"{n:04}", day) for n in range(stations)]
    files: list[int] = []
    rng = np.random.default_rng(0)
    for count in range(0, seconds, every_s):
        times = np.tile(first + count - np.arange(every_s)[::-1], stations)
        records = ice9.records(times, rng.normal(0, 99, (len(times), _CHANNELS)))
        size = len(records) // stations
        for number, path in enumerate(paths):
            time.sleep(max(0, first + count + every_s * number / stations - time.time()))
            added = records[number * size : (number + 1) * size]
            header = ice9.header(f"{number:04}", count + every_s, _CHANNELS)
            if count:
                os.pwrite(files[number], added, ice9.HEADER_BYTES + count // every_s * size)
            else:
                files.append(os.open(path, os.O_WRONLY | os.O_CREAT))
            os.pwrite(files[number], header if count else header + added, 0)
