"""What a channel measures, by its unit, name or seismic code. Checks take defaults from it."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple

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
    SMOOTH = auto()
    """Another quantity that changes gradually, such as pH."""
    SURGING = auto()
    """A quantity that rain may raise at any speed, but that falls slowly, such as a level."""
    TURBIDITY = auto()
    """It surges too, and by orders of magnitude."""
    LIGHT = auto()
    INTERMITTENT = auto()
    """A quantity that has no value at times, such as wind direction in a calm."""
    BURSTING = auto()
    """A quantity that keeps changing, at any speed, such as a standard deviation."""
    RESTING = auto()
    """A quantity that may rest for weeks and then change at any speed, such as rain."""
    BOOKKEEPING = auto()
    """A flag, a counter, a time or a position."""
    OTHER = auto()


DIGITIZED = (Kind.MAGNETIC, Kind.SEISMOMETER, Kind.ACCELEROMETER, Kind.STRAIN)
"""Sensors whose signal never rests, and does not jump."""
GRADUAL = (Kind.AIR_TEMPERATURE, Kind.TEMPERATURE, Kind.HUMIDITY, Kind.AIR_PRESSURE, Kind.SMOOTH)
"""Known quantities that change gradually in both directions."""
TABLES = ("logger", "airborne")
"""The measurements whose columns may hold anything: flags, settings, sums of rain."""


@dataclass(frozen=True)
class Quantity:
    """One entry of `quantities.toml`, which explains these keys."""

    title: str
    names: str
    examples: Sequence[str]
    kind: str
    source: str
    ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)
    units: Sequence[str] = ()


class Meaning(NamedTuple):
    """What is known of a channel from its name and unit."""

    kind: Kind
    unit: str
    """The unit in its usual spelling."""
    possible: Sequence[float] = ()
    """The lowest and the highest value that the quantity can have, if it is known."""


_PER_SQUARE_METRE = r"(?:/m\^?[2²]|\*?m\^?-2|/meter\^?[2²])"
_UNITS = {
    "V": r"v|volts?|vdc",
    "°C": r"(?:deg(?:rees?)?|°|º)?_?c(?:elsius)?|℃",
    "°F": r"(?:deg(?:rees?)?|°|º)?_?f(?:ahrenheit)?",
    "K": r"(?:deg(?:rees?)?_?)?k(?:elvin)?",
    "%": r"%(?:rh|sat\w*)?|percent|pct",
    "°": r"deg(?:rees?)?(?:_?true|_?[nt])?|°|º",
    "hPa": r"hpa|mbar|mb|millibars?",
    "kPa": r"kpa",
    "Pa": r"pa|pascals?",
    "mmHg": r"mmhg",
    "inHg": r"inhg",
    "m/s": r"m/s(?:ec)?|ms\^?-1|meters/second|mps",
    "km/h": r"km/hr?|kph|kmh",
    "mph": r"mph|miles/hour",
    "kn": r"kn|kts?|knots?",
    "W/m²": f"w(?:atts?)?{_PER_SQUARE_METRE}|wm2",
    "kW/m²": f"kw{_PER_SQUARE_METRE}",
    "µmol/m²/s": f"(?:[uµμ]|micro)mol(?:/s{_PER_SQUARE_METRE}|{_PER_SQUARE_METRE}(?:/s|s\\^?-1))",
    "mg/L": r"mg/?l|mgl\^?-1",
    "µS/cm": r"(?:[uµμ]|micro)s(?:/cm|cm\^?-1)",
    "mS/cm": r"ms/cm|ds/m",
    "psu": r"psu",
    "NTU": r"ntu",
    "pH": r"ph|phunits?|su",
    "m³/m³": r"m\^?[3³]/m\^?[3³]|m3m-3|v/v",
    "m³/s": r"m\^?[3³]/s|m3s-1|cumecs?",
    "m": r"m|meters?|metres?",
    "cm": r"cm",
    "mm": r"mm",
    "in": r"inch(?:es)?",
    "ft": r"ft|feet",
}
_UNIT_IN_NAME = re.compile(r".*[(\[]([^()\[\]]+)[)\]]\s*|.*[ _]([^ _]+)")
_BOOKKEEPING = re.compile(
    r"\b(?:qc|qa|flags?|quality|status|state|mode|err(?:ors?)?|code|alarm|count(?:er)?|n|num\w*|index"
    r"|record|id|serial|version|tm[xn]|time\w*|uptime|year|month|j?day|doy|hours?|minutes?|seconds?"
    r"|lat(?:itude)?|lon(?:gitude)?|alt(?:itude)?|[hvp]dop|gps|satellites|rssi|snr|spare|unused)\b"
)
_SPREAD = re.compile(r"\b(?:std\w*|sd\w*|sigma|var|variance|unc\w*|range|flux|direction|heading)\b")
# A difference or a raw signal of a quantity does not share its range.
_DERIVED = re.compile(r"\b(?:diff\w*|delta|anom\w*|tend\w*|rate|raw|offset|gradient)\b")
_WEATHER = (Kind.BATTERY, Kind.WIND_SPEED, *GRADUAL[:-1])


@cache
def quantities() -> list[Quantity]:
    text = files(__package__).joinpath("quantities.toml").read_text(encoding="utf-8")
    return [Quantity(**entry) for entry in tomllib.loads(text)["quantity"]]


def meaning_of(series: Series, profile: Profile, field: str) -> Meaning:
    channel = profile.channel(field)
    if series.measurement == "seismic":
        kind = _seismic(dict(series.tags).get("channel", ""), profile.interval_s or 0)
        return Meaning(kind, channel.unit, (60, float("inf")) * (kind is Kind.CLOCK_QUALITY))
    if series.measurement == "geomag":
        return Meaning(Kind.MAGNETIC, channel.unit)
    found = _by_name(field, channel.unit)
    if series.measurement in TABLES or found.kind in _WEATHER:
        return found
    if series.measurement == "borehole":
        kind = Kind.STRAIN if channel.raw_unit == "counts" else Kind.STATE_OF_HEALTH
        return Meaning(kind, channel.unit)
    return Meaning(Kind.STRAIN if series.measurement == "strain" else Kind.OTHER, channel.unit)


def words_of(name: str) -> str:
    """A name's words in lower case, such as "air tc avg" for `AirTC_Avg`."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)).lower()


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
def _by_name(name: str, stated_unit: str) -> Meaning:
    in_name, words = _UNIT_IN_NAME.fullmatch(name), words_of(name)
    unit = stated = usual_spelling(stated_unit) or stated_unit
    if not unit and in_name:
        unit = usual_spelling(in_name[1] or in_name[2]) or in_name[1] or ""
    if in_name and in_name[1]:
        words = words_of(name[: in_name.start(1)])
    unit = unit or ("°C" if re.search(r"\btc\b", words) else "")
    fitting = (each for each in quantities() if not each.units or unit in each.units)
    quantity = next((each for each in fitting if re.search(each.names, words)), None)
    kind = Kind(quantity.kind) if quantity else Kind.OTHER
    if _BOOKKEEPING.search(words):
        return Meaning(Kind.BOOKKEEPING, stated)
    if _SPREAD.search(words.replace("direction", "") if kind is Kind.INTERMITTENT else words):
        return Meaning(Kind.RESTING if kind is Kind.RESTING else Kind.BURSTING, stated)
    if _DERIVED.search(words):
        return Meaning(kind if kind in (Kind.RESTING, Kind.LIGHT) else Kind.OTHER, stated)
    if quantity is None:
        is_temperature = stated == "°C"
        return _by_name("temp", stated) if is_temperature else Meaning(Kind.OTHER, stated)
    usual_unit = {Kind.BATTERY: "V", Kind.HUMIDITY: "%"}.get(kind, unit)
    # The end of a name, as in `Tsoil_10_cm`, counts as a unit only if the quantity has that unit.
    if not (stated or unit in quantity.ranges or (in_name and in_name[1])):
        unit = usual_unit = ""
    return Meaning(kind, usual_unit, tuple(quantity.ranges.get(unit, ())))


def usual_spelling(unit: str) -> str:
    """A unit as this manual spells it, or "" if it is not known."""
    text = re.sub(r"[\s.]", "", unit).lower()
    return next((usual for usual, others in _UNITS.items() if re.fullmatch(others, text)), "")
