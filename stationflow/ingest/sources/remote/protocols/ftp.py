"""FTP, and FTP with explicit TLS, through the standard library."""

import ftplib
import re
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from typing import Any

from stationflow.ingest.sources.remote.address import Place
from stationflow.ingest.sources.remote.protocols.interface import (
    CHUNK_BYTES,
    Chunks,
    Entry,
    FileError,
    LinkError,
    LoginError,
    MissingError,
    RefusedError,
    link_error,
    listed_time,
    skipping,
    tls_context,
)
from stationflow.ingest.sources.remote.settings import SourceSettings

_UNIX_LINE = re.compile(
    r"(?P<kind>[-a-z])\S{9,10} .*? (?P<hint>\d+ +[A-Z][a-z]{2} +\d\d? +(?:\d{4}|\d\d?:\d\d)) "
    r"(?P<name>.+)"
)
_DOS_LINE = re.compile(
    r"(?P<hint>\d\d-\d\d-\d+ +\d\d:\d\d\w* +(?:(?P<kind><DIR>)|\d+)) +(?P<name>.+)"
)
_NOT_IMPLEMENTED = ("500", "501", "502", "504")
_LONGEST_LINE = 8192


class _UnsupportedError(RefusedError):
    """The server does not know a command."""


class _SecureFTP(ftplib.FTP_TLS):
    """Resumes the control connection's TLS session for each transfer, as many servers demand."""

    def ntransfercmd(self, cmd: str, rest: Any = None) -> tuple[socket.socket, int | None]:
        plain, size = ftplib.FTP.ntransfercmd(self, cmd, rest)
        assert isinstance(self.sock, ssl.SSLSocket)
        session = self.sock.session
        return self.context.wrap_socket(plain, server_hostname=self.host, session=session), size


class Client:
    """One control connection. Many loggers allow no second one."""

    at_once, has_ranges = 1, False

    def __init__(self, source: SourceSettings) -> None:
        self._source, self._home = source, ""
        self._ftp: ftplib.FTP | None = None
        self._has_mlsd = True

    def list(self, folder: Place) -> Iterator[Entry]:
        self._ask("CWD", folder)
        if self._has_mlsd:
            try:
                yield from filter(None, map(_of_facts, self._lines("MLSD")))
                return
            except _UnsupportedError:
                self._has_mlsd = False
        listing = islice(self._lines("LIST"), self._source.max_entries + 4)
        lines = [each for each in listing if not re.fullmatch(r"total \d+", each)]
        found = [_UNIX_LINE.fullmatch(each) or _DOS_LINE.fullmatch(each) for each in lines]
        if all(found):
            entries = map(_of_line, filter(None, found))
        else:
            entries = map(Entry, self._lines("NLST"))
        yield from (each for each in entries if each.name not in (".", ".."))

    def stat(self, place: Place) -> Entry:
        size = modified = None
        try:
            with suppress(_UnsupportedError, ValueError):
                size = int(self._ask("SIZE", place))
        except FileError:
            self._ask("CWD", place)
            return Entry(is_folder=True)
        with suppress(FileError):
            modified = _time(self._ask("MDTM", place))
        return Entry(size=size, modified=modified, tag=str(modified or ""))

    def read(self, place: Place, start: int, stop: int | None) -> Chunks:
        self._session()
        command = f"RETR {self._path(place)}"
        try:
            yield from self._transfer(command, start)
        except _UnsupportedError:
            with closing(self._transfer(command)) as whole:
                yield from skipping(whole, start)

    def close(self) -> None:
        if self._ftp:
            self._ftp.close()
        self._ftp = None

    def _session(self) -> ftplib.FTP:
        if self._ftp:
            return self._ftp
        source, address = self._source, self._source.address
        # Latin-1 passes every byte through, so that no name can fail a listing.
        options: dict[str, Any] = {"timeout": source.timeout_s, "encoding": "latin-1"}
        if address.scheme == "ftps":
            ftp: ftplib.FTP = _SecureFTP(context=tls_context(source.ca_file), **options)
        else:
            ftp = ftplib.FTP(**options)
        try:
            ftp.connect(address.host, address.port or 21)
            ftp.login(*map(_to_wire, source.login()))
            if isinstance(ftp, _SecureFTP):
                ftp.prot_p()
            ftp.voidcmd("TYPE I")
            self._home = ftp.pwd().rstrip("/")
        except (ftplib.Error, OSError, EOFError, ValueError) as error:
            ftp.close()
            if isinstance(error, ftplib.error_perm):
                raise LoginError(f"the server refuses the login: {error}") from None
            raise link_error(error) from None
        self._ftp = ftp
        return ftp

    def _path(self, place: Place) -> str:
        """A path counts from the folder of the login, or after two slashes from the root."""
        path = _to_wire(place.path)
        return (path[1:] if path.startswith("//") else self._home + path).rstrip("/") or "/"

    def _ask(self, command: str, place: Place) -> str:
        ftp = self._session()
        with _errors():
            return ftp.voidcmd(f"{command} {self._path(place)}")[4:].strip()

    def _transfer(self, command: str, start: int = 0) -> Chunks:
        ftp = self._session()
        with _errors():
            with ftp.transfercmd(command, start or None) as data:
                try:
                    yield from iter(partial(data.recv, CHUNK_BYTES), b"")
                except GeneratorExit:
                    self.close()  # Servers differ in what they answer to a transfer that is cut.
                    raise
                if isinstance(data, ssl.SSLSocket):
                    with suppress(OSError):
                        data.unwrap()
            try:
                ftp.voidresp()
            except ftplib.error_perm as error:
                raise RefusedError(f"the server answers: {error}") from None

    def _lines(self, command: str) -> Iterator[str]:
        rest = b""
        with closing(self._transfer(command)) as chunks:
            for chunk in chunks:
                *lines, rest = (rest + chunk).split(b"\n")
                if len(rest) > _LONGEST_LINE:
                    raise LinkError(f"a line of its listing is longer than {_LONGEST_LINE} bytes")
                yield from filter(None, map(_from_wire, lines))
        yield from filter(None, [_from_wire(rest)])


@contextmanager
def _errors() -> Iterator[None]:
    try:
        yield
    except ftplib.error_perm as error:
        answer = f"the server answers: {error}"
        if str(error).startswith(_NOT_IMPLEMENTED):
            raise _UnsupportedError(answer) from None
        if str(error).startswith("530"):
            raise LoginError(answer) from None
        # Servers use 550 for all that is unavailable, and word a missing file in many ways.
        if str(error).startswith("550") and not re.search("permission|denied", answer, re.I):
            raise MissingError from None
        raise RefusedError(answer) from None
    except ftplib.all_errors as error:
        raise link_error(error) from None


def _to_wire(text: str) -> str:
    return text.encode(errors="surrogateescape").decode("latin-1")


def _from_wire(line: bytes) -> str:
    return line.removesuffix(b"\r").decode(errors="surrogateescape")


def _time(text: str) -> float | None:
    try:
        return datetime.strptime(text[:14], "%Y%m%d%H%M%S").replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None


def _of_facts(line: str) -> Entry | None:
    """An entry from a line of MLSD, such as `type=file;size=5;modify=20260101000000; a.dat`."""
    text, _, name = line.partition(" ")
    facts = dict(fact.lower().partition("=")[::2] for fact in text.split(";"))
    kind, size, modified = facts.get("type"), facts.get("size", ""), _time(facts.get("modify", ""))
    if kind in ("cdir", "pdir") or name in (".", ".."):
        return None
    if kind != "file" or not size.isdecimal():
        return Entry(name, is_folder=kind == "dir")
    return Entry(name, False, int(size), modified, str(modified or ""))


def _of_line(line: re.Match[str]) -> Entry:
    """An entry from a line of LIST. For a link, that line says nothing of the file."""
    if line["kind"] == "l":
        return Entry(line["name"].partition(" -> ")[0])
    hint, now = " ".join(line["hint"].split()), time.time()
    year = time.gmtime(now).tm_year  # A time of the last half year is listed without its year.
    times = (listed_time(f"{hint} {each}") for each in (year, year - 1))
    modified = next((each for each in times if each and each < now + 86400), None)
    return Entry(line["name"], line["kind"] in ("d", "<DIR>"), modified=modified, hint=hint)
