"""A calibration changes only its own period, and the store knows what each value means."""

import json

import numpy as np
import polars as pl
import pytest

import stationflow
from stationflow.core.batch import DAY, HOUR, Batch
from stationflow.core.errors import UserError
from stationflow.core.profile import Channel, Profile
from stationflow.ingest.reading.rules import Rules
from stationflow.settings.sources import load_settings
from stationflow.store.catalog import find_series
from tests.health import test_values as values
from tests.record.conftest import NOV, rows, toa5, wave
from tests.support import eventually, ns
from tests.web.conftest import serve  # noqa: F401

RAD = '[[calibrations]]\nstation = "h*"\nchannel = "Rad"\n'
MONTH = "--station=HUT", "--start=2020-11-01", "--end=2020-12-01"


def rules_of(folder, text):
    (folder / "s.toml").write_text(text)
    return load_settings(folder / "s.toml", {}).rules()


def ones(measurement="logger", **tags):
    profile = Profile(channels={"Rad": Channel("mV"), "RECORD": Channel(role="auxiliary")})
    fields = {"Rad": np.ones(4), "RECORD": np.ones(4)}
    return Batch(measurement, {"station": "HUT", **tags}, NOV + np.arange(4) * DAY, fields, profile)


@pytest.mark.parametrize(
    ("text", "stored"),
    [
        (f"{RAD}start = 2020-11-02\nend = 2020-11-04T01:00:00+01:00\ngain = 8", [1, 8, 8, 1]),
        (f'{RAD}gain = 2\noffset = 1\n{RAD}start = "2020-11-03"\ngain = 8', [3, 3, 8, 8]),
        (f"stations.HUT.channels.Rad.gain = 5\n{RAD}start = 2020-11-04\ngain = 8", [5, 5, 5, 8]),
        (f"{RAD}gain = 2\n{RAD}start = 2020-11-03\noffset = 1", [2, 2, 3, 3]),
        (f'{RAD}name = "RECORD"\ngain = 2', [2, 2, 2, 2]),
        (f'[[calibrations]]\nchannel = "*"\ngain = 2\n{RAD}offset = 1', [3, 3, 3, 3]),
        (f"{RAD}start = 2020-11-02\ngain = 2\n{RAD}start = 2020-11-03\ngain = 3", [1, 2, 3, 3]),
    ],
)
def test_each_record_gets_the_calibration_of_its_time(tmp_path, text, stored):
    batch = rules_of(tmp_path, text).calibrate(ones())
    assert {name: each.tolist() for name, each in batch.fields.items()} == {
        "Rad": stored,
        "RECORD": [1] * 4,
    }


def test_a_seismic_code_calibrates_only_its_own_samples(tmp_path):
    rules = rules_of(tmp_path, '[[calibrations]]\nchannel = "00.BH?"\ngain = 2')
    found = [
        rules.calibrate(ones("seismic", channel="BHZ", location=each)) for each in ("00", "10")
    ]
    assert [[*(column[0] for column in each.fields.values())] for each in found] == [[2, 1], [1, 1]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{RAD}end = 2020-11-05\ngain = 2\n{RAD}start = 2020-11-03\ngain = 3", "1 and 2 overlap"),
        (f"{RAD}start = 2020-11-05\ngain = 2\n{RAD}start = 2020-11-03\noffset = 3", "overlap"),
        (f"{RAD}start = 2020-11-05\ngain = 2\n{RAD}gain = 3", "overlap"),
        (f"{RAD}start = 2020-11-05\nend = 2020-11-05", "is not after the start"),
        (f'{RAD}start = "2020-02-30"', "is not a time"),
        (f"{RAD}start = 2020", "must be a date"),
        (f"{RAD}gain = 0", "would erase"),
    ],
)
def test_overlapping_and_impossible_dates_are_refused(tmp_path, text, cause):
    with pytest.raises(UserError, match=cause):
        rules_of(tmp_path, text)


def test_rules_without_dates_have_the_digest_that_earlier_releases_stored():
    assert Rules().digest == "f69045970b20aa1e"


def test_a_running_watcher_applies_a_swap_to_its_period_and_archived_files_keep_their_unit(desk):
    site = desk.site

    def sun(times):
        return np.maximum(wave(times, 0), 0)

    def write(day):
        path, times = site.folder / f"met_{day}.dat", rows(day, day + 1)
        path.write_text(toa5(times, Rad=("mV", sun(times))))
        return path

    def stored():
        site.influx.prepare()
        (table,) = site.query("SELECT Rad FROM logger") or [None]
        return [value for _, value in table.rows] if table else []

    def timeline():
        (state,) = find_series(desk.influx, "HUT")
        return [(each.unit, each.gain) for each in state.timeline("Rad")]

    times, (archived, *_) = rows(0, 4), map(write, range(4))
    watcher = site.start("watch", site.folder, "--no-kafka")
    eventually(lambda: stored() == sun(times).tolist())
    archived.unlink()
    desk.configure(
        f'{RAD}gain = 75\nunit = "W/m2"\n'
        f'{RAD}start = 2020-11-03T04:00:00Z\ngain = 80\nsensor = "SN 2"\nby = "field team"'
    )
    gains = np.select([times < NOV + DAY, times < ns("2020-11-03T04:00")], [1, 75], 80)
    eventually(lambda: stored() == (sun(times) * gains).tolist())
    eventually(lambda: timeline() == [("mV", 1), ("W/m2", 75), ("W/m2", 80)])
    watcher.stop()
    assert "restart" not in watcher.log

    done = desk.run("export", *MONTH, "--units", "-")
    table = pl.read_csv(done.stdout.encode())
    assert table.filter(pl.col("Rad") > 0)["Rad_unit"].to_list() == [
        "mV" if gain == 1 else "W/m2" for gain in gains[sun(times) > 0]
    ]
    assert "Rad has values in W/m2 and mV" in done.stderr
    for start, end, unit in (
        ("11-01", "11-02", "mV"),
        ("11-03", "11-04", "W/m2"),
        ("11-01", "11-09", None),
    ):
        desk.run("export", MONTH[0], f"--start=2020-{start}", f"--end=2020-{end}", "x.parquet")
        assert json.loads(pl.read_parquet_metadata("x.parquet")["units"]).get("Rad") == unit
    *_, last = desk.json("log", "HUT")
    assert (last["kind"], last["start"], last["by"]) == (
        "calibration",
        "2020-11-03T04:00:00Z",
        "field team",
    )
    assert last["text"] == "Rad: gain 80, in W/m2, sensor SN 2"


def test_a_plot_names_the_unit_of_what_is_on_view_and_greys_a_flag(desk, serve, new_database):  # noqa: F811
    desk.deliver(toa5(rows(0, 1), Rad=("mV", 1.5)))
    desk.configure(f'{RAD}gain = 80\nunit = "W/m2"')
    desk.deliver(toa5(rows(1, 2), Rad=("mV", 1.5)))
    desk.run("flag", "HUT", "--start=2020-11-01T06:00", "--end=2020-11-01T12:00", "--note=<b>ice")
    served = serve(database=new_database(database=desk.site.name))

    def plot(start, end):
        page = served.get(f"station/HUT?start=2020-11-0{start}&end=2020-11-0{end}").data.decode()
        assert "&lt;b&gt;ice" in page
        return page.partition("<figure ")[2].partition("</figure>")[0]

    assert "Rad <small>mV</small>" in plot(1, 2)
    assert '<path class="bad" d="M250 0H500' in plot(1, 2)
    assert "Rad <small>W/m²</small>" in plot(2, 3)
    assert "mV, from 2020-11-02 00:00 W/m2" in plot(1, 3)
    assert "<summary>in several units" in plot(1, 3)


@pytest.mark.parametrize("every", [DAY, HOUR])
def test_a_swap_is_no_step_and_no_jump_and_the_checks_keep_what_they_have_learnt(tmp_path, every):
    t = values.clock(18 if every == DAY else 16.6)
    rule = '[[calibrations]]\nchannel = "x"\nunit = "m"\n'
    rules = rules_of(tmp_path, f"{rule}gain = 1\n{rule}start = 2024-03-17T09:30:00Z\ngain = 1.2")
    batch, limits = values.table(t, x=values.cond(t)), [{"step_score": 30}]
    undeclared = values.table(t, x=rules.calibrate(batch).fields["x"])
    if every == DAY:
        assert ("step", "x") in values.failures(values.play(undeclared, rules=limits))

    replay = values.play(rules.calibrate(batch), every=every, rules=limits)
    assert not {"jump", "step"} & {check for check, _ in values.failures(replay)}
    assert values.answer(replay, "jump", "x").outcome == "passed"


@pytest.mark.parametrize("is_sent_again", [False, True])
def test_a_renamed_channel_has_one_history_and_keeps_its_availability(desk, is_sent_again):
    before, after = rows(0, 14.25), rows(14.25, 30)
    desk.deliver(toa5(before, Rad=("mV", wave(before)), T=("", 1)))
    desk.configure(f'{RAD}name = "sun"')
    times = rows(0, 30) if is_sent_again else after
    desk.deliver(toa5(times, Rad=("mV", wave(times)), T=("", 1)))

    exact = {
        each["field"]: (each["availability"], each["samples"])
        for each in desk.json("report", *MONTH)
    }
    assert exact == {"sun": (100, 4320), "T": (100, 4320)}
    assert desk.totals()["HUT"]["availability"] == 100
    table = pl.read_csv(desk.run("export", *MONTH, "-").stdout.encode())
    assert (table["sun"].to_list(), "Rad" in table) == (wave(rows(0, 30)).tolist(), False)
    with stationflow.connect() as network:
        daily = network.read("HUT", "Rad", every="1d")
    assert daily["sun"].to_list() == pytest.approx(wave(rows(0, 30)).reshape(30, -1).mean(axis=1))
