"""Users, sessions and the gate, over HTTP."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from stationflow.core.batch import SECOND
from stationflow.core.errors import ServiceError
from stationflow.record import entries
from stationflow.store.log import read_entries
from stationflow.web.accounts.users import Users, is_password
from tests.web.browser import PASSWORD
from tests.web.conftest import logger

PAGE = {"Accept": "text/html"}


class Client(requests.Session):
    def __init__(self, served):
        super().__init__()
        self.url, self.token = served.url, ""

    def sign_in(self, password=PASSWORD, name="kim", **form):
        form |= {"name": name, "password": password}
        answer = self.post(f"{self.url}login", form, allow_redirects=False)
        self.token = "".join(re.findall(r'name="token" value="(\w+)', self.get(self.url).text)[:1])
        return answer

    def note(self, text="visited", headers=None, **form):
        form = {"station": "Ash", "text": text, "token": self.token, **form}
        return self.post(f"{self.url}actions/note", form, headers=headers).status_code


def notes(served):
    return [(each.by, each.text) for each in read_entries(served.database.influx)]


@pytest.fixture
def served(serve):
    (served := serve(logger("Ash"))).add_user()
    return served


def test_the_command_keeps_only_hashes_in_a_private_file(tmp_path):
    def users(*words, password=""):
        command = [sys.executable, "-m", "stationflow", "users", *words, f"--home={tmp_path}"]
        done = subprocess.run(command, input=password, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    path = tmp_path / "users"
    assert users("add", "Åsa B", password="pässword 1\n") == (0, f"added Åsa B in {path}\n")
    assert "ssword" not in path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
    assert is_password(Users(path).hashes()["Åsa B"], "pa\u0308ssword 1")
    assert users("add", "kim", password="short\n")[0] == users("add", "a:b")[0] == 2
    assert users("list") == (0, "Åsa B\n")
    assert users("remove", "Åsa B")[0] == 0
    assert path.read_text() == ""


def test_without_users_the_page_is_read_only(serve):
    served = serve(logger("Ash", BattV=9.5))
    assert not re.search("Sign in|Acknowledge|post", served.text() + served.text("station/Ash"))
    assert Client(served).note() == 403
    assert "stationflow users add" in served.text("login")


@pytest.mark.parametrize("ending", ["time", "removal", "password", "sign-out", "damaged file"])
def test_a_session_ends(served, ending):
    served.add_user("other")
    (client := Client(served)).sign_in()
    assert client.note("first") == 200
    if ending == "time":
        served.renew(after_s=7 * 86400)
    elif ending == "removal":
        served.users.remove("kim")
    elif ending == "password":
        served.add_user()
    elif ending == "sign-out":
        requests.post(f"{served.url}logout", {"token": client.token}, cookies=client.cookies)
    else:
        served.users.path.write_text("kim\n")
    assert client.note("second") == (403 if ending == "damaged file" else 401)
    assert notes(served) == [("kim", "first")]


def test_a_session_outlives_a_restart_and_cannot_be_altered(served, serve):
    served.add_user("ann")
    cookie = (client := Client(served)).sign_in().headers["Set-Cookie"]
    assert "HttpOnly" in cookie
    assert "SameSite=lax" in cookie
    client.url = serve(database=served.database).url
    assert client.note() == 200
    (own,) = client.cookies
    own.value = own.value.replace("kim", "ann")
    assert client.note("forged") == 401


def test_no_other_site_can_act_or_sign_in(served):
    (client := Client(served)).sign_in()
    for headers in (
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Origin": "http://127.0.0.1:9"},
        {"Origin": "null"},
    ):
        assert client.note(headers=headers) == 403
        form = {"name": "kim", "password": PASSWORD}
        assert requests.post(f"{served.url}login", form, headers=headers).status_code == 403
    assert client.note(token="") == client.note(token="é") == 403
    assert client.get(f"{served.url}actions/note").status_code == 405
    assert client.get(served.url).headers["X-Frame-Options"] == "SAMEORIGIN"
    (program := Client(served)).auth = "kim", PASSWORD
    assert program.note() == 401
    assert notes(served) == []
    for elsewhere in ("//x.example", "/\\x.example", "http://x.example", "\t/x.example"):
        assert re.match(r"/[^/\\\s]", client.sign_in(next=elsewhere).headers["Location"])


@pytest.mark.parametrize("name", ["kim", "nobody"])
def test_wrong_passwords_are_slowed_down_whether_or_not_the_user_exists(served, name):
    client = Client(served)
    assert [client.sign_in("guess", name).status_code for _ in range(4)] == [403, 403, 403, 429]
    assert client.sign_in(name=name).headers["Retry-After"] == "2"
    served.now += 2 * SECOND
    assert client.sign_in("guess", name).status_code == 403
    assert client.sign_in(name=name).headers["Retry-After"] == "4"
    served.now += 4 * SECOND
    assert client.sign_in().status_code == 303


def test_a_form_that_is_sent_many_times_at_once_acts_once(served):
    (client := Client(served)).sign_in()
    with ThreadPoolExecutor(4) as pool:
        assert {*pool.map(lambda _: client.note(once="a"), range(4))} == {200}
    assert client.note(once="b") == 200
    assert client.note("x" * 70_000) == 413
    assert notes(served) == [("kim", "visited")] * 2


def test_require_login_closes_all_but_the_probes(serve):
    (served := serve(logger("Ash"), require_login=True)).add_user()
    closed = "", "station/Ash", "download/Ash", "incidents", "report", "report.html", "nothing"
    for path in (*closed, "api/status", "api/incidents", "metrics", "hapi", "hapi/catalog"):
        assert "Basic" in served.get(path, 401).headers["WWW-Authenticate"], path
        assert served.get(path, 303, **PAGE).headers["Location"].startswith("/login"), path
        answer = requests.get(served.url + path, auth=("kim", PASSWORD))
        assert answer.status_code == (404 if path == "nothing" else 200), path
    assert served.text("healthz") + served.text("readyz") == "alive\nready\n"
    for path, status in (("login", 200), ("static/none", 404), ("actions/note", 405)):
        assert not re.search("Ash|as of", served.text(path, status))
    tries = (requests.get(f"{served.url}metrics", auth=("kim", "guess")) for _ in range(4))
    assert [each.status_code for each in tries] == [401, 401, 401, 429]


def test_a_note_whose_write_timed_out_but_arrived_is_not_written_again(served, monkeypatch):
    (client := Client(served)).sign_in()
    save = entries.save_entry

    def save_unconfirmed(*arguments):
        save(*arguments)
        raise ServiceError("InfluxDB is unreachable (timed out)")

    monkeypatch.setattr(entries, "save_entry", save_unconfirmed)
    assert client.note(once="a", at="now") == 503
    monkeypatch.setattr(entries, "save_entry", save)
    assert client.note(once="a", at="now") == 200
    assert notes(served) == [("kim", "visited")]


def test_a_name_that_looks_like_a_pattern_takes_in_no_other(serve):
    served = serve(logger("N[1]", **{"V[1]": 1, "V1": 1}), logger("N1"))
    served.add_user()
    (client := Client(served)).sign_in()
    _, pattern = re.findall('data-channel="(.*?)"', client.get(f"{served.url}station/N[1]").text)

    def outcome(kind, **form):
        form |= {"token": client.token, "station": "N[1]"}
        return client.post(f"{served.url}actions/{kind}", form).text

    assert "Flagged V[1] of" in outcome(
        "flag", channel=pattern, start="2020-01-01", end="2020-01-02"
    )
    assert "Muted N[1] until" in outcome("mute", **{"for": "1h"})
