"""Notes, flags and planned mutes, and the log that they form."""

import time
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from stationflow.alerting import store
from stationflow.alerting.incident import Action, Incident
from stationflow.alerting.schedule import Repetition
from stationflow.core.batch import DAY, HOUR, LATEST
from stationflow.record.actions import When
from stationflow.store.catalog import find_series
from stationflow.store.influx.write import Writer
from tests.record.conftest import NOV, rows, toa5, wave
from tests.support import ns

DAYS = "--start=2020-11-02", "--end=2020-11-05"
EXPORT = "export", "--station=HUT", "--start=2020-11-01", "--end=2020-12-01", "-"


@pytest.fixture
def hut(desk):
    desk.configure("", "station,group\nHUT,north\nWELL,south")
    desk.deliver(toa5(rows(0, 10), T=("C", wave(rows(0, 10))), RH=("%", 50.0)))
    return desk


def nulls(desk, *more):
    table = pl.read_csv(desk.run(*EXPORT, *more).stdout.encode())
    return table["T"].null_count(), table["RH"].null_count()


def test_a_flag_leaves_bad_samples_out_removes_none_and_can_be_undone(hut):
    hut.run("flag", "hut", *DAYS, "--channel=t", "--note=shield fell off", "--by=field team")
    hut.run("flag", "HUT", "--start=2020-11-04", "--end=2020-11-06", "--as=suspect")
    assert (nulls(hut), nulls(hut, "--flagged=keep")) == ((432, 0), (0, 0))
    assert hut.site.count("logger", "T") == 1440
    total = hut.totals("--totals", "--start=2020-11-01", "--end=2020-11-11")["HUT"]
    assert (total["availability"], total["usable"]) == (100, 85)
    assert (total["bad_s"], total["suspect_s"]) == (3 * 86400, 2 * 86400)

    bad, _ = hut.json("log", "HUT")
    assert (bad["text"], bad["by"]) == ("t bad: shield fell off", "field team")
    hut.run("log", "--undo", bad["id"])
    assert (nulls(hut), len(hut.json("log"))) == ((0, 0), 1)
    assert "no note, flag, acknowledgement or lasting mute has the id" in hut.refusal(
        "log", "--undo", bad["id"]
    )


def test_the_log_has_every_kind_in_order_and_keeps_text_as_text(hut):
    text = '=HYPERLINK("x"), a\\b\n\x1b[2J é'
    hut.run("note", "HUT", text, "--at=2020-11-03T12:00+01:00", "--by=a b")
    hut.run("note", "WELL", "never reported, but listed")
    hut.run("flag", "HUT", *DAYS)
    hut.run("mute", "--group=north", "--from=2200-01-01", "--for=2h", "--note=mast")
    store.save_incidents(
        Writer(hut.influx), [Incident("HUT", "flat", NOV, "alarm", "T", NOV + HOUR)]
    )

    found = hut.json("log", "HUT")
    assert [each["kind"] for each in found] == ["incident", "flag", "note", "mute"]
    assert all({*each} == {"id", "kind", "station", "start", "end", "text", "by"} for each in found)
    assert (found[2]["text"], found[2]["start"], found[2]["by"]) == (
        text,
        "2020-11-03T11:00:00Z",
        "a b",
    )
    assert [each["kind"] for each in hut.json("log", "--since=2020-11-04")] == [
        "flag",
        "note",
        "mute",
    ]
    assert "\x1b" not in hut.run("log").stdout
    assert "'=HYPERLINK" in hut.run("log", "--csv").stdout
    hut.run("log", "--undo", found[3]["id"])
    assert [each["kind"] for each in hut.json("log", "HUT")] == ["incident", "flag", "note"]
    for words, cause in (
        (("note", "HUTT", "x"), "did you mean HUT?"),
        (("note", "HUT", " "), "is empty"),
        (("flag", "HUT", *DAYS, "--channel=RHH"), "did you mean RH?"),
        (("flag", "HUT", "--start=2020-11-02", "--end=2020-11-02"), "must end after"),
        (("mute", "HUT", "--for=1h", "--check=flt"), "did you mean flat?"),
        (("mute", "HUT", "--for=1h", "--channel=RHH"), "did you mean RH?"),
        (("mute", "--group=nrth", "--for=1h"), "did you mean north?"),
        (("mute", "HUT", "--for=1d", "--repeat=daily"), "would never pause"),
        (("mute", "HUT", "--for=1h", "--from=2020-01-01"), "must end in the future"),
        (("mute", "HUT", "--for=1h", "--time-zone=Oslo"), "there is no time zone"),
    ):
        assert cause in hut.refusal(*words)


def test_checks_learn_nothing_from_flagged_days(desk):
    now = time.time_ns()
    today = now // DAY * DAY
    times = (own := rows(-20, 1, origin=today))[own < now]
    is_wild = (times >= today - 9 * DAY) & (times < today - 6 * DAY)
    level = wave(times) + is_wild * np.random.default_rng(0).normal(0, 50, len(times))

    def learnt():
        desk.deliver(toa5(times, x=("", level)))
        return find_series(desk.influx, "HUT")[0].learnt_by("jump", "x")

    before = learnt()
    ends = (f"{np.datetime64(today - days * DAY, 'ns')}" for days in (9, 6))
    desk.run("flag", "HUT", "--start", next(ends), "--end", next(ends))
    after = learnt()
    assert (before["days"], after["days"]) == (20, 17)
    assert after["range"] < 5 < before["range"]


@pytest.mark.parametrize(
    ("first", "every", "now", "start"),
    [
        ("2026-03-24T08:00", "weekly", "2026-04-01", "2026-03-31T07:00"),
        ("2026-10-24T07:00", "daily", "2026-10-25T08:00", "2026-10-25T08:00"),
        ("2026-10-24T07:00", "daily", "2026-10-25T07:59", "2026-10-24T07:00"),
        ("2026-01-31T08:00", "monthly", "2026-03-01", "2026-02-28T08:00"),
        ("2026-01-31T08:00", "monthly", "2026-04-01", "2026-03-31T07:00"),
        ("2026-03-28T01:30", "daily", "2026-03-29T12:00", "2026-03-29T01:30"),
    ],
)
def test_a_repeated_mute_keeps_its_local_hour(first, every, now, start):
    repeat = Repetition(every, HOUR, "Europe/Oslo")
    mute = Action("mute", "*", 0, until=LATEST, start=ns(first), repeat=repeat)
    assert mute.period(ns(now)) == (ns(start), ns(start) + HOUR)
    assert mute.period(ns(first) - 1) is None
    assert replace(mute, until=ns(start) + 1).period(ns(now) + 99 * DAY)[1] == ns(start) + 1


def test_a_plan_takes_its_zone_from_the_flag_or_the_machine(monkeypatch):
    monkeypatch.setenv("TZ", "America/Denver")
    given = When("2200-07-01T09:00", "2h", None, "weekly", "Europe/Oslo").parsed(0)
    assert given == (ns("2200-07-01T07:00"), LATEST, Repetition("weekly", 2 * HOUR, "Europe/Oslo"))
    assert When("2200-07-01", "2h", "2201-01-01", "daily").parsed(0)[1:] == (
        ns("2201-01-01"),
        Repetition("daily", 2 * HOUR, "America/Denver"),
    )


def test_a_plain_mute_leaves_a_planned_one_and_unmute_ends_both(hut):
    hut.run("mute", "HUT", "--from=2020-01-01T00:00", "--for=23h", "--repeat=daily", "--check=flat")
    hut.run("mute", "HUT", "--for=1h")
    assert [each["end"] is None for each in hut.json("log", "HUT")] == [True, False]
    assert "flat, daily for 23 h" in hut.run("unmute", "HUT").stdout
    assert hut.json("status", "HUT")["muted"] is None
