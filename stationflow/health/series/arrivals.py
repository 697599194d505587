"""How a series' samples arrive: its newest measured value, its cadence, and jumps of its clock.

Only a measured value that is newer than the last keeps a series alive. Times are nanoseconds.
"""

from dataclasses import replace

import numpy as np

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Times
from stationflow.core.clock import AHEAD
from stationflow.store.series_state import STEADY_PAUSE, Arrivals, Event, Stray

_DELIVERIES_KEPT = 6
_LONGEST_FIRST_DELIVERY = DAY
_LONGEST_DELIVERY = 31 * DAY
# Two clocks may differ this much before a time counts as in the future.
_CLOCK_TOLERANCE = MINUTE
# This many deliveries must keep pace with our clock before their times count as a running clock.
_PACED_DELIVERIES = 3
_SHORTEST_GAP = 30 * SECOND


def on_clock(arrivals: Arrivals, steps_s: int) -> Arrivals:
    """Shifts the arrival times to the watcher's clock, now that its steps add up to `steps_s`."""
    if not (step := (steps_s - arrivals.clock_steps_s) * SECOND):
        return arrivals
    return replace(
        arrivals,
        advanced=arrivals.advanced + step,
        first_sent=arrivals.first_sent + step,
        empty_sent=arrivals.empty_sent and arrivals.empty_sent + step,
        long_pause_at=arrivals.long_pause_at and arrivals.long_pause_at + step,
        stray=None,
        clock_steps_s=steps_s,
    )


def after_values(
    before: Arrivals | None, times: Times, sent: int, watcher: str, archive_after: float
) -> Arrivals:
    """The arrivals after a message that has measured values at these rising times."""
    if before and not before.has_values:
        before = None
    count = _plausible(before, times, sent)
    if before is None:
        after = _first(times[: count or 1], sent, watcher, archive_after)
    elif count:
        after = _next(before, times[:count], sent, watcher, archive_after)
    else:
        after = _follow_stray(before, times, sent)
    if count < len(times):
        return replace(after, clock_jump=Event(after.newest, int(times[-1]) - sent))
    return after


def after_missing_values(
    before: Arrivals | None, times: Times, sent: int, watcher: str, archive_after: float
) -> Arrivals:
    """The arrivals after a message whose records, at these rising times, have no measured value."""
    # A day's file may be padded with fill values to its end.
    times = np.minimum(times[[0, -1]], sent)
    if before is None:
        first = _first(times, sent, watcher, archive_after)
        return replace(first, has_values=False, empty_sent=sent)
    if times[-1] <= before.newest:
        return before
    if before.has_values:
        return replace(before, empty_sent=sent)
    after = _next(before, times, sent, watcher, archive_after)
    return replace(after, empty_sent=sent)


def _plausible(before: Arrivals | None, times: Times, sent: int) -> int:
    """How many of the leading times are plausible. A future one must continue a run of times."""
    if int(times[-1]) <= sent + _CLOCK_TOLERANCE:
        return len(times)
    past = int(np.searchsorted(times, sent + _CLOCK_TOLERANCE, "right"))
    steps = np.diff(times)
    usual = int(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else 0
    longest = min(10 * max(usual, before.cadence if before else 0, MINUTE), 2 * DAY)
    jumps = np.flatnonzero(steps > longest) + 1
    count = int(next(iter(jumps[jumps >= past]), len(times)))
    follows = before is not None and abs(times[0] - before.newest) <= longest
    return count if past or follows or count >= _PACED_DELIVERIES else 0


def _first(times: Times, sent: int, watcher: str, archive_after: float) -> Arrivals:
    first, last = int(times[0]), int(times[-1])
    guess = min(last - first, _LONGEST_FIRST_DELIVERY)
    live = sent - last < archive_after
    return Arrivals(first, last, sent, watcher, live, (guess,), (sent - last,), first_sent=sent)


def _next(
    before: Arrivals, times: Times, sent: int, watcher: str, archive_after: float
) -> Arrivals:
    first, last = int(times[0]), int(times[-1])
    if first < before.oldest:
        before = _extended_back(before, first)
    if last > before.newest:
        after = _advance(before, times, sent, archive_after)
    elif (
        before.newest > sent + _CLOCK_TOLERANCE >= last >= sent - max(10 * MINUTE, before.delivery)
    ):
        # The clock was ahead, and has been set right.
        after = _jump(before, times, sent, before.newest - sent)
    else:
        return _follow_stray(before, times, sent)
    running = after.paced >= _PACED_DELIVERIES and after.cadence < HOUR
    live = before.live or sent - last < archive_after or running
    is_same = (live, watcher) == (after.live, after.watcher)
    return after if is_same else replace(after, live=live, watcher=watcher)


def _extended_back(before: Arrivals, first: int) -> Arrivals:
    """The arrivals after older samples, which may be an earlier part of the first delivery."""
    if len(before.deliveries) > 1:
        return replace(before, oldest=first)
    guess = min(before.newest - first, _LONGEST_FIRST_DELIVERY)
    return replace(before, oldest=first, deliveries=(guess,))


def _advance(before: Arrivals, times: Times, sent: int, archive_after: float) -> Arrivals:
    last = int(times[-1])
    advance, elapsed = last - before.newest, max(sent - before.advanced, 0)
    new = times if times[0] > before.newest else times[times > before.newest]
    gap = int(new[0]) - before.newest
    leaves_the_present = last - sent > _CLOCK_TOLERANCE and gap > elapsed + 10 * MINUTE
    if leaves_the_present or (before.live and before.transit > archive_after < gap):
        return _jump(before, new, sent, None)
    deliveries, transits, paced = before.deliveries, before.transits, before.paced
    delivery_from = before.delivery_from
    long_pause_at = sent if elapsed > STEADY_PAUSE else before.long_pause_at
    # Samples that come much faster than time passes are more of the same delivery.
    if advance > 2 * elapsed and (advance > 5 * SECOND or elapsed < SECOND // 10):
        size = min(last - before.oldest, _LONGEST_FIRST_DELIVERY)
        if len(deliveries) > 1:
            size = min(last - (delivery_from or before.newest), _LONGEST_DELIVERY)
        deliveries = (*deliveries[:-1], max(deliveries[-1], size))
        transits = (*transits[:-1], sent - last)
    else:
        delivery_from, pause = before.newest, min(max(advance, elapsed), _LONGEST_DELIVERY)
        deliveries = (*deliveries, pause)[-_DELIVERIES_KEPT:]
        transits = (*transits, sent - last)[-_DELIVERIES_KEPT:]
        paced = paced + 1 if _keeps_pace(advance, elapsed) else paced // 2
    return replace(
        before,
        newest=last,
        advanced=before.advanced if 0 < before.advanced - sent < AHEAD else sent,
        deliveries=deliveries,
        transits=transits,
        delivery_from=delivery_from,
        paced=paced,
        long_pause_at=long_pause_at,
        stray=None,
        gap=Event(int(new[0]), gap) if gap > _SHORTEST_GAP else before.gap,
    )


def _follow_stray(before: Arrivals, times: Times, sent: int) -> Arrivals:
    """Watches times that lie behind the newest, to tell a backfill from a clock that was set back.

    A backfill comes faster than time passes, or in no order. A wrong clock keeps pace.
    """
    last, stray = int(times[-1]), before.stray
    if (gap := before.gap) and times[0] < gap.at and last > gap.at - gap.size:
        return replace(before, gap=None)
    # A message that was sent before the newest value is only being read again, as after a restart.
    if sent < before.advanced or (stray and last == stray.newest):
        return before
    paced = stray.paced + 1 if stray and _keeps_pace(last - stray.newest, sent - stray.sent) else 0
    if paced < _PACED_DELIVERIES:
        return replace(before, stray=Stray(last, sent, paced))
    return _jump(before, times, sent, last - before.newest - (sent - before.advanced))


def _jump(before: Arrivals, times: Times, sent: int, error: int | None) -> Arrivals:
    """The arrivals after the series' clock has jumped. `error` is how wrong it is or was."""
    first, last = int(times[0]), int(times[-1])
    return replace(
        before,
        oldest=min(before.oldest, first),
        newest=last,
        advanced=sent,
        transits=(sent - last,),
        delivery_from=first,
        stray=None,
        clock_jump=None if error is None else Event(first, error),
        gap=None,
        empty_until=None,
        continuous_from=first,
    )


def _keeps_pace(advance: int, elapsed: int) -> bool:
    return elapsed >= SECOND // 10 and elapsed / 2 <= advance <= 2 * elapsed
