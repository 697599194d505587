"""Converts a series state that release 0.1.0 stored."""

from typing import Any

from stationflow.core.batch import SECOND, Series
from stationflow.core.errors import UserError
from stationflow.core.profile import parse_profile
from stationflow.store.series_state import Arrivals, ChannelStats, RecentStats, SeriesState


def from_version_1(facts: dict[str, Any]) -> SeriesState:
    """Converts a state. Its checks keep their old statistics until the series' next delivery."""
    if "version" in facts:
        raise UserError(
            f"InfluxDB has series state of version {facts['version']}: upgrade stationflow"
        )
    measurement, tags = facts["series"]
    profile, found, newest = parse_profile(facts["profile"]), facts["findings"], facts["newest"]
    arrivals = Arrivals(
        facts["oldest"],
        newest,
        facts["arrived"],
        facts["watcher"],
        facts["live"],
        tuple(facts["deliveries"]),
        (facts["transit"],),
    )
    interval_s = found["interval_s"]
    channels = {
        name: ChannelStats(newest, None, interval_s or None, found["traces"].get(name, ""))
        for name in found["availability"]
    }
    # Version 1 took the first interval of slow tables for a gap.
    is_sound = profile.interval_s or interval_s <= 60
    magnetism = found["magnetism"]
    checks = {
        "low_availability": {
            name: {"percent": share, "worst": share if is_sound else 100}
            for name, share in found["availability"].items()
        },
        "clipping": {name: {"samples": count} for name, count in found["clipped"].items()},
        "spikes": {name: {"count": count} for name, count in found["spikes"].items()},
        "flat": {
            name: {
                "start_s": newest / SECOND - length_s,
                "end_s": newest / SECOND,
                "samples": length_s / interval_s + 1 if interval_s else 2,
            }
            for name, length_s in found["flat_s"].items()
        },
        "clock_fault": {"": {"doubtful": found["timing_faults"]}},
        "delta_f_drift": {"": _renamed(magnetism, delta_f="delta_f", drift="delta_f_drift")},
        # Version 1's K came from the plain range and was too high, so it is left out.
        "storm": {"": _renamed(magnetism, dbdt="dbdt")},
    }
    recent = RecentStats(found["span_s"], interval_s, channels, checks)
    series = Series(measurement, tuple((key, value) for key, value in tags))
    return SeriesState(series, profile, arrivals, recent, is_migrated=True)


def _renamed(values: dict[str, float], **names: str) -> dict[str, float]:
    return {new: values[old] for new, old in names.items() if old in values}
