"""The `interval` tag, which keeps a station's samples and their means in separate series."""

MONTH_S = 2_629_746  # On average.


def interval_tag(seconds: float) -> str:
    """`1s`, `1m`, `1h`, `1d` and the like."""
    for unit, length in (("mo", MONTH_S), ("d", 86400), ("h", 3600), ("m", 60)):
        if seconds % length == 0:
            return f"{seconds / length:g}{unit}"
    return f"{seconds:g}s"
