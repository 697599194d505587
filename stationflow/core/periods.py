"""Sets of time, as lists of periods `start <= time < stop`."""

from collections.abc import Iterable

Period = tuple[int, int]


def union(periods: Iterable[Period]) -> list[Period]:
    """The same time in periods that are in order, and that neither overlap nor touch."""
    found: list[Period] = []
    for start, stop in sorted(each for each in periods if each[0] < each[1]):
        if found and start <= found[-1][1]:
            found[-1] = found[-1][0], max(stop, found[-1][1])
        else:
            found.append((start, stop))
    return found


def within(periods: Iterable[Period], start: int, stop: int) -> list[Period]:
    return union((max(first, start), min(last, stop)) for first, last in periods)


def without(periods: Iterable[Period], others: Iterable[Period]) -> list[Period]:
    others, found = union(others), []
    for start, stop in union(periods):
        holes = within(others, start, stop)
        starts, stops = [start, *(end for _, end in holes)], [*(at for at, _ in holes), stop]
        found += union(zip(starts, stops, strict=True))
    return found


def common(periods: Iterable[Period], others: Iterable[Period]) -> list[Period]:
    others = union(others)
    return [part for each in union(periods) for part in within(others, *each)]


def length(periods: Iterable[Period]) -> int:
    return sum(stop - start for start, stop in union(periods))
