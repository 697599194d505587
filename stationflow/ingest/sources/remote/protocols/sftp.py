"""SFTP, through asyncssh. All sources share one event loop, in which nothing blocks."""

import asyncio
import os
import shlex
import socket
import stat
import time
from collections.abc import AsyncIterator, Coroutine, Iterator, Mapping
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from threading import Lock, Thread
from typing import Any, TypeVar

import asyncssh

from stationflow.ingest.sources.remote.address import Place
from stationflow.ingest.sources.remote.protocols.interface import (
    Chunks,
    Entry,
    FileError,
    LinkError,
    LoginError,
    MissingError,
    RefusedError,
    link_error,
)
from stationflow.ingest.sources.remote.settings import SourceSettings

Result = TypeVar("Result")

# A broken transfer loses its last block, so blocks grow only while they come quickly.
_FIRST_BLOCK, _LARGEST_BLOCK, _QUICK_S = 32 << 10, 2 << 20, 1.0
_NAMES_AT_ONCE = 1000
_QUICKEST_CIPHERS = "^aes128-gcm@openssh.com,aes256-gcm@openssh.com"

_LOOP = asyncio.new_event_loop()
Thread(target=_LOOP.run_forever, name="sftp", daemon=True).start()


class _Socket(socket.socket):
    """A socket that notes when it last received. That tells a slow link from a dead one."""

    heard = 0.0

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        self.heard = time.monotonic()
        return super().recv(size, flags)


class _Witness(asyncssh.SSHClient):
    """Refuses a host key that is not among the known ones, and keeps it for the error."""

    key: asyncssh.SSHKey | None = None

    def validate_host_public_key(
        self, host: str, addr: str, port: int, key: asyncssh.SSHKey
    ) -> bool:
        self.key = key
        return False


class Client:
    """One SSH connection, which stays open between polls."""

    at_once, has_ranges = 8, True

    def __init__(self, source: SourceSettings) -> None:
        self._source, self._host, self._port = (
            source,
            source.address.host,
            source.address.port or 22,
        )
        self._socket: _Socket | None = None
        self._connection: asyncssh.SSHClientConnection | None = None
        self._sftp: asyncssh.SFTPClient | None = None
        self._connecting, self._reading_ahead = Lock(), Lock()
        self._failure: LinkError | None = None
        """Until `close`, the other threads get this error too, and do not try the link again."""
        self._ahead: dict[Place, bytes] = {}

    def list(self, folder: Place) -> Iterator[Entry]:
        names = self._session().scandir(_path(folder))
        while some := self._run(_next_names(names)):
            for each in some:
                name = os.fsdecode(each.filename)
                if stat.S_ISLNK(each.attrs.permissions or 0):
                    # A link to a folder may be a loop, so only links to files are followed.
                    with suppress(FileError):
                        if not (entry := self.stat(folder.child(name), name)).is_folder:
                            yield entry
                elif name not in (".", "..") and not _is_special(each.attrs):
                    yield _entry(name, each.attrs)

    def stat(self, place: Place, name: str = "") -> Entry:
        attributes = self._run(self._session().stat(_path(place)))
        if _is_special(attributes):
            raise FileError("it is neither a file nor a folder")
        return _entry(name, attributes)

    def read(self, place: Place, start: int, stop: int | None) -> Chunks:
        if not start and (data := self._ahead.pop(place, None)):
            yield data
            return
        sftp, block = self._session(), _FIRST_BLOCK
        if stop is not None and stop - start <= block:
            yield self._run(_read_once(sftp, _path(place), start, stop - start))
            return
        file = self._run(_open(sftp, _path(place)))
        try:
            while stop is None or start < stop:
                began, size = time.monotonic(), block if stop is None else min(block, stop - start)
                if not (data := self._run(file.read(size, start))):
                    return
                yield data
                start += len(data)
                if time.monotonic() - began < _QUICK_S:
                    block = min(2 * block, _LARGEST_BLOCK)
        finally:
            asyncio.run_coroutine_threadsafe(_close(file), _LOOP)

    @contextmanager
    def reading_ahead(self, sizes: Mapping[Place, int]) -> Iterator[None]:
        """One group at a time, since more threads would only contend for the interpreter."""

        async def read(sftp: asyncssh.SFTPClient, place: Place) -> None:
            with suppress(asyncssh.Error, OSError):  # `read` meets the error again, and names it.
                ahead[place] = await _read_once(sftp, _path(place), 0, sizes[place])

        async def read_all(sftp: asyncssh.SFTPClient) -> None:
            await asyncio.gather(*(read(sftp, place) for place in sizes))

        ahead: dict[Place, bytes] = {}
        with self._reading_ahead:
            self._run(read_all(self._session()))
            self._ahead = ahead
            try:
                yield
            finally:
                self._ahead = {}

    def close(self) -> None:
        if self._connection:
            _LOOP.call_soon_threadsafe(self._connection.abort)
        self._connection = self._sftp = self._failure = None

    def _session(self) -> asyncssh.SFTPClient:
        with self._connecting:
            if not (self._sftp or self._failure):
                try:
                    self._connection = connection = self._connect()
                    self._sftp = self._run(_start_sftp(connection))
                except (FileError, LinkError) as error:
                    self._failure = error if isinstance(error, LinkError) else LinkError(str(error))
            if self._failure or not self._sftp:
                raise self._failure or LinkError("the connection was closed")
            return self._sftp

    def _connect(self) -> asyncssh.SSHClientConnection:
        known, options, witness = self._known_hosts(), self._login(), _Witness()
        try:
            plain = socket.create_connection((self._host, self._port), self._source.timeout_s)
        except OSError as error:
            raise link_error(error) from None
        self._socket = own = _Socket(fileno=plain.detach())
        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        async def connect() -> asyncssh.SSHClientConnection:
            try:
                return await asyncssh.connect(
                    self._host,
                    self._port,
                    sock=own,
                    config=None,
                    known_hosts=known,
                    client_factory=lambda: witness,
                    gss_host=None,
                    x509_trusted_certs=None,
                    login_timeout=0,
                    encryption_algs=_QUICKEST_CIPHERS,
                    **options,
                )
            except asyncssh.HostKeyNotVerifiable:
                raise LoginError(self._untrusted(known, witness.key)) from None
            except asyncssh.PermissionDenied:
                raise LoginError("the server refuses the user, the key or the password") from None

        return self._run(connect())

    def _known_hosts(self) -> asyncssh.SSHKnownHosts:
        path = self._source.known_hosts
        try:
            return asyncssh.import_known_hosts(path.read_text() if os.path.exists(path) else "")
        except (OSError, ValueError) as error:
            raise LoginError(f"cannot read the host keys in {path}: {error}") from None

    def _login(self) -> dict[str, Any]:
        (user, password), path = self._source.login(), self._source.key_file
        options: dict[str, Any] = {"username": user} if user else {}
        if path:
            try:
                key = asyncssh.read_private_key(path, password or None)
            except (OSError, ValueError) as error:
                raise LoginError(f"cannot read the key in {path}: {error}") from None
            return options | {"client_keys": [key], "agent_path": None}
        return options | ({"password": password, "client_keys": None} if password else {})

    def _untrusted(self, known: asyncssh.SSHKnownHosts, key: asyncssh.SSHKey | None) -> str:
        path, port = self._source.known_hosts, None if self._port == 22 else self._port
        if key is None:
            return f"its host key is revoked in {path}, or its certificate is not trusted"
        if known.match(self._host, "", port)[0]:
            return (
                f"its host key has changed to {key.get_fingerprint()}. Another machine may be "
                f"posing as it. If the change is expected, replace its line in {path}"
            )
        make = "" if path.parent.is_dir() else f"mkdir -p {shlex.quote(str(path.parent))} && "
        add = f"ssh-keyscan -p {self._port} {shlex.quote(self._host)} >> {shlex.quote(str(path))}"
        return f"its host key {key.get_fingerprint()} is unknown. If it is right, run: {make}{add}"

    def _run(self, work: Coroutine[Any, Any, Result]) -> Result:
        """Waits for the result for as long as the server keeps sending."""
        future, began = asyncio.run_coroutine_threadsafe(work, _LOOP), time.monotonic()
        while not future.done():
            heard = max(began, self._socket.heard if self._socket else 0)
            if (left_s := heard + self._source.timeout_s - time.monotonic()) <= 0:
                future.cancel()
                self._failure = link_error(TimeoutError())
                raise self._failure
            wait([future], left_s)
        try:
            return future.result()
        except (asyncssh.SFTPNoSuchFile, asyncssh.SFTPNoSuchPath):
            raise MissingError from None
        except (asyncssh.SFTPPermissionDenied, asyncssh.SFTPFailure) as error:
            raise RefusedError(f"the server answers: {error.reason}") from None
        except (asyncssh.Error, OSError) as error:
            raise link_error(error) from None


def _path(place: Place) -> bytes:
    """A path that starts with `/~/` counts from the user's home."""
    is_at_home = place.path.startswith("/~/")
    return os.fsencode("." + place.path[2:] if is_at_home else place.path)


def _is_special(attributes: asyncssh.SFTPAttrs) -> bool:
    return stat.S_IFMT(attributes.permissions or 0) not in (0, stat.S_IFREG, stat.S_IFDIR)


def _entry(name: str, attributes: asyncssh.SFTPAttrs) -> Entry:
    is_folder, modified = stat.S_ISDIR(attributes.permissions or 0), attributes.mtime
    return Entry(name, is_folder, attributes.size, modified, str(modified or ""))


async def _start_sftp(connection: asyncssh.SSHClientConnection) -> asyncssh.SFTPClient:
    return await connection.start_sftp_client()


async def _next_names(names: AsyncIterator[Any]) -> list[Any]:
    some = []
    async for name in names:
        some.append(name)
        if len(some) == _NAMES_AT_ONCE:
            break
    return some


async def _open(sftp: asyncssh.SFTPClient, path: bytes) -> Any:
    return await sftp.open(path, "rb")


async def _close(file: Any) -> None:
    with suppress(asyncssh.Error, OSError):
        await file.close()


async def _read_once(sftp: asyncssh.SFTPClient, path: bytes, start: int, size: int) -> bytes:
    data = b""
    async with sftp.open(path, "rb", block_size=0) as file:
        while len(data) < size:
            more: bytes = await file.read(size - len(data), start + len(data))
            if not more:
                break
            data += more
    return data
