"""What a station's page plots and prints, over HTTP and a real InfluxDB."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

import stationflow
from stationflow.alerting import store
from stationflow.alerting.incident import FaultSpan, Incident
from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Batch
from stationflow.core.profile import Channel, Profile
from stationflow.record.entries import write_flag
from stationflow.store.availability import report
from tests import samples
from tests.support import REAL_DATA, ns
from tests.web.conftest import logger, plotted

START = ns("2020-01-01")


def points(html):
    return [*map(json.loads, re.findall(r'data-points="(\{"units.*?\})">', html))]


def summaries(html):
    return re.findall(r"</div>\s*(?:<p.*\s*)*<details>\s*<summary>(.*?)</summary>", html)


def real(*names):
    if not REAL_DATA.exists():
        pytest.skip("the real files are not here")
    return [batch for name in names for batch in stationflow.read(REAL_DATA / name)]


def test_an_observatory_opens_on_its_components_and_k_with_the_right_figures(serve):
    served = serve(*real("iaf/wic15mar.bin", "iaga2002/wic20180829vsec.sec.gz"))
    html = served.text("station/WIC?start=2015-03-01&end=2015-03-17 13:00 UTC")
    assert plotted(html)[:6] == ["1m X", "1m Y", "1m Z", "1m G", "K", "1h X"]
    assert summaries(html)[0].startswith("20,925.6 to ")
    html = served.text("station/WIC?start=2015-03-17 22:00&end=2015-03-17 23:59&channel=K")
    assert points(html)[0]["lines"] == [{"label": "", "t": [0], "end": [119 * 60_000], "v": [7]}]
    assert '<path class="bars"' in html
    assert plotted(served.text("station/WIC"))[4:] == ["K, estimated"]


@pytest.mark.parametrize(
    ("name", "station", "query", "field", "count"),
    [
        ("icartt/MER-WAS_DC8_20160806_R27.ict", "MER-WAS", "channel=P", "P", 7),
        ("miniseed/gaps.mseed", "BGLD", "range=7d", "counts", 3),
    ],
)
def test_the_gaps_are_those_of_the_report(serve, influx, name, station, query, field, count):
    if influx.is_real_3 and name.startswith("icartt"):
        pytest.skip("the file has more columns than InfluxDB 3 takes")
    batches = real(name)
    served, own = serve(*batches), [each for each in batches if each.profile]
    first, last = min(e.times[0] for e in own), max(e.times[-1] for e in own)
    found = report(served.database.influx, station, int(first), int(last))
    (gaps,) = (each.gaps for each in found if each.field == field or len(found) == 1)
    html = served.text(f"station/{station}?{query}")
    lengths = [stop - start for start, stop, text in points(html)[0]["marks"] if text == "gap"]
    assert lengths == pytest.approx([(each.end - each.start) / 1e6 for each in gaps], abs=0.01)
    assert f"· {count} gaps" in summaries(html)[0]
    assert '<path class="gap"' in html
    assert re.search(r"Availability, last \d", html)


def test_values_that_differ_in_their_seventh_digit_are_told_apart(serve):
    batch = logger("Ash", P=0)
    batch.fields["P"][:] = 1000 + (1 + np.arange(120) % 5) / 1000
    html = serve(batch).text("station/Ash")
    assert summaries(html)[0].startswith("1,000.001 to 1,000.005")
    assert "latest</span> 1,000.005" in html


def test_the_granules_and_tracks_of_a_flight_share_their_plots_and_one_map(serve):
    def granule(number, track, day=1):
        times = START + day * DAY + number * 10 * MINUTE + np.arange(600) * SECOND
        east = 179.9 + (times - START - day * DAY) / HOUR
        fields = {"height": east + track, "lat": east * 0 + 60, "lon": (east + 180) % 360 - 180}
        tags = {"station": "ATM", "granule": f"{day}-{number}", "track": str(track)}
        channels = dict.fromkeys(("lat", "lon"), Channel("°", "auxiliary"))
        return Batch("airborne", tags, times, fields, Profile(1, 600, False, channels))

    served = serve(granule(0, 0, day=0), *(granule(n, t) for n in range(4) for t in (0, 1)))
    html = served.text("station/ATM")
    assert plotted(html) == ["Track", "height"]
    assert 'value="2020-01-02 00:00:00"' in html
    assert 'value="2020-01-02 00:40:00"' in html
    assert "2 flights" in html
    lines = points(html)[0]["lines"]
    assert [(each["label"], each["t"][0], each["end"][-1]) for each in lines] == [
        (f"track {n}", 0, 2_400_000) for n in (0, 1)
    ]
    (track,) = map(json.loads, re.findall(r'data-track="(.*?\})"', html))
    assert track["x"] == sorted(track["x"])  # It runs east, across the date line.
    assert 5 < track["x"][0] < 15 < 85 < track["x"][-1] < 95
    assert len(re.findall(r'class="track level\d" d="M', html)) == 8
    assert plotted(served.text("station/ATM?channel=lat")) == ["Track", "lat"]


def test_a_flag_column_is_named_and_plotted_when_it_is_asked_for(serve):
    batch = logger("Ash", AirTC=4, qc=1)
    unfilled = {name: Channel(role="auxiliary") for name in ("qc", "AirTC_lod")}
    served = serve(replace(batch, profile=Profile(60, channels=unfilled)))
    html = served.text("station/Ash")
    assert plotted(html) == ["AirTC"]
    assert "All 2 numeric columns, with qc<" in html
    assert points(served.text("station/Ash?channel=qc&range=6h"))[0]["lines"][0][
        "v"
    ] == pytest.approx(batch.fields["qc"].tolist())


def test_all_channels_of_a_sensor_carry_its_label(serve):
    def sensor(name, *hertz):
        fields = {f"hz_{each}": np.arange(60.0) for each in hertz}
        tags = {"station": "ICE", "sensor": name}
        return Batch("plasma_wave", tags, START + np.arange(60) * SECOND, fields, Profile(1))

    html = serve(sensor("E", 100, 5620), sensor("B", 100)).text("station/ICE?channel=E hz")
    assert plotted(html) == ["E hz_100", "E hz_5620"]


def test_a_channel_is_laid_over_that_of_other_stations_unless_its_unit_differs(serve):
    in_millivolts = Profile(60, channels={"BattV": Channel("mV")})
    served = serve(
        logger("Ash"),
        logger("Birch", BattV=13.5),
        replace(logger("Box", BattV=12600), profile=in_millivolts),
        logger("Bay", AirTC=4),
    )
    html = served.text("station/Ash?channel=BattV&with=B*")
    means = {each["label"]: np.mean(each["v"]) for each in points(html)[0]["lines"]}
    assert means == pytest.approx({"Ash": 12.6, "Birch": 13.5}, abs=0.05)
    assert "Bay has no BattV in this range; Box is left out, since its unit is mV" in html
    html = served.text("station/Ash?with=Brch", 400)
    assert "did you mean Birch?" in html
    assert plotted(html) == ["AirTC", "BattV"]


def test_a_comparison_centres_no_direction_and_tells_of_the_others_flags(serve):
    served = serve(*(logger(name, BattV=12, WindDir=180) for name in ("Ash", "Birch")))
    period = served.now - HOUR, served.now
    write_flag(
        served.database.sink.writer, "Birch", period, "bad", ["BattV"], "", "kim", served.now
    )
    for channel, count in (("BattV", 1), ("WindDir", 0)):
        html = served.text(f"station/Ash?with=Birch&centred=1&channel={channel}")
        assert html.count("less each line's mean") == count
        assert html.count("the line of Birch has samples that are flagged bad") == count


def test_a_plot_shows_the_usual_values_and_an_incident_leads_to_its_fault(serve):
    now = (served := serve()).now // HOUR * HOUR
    times = np.arange(now - 30 * DAY, now, HOUR)
    batch = logger("Ash", times, 3600, BattV=12.6, AirTC=4)
    batch.fields["AirTC"][:] += 3 * np.sin(2 * np.pi * (times % DAY) / DAY)
    served.database.put(batch)
    fault = FaultSpan("BattV", "BattV", now - 9 * DAY, now - 9 * DAY + 2 * HOUR, now - 8 * DAY)
    past = Incident("Ash", "jump", now - 8 * DAY, "warning", "fell", now - 7 * DAY, spans=(fault,))
    store.save_incidents(served.database.sink.writer, [past])
    served.renew()

    html = served.text("station/Ash?range=7d&channel=AirTC")
    ends = re.findall(r"Usual values<dd>([\d.]+) to ([\d.]+)", html)
    assert [*map(float, ends[0])] == pytest.approx([1, 7], abs=0.2)
    assert '<path class="usual"' in html
    (link,) = re.findall(r'href="/(station/Ash.*?)#data"', served.text("incidents"))
    battery, air = (html := served.text(link)).split("<figure ")[1:]
    assert plotted(html) == ["BattV", "AirTC"]
    assert re.findall(r'class="fault" d="(.*?)"', battery)[0].count("M") == 3
    assert 'class="fault"' not in air


def test_zooming_keeps_a_live_end_and_all_shows_a_silence(serve):
    served = serve(logger("Ash"))
    served.renew(after_s=86400)
    assert 'id="zoom-in" href="/station/Ash?range=3h"' in served.text("station/Ash?range=6h")
    (gap,) = points(served.text("station/Ash?range=all"))[0]["marks"]
    assert gap[1] - gap[0] == pytest.approx(86_400_000, rel=0.01)


def test_the_range_on_view_is_downloaded_without_its_bad_samples(serve):
    batch = logger("=Ash", START + np.arange(120) * MINUTE, BattV=12, **{"+T": 4})
    served = serve(batch, hapi_values=150)
    bad = START + MINUTE, START + 2 * MINUTE
    write_flag(served.database.sink.writer, "=Ash", bad, "bad", ["BattV"], "", "kim", served.now)
    html = served.text("station/=Ash?start=2020-01-01&end=2020-01-01T00:03")
    answer = served.get(re.findall(r'id="download" class="button" href="/(.*?)"', html)[0])
    header, *rows = csv.reader(answer.data.decode().splitlines())
    assert header == ["time", "station", "'+T", "BattV [V]"]
    assert [row[:2] for row in rows] == [[f"2020-01-01T00:0{n}:00Z", "'=Ash"] for n in range(3)]
    assert [float(row[2]) for row in rows] == batch.fields["+T"][:3].tolist()
    assert [bool(row[3]) for row in rows] == [True, False, True]
    assert "%3DAsh_20200101T000000_20200101T000300.csv" in answer.headers["Content-Disposition"]
    for _ in range(3):  # A refusal gives its turn back.
        assert "may have 150" in served.text("download/=Ash?range=all", 400)
    assert "switched off" in serve(batch, hapi_downloads=0).text("download/=Ash", 404)


@pytest.mark.parametrize("name", ["ice9", "iowa", "ice_plasma", "miniseed", "dka", "icebridge"])
def test_each_kind_of_data_is_drawn_at_any_range(serve, tmp_path, name):
    batches = [*stationflow.read(samples.make(name).write(tmp_path))]
    served, station = serve(*batches), batches[0].tags["station"]
    for query in ("", "range=all", "range=200y", "channel=*"):
        assert any(e["v"] for e in points(served.text(f"station/{station}?{query}"))[0]["lines"])
    assert "No samples" in served.text(f"station/{station}?start=1700-01-01&end=1701-01-01")
    assert served.get(f"download/{station}").data.count(b"\n") > 2


def test_columns_of_one_name_in_two_tables_are_plotted_flagged_and_downloaded_apart(serve):
    def table(name, interval_s, channel):
        batch = logger("Ash", interval_s=interval_s, RECORD=interval_s, **{channel: 4})
        profile = Profile(interval_s, channels={"RECORD": Channel(role="auxiliary")})
        return replace(batch, tags={**batch.tags, "table": name, "site": name * 2}, profile=profile)

    served = serve(table("a", 60, "T"), table("b", 120, "RH"))
    html = served.text("station/Ash?channel=*")
    assert sorted(plotted(html)) == ["RH", "T", "aa a RECORD", "bb b RECORD"]
    assert sorted(re.findall(r'data-channel="(.*?)"', html)) == [
        "RH",
        "T",
        "aa RECORD",
        "bb RECORD",
    ]
    header = served.text("download/Ash?channel=REC").splitlines()[0]
    assert header == "time,station,aa a RECORD,bb b RECORD"
