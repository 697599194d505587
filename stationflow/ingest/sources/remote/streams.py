"""Patterns for SeedLink's streams, such as `IU_COLA_*_BH?`."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Self

_CODE = r"[A-Z\d*?-]"
_PATTERN = re.compile(
    rf"({_CODE}+_{_CODE}+)(?:_({_CODE}*)_({_CODE}{{1,3}}|{_CODE}+_{_CODE}+_{_CODE}+))?"
)


@dataclass(frozen=True)
class StreamPattern:
    """A pattern for stations, and one for their streams in the form of SeedLink 4."""

    station: str
    selector: str

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _PATTERN.fullmatch(text.upper())
        station, location, channel = found.groups() if found else ("", "", "")
        channel = channel or "*"
        if "_" not in channel:
            channel = "_".join(channel.replace("*", "?" * (4 - len(channel)), 1).replace("*", "?"))
        if not found or channel.count("_") != 2:
            raise ValueError(f"{text!r} is not a pattern of streams such as IU_COLA_*_BH?")
        return cls(station, f"{'*' if location is None else location.strip('-')}_{channel}")

    def takes_station(self, station: str) -> bool:
        return fnmatchcase(station, self.station)

    def takes(self, source_id: str) -> bool:
        """Whether the pattern fits an identifier such as `FDSN:IU_COLA_00_B_H_Z`."""
        selector = self.selector.replace("_?_?_?", "_*")
        return fnmatchcase(source_id.removeprefix("FDSN:"), f"{self.station}_{selector}")
