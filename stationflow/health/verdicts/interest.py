"""Which channels to show first, where there is room for only a few."""

import re
from functools import lru_cache

from stationflow.core.names import matches
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.kinds import Kind, words_of
from stationflow.health.settings import Limits

_BOOKKEEPING = re.compile(
    r"\b(?:\w*time\w*|utc|date|year|month|j?day|doy|hour|minute|seconds?|start|stop|mid|index|record"
    r"|flight|id|serial|version|mode|status|flags?|qc|qa|quality|n|num\w*|lat(?:itude)?|lon(?:g|gitude)?"
    r"|heading|hdg|aoa|mach|tas|ias|grd|track|sun|midpoint|pitch|roll|yaw|azimuth|zenith|sza|std\w*|sd|sigma|err\w*|unc\w*|lod|dl|prec|tm[xn])\b"
)
_HOUSEKEEPING = re.compile(r"\b(?:p ?temp|panel|logger|board|cpu|cabin|enclosure|supply|rssi)\b")
_HOUSEKEEPING_KINDS = (Kind.BATTERY, Kind.STATE_OF_HEALTH, Kind.CLOCK_QUALITY)


def is_named(channel: ChannelPolicy) -> bool:
    """Whether the settings ask for its sparkline."""
    pattern = channel.limits(Limits).sparkline
    return pattern is not None and matches(channel.name, pattern)


def place(channel: ChannelPolicy) -> tuple[bool, ...]:
    """A sort key that puts the channels that the settings name first, and then uses `dullness`."""
    return not is_named(channel), *dullness(channel.field, channel.kind, channel.unit)


@lru_cache(maxsize=16384)
def dullness(name: str, kind: Kind, unit: str) -> tuple[bool, bool, bool]:
    """A sort key: what the station is there to measure, then its housekeeping, then bookkeeping."""
    words = words_of(name.split("(")[0])
    is_housekeeping = kind in _HOUSEKEEPING_KINDS or bool(_HOUSEKEEPING.search(words))
    is_vague = kind in (Kind.OTHER, Kind.BOOKKEEPING, Kind.BURSTING, Kind.LIGHT)
    return is_vague and bool(_BOOKKEEPING.search(words)), is_housekeeping, not unit
