"""Units as loggers spell them, in the spelling that the CF conventions take from UDUNITS."""

import re

from stationflow.health.series.kinds import usual_spelling

# By the usual spelling of `kinds.py`. To UDUNITS, C is a coulomb and mph alone is unknown.
_KNOWN = {
    "°C": "degree_Celsius",
    "°F": "degree_Fahrenheit",
    "°": "degree",
    "%": "percent",
    "kn": "knot",
    "mph": "mile/hour",
    "mmHg": "mmHg",
    "inHg": "inHg",
    "W/m²": "W/m2",
    "kW/m²": "kW/m2",
    "µmol/m²/s": "umol/m2/s",
    "µS/cm": "uS/cm",
    "counts": "count",
    "arcmin": "arc_minute",
    "nanostrain": "1e-9",
    "microstrain": "1e-6",
    "ppm": "1e-6",
    "ppb": "1e-9",
}
_FACTOR = r"(?:[pnumckhM]?(?:Pa|Hz|mol|bar|[gmsVAWJTSL])|K|h|min)(?:-?[123])?"
_PLAIN = re.compile(rf"{_FACTOR}(?:[/ ]{_FACTOR})*")


def cf_unit(unit: str) -> str | None:
    """The unit for the attribute `units`, or None if it cannot be translated with certainty."""
    for spelling in (unit, usual_spelling(unit)):
        plain = spelling.translate(str.maketrans("µμ²³", "uu23", "^"))
        if found := _KNOWN.get(spelling) or (_PLAIN.fullmatch(plain) and plain):
            return found
    return None
