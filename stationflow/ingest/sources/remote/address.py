"""A source's URL, and the places that its date fields stand for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from posixpath import splitext
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

SCHEMES = ("sftp", "ftp", "ftps", "http", "https", "s3", "seedlink")

_FIELD = re.compile("%[YymdjH]")
_HOUR_S, _DAY_S = 3600, 86400


class Place(NamedTuple):
    """A file or folder on a server. A folder's path ends in a slash. Only HTTP has a query."""

    path: str
    query: str = ""

    def child(self, name: str) -> "Place":
        return Place(self.path + name, self.query)


@dataclass(frozen=True)
class Period:
    """One place that a URL with date fields stands for, and the seconds that it covers."""

    place: Place
    name: str
    """The place's path in the source's folder of the spool."""
    start: float
    end: float

    def distance_s(self, now: float) -> float:
        return max(self.start - now, now - self.end, 0)


@dataclass(frozen=True)
class Address:
    """The parts of a URL. The path and the query still have their escapes and date fields."""

    scheme: str
    user: str
    host: str
    port: int | None
    path: str
    query: str

    @classmethod
    def parse(cls, url: str) -> Self:
        """Raises `ValueError` with a text that does not quote the URL, which may hold a secret."""
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            raise ValueError("the URL's host or port is not valid") from None
        if parts.scheme not in SCHEMES:
            raise ValueError(f"the URL must start with one of {'://, '.join(SCHEMES)}://")
        if parts.password is not None:
            raise ValueError("the URL must not hold a password: use password_file or a variable")
        if not re.fullmatch(r"[\w:][\w.:%-]*", parts.hostname or "") or not url.isprintable():
            raise ValueError("the URL needs a host, and must not hold a control character")
        if parts.fragment or (parts.query and not parts.scheme.startswith("http")):
            raise ValueError(
                "in the URL's path, write ? as %3F and # as %23; patterns go in include"
            )
        user, host = unquote(parts.username or ""), parts.hostname or ""
        address = cls(parts.scheme, user, host, port, parts.path or "/", parts.query)
        if _FIELD.search(address.query) and address.path.endswith("/"):
            raise ValueError("a URL with date fields in its query must name a file")
        return address

    @property
    def server(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port}" if self.port else host

    def __str__(self) -> str:
        """The URL without its user and its query, since either may be a secret."""
        return f"{self.scheme}://{self.server}{self.path}"

    @property
    def is_dated(self) -> bool:
        return bool(_FIELD.search(self.path + self.query))

    @property
    def folder(self) -> str:
        """The path of the deepest folder that the URL names without a date field."""
        return _unescaped(_FIELD.split(self.path)[0].rpartition("/")[0] + "/")

    @property
    def place(self) -> Place:
        return Place(_unescaped(self.path), self.query)

    def periods(self, earliest: float, latest: float) -> Iterator[Period]:
        """The places for the times between these two, newest first."""
        step = _HOUR_S if "%H" in self.path + self.query else _DAY_S
        newer: Period | None = None
        for start in range(int(latest // step) * step, int(earliest // step) * step - 1, -step):
            period = self._period(start, step)
            if newer and newer.place == period.place:  # A month's or a year's file.
                period = Period(newer.place, period.name, start, newer.end)
            elif newer:
                yield newer
            newer = period
        if newer:
            yield newer

    def _period(self, start: int, step: int) -> Period:
        moment = datetime.fromtimestamp(start, UTC)

        def filled(text: str) -> str:
            return _FIELD.sub(lambda field: moment.strftime(field[0]), text)

        place = Place(_unescaped(filled(self.path)), filled(self.query))
        name = place.path.removeprefix(self.folder)
        if fields := dict.fromkeys(_FIELD.findall(self.query)):
            stem, extension = splitext(name)
            stamp = "".join(sorted(fields, key=lambda field: "YymdjH".index(field[1])))
            name = f"{stem}_{filled(stamp)}{extension}"
        return Period(place, name, start, start + step)


def is_url(text: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z\d]+://", text) is not None


def _unescaped(path: str) -> str:
    return unquote(path, errors="surrogateescape")
