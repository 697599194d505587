import os
import time
import uuid
from contextlib import ExitStack, closing
from threading import Event

import pytest

from stationflow.ingest.sources.remote.mirror import Mirror
from stationflow.ingest.sources.remote.progress import Progress
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.spool import Spool
from stationflow.ingest.sources.remote.state import State
from tests.ingest.sources.remote.servers import Link, Servers


class Place(ExitStack):
    """A new folder on a server, reached through a link, and its mirror."""

    def __init__(self, servers, kind, home):
        super().__init__()
        self.servers, self.kind, self.home = servers, kind, home
        self.name = f"f{uuid.uuid4().hex[:8]}"
        self.folder = servers.files / self.name
        self.folder.mkdir()
        self.link = self.enter_context(Link(servers.port(kind)))
        self.state = self.enter_context(closing(State(home)))
        self.spool = Spool(home / "spool", "hut")
        self._clock = int(time.time()) - 5 * 86400
        self.start()

    def settings(self, below="", **more):
        own = self.servers.settings(self.kind, f"{self.name}/{below}", self.link.port)
        return {"name": "hut"} | own | more

    def start(self, below="", **more):
        """Makes a new mirror, as a restart does."""
        self.source = SourceSettings(**self.settings(below, **more))
        self.progress = Progress(self.source, self.state)
        mirror = Mirror(self.source, self.spool, self.state, self.progress)
        self.mirror = self.enter_context(closing(mirror))

    def put(self, name, data, modified=None):
        """Writes a file. By default its time is some days ago, and later than the last file's."""
        if self.kind == "s3":
            return self.servers.put_object(f"{self.name}/{name}", data)
        self._clock += 120
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        return os.utime(path, (modified or self._clock,) * 2)

    def remove(self, name):
        if self.kind == "s3":
            return self.servers.delete_object(f"{self.name}/{name}")
        return (self.folder / name).unlink()

    def fetch(self, **options):
        """Polls once, and returns the bytes of files that this cost."""
        before = self.progress.status.bytes
        try:
            self.mirror.fetch(Event(), **options)
        except Exception:
            self.mirror.close()
            raise
        return self.progress.status.bytes - before

    @property
    def copies(self):
        files = (path for path in self.spool.folder.rglob("*") if path.is_file())
        return {str(path.relative_to(self.spool.folder)): path.read_bytes() for path in files}

    @property
    def problems(self):
        return self.progress.status.problems


@pytest.fixture(autouse=True)
def _no_ambient_access(monkeypatch):
    """Hides the user's keys and proxies, so that no test reaches beyond its own servers."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "SSH_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    with Servers(tmp_path_factory.mktemp("servers")) as started:
        yield started


@pytest.fixture
def place_on(servers, tmp_path):
    with ExitStack() as stack:
        yield lambda kind: stack.enter_context(Place(servers, kind, tmp_path))
