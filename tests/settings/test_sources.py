"""Where settings come from, which source wins, and what a mistake is told."""

from pathlib import Path

import pytest

from stationflow.core.errors import UserError
from stationflow.core.settings_base import secret
from stationflow.deploy.servers import home as homes
from stationflow.settings.sources import load_settings

SECRET = "hunter2-hunter2"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads from a file in another folder than the current one, variables and flags."""
    (tmp_path / "etc").mkdir()
    monkeypatch.chdir(tmp_path)

    def load(text="", variables=None, **flags):
        (tmp_path / "etc" / "site.toml").write_text(text)
        for name, value in (variables or {}).items():
            monkeypatch.setenv(f"STATIONFLOW_{name}", value)
        return load_settings(Path("etc/site.toml"), flags)

    return load


def test_a_flag_beats_a_variable_which_beats_the_file(load):
    text = '[influx]\ndatabase = "file"\norg = "file"\nwriters = 7'
    variables = {"INFLUX_DATABASE": "variable", "INFLUX_ORG": "variable", "INFLUX_WRITERS": ""}
    influx = load(text, variables, influx_database="flag", influx_org=None).influx
    assert (influx.database, influx.org, influx.writers) == ("flag", "variable", 7)


def test_the_file_is_found_by_flag_then_by_variable_then_in_the_current_folder(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert load_settings(None, {}).watch.name is None
    for name in ("stationflow", "variable", "flag"):
        Path(f"{name}.toml").write_text(f'watch.name = "{name}"')
    assert load_settings(None, {}).watch.name == "stationflow"
    monkeypatch.setenv("STATIONFLOW_CONFIG", "variable.toml")
    assert load_settings(None, {}).watch.name == "variable"
    assert load_settings(Path("flag.toml"), {}).watch.name == "flag"


def test_variables_named_after_flags_and_lists_in_json_are_read(load):
    variables = {
        "KAFKA": "broker:9092",
        "INFLUX": "http://store:8086/",
        "DATABASE": "mine",
        "WATCH_INCLUDE": '["*.bin", "*.gz"]',
        "WATCH_EXCLUDE": "*.log",
        "SERVICE_HOST": "set by Kubernetes",
    }
    settings = load("", variables)
    assert settings.kafka.servers == "broker:9092"
    assert (settings.influx.url, settings.influx.database) == ("http://store:8086", "mine")
    assert (settings.watch.include, settings.watch.exclude) == (["*.bin", "*.gz"], ["*.log"])


def test_paths_in_the_file_count_from_its_folder_and_flags_from_the_current_one(load, tmp_path):
    (tmp_path / "etc" / "token").touch()
    text = 'home = "state"\nwatch.folders = ["in", "/srv", "~/raw"]\ninflux.token_file = "token"'
    settings, beside = load(text), tmp_path / "etc"
    assert (settings.home, settings.influx.token_file) == (beside / "state", beside / "token")
    assert settings.watch.folders == [beside / "in", Path("/srv"), Path.home() / "raw"]
    assert load(text, home=Path("here")).home == tmp_path / "here"


def test_a_secret_file_in_a_variable_beats_the_secret_in_the_settings_file(load):
    Path("token").write_text("from the variable\n")
    influx = load('influx.token = "from the file"', {"INFLUX_TOKEN_FILE": "token"}).influx
    assert secret(influx.token, influx.token_file) == "from the variable"


def test_a_secret_in_a_variable_makes_an_absent_secret_file_harmless(load):
    influx = load('influx.token_file = "absent"', {"INFLUX_TOKEN": SECRET}).influx
    assert secret(influx.token, influx.token_file) == SECRET


def test_the_servers_of_a_running_up_are_used_unless_others_are_named(load):
    home = Path.home() / "state"
    running = {
        "influx": {"url": "http://127.0.0.1:1", "database": "stationflow", "token": SECRET},
        "kafka": {"servers": "127.0.0.1:2"},
    }
    with homes.lock(home):
        homes.announce(home, {"config": None, "settings": running})
        assert load(home=Path("~/state")).kafka.servers == "127.0.0.1:2"
        elsewhere = load(home=home, influx_url="http://127.0.0.1:3")
        assert (elsewhere.influx.token, elsewhere.kafka.servers) == (None, None)
    assert load(home=home).influx.url is None


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("[influks]", "influks: no such setting; did you mean influx?"),
        ('influx.databse = "x"', "influx.databse: no such setting; did you mean database?"),
        ("stations.ABC.channels.X.gian = 2", "X.gian: no such setting; did you mean gain?"),
        ('[[files]]\nmatch = "*"\ntimezone = "UTC"', "did you mean time_zone?"),
        ('[[files]]\nmatch = "*"\nformat = "iaga"', "did you mean iaga2002?"),
        ('[[files]]\nmatch = "*"\ntime_zone = "Mars"', "time_zone 'Mars' is not UTC"),
        ('[[files]]\nmatch = "*"\ndate_order = "x"', "files.0.date_order: Input should be"),
        ('[[files]]\nstation = "ABC"', "files.0.match: Field required"),
        ("watch.rescan_s = 0", "watch.rescan_s: Input should be greater than 0"),
        ("[watch", "is not valid TOML"),
    ],
)
def test_a_mistake_in_the_file_gets_one_line_that_names_the_file(load, text, told):
    with pytest.raises(UserError) as error:
        load(text)
    assert told in str(error.value)
    assert "site.toml" in str(error.value)
    assert "\n" not in str(error.value)


def test_a_misspelt_variable_gets_a_suggestion(load):
    with pytest.raises(UserError, match=r"did you mean token\? .*a variable"):
        load("", {"INFLUX_TOKN": SECRET})


def test_a_named_file_that_is_absent_is_an_error(tmp_path):
    with pytest.raises(UserError, match=r"cannot read the settings file .*absent\.toml"):
        load_settings(tmp_path / "absent.toml", {})


@pytest.mark.parametrize(
    "text",
    [
        f'influx.tokn = "{SECRET}"',
        f'influx.token = ["{SECRET}"]',
        f"influx.token = {SECRET}",
        f'influx.token_file = "{SECRET}"',
        f'alerts.webhook_url_file = "{SECRET * 20}"',
        f'influx.url = "http://admin:{SECRET}@localhost"',
        f'influx.url = "http://localhost/?p={SECRET}"',
        f'[[files]]\nmatch = "*"\npassword = "{SECRET}"',
    ],
)
def test_no_error_quotes_a_secret(load, text):
    with pytest.raises(UserError) as error:
        load(text)
    assert SECRET not in str(error.value)


def test_printed_settings_hide_their_secrets(load):
    names = ("INFLUX_TOKEN", "INFLUX_PASSWORD", "KAFKA_PASSWORD", "ALERTS_SLACK_URL")
    assert SECRET not in repr(load("", dict.fromkeys(names, SECRET)))
