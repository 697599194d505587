"""The points that IAF, IAGA-2002, IMF and DKA files have in common."""

from collections.abc import Mapping
from functools import lru_cache

from stationflow.core.batch import Batch, Column, Times
from stationflow.core.profile import Channel, Profile
from stationflow.ingest.formats.common.intervals import interval_tag

MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
KINDS = {
    "v": "variation",
    "r": "variation",  # "Reported"
    "p": "provisional",
    "a": "provisional",  # "Adjusted"
    "q": "quasi-definitive",
    "d": "definitive",
}
"""The `kind` tag, by the first letter of a data type."""

_ANGLES = "DI"
# A scalar instrument often samples more slowly than the vector instrument beside it.
_SCALARS = "FGS"
_K_INTERVAL_S = 3 * 3600
_K_PROFILE = Profile(_K_INTERVAL_S, channels={"K": Channel()}, limits={"flat_s": 0, "spikes": 0})


def position(latitude: float | None, longitude: float | None) -> dict[str, float | None]:
    """`lat` and `lon` (-180 to 180), or neither if the header's numbers cannot be degrees."""
    if latitude is None or longitude is None or latitude == longitude == 0:
        return {}
    if abs(latitude) > 90 or abs(longitude) > 360:
        return {}
    turns = (longitude > 180) - (longitude < -180)
    return {"lat": latitude, "lon": round(longitude - 360 * turns, 10) if turns else longitude}


def field_batch(
    station: str,
    kind: str,
    interval_s: float,
    times: Times,
    elements: Mapping[str, Column],
    k9_nt: float | None,
    longitude: object = None,
) -> Batch:
    """A batch of magnetic elements by their letter, in nT or, for D and I, arc minutes."""
    tags = {"station": station, "interval": interval_tag(interval_s), "kind": kind}
    east = longitude if isinstance(longitude, float) else None
    profile = _profile(interval_s, tuple(elements), k9_nt, east)
    return Batch("geomag", tags, times, elements, profile)


def k_batch(station: str, times: Times, values: Column) -> Batch:
    """K indices, each stamped at the start of its three hours."""
    return Batch("geomag_k", {"station": station}, times, {"K": values}, _K_PROFILE)


@lru_cache(maxsize=256)
def _profile(
    interval_s: float, letters: tuple[str, ...], k9_nt: float | None, longitude: float | None
) -> Profile:
    channels = {
        letter: Channel(
            unit="arcmin" if letter in _ANGLES else "nT",
            resolution=0.1,
            steady=letter == "G",
            sparse=letter in _SCALARS,
        )
        for letter in letters
    }
    # On a quiet day one component can hold its value for an hour; all of them never do.
    limits = {"flat_s": 7200.0, "all_flat_s": 600.0}
    if interval_s > 60:
        # In hourly and daily means a storm is one outlying value.
        limits |= {"spikes": 0, "flat_s": 0}
    if k9_nt:
        limits["k9_nt"] = k9_nt
    window_s = _K_INTERVAL_S if interval_s < 60 else None
    return Profile(interval_s, window_s, channels=channels, limits=limits, longitude=longitude)
