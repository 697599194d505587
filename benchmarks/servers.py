"""`load` on the InfluxDB programs that you name, beside each one's rate for ready-made lines."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.corpus import make_corpus
from benchmarks.rig import Figure, scratch
from benchmarks.throughput import direct, rate, ratio, ready_made

# InfluxDB 1 and 2 are at their best with few requests at once, and 3 with many.
_AT_ONCE = (2, 24)


def measure(
    programs: Sequence[Path], formats: Sequence[str], values: int, repeats: int
) -> Iterator[Figure]:
    routes = [direct, *(partial(ready_made, at_once=each) for each in _AT_ONCE)]
    for name in formats if programs else ():
        with scratch() as root:
            corpus = make_corpus(root, name, values)
            for program in programs:
                runs = [
                    [rate(route, corpus, None, program) for route in routes] for _ in range(repeats)
                ]
                loaded, own = [run[0] for run in runs], [max(run[1:]) for run in runs]
                what = f"{name} on {program}"
                yield Figure(f"{what}: ready-made, million values/s", f"{median(own) / 1e6:.2f}")
                yield Figure(f"{what}: `load` / ready-made", f"{ratio(loaded, own):.2f}")
