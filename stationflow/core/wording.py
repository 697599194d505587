"""Times, durations, values and lists as people write them."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

_UNITS = (("year", 365.25 * 86400), ("day", 86400), ("h", 3600), ("min", 60), ("s", 1))


def stamp(time: int) -> str:
    """A time in ISO 8601 and UTC, with 0, 3, 6 or 9 decimals as needed."""
    unit = next(
        u for u, n in (("s", 10**9), ("ms", 10**6), ("us", 1000), ("ns", 1)) if time % n == 0
    )
    return f"{np.datetime64(time, 'ns').astype(f'datetime64[{unit}]')}Z"


@lru_cache(maxsize=1024)
def duration(seconds: float) -> str:
    """A duration such as `22 days` or `2 min 38 s`. Below ten of a unit, the next unit is added."""
    seconds = abs(seconds)
    if seconds < 9.5:
        return f"{seconds:.2g} s" if seconds >= 0.1 or not seconds else f"{seconds * 1000:.3g} ms"
    for (unit, length), (minor, step) in pairwise(_UNITS):
        whole, rest = divmod(round(seconds / step), round(length / step))
        if whole >= 10 or (whole and (not rest or unit == "year")):
            return _count(round(seconds / length, 1 if whole < 10 and rest else None), unit)
        if whole:
            return f"{_count(whole, unit)} {_count(rest, minor)}"
    return f"{seconds:.0f} s"


def _count(number: float, unit: str) -> str:
    return f"{number:g} {unit}{'s' * (len(unit) > 2 and unit != 'min' and number != 1)}"


def quantity(value: float, unit: str = "", unlike: float | None = None) -> str:
    """A value and its unit, with three digits or as many as distinguish it from `unlike`."""
    if unit == "s":
        return duration(value)
    text = ""
    for digits in range(3, 16):
        decimals = max(0, digits - 1 - math.floor(math.log10(abs(value) or 1)))
        is_plain = decimals < digits + 4 and abs(value) < 1e12
        text = f"{value:,.{decimals}f}" if is_plain else f"{value:.{digits}g}"
        if is_plain and decimals:
            text = text.rstrip("0").rstrip(".")
        if unlike is None or (float(text.replace(",", "")) - unlike) * (value - unlike) > 0:
            break
        if value == unlike:
            break
    return f"{text} {unit}".strip()


def percent(share: float, digits: int) -> str:
    """An availability. One with any gap is never rounded up to 100 %."""
    return f"{share if share == 100 else min(share, 100 - 10**-digits):.{digits}f} %"


def rounded_beyond(value: float, sign: int = 1) -> float:
    """The next number of three digits above a value or, with the sign -1, below it."""
    step = 10.0 ** (math.floor(math.log10(abs(value) or 1)) - 2)
    return float(f"{sign * (math.floor(sign * value / step + 1e-9) + 1) * step:.4g}")


def listing(names: Sequence[str], most: int = 3, separator: str = ", ") -> str:
    """Lists the first few names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return separator.join(names[:most]) + more
