"""Replays real files as live, as they are and with faults put in, and counts wrong verdicts.

Usage: python -m benchmarks.verdicts
"""

import tempfile
import uuid
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

import stationflow
from stationflow.cli.terminal.signals import interrupt_on_signals
from stationflow.consumers.dead_letters.folder import DeadLetterFolder
from stationflow.consumers.sink import Sink
from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, is_text, overlay
from stationflow.core.message import Message
from stationflow.deploy.servers.influx import local_influx
from stationflow.health.policy import HealthPolicy
from stationflow.health.series.kinds import DIGITIZED, meaning_of
from stationflow.health.settings import LimitRule
from stationflow.health.verdicts.status import StatusReader
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.settings import InfluxSettings
from tests.support import REAL_DATA

FOLDERS = (REAL_DATA, REAL_DATA.with_name("cases") / "real")
# What is truly wrong in these files, or truly happened, as their own times and values show.
GAPS, STOPS = "low_availability", "low_availability silent"
TRUE = {
    "0712NU08.csv": "jump",  # The logger was taken out of the water.
    "46097.txt": GAPS,
    "JAN2120.OTT": "silent delta_f_drift",
    "aaa10k.dka": GAPS,
    "airnowtech_example_reference_data.csv": GAPS,
    "bfo09feb.bin": STOPS,
    "co2_data.csv": f"{STOPS} out_of_range",  # It holds -999.
    "esk20031030dmin.min": "storm",
    "gaps.mseed": GAPS,
    "raw_20250203.csv": GAPS,
    "stj19721027dmin.min": "silent",
    "tta.co2.1minute.222m.min.dat": GAPS,
    "wic15mar.bin": f"{STOPS} storm",
}


@dataclass
class Tally:
    verdicts: int = 0
    false: list = field(default_factory=list)
    put_in: Counter = field(default_factory=Counter)
    missed: list = field(default_factory=list)


def real_files():
    paths = (path for folder in FOLDERS for path in sorted(folder.rglob("*")) if path.is_file())
    return [path for path in paths if path.suffix not in (".json", ".md", ".xml")]


def series_of(path):
    """Each series of a file that health judges, as one batch."""
    found = {}
    for batch in stationflow.read(path, on_problem=lambda problem: None):
        if batch.profile and len(batch):
            found.setdefault(batch.series, []).append(batch)
    return [overlay(batches) for batches in found.values()]


class Replay:
    """A database of its own, on the clock of the data."""

    def __init__(self, server, policy):
        settings = InfluxSettings(**server, database=f"replay_{uuid.uuid4().hex[:8]}")
        self.influx, self.policy = InfluxClient(settings), policy
        self.sink = Sink(self.influx, policy, DeadLetterFolder(Path(tempfile.gettempdir(), "none")))
        self.sink.connect()

    def close(self):
        self.sink.close()

    def verdicts(self, deliveries, now):
        self.sink.send([Message(batch, sent=sent) for sent, batch in deliveries if len(batch)])
        self.sink.measure(self.sink.health.stale())
        return StatusReader(self.influx, self.policy, lambda: now).read().verdicts


def between(batch, after, until):
    return batch.take((batch.times > after) & (batch.times <= until))


def renamed(batch, suffix):
    return replace(batch, tags={**batch.tags, "station": f"{batch.tags['station']} {suffix}"})


def as_stream(batch, after, until):
    """All but the last few records at once, and then each as it is measured."""
    part = between(batch, after, until)
    rows = max(1, round(SECOND / max(np.diff(part.times[-2:]).max(initial=1), 1)))
    bounds = sorted({0, *range(len(part), max(len(part) - 7 * rows, 0), -rows)})
    parts = (part.take(slice(*each)) for each in pairwise(bounds))
    return [(int(each.times[-1]) + SECOND // 2, each) for each in parts]


def replay_healthy(server, path, cuts, tally):
    """Twice: as files that each end at a cut, and as a stream that is looked at there."""
    batches = series_of(path)
    times = max(batches, key=len).times
    ends = np.unique(times[np.linspace(0, len(times) - 1, cuts + 1).astype(int)[1:]]).tolist()
    with closing(Replay(server, HealthPolicy())) as replay:
        for after, until in zip([-(2**62), *ends], ends, strict=False):
            deliveries = [(until, renamed(between(b, after, until), "files")) for b in batches]
            deliveries += [
                d for b in batches for d in as_stream(renamed(b, "stream"), after, until)
            ]
            for verdict in replay.verdicts(deliveries, until + SECOND):
                tally.verdicts += 1
                for failure in verdict.failures:
                    if failure.check not in TRUE.get(path.name, "").split():
                        tally.false.append(f"{path.name}, {verdict.station}: {failure.reason}")


def with_faults(batch, name):
    """The ways in which one channel goes wrong near the end, each with the check that must fail."""
    values, times = batch.fields[name], batch.times
    step = int(np.median(np.diff(times)))
    noise, spread = np.nanstd(np.diff(values)), np.nanmax(values) - np.nanmin(values)
    kind = meaning_of(batch.series, batch.profile, name).kind

    def last(span, rows):
        return times > times[-1] - max(span, rows * step)

    def changed(rows, new):
        return replace(batch, fields={**batch.fields, name: np.where(rows, new, values)})

    yield "silent", batch
    yield "out_of_range", changed(last(0, 2), np.nanmax(values) + spread)
    if len(batch) >= 100 and times[-1] - times[0] >= 10 * MINUTE:
        yield "low_availability", changed(last(3 * MINUTE, 12) & ~last(0, 2), np.nan)
    frozen = last({"geomag": 3 * HOUR, "logger": 12 * HOUR}.get(batch.measurement, 15 * MINUTE), 40)
    if frozen.mean() < 0.6 and (kind in DIGITIZED or kind.name == "AIR_TEMPERATURE"):
        yield "flat", changed(frozen, values[frozen][0] + 5 * (abs(values[frozen][0]) < 2))
        if kind in DIGITIZED:
            bits = np.random.default_rng(0).integers(-1, 2, len(values))
            bit = 0.01 if batch.measurement == "geomag" else 1
            yield (
                "dead",
                changed(last(2 * (times[-1] - times[frozen][0]), 0), values[-1] + bit * bits),
            )
    if kind in DIGITIZED and len(batch) >= 100:
        spikes = np.isin(np.arange(len(values))[::-1], (8, 19, 31))
        yield "spikes", changed(spikes, values + max(300 * noise, spread))
        jumped = last(20 * MINUTE * (batch.measurement == "geomag"), 30)
        if jumped.mean() < 0.5:
            yield "step", changed(jumped, values + max(300 * noise, spread))


def replay_faulty(server, path, cuts, tally):
    batches = [each for each in series_of(path) if each.profile.continuous and len(each) >= 20]
    if not batches:
        return
    whole = max(batches, key=len)
    for until in whole.times[
        np.linspace(len(whole) // 2, len(whole) - 1, cuts).astype(int)
    ].tolist():
        batch = between(whole, until - max(3 * DAY, 200 * np.median(np.diff(whole.times))), until)
        if not (name := _sound_channel(batch)):
            continue
        most = np.nanmax(batch.fields[name])
        policy = HealthPolicy(rules=[LimitRule(station="* out_of_range", channel=name, max=most)])
        faulty = {check: renamed(each, check) for check, each in with_faults(batch, name)}
        with closing(Replay(server, policy)) as replay:
            deliveries = [d for each in faulty.values() for d in as_stream(each, -(2**62), until)]
            found = replay.verdicts(deliveries, until + SECOND)
            later = replay.verdicts([], until + MINUTE + 3 * int(np.diff(batch.times[-8:]).max()))
        for check, each in faulty.items():
            tally.put_in[check] += 1
            verdicts = later if check == "silent" else found
            (verdict,) = (v for v in verdicts if v.station == each.tags["station"])
            if check not in verdict.faults:
                tally.missed.append(f"{path.name}, {name}, {check}: {verdict.reasons or 'ok'}")


def _sound_channel(batch):
    """One that varies and has its last 60 values, an air temperature before any other."""
    names = [
        name
        for name, values in batch.fields.items()
        if batch.profile.channel(name).role == "signal" and not is_text(values)
        if np.isfinite(values[-60:]).all() and np.ptp(values[-60:]) > 0
    ]
    is_air = {
        name: meaning_of(batch.series, batch.profile, name).kind == "air_temperature"
        for name in names
    }
    return max(names, key=is_air.get, default=None)


def main():
    interrupt_on_signals()
    tally = Tally()
    with tempfile.TemporaryDirectory() as home, local_influx(Path(home), print, port=0) as influx:
        server = {"url": influx.address, "token": influx.token or None, "org": influx.org or None}
        for path in (paths := list(filter(series_of, real_files()))):
            replay_healthy(server, path, 40, tally)
            replay_faulty(server, path, 3, tally)
    for line in (*tally.false, *tally.missed):
        print(line)
    print(f"{len(paths)} files; false alarms: {len(tally.false)} in {tally.verdicts} verdicts")
    total = tally.put_in.total()
    print(f"faults caught: {total - len(tally.missed)} of {total}; put in: {dict(tally.put_in)}")


if __name__ == "__main__":
    main()
