"""One installation under test: a folder, a home, and a database and topics of its own."""

import json
import os
import subprocess
import sys
import uuid
from contextlib import ExitStack

from stationflow.core.batch import EARLIEST, LATEST, Series, Span
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.select import read_families
from stationflow.store.influx.settings import InfluxSettings
from tests.support import eventually, points


class Process:
    """A running command whose output goes to a file."""

    def __init__(self, arguments, env, log_path):
        self.log_path = log_path
        with log_path.open("ab") as log:
            self.child = subprocess.Popen(
                arguments,
                env=env,
                cwd=log_path.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def log(self):
        return self.log_path.read_text()

    def says(self, text):
        def check():
            assert text in self.log, self.log

        eventually(check)

    def stop(self):
        self.child.terminate()
        return self.child.wait(60)

    def kill(self):
        self.child.kill()
        self.child.wait()


class Site(ExitStack):
    def __init__(self, root, url, token="", org="", kafka=None):
        super().__init__()
        self.root, self.folder, self.home = root, root / "incoming", root / "home"
        self.folder.mkdir(parents=True)
        self.name = f"t{uuid.uuid4().hex[:10]}"
        self.kafka = kafka
        self.env = {
            "STATIONFLOW_HOME": str(self.home),
            "STATIONFLOW_INFLUX_URL": url,
            "STATIONFLOW_INFLUX_TOKEN": token,
            "STATIONFLOW_INFLUX_ORG": org,
            "STATIONFLOW_INFLUX_DATABASE": self.name,
            "STATIONFLOW_KAFKA_SERVERS": kafka or "",
            "STATIONFLOW_KAFKA_TOPIC_PREFIX": self.name,
            "STATIONFLOW_WATCH_DISK_WARN_PERCENT": "100",
            "STATIONFLOW_METRICS_LISTEN": "127.0.0.1:0",
        }
        self.influx = InfluxClient(
            InfluxSettings(url=url, token=token or None, org=org or None, database=self.name)
        )
        self.python = sys.executable
        """Another one runs the release that it has installed."""
        self._started = 0

    def configure(self, text):
        (self.root / "stationflow.toml").write_text(text)

    def run(self, *arguments, status=0, **env):
        done = subprocess.run(
            self._command(arguments),
            env=self._env(env),
            cwd=self.root,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done

    def json(self, *arguments, **env):
        return json.loads(self.run(*arguments, "--json", status=None, **env).stdout)

    def start(self, *arguments, **env):
        self._started += 1
        log_path = self.root / f"{arguments[0]}-{self._started}.log"
        process = Process(self._command(arguments), self._env(env), log_path)
        self.callback(process.kill)
        return process

    def query(self, statement):
        self.influx.prepare()
        return self.influx.query(statement)

    def count(self, measurement, field):
        return sum(
            table.rows[0][1] for table in self.query(f'SELECT count("{field}") FROM {measurement}')
        )

    def batches(self, *measurements):
        self.influx.prepare()
        spans = [Span(Series(name, ()), EARLIEST, LATEST) for name in measurements]
        return [batch for family in read_families(self.influx, spans) for batch in family]

    def stored(self, *measurements):
        return points(self.batches(*measurements))

    def holds(self, batches):
        """Waits until the measurements of `batches` hold exactly their points."""
        wanted, measurements = points(batches), {batch.measurement for batch in batches}

        def check():
            stored = self.stored(*measurements)
            differing = sorted(stored.items() ^ wanted.items(), key=str)
            assert not differing, f"{len(stored)} stored, {len(wanted)} wanted: {differing[:4]}"

        eventually(check)

    def _env(self, overrides):
        return (
            os.environ
            | self.env
            | {f"STATIONFLOW_{k.upper()}": str(v) for k, v in overrides.items()}
        )

    def _command(self, arguments):
        return [self.python, "-P", "-m", "stationflow", *map(str, arguments)]
