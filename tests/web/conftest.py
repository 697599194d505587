import re
import time
from contextlib import ExitStack
from functools import partial
from html import unescape

import numpy as np
import pytest
import urllib3
from argon2 import PasswordHasher

from stationflow.core.batch import SECOND, Batch
from stationflow.core.profile import Channel, Profile
from stationflow.store.influx.client import InfluxClient
from stationflow.web.accounts import users
from stationflow.web.server import bind, serving
from stationflow.web.settings import WebSettings
from stationflow.web.source import Source
from tests.databases import Database
from tests.web.browser import PASSWORD, chromium, page  # noqa: F401

request = partial(urllib3.request, retries=False, timeout=60)


class Served:
    """The page over a database. It reads on `renew`, and its clock moves only with `now`."""

    def __init__(self, running, database, home, **settings):
        self.now = time.time_ns()
        self.database = database
        influx = InfluxClient(database.settings)
        self.source = Source(influx, database.policy, home, lambda: self.now)
        self.renew()
        web = WebSettings(**{"listen": "127.0.0.1:0", **settings})
        self.users = users.Users(web.users_path(home))
        self.running = running.enter_context(ExitStack())
        listener = self.running.enter_context(bind(web))
        self.url = self.running.enter_context(serving(listener, web, self.source))

    def renew(self, after_s=0):
        self.now += after_s * SECOND
        self.source.read_status()
        self.source.read_histories()

    def get(self, path="", status=200, method="GET", **headers):
        answer = request(method, self.url + path, headers=headers)
        assert answer.status == status, answer.data.decode()
        return answer

    def add_user(self, name="kim", password=PASSWORD):
        self.users.set_password(name, password)

    def text(self, path="", status=200):
        return unescape(self.get(path, status).data.decode())


def logger(station, times=None, interval_s=60, **fields):
    """By default the last two hours of a battery and a thermometer."""
    if times is None:
        times = (time.time_ns() // SECOND - interval_s * np.arange(120)[::-1]) * SECOND
    noise = np.random.default_rng(0).normal(0, 0.05, (2, len(times)))
    levels = fields or {"BattV": 12.6, "AirTC": 4}
    values = {name: level + noise[n % 2] for n, (name, level) in enumerate(levels.items())}
    profile = Profile(interval_s, channels={"BattV": Channel("V")} if "BattV" in levels else {})
    return Batch("logger", {"station": station, "format": "csv"}, times, values, profile)


@pytest.fixture(autouse=True)
def _cheap_hashes(monkeypatch):
    """The command's own test keeps the true cost."""
    monkeypatch.setattr(users, "hasher", lambda: PasswordHasher(1, 8, 1))


@pytest.fixture
def new_database(influx, tmp_path):
    return lambda **options: Database(influx, tmp_path / "letters", **options)


@pytest.fixture
def serve(new_database, tmp_path):
    """Stores batches, and serves the page with these `[web]` settings."""
    with ExitStack() as running:

        def start(*batches, database=None, home=tmp_path, **settings):
            database = database or new_database()
            database.put(*batches)
            return Served(running, database, home, **settings)

        yield start


def plotted(html):
    return re.findall(r"<h3>(.*?)(?: <small>.*?)?</h3>", html)
