"""A selection in steps of time: the mean or another statistic of each step's samples.

InfluxDB works out the statistic and the count of each stretch that is free of flags. Those parts
are then merged here, each with the weight of its count.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import DAY, HOUR, Batch, Series, Span, Times, overlay, pieces
from stationflow.core.calibration import scales_within
from stationflow.core.periods import Period, union, within, without
from stationflow.core.segments import Floats
from stationflow.store.catalog import first_times, last_times
from stationflow.store.history import Selection, inside, read_records
from stationflow.store.influx.client import InfluxClient
from stationflow.store.read import Query, read
from stationflow.store.retention.kept import pruned_until
from stationflow.store.windows import K_ESTIMATE, window_length

Statistic = Literal["mean", "min", "max", "sum", "count", "last"]

LONGITUDE = "lon"
"""The one direction that runs from -180 to 180. The others run from 0 to 360."""

_CELLS_AT_ONCE = 300_000
# Above this many values, summaries serve in place of the samples wherever they fit the steps.
_MOST_VALUES = 5_000_000


class _Parts(NamedTuple):
    """Statistics of runs of one field's samples. A direction's mean is a complex number."""

    times: Times
    values: NDArray[Any]
    counts: Floats


def is_held(series: Series) -> bool:
    """Whether each value stands for the whole time until the next is due, as K does."""
    return series.measurement in ("geomag_k", K_ESTIMATE)


def read_steps(
    influx: InfluxClient, chosen: Selection, step: int, how: Statistic
) -> Iterator[Batch]:
    """Yields a record for each step that has samples, stamped at its start, a part at a time.

    A step whose samples are all bad, or are in two units, has no value.
    """
    state = chosen.state
    if is_held(state.series) and step < state.interval and how not in ("sum", "count"):
        yield from _held(influx, chosen, step)
        return
    span = Span(state.series, chosen.start, chosen.stop)
    (first,), (last,) = first_times(influx, [span]), last_times(influx, [span])
    (pruned,) = pruned_until(influx, [state.series])
    start = max(chosen.start, min(first, state.oldest) // step * step)
    stop = min(chosen.stop, max(pruned, start if last is None else last + 1))
    values = (stop - start) // max(state.interval, 1) * len(chosen.fields)
    is_large = values > _MOST_VALUES and not state.rate_change
    # The latest summaries may be behind their samples.
    summarised = max(pruned, (time.time_ns() - HOUR) // DAY * DAY) if is_large else pruned
    finest = min(step, window_length(state.profile)) if start < summarised else step
    length = max(_CELLS_AT_ONCE // len(chosen.fields) * finest // step, 1) * step
    for at in range(start // step * step, stop, length):
        piece = replace(chosen, start=max(at, start), stop=min(at + length, stop))
        if batches := [*_of_piece(influx, piece, step, how, summarised, pruned)]:
            yield overlay(batches) if len(batches) > 1 else batches[0]


def _of_piece(
    influx: InfluxClient, chosen: Selection, step: int, how: Statistic, summarised: int, pruned: int
) -> Iterator[Batch]:
    series = chosen.state.series
    circular = [name for name in chosen.fields if name in chosen.directions and how == "mean"]
    parts = _of_samples(influx, replace(chosen, fields=circular), step, how) if circular else {}
    alike: dict[tuple[tuple[Period, ...], bool], list[str]] = {}
    for name in (each for each in chosen.fields if each not in circular):
        is_signal = chosen.state.profile.channel(name).role == "signal"
        alike.setdefault(((*chosen.bad(name),), is_signal), []).append(name)
    for (bad, _), names in alike.items():
        parts |= _of_server(influx, replace(chosen, fields=names), bad, step, how, summarised)
    for name in (each for each in chosen.fields if parts.get(each)):
        times, values, counts = _merged(parts[name], step, how)
        if name in circular:  # Directions that cancel out have no mean.
            degrees = np.angle(values, deg=True).round(9)
            degrees = degrees if name == LONGITUDE else degrees % 360
            values = np.where(np.abs(values) > 1e-9, degrees, np.nan)
        values = np.where(inside(times, _mixed_steps(chosen, name, step)), np.nan, values)
        column = counts if how == "count" else values
        if how in ("sum", "count"):  # A pruned window cannot be divided at a flag or at an end.
            edges = (chosen.start, chosen.stop, *chain(*chosen.bad(name)))
            cut = [
                at - at % step
                for at in edges
                if at < pruned and at % window_length(chosen.state.profile)
            ]
            column = np.where(np.isin(times, cut), np.nan, column)
        if len(times):
            yield Batch(series.measurement, dict(series.tags), times, {name: column})


def _of_server(
    influx: InfluxClient,
    chosen: Selection,
    bad: Sequence[Period],
    step: int,
    how: Statistic,
    summarised: int,
) -> dict[str, list[_Parts]]:
    state, window = chosen.state, window_length(chosen.state.profile)
    whole = Query(state.series, chosen.start, chosen.stop, chosen.stored_names, step, "count")
    of_windows = replace(whole, step=window, profile=state.profile)
    fits = step % window == 0 and how != "last" and of_windows.uses_summaries
    edge, queries = summarised if fits else chosen.start, []
    for periods in (without([(chosen.start, chosen.stop)], bad), bad):
        for model, bounds in ((of_windows, (chosen.start, edge)), (whole, (edge, chosen.stop))):
            queries += [replace(model, start=a, stop=b) for a, b in within(periods, *bounds)]
    found: dict[str, list[_Parts]] = {name: [] for name in chosen.fields}
    for query in queries:
        is_bad = bool(inside(np.array([query.start]), bad)[0])
        asked = "mean" if how == "sum" and query.profile else how
        counts, *others = read(influx, [query, *[replace(query, how=asked)] * (asked != "count")])
        for name in chosen.fields:
            own, doubtful = _of_names(
                counts, (others or [counts])[0], (name, *state.former.get(name, ()))
            )
            values = own.values * own.counts if asked != how else own.values
            weights = own.counts * (not is_bad)
            # A part lies at its first instant, so that those of one step keep their order.
            found[name].append(_Parts(np.maximum(own.times, query.start), values, weights))
            # Where a channel was renamed within a step, only the samples tell what it has.
            steps = union((at, at + query.step) for at in doubtful.tolist())
            for start, stop in within(steps, query.start, query.stop):
                part = replace(chosen, fields=[name], start=start, stop=stop)
                if exact := _of_samples(influx, part, query.step, how).get(name):
                    weights[(own.times > start - query.step) & (own.times < stop)] = 0
                    found[name] += exact
    return found


def _of_names(counts: Batch, values: Batch, names: Sequence[str]) -> tuple[_Parts, Times]:
    """The parts of the name with most samples in each step, and the steps where names differ."""
    both = overlay([counts.with_fields({}), values])
    nothing = np.full(len(both), np.nan)
    places = np.searchsorted(both.times, counts.times)
    numbers = np.zeros((len(names), len(both)))
    for row, name in zip(numbers, names, strict=True):
        row[places] = np.nan_to_num(counts.fields.get(name, 0))
    table = np.array([both.fields.get(name, nothing) for name in names])
    best, most = table[numbers.argmax(axis=0), np.arange(len(both))], numbers.max(axis=0)
    is_doubtful = ((numbers > 0) & ((numbers != most) | (table != best))).any(axis=0) & (
        len(names) > 1
    )
    known = (most > 0) & np.isfinite(best)
    return _Parts(both.times[known], best[known], most[known]), both.times[is_doubtful]


def _of_samples(
    influx: InfluxClient, chosen: Selection, step: int, how: Statistic
) -> dict[str, list[_Parts]]:
    found: dict[str, list[_Parts]] = {}
    for batch in read_records(influx, replace(chosen, flags=())):
        for name, column in batch.fields.items():
            times, values = batch.times[np.isfinite(column)], column[np.isfinite(column)]
            if name in chosen.directions and how == "mean":
                values = np.exp(1j * np.radians(values))
            counts = (~inside(times, chosen.bad(name))).astype(np.float64)
            found.setdefault(name, []).append(_merged([_Parts(times, values, counts)], step, how))
    return found


def _merged(parts: Sequence[_Parts], step: int, how: Statistic) -> _Parts:
    """One part for each step. A part with the count 0 only shows that its step has samples."""
    times, values, counts = (np.concatenate(each) for each in zip(*parts, strict=True))
    steps, places = np.unique(times // step * step, return_inverse=True)
    good = np.flatnonzero(counts > 0)
    places, values, totals = places[good], values[good], np.bincount(places, counts, len(steps))
    merged = np.full(len(steps), np.nan, values.dtype)
    if how in ("min", "max"):
        (np.fmin if how == "min" else np.fmax).at(merged, places, values)
    elif how == "last":
        order = np.argsort(times[good], kind="stable")
        merged[places[order]] = values[order]
    else:
        merged[places] = 0
        np.add.at(
            merged, places, values * counts[good] / totals[places] if how == "mean" else values
        )
    return _Parts(steps, merged, totals.astype(np.float64))


def _mixed_steps(chosen: Selection, name: str, step: int) -> list[Period]:
    """The steps within which a field's unit changes."""
    scales = scales_within(chosen.state.timeline(name), chosen.start, chosen.stop)
    changes = (new.since for old, new in pairwise(scales) if old.unit != new.unit)
    return union((at - at % step, at - at % step + step) for at in changes if at % step)


def _held(influx: InfluxClient, chosen: Selection, step: int) -> Iterator[Batch]:
    """Each step gets the value that holds at its start."""
    interval, first = chosen.state.interval, chosen.start // step * step
    for batch in read_records(influx, replace(chosen, start=first - interval + 1)):
        for piece in pieces(batch, max(_CELLS_AT_ONCE * step // interval, 1)):
            starts = -(-piece.times // step) * step
            times = starts[:, None] + np.arange(0, interval, step)
            kept = (
                (times < (piece.times + interval)[:, None])
                & (times >= first)
                & (times < chosen.stop)
            )
            if kept.any():
                rows = np.nonzero(kept)[0]
                yield piece.with_records(
                    times[kept], (each[rows] for each in piece.fields.values())
                )
