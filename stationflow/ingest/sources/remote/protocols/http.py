"""HTTP and HTTPS, through urllib3. A folder is a page of links, or nginx's listing in JSON."""

import json
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from email.utils import parsedate_to_datetime
from functools import partial
from html.parser import HTMLParser
from urllib.parse import quote, unquote, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3 import BaseHTTPResponse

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

_MOST_REDIRECTS = 5
_BYTES_PER_ENTRY, _BYTES_PER_PAGE = 400, 1 << 20
# Some servers, and signed URLs, answer only to GET.
_REFUSALS_OF_HEAD = (400, 403, 405, 501)


class Client:
    """A pool of connections. The login goes only to the scheme, host and port of the URL."""

    at_once, has_ranges = 4, True

    def __init__(self, source: SourceSettings) -> None:
        self._source, address = source, source.address
        self._root = f"{address.scheme}://{address.server}"
        self._pools: dict[tuple[str, str], urllib3.PoolManager] = {}

    def list(self, folder: Place) -> Iterator[Entry]:
        page, most = bytearray(), _BYTES_PER_PAGE + _BYTES_PER_ENTRY * self._source.max_entries
        with self._answer("GET", folder, {"Accept-Encoding": "gzip"}) as (url, response):
            _require_success(response)
            for chunk in response.stream(CHUNK_BYTES):
                page += chunk
                if len(page) > most:
                    raise LinkError(f"its listing is over {most:,} bytes long: raise max_entries")
        text = page.decode(errors="surrogateescape")
        is_json = "json" in response.headers.get("Content-Type", "")
        return iter(_of_json(text) if is_json else _Links(url, text).entries())

    def stat(self, place: Place) -> Entry:
        with self._answer("HEAD", place) as (url, response):
            if response.status not in _REFUSALS_OF_HEAD:
                return _of_headers(url, response)
        with self._answer("GET", place) as (url, response):
            return _of_headers(url, response)

    def read(self, place: Place, start: int, stop: int | None) -> Chunks:
        last = "" if stop is None else stop - 1
        headers = {"Range": f"bytes={start}-{last}"} if start or stop else {}
        with self._answer("GET", place, headers) as (_, response):
            if response.status == 416:
                return
            _require_success(response)
            given = re.match(r"bytes (\d+)-", response.headers.get("Content-Range", "bytes 0-"))
            if not given or int(given[1]) > start:
                raise FileError("the server sends another range than was asked for")
            chunks = iter(partial(response.read1, CHUNK_BYTES, decode_content=False), b"")
            yield from skipping(chunks, start - int(given[1]))

    def close(self) -> None:
        for pool in self._pools.values():
            pool.clear()

    @contextmanager
    def _answer(
        self, method: str, place: Place, headers: dict[str, str] | None = None
    ) -> Iterator[tuple[str, BaseHTTPResponse]]:
        """The URL and the answer at which the redirects end."""
        path = quote(place.path, safe="/!$&'()*+,;=:@", errors="surrogateescape")
        url = self._root + path + (f"?{place.query}" if place.query else "")
        try:
            for _ in range(_MOST_REDIRECTS + 1):
                response = self._request(method, url, headers or {})
                try:
                    if not (location := response.get_redirect_location()):
                        yield url, response
                        return
                finally:
                    _release(response)
                before, url = url, urljoin(url, location)
                if urlsplit(url).scheme not in ("https", urlsplit(before).scheme):
                    raise FileError("the server redirects to an address without TLS")
        except (urllib3.exceptions.HTTPError, OSError, ValueError) as error:
            raise link_error(error) from None
        raise FileError(f"the server redirects more than {_MOST_REDIRECTS} times")

    def _request(self, method: str, url: str, headers: dict[str, str]) -> BaseHTTPResponse:
        headers = {"User-Agent": "stationflow", "Accept-Encoding": "identity"} | headers
        if _origin(url) == _origin(self._root) and any(login := self._source.login()):
            headers |= urllib3.make_headers(basic_auth=":".join(login), basic_auth_encoding="utf-8")
        return self._pool(url).urlopen(
            method,
            url,
            headers=headers,
            redirect=False,
            retries=False,
            preload_content=False,
            timeout=self._source.timeout_s,
        )

    def _pool(self, url: str) -> urllib3.PoolManager:
        scheme, host, _ = _origin(url)
        if (scheme, host) not in self._pools:
            proxy = None if proxy_bypass(host) else getproxies().get(scheme)
            context = tls_context(self._source.ca_file) if scheme == "https" else None
            make = partial(urllib3.ProxyManager, proxy) if proxy else urllib3.PoolManager
            self._pools[scheme, host] = make(maxsize=self.at_once, ssl_context=context)
        return self._pools[scheme, host]


class _Links(HTMLParser):
    """The links of a page that lead below its own URL, each with the words that follow it."""

    def __init__(self, url: str, page: str) -> None:
        super().__init__()
        self._url, self._folder = url, _path_of(urljoin(url, "."))
        self._words: dict[str, list[str]] = {}
        self._name, self._is_in_link = "", False
        self.feed(page)

    def entries(self) -> list[Entry]:
        hints = {name: " ".join(" ".join(words).split()) for name, words in self._words.items()}
        return [_listed(name.removesuffix("/"), name[-1] == "/", hints[name]) for name in hints]

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in ("a", "tr", "li", "hr"):
            self._name, self._is_in_link = self._below(dict(attrs).get("href") or ""), tag == "a"
        if self._name:
            self._words.setdefault(self._name, [])

    def handle_endtag(self, tag: str) -> None:
        self._is_in_link &= tag != "a"
        if tag in ("tr", "li", "pre"):
            self._name = ""

    def handle_data(self, data: str) -> None:
        if self._name and not self._is_in_link:
            self._words[self._name].append(data)

    def _below(self, link: str) -> str:
        try:
            url = urljoin(self._url, link)
            is_own = link[:1] not in ("", "?", "#") and _origin(url) == _origin(self._url)
        except ValueError:
            return ""
        path = _path_of(url)
        return path.removeprefix(self._folder) if is_own and path.startswith(self._folder) else ""


def _of_json(text: str) -> list[Entry]:
    try:
        return [
            _listed(
                str(each["name"]),
                each["type"] == "directory",
                f"{each.get('mtime')} {each.get('size')}",
            )
            for each in json.loads(text)
        ]
    except (ValueError, LookupError, TypeError):
        raise FileError("the answer is JSON, but no listing of nginx") from None


def _listed(name: str, is_folder: bool, words: str) -> Entry:
    """An entry of a listing. Its words tell of a change only if they hold the file's time."""
    modified = listed_time(words)
    return Entry(name, is_folder, modified=modified, hint=words if modified else "")


def _of_headers(url: str, response: BaseHTTPResponse) -> Entry:
    _require_success(response)
    headers = response.headers
    length, modified = headers.get("Content-Length", ""), _time(headers.get("Last-Modified"))
    return Entry(
        is_folder=urlsplit(url).path.endswith("/"),
        size=int(length) if length.isdecimal() else None,
        modified=modified,
        tag=f"{modified or ''} {headers.get('ETag', '')}".strip(),
        seen=_time(headers.get("Date")) or time.time(),
    )


def _require_success(response: BaseHTTPResponse) -> None:
    status = response.status
    answer = f"the server answers {status} {response.reason}"
    if status in (404, 410):
        raise MissingError
    if status in (401, 407):
        raise LoginError(answer)
    if status in (408, 429, 502, 503, 504):
        wait = response.headers.get("Retry-After", "")
        raise LinkError(answer, int(wait) if wait.isdecimal() else 0)
    if status not in (200, 206):
        raise RefusedError(answer)


def _release(response: BaseHTTPResponse) -> None:
    """Keeps the connection for the next request, unless much of the answer is still to come."""
    if response.length_remaining is not None and response.length_remaining < 1024:
        response.drain_conn()
    else:
        response.close()
    response.release_conn()


def _origin(url: str) -> tuple[str, str, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname or "", parts.port or (80, 443)[parts.scheme == "https"]


def _path_of(url: str) -> str:
    return unquote(urlsplit(url).path, errors="surrogateescape")


def _time(text: str | None) -> float | None:
    try:
        return parsedate_to_datetime(text).timestamp() if text else None
    except ValueError:
        return None
