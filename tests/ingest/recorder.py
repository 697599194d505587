"""The real producer and ledger, with a destination that only remembers what it was given."""

import time
from contextlib import contextmanager
from threading import Event, Thread

from stationflow.core.retry import Retry
from stationflow.ingest import run as ingest
from stationflow.ingest.ledger.store import Ledger, all_files, open_ledger
from stationflow.ingest.producer.rounds import Producer
from stationflow.ingest.reading.follower import Follower
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.reading.settling import SettleTimes
from stationflow.ingest.sender import Sender
from stationflow.ingest.sources.scan import Selection
from stationflow.ingest.sources.watcher import ScanIntervals
from tests.support import eventually, points


class CrashError(Exception):
    pass


class Recorder:
    """Applies writes and removals to a dictionary, as the sink does to InfluxDB."""

    name, refusals = "recorder", 0

    def __init__(self, home):
        self.home, self.identity = home, "first"
        self.stored, self.messages = {}, []
        self.crash_before_acknowledging = self.is_congested = False

    def connect(self):
        return self.identity

    def deliver(self, messages):
        stored = dict(self.stored)
        for message in messages:
            if message.batch.measurement not in ("pipeline", "station_info"):
                self.messages.append(message)
                if message.action == "write":
                    stored |= points([message.batch])
                else:
                    for key in points([message.batch]):
                        stored.pop(key, None)
        self.stored = stored
        if self.crash_before_acknowledging:
            self.crash_before_acknowledging = False
            raise CrashError

    def capacity(self, queue_s):
        return 0 if self.is_congested else float("inf")

    def close(self):
        pass

    def sent(self, action="write"):
        """How many values were sent since the last call."""
        count = sum(len(points([m.batch])) for m in self.messages if m.action == action)
        self.messages = [m for m in self.messages if m.action != action]
        return count

    def holds(self, wanted):
        eventually(lambda: self.stored == wanted, timeout_s=30)

    def files(self):
        with open_ledger(self.home) as ledger:
            return {record.path.rpartition("/")[2]: record for record in all_files(ledger)}

    def state(self, name):
        record = self.files().get(name)
        return record and record.state

    def load(self, *paths, rules=None):
        with open_ledger(self.home) as ledger:
            job = ingest.IngestJob([*map(str, paths)], Selection(), rules or Rules(), ledger, self)
            return ingest.load(job, 5, lambda done, total: None, Event())

    @contextmanager
    def stepping(self, folder, settle_s=0):
        """A watcher without threads or waits. It gives a function that reads paths in order."""
        with open_ledger(self.home) as connection:
            ledger, times = Ledger(connection, self.identity), SettleTimes(settle_s, 600)
            follower = Follower(ledger, Rules(), times, Selection(), [str(folder)])
            with Producer(ledger, follower, self, Retry(self.name), "w") as producer:
                self.producer, self.ledger = producer, ledger

                def look(*paths):
                    for path in paths:
                        producer.hint(str(path))
                        producer.send_next_round(Event())
                    producer.take_requests()
                    while producer.busy:
                        producer.send_next_round(Event())
                        producer.take_requests()

                yield look

    @contextmanager
    def watching(self, folder, poll_s=None, selection=None, settle_s=0.1, final_s=600):
        """Events alone must do the work unless `poll_s` is given: there is no rescan."""
        stop, errors = Event(), []

        def run():
            try:
                with open_ledger(self.home) as ledger:
                    job = ingest.IngestJob(
                        [str(folder)], selection or Selection(), Rules(), ledger, self
                    )
                    ingest.watch(
                        job,
                        Sender("w"),
                        ScanIntervals(3600, poll_s),
                        SettleTimes(settle_s, final_s),
                        stop,
                    )
            except Exception as error:
                errors.append(error)

        thread = Thread(target=run)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
            assert errors == []

    def catch_up(self, folder):
        """Returns once a file written now has been dealt with, and so has all that came before."""
        name = f"marker{time.time_ns()}.txt"
        (folder / name).write_text("nothing\n")
        eventually(lambda: self.state(name) == "skipped")
