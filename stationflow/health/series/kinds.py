"""What a channel measures, by its unit, name or seismic code. Checks take defaults from it."""

import re
from enum import StrEnum, auto
from functools import lru_cache

from stationflow.core.batch import Series
from stationflow.core.profile import Profile


class Kind(StrEnum):
    """What a channel measures, as far as checks need to know."""

    MAGNETIC = auto()
    SEISMOMETER = auto()
    ACCELEROMETER = auto()
    STRAIN = auto()
    CLOCK_QUALITY = auto()
    STATE_OF_HEALTH = auto()
    BATTERY = auto()
    AIR_TEMPERATURE = auto()
    TEMPERATURE = auto()
    HUMIDITY = auto()
    AIR_PRESSURE = auto()
    WIND_SPEED = auto()
    INTERMITTENT = auto()
    """A quantity that has no value at times, such as wind direction in a calm or albedo at
    night."""
    OTHER = auto()


DIGITIZED = (Kind.MAGNETIC, Kind.SEISMOMETER, Kind.ACCELEROMETER, Kind.STRAIN)
"""Sensors whose signal never rests, and does not jump."""
TABLES = ("logger", "airborne")
"""The measurements whose columns may hold anything: flags, settings, sums of rain."""

_UNITS = {
    "V": r"v|volts?|vdc",
    "°C": r"(?:deg(?:rees?)?|°|º)?_?c(?:elsius)?|℃",
    "°F": r"(?:deg(?:rees?)?|°|º)?_?f(?:ahrenheit)?",
    "K": r"(?:deg(?:rees?)?)?k(?:elvin)?",
    "%": r"%(?:rh)?|percent|pct",
    "hPa": r"hpa|mbar|mb|millibars?",
    "m/s": r"m/s(?:ec)?|ms\^?-1|meters/second|mps",
}
_UNIT_IN_NAME = re.compile(r".*[(\[]([^()\[\]]+)[)\]]\s*|.*[ _]([^ _]+)")
# A spread, a flag or a difference of a quantity does not share its range.
_DERIVED = re.compile(
    r"\b(?:std\w*|sd|stdev|sigma|var|variance|qc|qa|flags?|diff\w*|delta|err\w*|unc\w*|anom\w*"
    r"|tend\w*|rate|range|status|count|n|tm[xn]|time|raw|offset|gradient)\b"
)
_BY_NAME: list[tuple[Kind, str, tuple[str, ...]]] = [
    (Kind.INTERMITTENT, r"\bwind ?dir|\bw ?dir\b|\bwd\b|\balbedo\b", ()),
    (
        Kind.BATTERY,
        r"^(?!.*\b(?:temp\w*|curr\w*|amps?|a|ma|percent|pct|soc|level|charge|cap\w*|lith\w*)\b)"
        r".*\b(?:v ?bat\w*|bat(?:t\w*|v)?)\b",
        ("V", ""),
    ),
    (Kind.AIR_TEMPERATURE, r"\bair ?t(?:emp\w*|c|f|k)?\b|\b(?:t|temp\w*) ?air\b|\batmp\b", ()),
    (Kind.AIR_TEMPERATURE, r"^(?:ta|at|t ?2 ?m)\b", ("°C", "°F", "K")),
    (Kind.HUMIDITY, r"^(?!.*\b(?:abs|spec)).*\b(?:rh|rel ?hum\w*|hum(?:id\w*)?)\b", ("%", "")),
    (
        Kind.AIR_PRESSURE,
        r"\b(?:baro\w*|bp|(?:air|atm\w*) ?pres\w*)\b|^pres\w*( hpa| mbar)?$",
        ("hPa",),
    ),
    (Kind.WIND_SPEED, r"\bwind ?sp|\bws(?:pd)?\b", ("m/s",)),
]


def kind_of(series: Series, profile: Profile, field: str) -> tuple[Kind, str]:
    """The channel's kind, and its unit in the usual spelling."""
    unit = profile.channel(field).unit
    if series.measurement == "seismic":
        return _seismic(dict(series.tags).get("channel", ""), profile.interval_s or 0), unit
    if series.measurement == "geomag":
        return Kind.MAGNETIC, unit
    kind, unit = _by_name(field, unit)
    if kind is Kind.OTHER and series.measurement == "strain":
        return Kind.STRAIN, unit
    if kind is Kind.OTHER and series.measurement == "borehole":
        return Kind.STRAIN if unit == "counts" else Kind.STATE_OF_HEALTH, unit
    return kind, unit


def _seismic(code: str, interval_s: float) -> Kind:
    """A seismic channel's kind, by its SEED instrument code, which is the second letter."""
    instrument = code.replace("_", "")[1:2]
    if code.endswith("CQ"):
        return Kind.CLOCK_QUALITY
    if instrument in ("H", "L") or (instrument == "P" and interval_s < 1):
        return Kind.SEISMOMETER
    if instrument in ("N", "G"):
        return Kind.ACCELEROMETER
    return Kind.OTHER if interval_s < 1 and instrument not in "MCEK" else Kind.STATE_OF_HEALTH


@lru_cache(maxsize=16384)
def _by_name(name: str, stated_unit: str) -> tuple[Kind, str]:
    in_name = _UNIT_IN_NAME.fullmatch(name)
    unit = _usual_spelling(stated_unit) or stated_unit
    if not unit and in_name:
        unit = _usual_spelling(in_name[1] or in_name[2]) or in_name[1] or ""
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)).lower()
    if _DERIVED.search(words):
        return Kind.OTHER, unit
    for kind, pattern, units in _BY_NAME:
        if (not units or unit in units) and re.search(pattern, words):
            if kind is Kind.BATTERY:
                return kind, "V"
            if kind is Kind.AIR_TEMPERATURE and not unit:
                return kind, "°C" if re.search(r"\btc\b", words) else ""
            return kind, "%" if kind is Kind.HUMIDITY else unit
    is_temperature = unit == "°C" and (bool(stated_unit) or "temp" in words)
    return (
        Kind.TEMPERATURE if is_temperature else Kind.OTHER,
        unit if stated_unit or is_temperature else "",
    )


def _usual_spelling(unit: str) -> str:
    text = re.sub(r"[\s.]", "", unit).lower()
    return next((usual for usual, others in _UNITS.items() if re.fullmatch(others, text)), "")
