"""Loads a folder of minute files, moves it, and loads it again."""

import argparse
import resource
import time
from collections.abc import Callable

import numpy as np

from benchmarks.rig import fresh_site, require, stored_values
from stationflow.cli.signals import interrupt_on_signals


def _measured(action: Callable[[], str]) -> tuple[str, float, float]:
    """What a command printed, its seconds, and its processor seconds."""
    start, before = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    printed = action()
    used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return printed, time.perf_counter() - start, used


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.moves", description=__doc__)
    parser.add_argument("--files", type=int, default=100_000)
    count = parser.parse_args().files
    interrupt_on_signals()  # So that the server is stopped.
    with fresh_site() as site:
        (old := site.folder / "old" / "hut").mkdir(parents=True)
        for minute in range(count):
            at = np.datetime64("2024-01-01T00:00") + minute
            name = f"met_{at}.csv".replace(":", "")
            (old / name).write_text(f"time,station,T\n{at}:00Z,HUT,{minute}\n")

        def load() -> str:
            process = site.start("load", site.folder, log_level="error")
            require(process.child.wait(), 0, "the exit status")
            return process.log

        _, first_s, first_cpu_s = _measured(load)
        size = (site.home / "ledger.sqlite").stat().st_size
        old.parent.rename(site.folder / "new")
        printed, second_s, second_cpu_s = _measured(load)
        require("; 0 values sent" in printed, True, f"whether nothing was sent ({printed})")
        require(stored_values(site, "logger"), count, "the count of values")
    print(f"{count:,} files, {size / count:,.0f} bytes of ledger each; the move sent nothing")
    print(f"and took {second_s / first_s:.2f} of the first load's time,", end=" ")
    print(f"{second_cpu_s / first_cpu_s:.2f} of its processor time")


if __name__ == "__main__":
    main()
