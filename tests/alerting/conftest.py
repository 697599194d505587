import time

import numpy as np
import pytest

from stationflow.alerting import store
from stationflow.alerting.alerter import NotifyConfig
from stationflow.alerting.incident import Action
from stationflow.alerting.overview import read_overview
from stationflow.alerting.settings import NotifySettings
from stationflow.consumers.status_loop import StatusLoop
from stationflow.core.batch import SECOND, Batch, single
from stationflow.core.message import Message
from stationflow.core.profile import Channel, Profile
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import LimitRule
from stationflow.store.influx.client import InfluxClient
from tests.databases import Database
from tests.receivers import Webhooks

STEP = 10 * SECOND
PROFILE = Profile(10, channels={"BattV": Channel("V"), "level": Channel("m")}, limits={"spikes": 0})
RULES = [LimitRule(channel="BattV", min=11, warn_min=12), LimitRule(channel="level", max=9)]


class World:
    """Stations, a real InfluxDB and real receivers, on a clock that the test moves."""

    def __init__(self, server, folder, hooks):
        self.policy = HealthPolicy(rules=RULES)
        self.database, self.folder, self.hooks = (
            Database(server, folder, self.policy),
            folder,
            hooks,
        )
        self.now = time.time_ns() // STEP * STEP + SECOND
        self.values, self.offline, self.loops, self._next = {}, set(), [], {}
        self.has_watcher, self.is_stalled, self.failed_files = False, False, 0
        self._rng = np.random.default_rng(0)

    def add(self, *stations):
        for station in stations:
            self.values[station] = {"BattV": 12.6, "level": 1.0}
            self._next[station] = self.now - SECOND - 3 * STEP

    def config(self, **settings):
        given = {"urls": [self.hooks.url()], "repeat_s": 0} | settings
        config = NotifyConfig.of(NotifySettings(**given), "https://example.org/flow")
        for receiver in config.receivers:
            messenger = getattr(receiver.service, "messenger", receiver.service)
            if hasattr(messenger, "plugin"):
                messenger.plugin.request_rate_per_sec = 0  # Apprise's pause is by the wall clock.
        return config

    def start(self, home="a", **settings):
        influx, config = InfluxClient(self.database.settings), self.config(**settings)
        loop = StatusLoop(influx, self.policy, self.folder / home, config, bool, lambda: self.now)
        self.loops.append(loop)
        return loop

    def kill(self, loop):
        """As by SIGKILL: it stores nothing more, and the system frees its lock."""
        self.loops.remove(loop)
        loop.alerter.lease._lock.close()

    def run(self, seconds, *, wait_s=30, step=STEP):
        for _ in range(seconds * SECOND // step):
            self.now += step
            if not self.is_stalled:
                self._deliver()
            self._step(wait_s)
            if step > 2 * STEP:  # The lease has lapsed, and takes a moment to get again.
                self.now += 3 * SECOND
                self._step(wait_s)

    def _step(self, wait_s):
        for loop in self.loops:
            loop.step()
            loop.alerter.wait(wait_s)
            loop.step()

    def act(self, kind, target, **facts):
        store.save_action(self.database.sink.writer, Action(kind, target, self.now, "me", **facts))

    def incidents(self, **choice):
        return store.read_incidents(self.database.influx, **choice)

    def overview(self):
        return read_overview(self.database.influx, self.now)

    def _deliver(self):
        watcher, messages = "w" * self.has_watcher, []
        for station, values in self.values.items():
            times = np.arange(self._next[station], self.now, STEP)
            if len(times) and station not in self.offline:
                noisy = {n: v + self._rng.normal(0, 0.001, len(times)) for n, v in values.items()}
                batch = Batch("m", {"station": station}, times, noisy, PROFILE)
                messages.append(Message(batch, watcher=watcher, sent=self.now))
            self._next[station] += len(times) * STEP
        for role in ("watcher", "consumer") if watcher else ():
            facts = {
                "caught_up_s": self.now / SECOND,
                "failed_files": self.failed_files,
                "dead_letters": 0,
            }
            messages.append(
                Message(single("pipeline", {"role": role, "process": "w"}, self.now, facts))
            )
        self.database.sink.send(messages)
        self.database.sink.measure(self.database.sink.health.stale())


@pytest.fixture
def hooks():
    with Webhooks() as server:
        yield server


@pytest.fixture
def world(influx, tmp_path, hooks):
    return World(influx, tmp_path, hooks)
