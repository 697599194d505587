"""One plot, ready for its template: its chart, its marks, and the points that pointing tells."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stationflow.access.request import is_direction
from stationflow.core.batch import Times
from stationflow.core.calibration import scales_within
from stationflow.core.profile import Scale
from stationflow.core.segments import Floats
from stationflow.health.checks.base import Result
from stationflow.health.verdicts.station_details import digits_for, latest_value, measured_value
from stationflow.store.steps import LONGITUDE, is_held
from stationflow.web.plots.chart import Chart, Style, draw_chart, shading
from stationflow.web.plots.marks import Mark, limits_of, usual_values
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.subjects import Part, Subject
from stationflow.web.plots.traces import Trace

_MOST_MARKS = 500


class Line(NamedTuple):
    """One trace of a plot. A line of another station has no marks."""

    label: str
    trace: Trace
    marks: Sequence[Mark] | None


@dataclass(frozen=True)
class Plot:
    """One channel over the chosen range."""

    subject: Subject
    span: TimeRange
    lines: Sequence[Line]
    results: Sequence[tuple[str, Result]]
    """Each check's name and result for the channel."""
    is_centred: bool = False
    """Whether each line is drawn less its own mean."""
    remarks: Sequence[str] = ()

    @cached_property
    def style(self) -> Style:
        part = self.subject.latest
        if is_held(part.state.series) and len(self.lines) == 1:
            return "bars"
        is_compass = is_direction(part.state, part.field) and part.field != LONGITUDE
        return "compass" if is_compass else "line"

    @cached_property
    def unit(self) -> str:
        unit = unit_of(self.subject.parts, self.span) or ""
        return "" if unit.lower() in ("none", "n/a", "unitless") else unit

    @property
    def unit_changes(self) -> list[Scale]:
        """The first scale of each unit, if there are several."""
        scales = _scales([self.subject.latest], self.span)
        changes = [next(run) for _, run in groupby(scales, lambda each: each.unit)]
        return changes if len(changes) > 1 else []

    @property
    def _has_present_values(self) -> bool:
        """Whether the values on view can be compared with the present limits."""
        unit = self.subject.latest.channel.policy.unit
        return unit_of(self.subject.parts, self.span) == unit and not self.is_centred

    @cached_property
    def limits(self) -> Mapping[str, float]:
        return limits_of(self.subject.latest.channel) if self._has_present_values else {}

    @cached_property
    def usual(self) -> tuple[float, float] | None:
        usual = usual_values(self.subject.latest.channel, self.results, self.span)
        return usual if self._has_present_values else None

    @cached_property
    def _own(self) -> list[Line]:
        return [each for each in self.lines if each.marks is not None]

    @cached_property
    def marks(self) -> list[Mark]:
        found = [mark for line in self._own for mark in line.marks or ()]
        for trace in (each.trace for each in self._own):
            about = "gap" if trace.has_exact_gaps else "gap, to within a step"
            found += (Mark("gap", *each, about) for each in trace.gaps)
            found += (Mark("partial", *each, "some samples missing") for each in trace.partial)
        return [*dict.fromkeys(found)]

    def shading(self, kind: str) -> str:
        return shading((each[1:3] for each in self.marks if each.kind == kind), self.span)

    @cached_property
    def chart(self) -> Chart:
        traces = [_centred(e.trace) if self.is_centred else e.trace for e in self.lines]
        faults = [[m[1:3] for m in e.marks or () if m.kind == "incident"] for e in self.lines]
        return draw_chart(traces, self.span, self.limits, self.style, faults, self.usual)

    @cached_property
    def _extremes(self) -> tuple[float, float] | None:
        if not (traces := [each.trace for each in self._own if len(each.trace)]):
            return None
        return float(min(e.low.min() for e in traces)), float(max(e.high.max() for e in traces))

    @property
    def _spread(self) -> float:
        return self._extremes[1] - self._extremes[0] if self._extremes else 0

    @property
    def summary(self) -> str:
        """The least and the greatest value on view or, for a direction, the mean."""
        if not self._extremes:
            return "no samples"
        if self.style == "compass":
            turn = np.exp(1j * np.radians(np.concatenate([e.trace.mean for e in self._own]))).mean()
            degrees = round(float(np.angle(turn, deg=True))) % 360
            return f"mean direction {degrees}°" if abs(turn) > 0.1 else "no prevailing direction"
        if self.unit_changes:
            return "in several units"
        low, high = self._extremes
        return f"{self.value(low)} to {self.value(high)} {self.unit}".strip()

    def value(self, value: float) -> str:
        return measured_value(value, "", self._spread)

    @property
    def latest(self) -> str:
        return latest_value(self.subject.latest.channel, self._spread)

    @property
    def gap_count(self) -> int | None:
        """The number of gaps, where each is known exactly."""
        is_known = len(self._own) == 1 and self._own[0].trace.has_exact_gaps
        return len(self._own[0].trace.gaps) if is_known else None

    @property
    def points(self) -> str:
        """JSON for plots.js. Times are in milliseconds after the range's start."""
        lines = []
        for label, trace, _ in self.lines:
            line: dict[str, object] = {"label": label, "t": offsets(trace.times, self.span)}
            if (trace.ends > trace.times).any():
                line["end"] = offsets(trace.ends, self.span)
            if (trace.low < trace.high).any():
                line |= {"low": numbers(trace.low), "high": numbers(trace.high)}
            line |= {"kind": "mean direction "} if self.style == "compass" and trace.step else {}
            digits = digits_for(float(np.abs(trace.mean).max(initial=0)), self._spread)
            lines.append(line | {"v": numbers(trace.mean, digits + 1 if trace.step else 12)})
        marks = [
            [*offsets(np.array(each[1:3]), self.span), each.text]
            for each in self.marks[:_MOST_MARKS]
        ]
        changes = self.unit_changes
        units = [[*offsets(np.array([e.since]), self.span), e.unit] for e in changes]
        return as_json({"units": units or [[0, self.unit]], "lines": lines, "marks": marks})


def unit_of(parts: Sequence[Part], span: TimeRange) -> str | None:
    """The unit of all values on view, or None if they have several."""
    (first, *others) = dict.fromkeys(each.unit for each in _scales(parts, span))
    policy = parts[-1].channel.policy
    return None if others else policy.unit if first == policy.channel.unit else first


def offsets(times: Times, span: TimeRange) -> list[float]:
    return numbers((times // 1000 - span.start // 1000) / 1000, 16)


def numbers(values: Floats, digits: int = 12) -> list[float]:
    rounded = (float(f"{each:.{digits}g}") for each in values.tolist())
    return [int(each) if each.is_integer() and abs(each) < 1e15 else each for each in rounded]


def as_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def _scales(parts: Sequence[Part], span: TimeRange) -> list[Scale]:
    return [s for e in parts for s in scales_within(e.state.timeline(e.field), *span.ends)]


def _centred(trace: Trace) -> Trace:
    mean = trace.mean.mean() if len(trace) else 0
    return replace(trace, low=trace.low - mean, high=trace.high - mean, mean=trace.mean - mean)
