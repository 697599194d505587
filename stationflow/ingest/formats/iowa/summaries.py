"""A second of Iowa waveform in a few numbers, for dashboards."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from stationflow.ingest.formats.common.spectra import frequency_field
from stationflow.ingest.formats.iowa.rows import ROW_MS, ZERO, Row

BINS = 31
# Each row is transformed by itself. Whatever its sample count, its lines are this far apart.
_LINE_HZ = 1000 // ROW_MS


def amplitudes(rows: Sequence[Row]) -> NDArray[np.float64]:
    return np.frombuffer(b"".join(row.samples for row in rows), np.uint8) - np.float64(ZERO)


def envelope(rows: Sequence[Row]) -> dict[str, float]:
    values = amplitudes(rows)
    return {"min": values.min(), "max": values.max(), "rms": np.sqrt(np.square(values).mean())}


def spectrum(rows: Sequence[Row], bandwidth_hz: int) -> dict[str, float]:
    """Welch's power density in dB over 1 count²/Hz. NaN where there is no power or no line."""
    lines_per_bin = max(1, round(bandwidth_hz / 2500))
    power, weight = np.zeros(BINS), np.zeros(BINS)
    by_length = sorted(rows, key=lambda row: len(row.samples))
    for length, group in groupby(by_length, lambda row: len(row.samples)):
        if length > 2:
            segments = amplitudes(list(group)).reshape(-1, length)
            shares = _shares(length // 2 + 1, lines_per_bin)
            power += (shares * _densities(segments).sum(axis=0)).sum(axis=1)
            weight += shares.sum(axis=1) * len(segments)
    decibels = 10 * np.log10(np.divide(power, weight, out=np.full(BINS, np.nan), where=power > 0))
    return dict(zip(_names(lines_per_bin), decibels.round(2).tolist(), strict=True))


def _densities(segments: NDArray[np.float64]) -> NDArray[np.float64]:
    length = segments.shape[1]
    hann = np.hanning(length + 1)[:-1]
    lines = np.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * hann)
    one_sided = 2 / (length * _LINE_HZ * np.square(hann).sum())
    densities: NDArray[np.float64] = (lines.real**2 + lines.imag**2) * one_sided
    return densities


@lru_cache(maxsize=16)
def _shares(lines: int, lines_per_bin: int) -> NDArray[np.float64]:
    """How much of each line falls into each bin: all, none, or half on a bin's edge."""
    centres = np.arange(1, BINS + 1)[:, None] * lines_per_bin
    shares: NDArray[np.float64] = np.clip(
        (lines_per_bin + 1) / 2 - abs(np.arange(lines) - centres), 0, 1
    )
    return shares


@lru_cache(maxsize=16)
def _names(lines_per_bin: int) -> list[str]:
    return [frequency_field(number * lines_per_bin * _LINE_HZ) for number in range(1, BINS + 1)]
