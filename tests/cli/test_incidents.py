"""From a logger's file to a mail and a webhook, with two consumers, a kill and the commands."""

import csv
import io
import signal
import time
from datetime import UTC, datetime
from threading import Event, Thread

import pytest

from tests.receivers import Webhooks, mail_server
from tests.support import eventually

STATION = "=HUT"


@pytest.fixture
def hooks():
    with Webhooks() as server:
        yield server


def log_every_second(path, stop):
    with path.open("a", buffering=1) as file:
        file.write("time,station,Supply (V)\n")
        while not stop.wait(1 - time.time() % 1):
            volts = 9.1 + time.time() % 7 / 1000
            file.write(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ},{STATION},{volts:.3f}\n")


def test_an_alarm_reaches_a_person_once_and_so_does_its_end(site, hooks):
    mailbox, stop = site.enter_context(mail_server()), Event()
    notify = f'[notify]\nurls = ["{mailbox.url}", "{hooks.url("s3cret")}"]\ngroup_wait_s = 1\n'
    site.configure(f'{notify}[log]\nlevel = "debug"\n')
    site.callback(stop.set)
    Thread(target=log_every_second, args=(site.folder / "power.csv", stop)).start()
    site.start("watch", site.folder)
    first = site.start("consume")
    eventually(lambda: site.count("logger", "Supply") + site.count("logger", "Supply (V)") > 2)
    second = site.start("consume")

    site.configure(f'{notify}[log]\nlevel = "debug"\n[[limits]]\nchannel = "supply*"\nmin = 11\n')
    eventually(lambda: hooks.messages("s3cret") and mailbox.messages and True, 120)
    assert f"{STATION}: Supply" in mailbox.messages[0].get_content()
    assert "9.1 V, under 11 V" in hooks.messages("s3cret")[0]["message"].replace("9.11", "9.1")
    eventually(lambda: len(site.json("incidents", "--open")[0]["sent"]) == 2)
    first.kill()

    site.run("ack", STATION, "--note", "@on my way")
    site.run("mute", "=h*", "--for", "2h", "--note", "charger")
    (row,) = site.json("status")
    assert (row["acknowledged"]["note"], row["muted"]["note"]) == ("@on my way", "charger")
    assert "muted until" in site.run("status", status=1).stdout
    site.run("unmute", "=h*")
    assert site.json("status")[0]["muted"] is None
    (line,) = csv.DictReader(io.StringIO(site.run("incidents", "--csv", "--since=1h").stdout))
    assert (line["station"], line["end"], line["notes"]) == ("'=HUT", "", "'@on my way; charger")

    site.configure(f'{notify}[log]\nlevel = "debug"\n[[limits]]\nchannel = "suply"\nmin = 11\n')
    eventually(lambda: len(hooks.messages("s3cret")) > 1 and len(mailbox.messages) > 1, 120)
    wanted = ["ALARM: 1 station, out of range", "RECOVERED: 1 station, out of range"]
    assert hooks.titles("s3cret") == [each["Subject"] for each in mailbox.messages] == wanted
    assert "no channel matches suply; did you mean Supply" in site.run("status").stderr

    before = second.log.count("the settings were read again")
    second.child.send_signal(signal.SIGHUP)
    eventually(lambda: second.log.count("the settings were read again") > before)
    assert second.stop() == 0
    stored = site.stored("incidents", "incident_actions", "notifiers")
    assert "s3cret" not in first.log + second.log + str(stored)


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["ack", "HUTT"], "there is no station HUTT; did you mean HUT?"),
        (["incidents", "hut"], "there is no station hut; did you mean HUT?"),
        (["mute", "HAT", "--for=1h"], "no station matches HAT; did you mean HUT?"),
        (["mute", "HUT"], "a mute always ends"),
        (["mute", "HUT", "--for=2"], "is not a duration"),
        (["mute", "HUT", "--until=2020-01-01"], "must end in the future"),
        (["unmute", "HUT"], "no mute has the pattern HUT"),
        (["ack", "HUT"], "has no open incident"),
    ],
)
def test_a_wrong_station_or_time_is_a_clear_error(direct, arguments, says):
    direct.configure('[stations.HUT]\nstate = "retired"')
    direct.influx.prepare()
    assert says in direct.run(*arguments, status=2).stderr


def test_check_sends_a_test_by_each_route_and_says_which_failed(direct, hooks):
    hooks.statuses["s3cret"] = 403
    direct.configure(
        f'[notify]\nurls = ["{hooks.url()}"]\nheartbeat_url = "{hooks.url("ping", "http")}"\n'
        f'[[notify.routes]]\nurls = "{hooks.url("s3cret")}"\nseverity = "alarm"\n'
    )
    direct.run("check")
    assert hooks.received == []
    done = direct.run("check", "--notify", status=3, log_level="debug")
    assert "ok    notify json (URL 1 of [notify]): a test message was sent" in done.stdout
    assert (
        "FAIL  notify json (URL 1 of notify route 1): it answers with HTTP status 403"
        in done.stdout
    )
    assert (len(hooks.messages()), len(hooks.messages("ping"))) == (1, 1)
    assert "s3cret" not in done.stdout + done.stderr
