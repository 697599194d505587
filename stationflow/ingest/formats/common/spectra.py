"""Spectra are stored with one field per frequency."""

import re

_FIELD = re.compile(r"hz_(\d+)(?:_(\d+))?")


def frequency_field(hertz: float) -> str:
    """`hz_100`, or `hz_17_8` for 17.8 Hz: with a point, the name would need quoting in SQL."""
    return f"hz_{hertz:.10g}".replace(".", "_")


def field_frequency(name: str) -> float | None:
    found = _FIELD.fullmatch(name)
    return float(f"{found[1]}.{found[2] or 0}") if found else None
