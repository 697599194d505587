"""Where the overview's links lead: to the series and channels that matter, at their own time.

InfluxQL cannot work this out, so it is stored with the verdict.
"""

from functools import lru_cache
from urllib.parse import quote, urlencode

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND
from stationflow.health.series.station_view import SeriesView
from stationflow.health.verdicts.interest import place
from stationflow.health.verdicts.verdict import Verdict

SERIES_TAGS = ("channel", "sensor", "band", "table", "granule", "interval")
"""Every built-in format has one of these, to tell a station's series apart."""

_CHANNELS_SHOWN = 6
_SAMPLES_SHOWN = 3600
_MILLISECOND = SECOND // 1000


def link_fields(verdict: Verdict, now: int) -> dict[str, str]:
    """`health_link` and `data_link` are a URL's query. `link_measurement` picks the dashboard."""
    station = [("var-station", verdict.station)]
    if not verdict.view:
        return dict.fromkeys(("health_link", "data_link"), _query(station)) | {
            "link_measurement": "station_status"
        }
    results = (each for check in verdict.faults for each in verdict.results.get(check, ()))
    failing = [each.subject for each in results if each.outcome == "failed" and each.subject]
    first = failing[0] if failing else verdict.notable
    series = first.series if first else verdict.view.series[0]
    wanted = {each.policy.field for each in (*failing, first) if each and each.series is series}
    channels = sorted(
        (each.policy for each in series.channels if each.latest),
        key=lambda each: (each.field not in wanted, place(each)),
    )
    chosen = station + [("var-field", each.field) for each in channels[:_CHANNELS_SHOWN]]
    tags = dict(series.state.series.tags)
    own = next((tags[key] for key in SERIES_TAGS if key in tags), "")
    span = min(max(_SAMPLES_SHOWN * series.state.interval, 5 * MINUTE), 30 * DAY)
    return {
        "health_link": _query([*chosen, ("var-series", own), *_range(series, max(span, DAY), now)]),
        "data_link": _query([*chosen, *_variables(tags), *_range(series, span, now)]),
        "link_measurement": series.state.series.measurement,
    }


def _variables(tags: dict[str, str]) -> list[tuple[str, str]]:
    # Grafana's own macro has the name `interval`.
    names = {"interval": "cadence"} | {key: key for key in ("kind", "table", "channel", "network")}
    found = [(f"var-{variable}", tags[key]) for key, variable in names.items() if key in tags]
    return found + [("var-location", tags.get("location", ""))] * ("network" in tags)


def _range(series: SeriesView, span: int, now: int) -> list[tuple[str, str]]:
    """A link's time range. It ends now if that shows mostly data, or else at the newest sample."""
    state = series.state
    if state.arrivals.live and abs(now - state.newest) < min(span // 2, 12 * HOUR):
        return [("from", f"now-{span // MINUTE}m"), ("to", "now")]
    margin = max(state.interval, SECOND)
    start, end = max(state.newest - span, state.oldest - margin), state.newest + margin
    return [("from", str(start // _MILLISECOND)), ("to", str(end // _MILLISECOND))]


def _query(pairs: list[tuple[str, str]]) -> str:
    return "&".join(map(_escaped, pairs))


@lru_cache(maxsize=16384)
def _escaped(pair: tuple[str, str]) -> str:
    return urlencode([pair], quote_via=quote)
