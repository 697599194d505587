"""The rules against stations with known faults, in a real InfluxDB."""

import time

import numpy as np
import pytest

from stationflow.consumers.dead_letters.record import DeadLetter
from stationflow.core.batch import SECOND, single
from stationflow.deploy.demo.writers import iaga2002, ice9
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import StationSettings
from stationflow.health.verdicts.status import NetworkStatus
from stationflow.health.verdicts.status_points import StatusPoints
from stationflow.health.verdicts.verdict import Failure, Verdict
from tests.deploy.grafana.model import (
    DASHBOARDS,
    RULES,
    alerts,
    evaluate,
    open_dashboard,
    outcomes,
    values_in,
)
from tests.deploy.grafana.storing import new_sink, store, write_status
from tests.support import decode

FAULTY = {
    "silent": "MUTE",
    "clipping": "CLIP",
    "flat": "FLAT",
    "dead": "DEAD",
    "out_of_range": "HIGH",
    "spikes": "SPIK",
    "step": "STEP",
    "jump": "JUMP",
    "unusual": "LOUD",
    "low_availability": "GAPS",
    "late": "SLOW",
    "rate_change": "RATE",
    "clock_fault": "FAST",
    "delta_f_drift": "DRF",
    "storm": "STM",
}
EXCUSES = HealthPolicy(
    stations={
        "LAX": StationSettings(clipped=0),
        "WORK": StationSettings(state="maintenance"),
        "DEAD": StationSettings(min_std=1),
        "HIGH": StationSettings(max=0),
        "SLOW": StationSettings(late_s=60),
        "LOUD": StationSettings(max_change=0),
    }
)


def strainmeter(station, now_s):
    seconds = np.arange(now_s - 1800, now_s) + {"MUTE": -5 * 3600, "FAST": 3600, "SLOW": -300}.get(
        station, 0
    )
    counts = np.random.default_rng(0).normal(0, 20, (len(seconds), 2)).astype(np.int16)
    if station in ("CLIP", "LAX", "WORK"):
        counts[-60:, 0] = 32_767
    elif station == "FLAT":
        counts[-900:, 0] = 7
    elif station == "SPIK":
        counts[-300::50, 0] = 9000
    elif station == "STEP":
        counts[-200:, 0] += 5000
    elif station == "GAPS":
        seconds, counts = (np.delete(each, np.s_[-400:-100], 0) for each in (seconds, counts))
    data = ice9.header(station, len(seconds), 2) + ice9.records(seconds, counts)
    return f"{station}.ice9", data, int(seconds[-1]) if station == "MUTE" else now_s


def observatory(station, now_s):
    seconds = now_s // 60 * 60 + np.arange(-240, 1) * 60
    field = np.c_[[20_000, 1000, 44_000]] + np.random.default_rng(0).normal(0, 0.3, (3, 241))
    if station == "STM":
        field[0] += 150 * np.sin(np.arange(241) / 15)
    scalar = np.linalg.norm(field, axis=0)
    if station == "DRF":
        scalar[-20:] += 12
    rows = iaga2002.rows(seconds * SECOND, np.vstack([field, scalar]))
    return f"{station}.min", iaga2002.header(station, 60) + rows, now_s


def slowing_logger(station, now_s):
    seconds = now_s + np.r_[-1500:-600, -600:1:20]
    rows = (f"{each},{station},{np.sin(each):.3f}\n" for each in seconds)
    return f"{station}.csv", "".join(["unix_time,station,level\n", *rows]), now_s


def sonde(station, now_s):
    seconds = now_s + np.arange(-20 * 96, 1) * 900
    values = 370 + np.random.default_rng(0).normal(0, 1, len(seconds))
    if station == "JUMP":
        values[-1] = 900
    else:
        values[-3 * 96 :] = 370 + 10 * (values[-3 * 96 :] - 370)
    rows = (f"{at},{station},{value:.2f}\n" for at, value in zip(seconds, values, strict=True))
    return f"{station}.csv", "".join(["unix_time,station,Cond\n", *rows]), now_s


def watcher_beat(sink, ago_s=0, failed_files=0):
    at = time.time_ns() - ago_s * SECOND
    facts = {"caught_up_s": at / SECOND, "failed_files": failed_files}
    store(sink, [single("pipeline", {"role": "watcher", "process": "here"}, at, facts)])


def stations_on_panel(database, rule):
    panels = DASHBOARDS[rule["dashboardUid"].removeprefix("stationflow-")]["panels"]
    (panel,) = (each for each in panels if each["id"] == rule["panelId"])
    (tables,) = open_dashboard(database, "alerts").run(panel)
    return {table.tags.get("station", "") for table in tables if values_in([table])}


@pytest.fixture(scope="module")
def network(influx, tmp_path_factory):
    """Beside the faulty stations: two sound ones, and two whose settings excuse their clipping."""
    folder, now_s = tmp_path_factory.mktemp("network"), int(time.time())
    strain = ["WELL", "LAX", "WORK", "MUTE", "CLIP", "FLAT", "SPIK", "GAPS", "FAST"]
    strain += ["DEAD", "HIGH", "STEP", "SLOW"]
    files = [strainmeter(station, now_s) for station in strain]
    files += [observatory(station, now_s) for station in ("QUI", "DRF", "STM")]
    files += [slowing_logger("RATE", now_s), sonde("JUMP", now_s), sonde("LOUD", now_s)]
    with new_sink(influx, folder, EXCUSES) as sink:
        for name, data, sent_s in files:
            store(sink, decode(folder / name, data).batches, sent_s * SECOND)
        write_status(sink, EXCUSES)
        yield sink.influx


@pytest.mark.parametrize("check", FAULTY)
def test_station_rule_fires_for_the_faulty_station_alone_and_its_panel_shows_it(network, check):
    assert evaluate(network, RULES[check]) == {FAULTY[check]}
    assert stations_on_panel(network, RULES[check]) == {FAULTY[check]}


def test_stopped_consumer_raises_one_alert_and_station_alerts_stay_firing(network):
    firing = {check: {station} for check, station in FAULTY.items()}
    assert outcomes(network, later_s=40) == firing | {"down": "Alerting"}

    kept = dict.fromkeys(
        [*FAULTY, "disk", "source_down", "failed_files", "dead_letters"], "KeepLast"
    )
    assert outcomes(network, later_s=3600) == kept | {"down": "Alerting", "lagging": "OK"}


@pytest.mark.parametrize("fault", [None, "down", "lagging", "failed_files", "dead_letters"])
def test_pipeline_fault_fires_its_own_rule_and_no_other(sink, tmp_path, fault):
    stalled_s = 300 if fault in ("down", "lagging") else 0
    name, data, sent_s = strainmeter("WELL", int(time.time()) - stalled_s)
    store(sink, decode(tmp_path / name, data).batches, sent_s * SECOND, watcher="here")
    if fault == "dead_letters":
        sink.add_dead_letters([DeadLetter("unreadable", b"?", [], 0)])
    watcher_beat(sink, stalled_s * (fault == "down"), failed_files=2 * (fault == "failed_files"))
    sink.write_heartbeat("here", time.time() - stalled_s * (fault == "lagging"), lag=0)
    write_status(sink)

    assert outcomes(sink.influx) == ({fault: {""}} if fault else {})
    if fault and fault != "down":
        assert stations_on_panel(sink.influx, RULES[fault]) == {""}


def test_notification_gives_the_channel_and_the_reason(network):
    ((labels, summary),) = alerts(network, RULES["clipping"])

    assert labels == {"station": "CLIP", "check": "clipping", "severity": "critical"}
    assert summary == "CLIP: ch01, clipping"


def judged(points, ago_s, *failures, is_muted=False):
    verdict = Verdict("S", "warning" if failures else "ok", [], list(failures))
    flags = dict.fromkeys(["down", "lagging", "behind_s", "failed_files", "dead_letters"], 0)
    return list(
        points.batches(
            NetworkStatus(time.time_ns() - ago_s * SECOND, [verdict], flags),
            {},
            lambda *_: is_muted,
        )
    )


def test_flapping_station_is_one_alert_of_its_own_severity_that_ends_after_five_good_minutes(sink):
    points, seen = StatusPoints(), []
    for ago_s in range(1200, 0, -60):
        low = Failure("out_of_range", "warning", f"BattV {ago_s} V, under 12 V", ["BattV"])
        sink.writer.write(judged(points, ago_s, *[low] * (ago_s > 600 and ago_s % 120 == 0)))
        seen.append([labels for labels, _ in alerts(sink.influx, RULES["out_of_range"], -ago_s)])

    assert seen[:13] == [[{"station": "S", "check": "out_of_range", "severity": "warning"}]] * 13
    assert seen[14:] == [[]] * 6


def test_history_of_pipeline_down_shows_when_no_consumer_wrote(sink):
    points, now_ms = StatusPoints(), time.time_ns() // 1_000_000
    for ago_s in (*range(900, 600, -10), *range(300, 0, -10)):
        sink.writer.write(judged(points, ago_s))

    rows = open_dashboard(sink.influx, "alerts", (now_ms - 800_000, now_ms)).rows("Pipeline down")

    down = [now_ms - row["time"] // 1_000_000 for row in rows if not row["ceil"]]
    down = [ago_ms for ago_ms in down if ago_ms <= 800_000]
    assert 9 <= len(down) <= 10
    assert all(300_000 < ago_ms <= 620_000 for ago_ms in down)


def test_a_warning_that_becomes_an_alarm_is_not_resolved_and_a_mute_silences_both(sink):
    points, seen = StatusPoints(), []
    for ago_s in range(1500, 0, -60):
        low = Failure(
            "out_of_range", "warning" if ago_s > 1400 else "alarm", f"{ago_s} V", ["BattV"]
        )
        sink.writer.write(judged(points, ago_s, low, is_muted=ago_s < 500))
        found = alerts(sink.influx, RULES["out_of_range"], -ago_s)
        seen.append(sorted(labels["severity"] for labels, _ in found))

    assert (seen[:2], seen[2:17], seen[-2:]) == (
        [["warning"]] * 2,
        [["critical", "warning"]] * 15,
        [[]] * 2,
    )
    saved = sink.influx.query(
        'SELECT count("failing") FROM station_failures GROUP BY "severity", "reason"'
    )
    counts = {(each.tags["severity"], each.tags["reason"]): each.rows[0][1] for each in saved}
    assert counts == {
        ("warning", "BattV, out of range"): 2,
        ("critical", "BattV, out of range"): 23,
        ("", ""): 25,
    }


def test_a_mute_of_the_pipeline_silences_its_rules(sink):
    network = NetworkStatus(time.time_ns(), [], {"down": 0, "behind_s": 0, "failed_files": 2})
    sink.writer.write(list(StatusPoints().batches(network, {}, lambda *_: True)))
    assert outcomes(sink.influx) == {}


def test_a_file_of_two_rows_leaves_no_variable_null(sink, tmp_path):
    rows = "time,station,x\n2024-06-13 10:00,S,1\n2024-06-13 10:01,S,2\n"
    store(sink, decode(tmp_path / "two.csv", rows).batches)
    for name in DASHBOARDS:
        view = open_dashboard(sink.influx, name)
        assert all(isinstance(view.run(panel), list) for panel in view.dashboard["panels"])
