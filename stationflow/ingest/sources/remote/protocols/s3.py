"""S3, through obstore."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from obstore import exceptions
from obstore.store import S3Store

from stationflow.ingest.sources.remote.address import Place
from stationflow.ingest.sources.remote.protocols.interface import (
    Chunks,
    Entry,
    FileError,
    LinkError,
    LoginError,
    MissingError,
    RefusedError,
    tls_context,
)
from stationflow.ingest.sources.remote.settings import SourceSettings

if TYPE_CHECKING:
    from obstore import GetOptions, ObjectMeta

_PAGE, _CHUNK_BYTES = 1000, 32 << 10


class Client:
    """A bucket. One listing gives all objects below a prefix."""

    at_once, has_ranges = 8, True

    def __init__(self, source: SourceSettings) -> None:
        self._source = source

    def list(self, folder: Place) -> Iterator[Entry]:
        prefix = folder.path[1:]
        with _errors():
            for page in self._store().list(prefix or None, chunk_size=_PAGE):
                # Some tools mark each folder with an empty object of its name.
                yield from (
                    _entry(each["path"][len(prefix) :], each) for each in page if each["size"]
                )

    def stat(self, place: Place) -> Entry:
        try:
            with _errors():
                return _entry("", self._store().head(place.path[1:]))
        except MissingError:
            if self._source.address.is_dated or not any(self.list(place.child("/"))):
                raise
            return Entry(is_folder=True)

    def read(self, place: Place, start: int, stop: int | None) -> Chunks:
        options: GetOptions = {"range": (start, stop)} if stop else {}
        with _errors():
            answer = self._store().get(place.path[1:], options=options)
            yield from map(bytes, answer.stream(_CHUNK_BYTES))

    def close(self) -> None:
        pass

    def _store(self) -> S3Store:
        source = self._source
        server = source.address.host, source.endpoint, source.region, source.ca_file
        return _store(*server, source.timeout_s, *source.login())


@lru_cache(maxsize=256)
def _store(
    bucket: str,
    endpoint: str | None,
    region: str | None,
    ca_file: Path | None,
    timeout_s: float,
    key_id: str,
    secret: str,
) -> S3Store:
    """A client that has the given key or signs nothing.

    Either way, obstore does not search for credentials, which would ask a cloud's metadata address.
    """
    if bool(key_id) != bool(secret):
        raise LoginError("S3 needs both the key's ID in `user` and its secret as the password")
    patience = timedelta(seconds=timeout_s)
    client: Any = {"connect_timeout": patience, "read_timeout": patience, "timeout": timedelta(1)}
    client["allow_http"] = (endpoint or "").startswith("http://")
    if ca_file:
        tls_context(ca_file)
        client["root_certificate"] = ca_file.read_bytes()
    given = {"endpoint": endpoint, "aws_endpoint_url_s3": endpoint, "region": region}
    options: Any = {name: value for name, value in given.items() if value}
    key = {"access_key_id": key_id, "secret_access_key": secret, "token": None, "expires_at": None}
    options |= {"credential_provider": lambda: key} if key_id else {"skip_signature": True}
    return S3Store(bucket, client_options=client, retry_config={"max_retries": 0}, **options)


@contextmanager
def _errors() -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, exceptions.NotFoundError):
        raise MissingError from None
    except (exceptions.BaseError, OSError, ValueError) as error:
        cause = _cause(str(error))
        if isinstance(error, exceptions.PermissionDeniedError) or " 416 " in cause:
            raise RefusedError(cause) from None
        if isinstance(error, ValueError):
            raise FileError(cause) from None
        raise LinkError(cause) from None


def _cause(text: str) -> str:
    """The gist of obstore's error, which is a page long and may quote the request's signature."""
    if status := re.search(r"status code: (\d{3} [\w ]+)", text):
        code = re.search(r"<Code>(\w+)</Code>", text)
        return f"the server answers {status[1]}" + (f" ({code[1]})" if code else "")
    if found := re.search(r"InvalidCertificate\(\s*(\w+)", text):
        return f"its TLS certificate is not trusted ({found[1]}): see ca_file"
    if "TimedOut" in text or "timed out" in text:
        return "the server does not answer"
    if reasons := re.findall(r'(?:message|error): "([^"]+)"', text):
        return f"the connection failed: {reasons[-1].lower()}"
    return "the connection was closed" if "HTTP error" in text else text.partition("\n")[0]


def _entry(name: str, meta: "ObjectMeta") -> Entry:
    modified, tag = meta["last_modified"].timestamp(), (meta["e_tag"] or "").strip('"')
    md5 = tag if re.fullmatch(r"[\da-f]{32}", tag) else ""
    return Entry(name, False, meta["size"], modified, tag or str(int(modified)), md5=md5)
